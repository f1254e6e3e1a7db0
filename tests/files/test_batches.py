import bz2
import gzip
import io
import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import polars as pl
import pytest
import zstandard

from fcapm_dask.errors import DataError
from fcapm_dask.files.batches import first_lines
from fcapm_dask.files.faults import Blank
from fcapm_dask.files.sources import identify
from tests.files.support import cells_of, read, source_of, table_of
from tests.ticks.support import zipped

ROW = b"2024-01-02 10:01:05,1.5"
TEXT = b"time,price\n" + ROW + b"\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, zipped])
@pytest.mark.parametrize(
    "content",
    [b"", b" \r\n\t", b"\xef\xbb\xbf", "\n".encode("utf-16"), b"\n" * 99_000],
    ids=range(5),
)
def test_an_empty_file_is_told_from_a_bad_one(content, pack, tmp_path):
    with pytest.raises(Blank, match=r"^ticks\.csv: the file is empty"):
        read(tmp_path, pack(content))


@pytest.mark.parametrize("content", [b"\n" * 99_000 + TEXT, bytes(100)], ids=range(2))
def test_what_only_begins_empty_is_not_passed_over(content, tmp_path):
    with pytest.raises(DataError) as caught:
        read(tmp_path, content)
    assert not isinstance(caught.value, Blank)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zstandard.compress, zipped])
@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize(
    "header", [b"\xef\xbb\xbftime,price", b"time,price" + b" " * 9000], ids=range(2)
)
def test_the_first_lines_as_they_are(header, end, pack, tmp_path):
    source = source_of(tmp_path, pack(end.join([header, ROW, ROW])))
    assert (first_lines(source), table_of(source).joinable) == ((header, ROW), True)


@pytest.mark.parametrize(
    "content",
    [b"", b"time,price\n", TEXT.decode().encode("utf-16"), b'{"a": 1}\n' * 3, pickle.dumps(TEXT)],
    ids=range(5),
)
def test_other_forms_have_no_first_lines(content, tmp_path):
    assert first_lines(source_of(tmp_path, content)) is None


@pytest.mark.parametrize(
    ("content", "joinable"),
    [
        (ROW + b"\n" + ROW, True),
        (b"Prices\n" + TEXT, False),
        (b"Prices\n" + ROW + b"\n" + ROW, False),
        (b"time,price\nUTC,USD\n" + ROW, False),
        (TEXT.decode().encode("utf-16"), False),
    ],
    ids=range(5),
)
def test_a_first_line_stands_only_for_a_header_of_one_line(content, joinable, tmp_path):
    assert table_of(source_of(tmp_path, content)).joinable == joinable


def test_a_last_line_without_an_end_comes_with_those_above(tmp_path):
    (batch,) = table_of(source_of(tmp_path, TEXT + ROW[:-1])).batches([1])
    assert batch.last_lines == [[ROW.decode(), ROW[:-1].decode()]]


def test_members_are_read_without_the_zips_directory(tmp_path, monkeypatch):
    content = zipped(TEXT + (ROW + b"\n") * 999, *(f"{number}.csv" for number in range(8)))
    members, _ = identify(source_of(tmp_path, content))
    monkeypatch.delattr(zipfile, "ZipFile")
    table = table_of(members[0])
    with ThreadPoolExecutor(2) as pool:
        tables = pool.map(cells_of, [replace(table, source=member) for member in members])
        assert [cells["price"] for cells in tables] == [["1.5"] * 1000] * 8


def test_a_stored_member_may_be_a_workbook_and_is_checked(tmp_path):
    pl.read_csv(TEXT).write_excel(book := io.BytesIO())
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("a.xlsx", book.getvalue())
        archive.writestr("b.csv", TEXT)
    content = buffer.getvalue().replace(ROW, ROW[:-1] + b"6")
    (sound, changed), _ = identify(source_of(tmp_path, content))
    assert cells_of(table_of(sound))["price"] == ["1.5"]
    with pytest.raises(DataError, match="damaged"):
        table_of(changed)
