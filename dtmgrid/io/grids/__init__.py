"""Where the cells of an xarray object lie."""
