"""Keeping a store: removing, compacting, verifying and repairing, as dask tasks."""
