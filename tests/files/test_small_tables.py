import numpy as np
import polars as pl
import pytest

from fcapm_dask.errors import DataError, DataWarning
from fcapm_dask.files.encodings import read_text
from fcapm_dask.files.small_tables import is_numeric, read_table, to_dates, to_numbers

ROWS = [("NA", "Société, Générale", "1140.25"), ("0005", None, None), ("SUM", "Stone", "3")]
PLAIN = 'Symbol,Name,Cap\nNA,"Société, Générale",1140.25\n0005,,\nSUM,Stone,3\n'


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-16"),
        PLAIN.encode("cp1252"),
        PLAIN.replace("\n", "\r").encode("utf-8-sig"),
        "Firms,,\nSymbol,all,\n,,\n" + PLAIN + "\nSymbol,Name,Cap\nTotal,,1143.25\n",
        "sep=;\n Symbol ;Name;Cap;\nNA;Société, Générale;1140.25;\n;;;\n0005\nSUM;Stone;3;\n",
    ],
    ids=range(5),
)
def test_a_table_as_people_save_it(content, file):
    table = read_table(file(content), ["symbol"])
    assert (table.columns, table.rows()) == (["Symbol", "Name", "Cap"], ROWS)


@pytest.mark.parametrize("method", ["write_excel", "write_parquet", "write_ndjson"])
def test_other_formats(method, tmp_path):
    frame = pl.DataFrame(ROWS, schema=["Symbol", "Name", "Cap"], orient="row")
    getattr(frame, method)(tmp_path / "table.xlsx")
    assert read_table(tmp_path / "table.xlsx").rows() == ROWS


@pytest.mark.parametrize(
    "cell", ["-1140.25", "-1,140.25", "-1.140,25", "−1 140,25", "($1,140.25)", "-1'140.25 CHF"]
)
def test_numbers(cell):
    table = pl.DataFrame({"x": [cell, "n/a", None], "name": ["a", "b", "1"]})
    np.testing.assert_array_equal(to_numbers(table, "x", "f"), [-1140.25, np.nan, np.nan])
    assert (is_numeric(table, "x"), is_numeric(table, "name")) == (True, False)


def test_doubts_and_faults_name_the_cell(file):
    assert to_numbers(pl.DataFrame({"x": ["1,140"], "y": ["0,5"]}), "x", "f") == [1.14]
    with pytest.raises(DataError, match="'1,140' may hold decimals or thousands"):
        to_numbers(pl.DataFrame({"x": ["1,140"]}), "x", "f")
    with pytest.raises(DataError, match="'ca 3' in column 'x', row 2"):
        to_numbers(pl.DataFrame({"x": ["1", "ca 3"]}), "x", "f")
    with pytest.raises(DataError, match="day or its month"):
        to_dates(pl.DataFrame({"x": ["03/04/2024"]}), "x", "f")
    with pytest.raises(DataError, match="line 3: 3 fields"):
        read_table(file("a,b\n1,2\n1,2,5\n"))


def test_text_in_any_encoding(file):
    assert read_text(file("name = 'Zürich'\r\n".encode("utf-16"))) == "name = 'Zürich'\n"


@pytest.mark.parametrize(
    "notice",
    [
        '\n"Some words, with commas, and more.\nA line, and, then, more.\nAnd the last.\nREF-1"\n',
        "Holdings are subject to change.,,\nREF-1,,\n",
        "\nCopyright 2023, Nobody, Inc., and others\n",
    ],
)
def test_notices_below_a_table_are_no_rows(notice, file):
    assert read_table(file(PLAIN + notice), ["symbol"]).rows() == ROWS


def test_a_long_notice_does_not_decide_the_separator(file):
    notice = '"' + "Some words, with commas, and more.\n" * 9 + 'The end."\n'
    assert read_table(file("Symbol;Cap\nA;1\n" + notice), ["symbol"]).rows() == [("A", "1")]


def test_rows_between_stray_quotes_are_no_notice(file):
    with pytest.raises(DataError, match="line 5: a quote is opened"):
        read_table(
            file(PLAIN + '"A,An Example,1\nB,Another One,2\nC,The Last One,3"\n'), ["symbol"]
        )


def test_a_second_table_is_not_read_under_the_first_header(file):
    second = "Name,Symbol,Coupon,Due\nBill,B,1,2030\n"
    with pytest.warns(DataWarning, match=r"not the rows from 'Bonds' on \(3\)"):
        assert read_table(file(PLAIN + "\nBonds\n" + second), ["symbol"]).rows() == ROWS
    with pytest.raises(DataError, match="line 5: a second header"):
        read_table(file(PLAIN + second), ["symbol"])


def test_points_that_may_part_thousands_are_not_taken_for_decimals(file):
    with pytest.raises(DataError, match=r"'1\.000' may hold decimals or thousands"):
        read_table(file("symbol;assets;debt\nA;1.000;400\n"))
    for clear in "symbol;assets;debt\nA;1.000;400\nB;2,5;1\n", "date;yield\n20230613;2.915\n":
        assert read_table(file(clear)).height
