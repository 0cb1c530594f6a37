"""Cut the members into batches and run them on Dask."""
