"""The processes that placement runs in: a child with a deadline, its pool, or a Dask cluster."""
