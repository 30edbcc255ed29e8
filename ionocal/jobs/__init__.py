"""Each command as a function; blocks; local and Dask execution."""
