"""The zarr store: its variables, atomic commits, the cube and the results."""
