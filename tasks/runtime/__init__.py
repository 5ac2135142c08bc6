"""Running a step as a cached Prefect task: in this process, on other cores or on Dask."""
