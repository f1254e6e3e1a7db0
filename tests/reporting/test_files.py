import csv
import datetime
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.reporting.files import write_blocks, write_table
from fcapm_dask.reporting.report import LIST, publish

FORMULAS = ["=1+1", "+1", "-2+3", "@SUM(A1)", " =1", "\t=1"]
TEXTS = [*FORMULAS, "{=1+1}", "<b>R&D 5%_</b>", "<r>x</r>", "http://a.example", "0005", 'a,"b"\nc']


@pytest.fixture
def frame():
    return pd.DataFrame({"=name": TEXTS, "value": -np.arange(1, len(TEXTS) + 1) / 3})


def test_csv_disarms_formulas_and_leaves_other_text_and_negative_numbers(frame, tmp_path):
    with write_table(frame, tmp_path / "a.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "value"]
    assert [row[0] for row in rows] == ["'" * (text in FORMULAS) + text for text in TEXTS]
    assert [float(row[1]) for row in rows] == frame.value.tolist()


def test_excel_holds_text_as_text(frame, tmp_path):
    path = write_table(frame, tmp_path / "a.XLSX", notes=["=a note"])
    assert pl.read_excel(path)["=name"].to_list() == TEXTS
    assert pl.read_excel(path, sheet_name="Notes").columns == ["=a note"]
    sheet = zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")
    assert b"<f>" not in sheet and b"<f " not in sheet and b"hyperlink" not in sheet


def test_parquet_keeps_an_index_days_times_and_gaps(tmp_path):
    frame = pd.DataFrame(
        {
            "day": pd.to_datetime(["2021-01-04", "2021-01-05"]),
            "v": pd.to_timedelta(["09:35:00", "24:00:00"]),
            "x": [np.nan, 1.5],
            "n": pd.array([None, 2], "Int64"),
        },
        index=pd.Index(["=A", "NA"], name="stock"),
    )
    assert pl.read_parquet(
        write_table(frame, tmp_path / "[a]=1" / "*.parquet").read_bytes()
    ).rows() == [
        ("=A", datetime.date(2021, 1, 4), "09:35", None, None),
        ("NA", datetime.date(2021, 1, 5), "24:00", 1.5, 2),
    ]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(suffix, tmp_path):
    def blocks():
        yield pl.DataFrame({"a": [1]})
        raise DataError("damaged chunk")

    path = tmp_path / f"a{suffix}"
    path.write_text("old")
    with pytest.raises(DataError, match="damaged chunk"):
        write_blocks(blocks(), path, 2)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_bad_places_are_refused_by_name(frame, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SettingError, match=r"must end in \.csv"):
        write_table(frame, tmp_path / "a.txt")
    with pytest.raises(DataError, match="cannot be written"):
        write_table(frame, tmp_path / "file" / "a.csv")
    with pytest.raises(SettingError, match=r"^--out memory://bucket/a\.csv: give a local path"):
        write_table(frame, "memory://key:secret@bucket/a.csv")


def test_a_second_report_removes_our_old_files_and_no_others(tmp_path):
    publish(tmp_path, {"tables/old.csv": b"1", "index.html": b"1"})
    (tmp_path / "tables/mine.csv").write_text("mine")
    (tmp_path / "notes.txt").write_text("mine")
    with (tmp_path / LIST).open("a") as file:
        file.write("notes.txt\ntables/../notes.txt\n")
    publish(tmp_path, {"tables/new.csv": b"2", "index.html": b"2"})
    left = {path.name: path.read_text() for path in tmp_path.rglob("[!.]*.*")}
    assert left == {"mine.csv": "mine", "notes.txt": "mine", "new.csv": "2", "index.html": "2"}


def test_a_users_file_of_one_of_our_names_stops_the_report_before_any_write(tmp_path):
    (tmp_path / "index.html").write_text("my site")
    with pytest.raises(SettingError, match=r"holds index\.html, which no report wrote"):
        publish(tmp_path, {"tables/a.csv": b"", "index.html": b""})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["my site"]
