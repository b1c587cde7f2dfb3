"""Models of format 2: networks whose label has no part in the M-step, on grids that depend on the source."""
