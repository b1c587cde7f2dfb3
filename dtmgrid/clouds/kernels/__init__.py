"""Points in, arrays out: no files, units or dask."""
