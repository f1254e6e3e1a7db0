"""Stata's and SAS's files. The files in data/ hold three invented ticks, written by pyreadstat."""

import datetime
import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fcapm_dask.errors import DataError
from fcapm_dask.files import batches
from fcapm_dask.files.stata_sas import read_statistical
from tests.files.support import read, source_of, table_of
from tests.ticks.support import load, zipped

pytestmark = pytest.mark.filterwarnings("error")

DATA = Path(__file__).parent / "data"
TRANSPORT = (DATA / "made_up.xpt").read_bytes()
DATA_SET = gzip.decompress((DATA / "made_up.sas7bdat.gz").read_bytes())
DAY = datetime.date(2024, 1, 16)
PRICES = {"QQA 2024-01-16 09:35": 12.35, "QQA 2024-01-16 10:10": 12.75}


def stata(columns, **options):
    pd.DataFrame(columns).to_stata(buffer := io.BytesIO(), write_index=False, **options)
    return buffer.getvalue()


def ticks(**options):
    columns = {
        "date": pd.to_datetime([DAY, DAY]),
        "time": pd.to_datetime(["1960-01-01 09:31:00.5", "1960-01-01 10:07:00.0"]),
        "symbol": pd.Categorical(["QQA", "QQA"], ["AAA", "QQA"]),
        "price": np.float32([12.35, 12.75]),
    }
    return stata(columns, convert_dates={"date": "td", "time": "tc"}, **options)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_of_any_release(version, byteorder):
    frame = read_statistical(ticks(version=version, byteorder=byteorder), "Stata")
    assert frame.row(0) == (DAY, datetime.time(9, 31, 0, 500_000), "QQA", 12.35)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
def test_stata_is_ingested_whatever_its_name_and_packing(pack, tmp_path):
    assert load(tmp_path, pack(ticks())).prices == PRICES


def test_stata_stamps_that_count_leap_seconds():
    moments = pd.to_datetime(["2024-01-16 09:31:27", "2016-12-30 16:00:26"])
    data = stata({"time": moments}, convert_dates={"time": "tc"}).replace(b"%tc", b"%tC")
    expected = [datetime.datetime(2024, 1, 16, 9, 31), datetime.datetime(2016, 12, 30, 16)]
    assert read_statistical(data, "Stata")["time"].to_list() == expected


def test_stata_labels_and_legacy_text():
    columns = {"code": [1, 2, 3], "cap": [-99, 5.5, 7], "name": ["贵州茅台", "平安银行", ""]}
    columns["name"] = [name.encode("gbk").decode("latin-1") for name in columns["name"]]
    labels = {"code": {1: "A", 2: "A"}, "cap": {-99: "unknown"}}
    rows = read_statistical(stata(columns, value_labels=labels), "Stata").rows()
    assert rows == [("A", -99, "贵州茅台"), ("A", 5.5, "平安银行"), ("3", 7, None)]


def test_a_large_file_comes_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_CELLS", 1)
    data = stata(
        {"n": np.arange(4500), "text": "x", "strl": "y"}, version=118, convert_strl=["strl"]
    )
    parts = list(table_of(source_of(tmp_path, data)).batches([2, 0]))
    assert [(part.line(0), part.frame.row(0)) for part in parts] == [
        (n + 1, (n, "y")) for n in (0, 2000, 4000)
    ]


def test_no_rows(tmp_path):
    assert read(tmp_path, stata({"time": [], "price": []})) == {"time": [], "price": []}


@pytest.mark.parametrize("data", [TRANSPORT, DATA_SET], ids=["xpt", "sas7bdat"])
def test_sas(data, tmp_path):
    frame = read_statistical(data, "SAS")
    stamp = datetime.datetime(2024, 1, 16, 9, 35, 0, 1000)
    assert frame.row(1)[:3] == (DAY, datetime.time(9, 35), stamp)
    assert frame["SIZE"].cast(str).to_list() == ["100", "0", None]
    later = {"QQA 2024-01-16 09:40": 12.5}  # by a nanosecond
    assert load(tmp_path, gzip.compress(data)).prices == PRICES | later


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ticks(version=118)[:-100], "cut off"),
        (stata({"time": [1.5, 2], "price": [1.5, 2]})[:-3], "cut off"),
        (ticks(version=119).replace(b">119<", b">121<"), "release 121"),
        (TRANSPORT[:-7], "cut off"),
        (TRANSPORT[:-80], "cut off"),
        (TRANSPORT + TRANSPORT[240:], "several data sets"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_whole_is_refused(content, words, tmp_path):
    with pytest.raises(DataError, match=words):
        read(tmp_path, content)
