"""Linear systems and minimum cuts on grids."""
