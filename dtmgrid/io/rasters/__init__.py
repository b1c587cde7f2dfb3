"""Reading rasters: DSMs, mosaics, masks and images."""
