"""An ingest as dask tasks: files are read into spill files, and those are written as tiles."""
