"""The processes that placement runs in: a child with a deadline, and a Dask cluster."""
