"""The figures behind `relia_dask.plot` and the report."""
