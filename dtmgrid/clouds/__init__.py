"""From points to grids: buckets, noise and surfaces."""
