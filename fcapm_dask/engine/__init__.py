"""Runs ingests and fits as dask tasks that read and write the store themselves."""
