"""Opening some bytes as a table, without ingesting them."""

from functools import partial

import polars as pl

from fcapm_dask.files.batches import open_table
from fcapm_dask.files.faults import blaming
from fcapm_dask.files.sources import Source
from fcapm_dask.ticks.layouts.header import find_header


def source_of(tmp_path, content, name="ticks.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Source(name, str(tmp_path / name))


def table_of(source, **options):
    with blaming(source.name):
        return open_table(source, partial(find_header, file_stem="", user_columns=()), **options)[0]


def cells_of(table, part=None):
    """{name: values} of all the rows."""
    with blaming(table.source.name):
        frames = [batch.frame for batch in table.batches(range(len(table.names)), part=part)]
    frame = pl.concat(frames, how="vertical_relaxed")
    return {name: frame[str(index)].to_list() for index, name in enumerate(table.names)}


def read(tmp_path, content, name="ticks.csv", **options):
    return cells_of(table_of(source_of(tmp_path, content, name), **options))
