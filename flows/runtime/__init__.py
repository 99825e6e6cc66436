"""What flows run on: the Prefect server, a Dask cluster, and the launch that joins them."""
