"""What a source holds once it is unpacked: lines of text, a frame, or a data set."""

import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import polars as pl

from fcapm_dask.files.faults import Fault
from fcapm_dask.files.formats import statistical
from fcapm_dask.files.formats.json_text import has_record_lines, is_json, parse_documents
from fcapm_dask.files.formats.workbooks import sheet_as_csv, sheet_names
from fcapm_dask.files.packing import unpacked
from fcapm_dask.files.sources import Source
from fcapm_dask.files.text.encodings import MAX_TABLE_BYTES, whole_text
from fcapm_dask.locations import is_url

JSON_LINES = "JSON Lines"
_JSON_HEAD_BYTES = 1 << 18

Content = io.BufferedReader | pl.LazyFrame | statistical.DataSet


@contextmanager
def opened(source: Source) -> Iterator[tuple[Content, list[str]]]:
    """The content, and its wrappings from the outside in; the last says what it is."""
    if source.frame is not None:
        yield source.frame.lazy(), ["frame"]
        return
    with ExitStack() as stack:
        stream, kinds = stack.enter_context(unpacked(source.location, source.member, source.entry))
        if kinds[-1] == "text" and is_json(stream.peek()):
            in_lines = has_record_lines(stream.read(_JSON_HEAD_BYTES))
            stack.close()  # not every stream can go back
            stream, kinds = stack.enter_context(
                unpacked(source.location, source.member, source.entry)
            )
            kinds[-1] = JSON_LINES if in_lines else "JSON"
            yield stream if in_lines else _json_table(stream), kinds
        elif kinds[-1] == "text":
            yield stream, kinds
        elif kinds[-1] == "workbook":
            data = stream.read()
            sheet, *others = [source.sheet] if source.sheet else sheet_names(data)
            if others:
                raise Fault("a workbook of several sheets must be unpacked first")
            yield _buffered(sheet_as_csv(data, sheet)), kinds
        else:
            plain = len(kinds) == 1 and not is_url(source.location)
            path = source.location if plain else stack.enter_context(_local_copy(stream))
            if kinds[-1] in statistical.KINDS:
                yield statistical.DataSet(stack.enter_context(open(path, "rb")), kinds[-1]), kinds
                return
            # polars panics at a zone such as +05:30, though the stamps themselves are in UTC.
            os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")
            scan = pl.scan_parquet if kinds[-1] == "parquet" else pl.scan_ipc
            yield scan(path, glob=False, hive_partitioning=False), kinds


def _json_table(stream: io.BufferedReader) -> Content:
    if len(data := stream.read(MAX_TABLE_BYTES + 1)) > MAX_TABLE_BYTES:
        limit = f"{MAX_TABLE_BYTES >> 20} MB"
        raise Fault(f"nested JSON is limited to {limit}; split it, or write a record on each line")
    table = parse_documents(whole_text(io.BytesIO(data)))
    return _buffered(table) if isinstance(table, bytes) else table.lazy()


@contextmanager
def _local_copy(stream: io.BufferedReader) -> Iterator[str]:
    """For formats that are read from their end. Windows opens the copy only once it is closed."""
    with tempfile.TemporaryDirectory(prefix="fcapm-", ignore_cleanup_errors=True) as folder:
        with open(path := os.path.join(folder, "copy"), "wb") as copy:
            shutil.copyfileobj(stream, copy, 1 << 20)
        yield path


def _buffered(data: bytes) -> io.BufferedReader:
    return io.BufferedReader(io.BytesIO(data))
