"""Runs a plan on Dask: tasks, clusters, checkpoints and progress."""
