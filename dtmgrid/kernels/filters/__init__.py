"""Statistics of each cell's neighbourhood."""
