"""Prefect at work: steps as cached tasks, here or on Dask, and the private server that records them."""
