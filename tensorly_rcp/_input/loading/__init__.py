"""Make operands of containers that are sparse, or chunked by Dask."""
