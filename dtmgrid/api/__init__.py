"""The public functions, a module for each: xarray in, xarray out."""
