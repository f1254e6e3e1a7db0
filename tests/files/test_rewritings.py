"""However the same ticks are saved, the cube is the same; however damaged, the error is ours."""

import bz2
import datetime
import gzip
import io
import lzma
from zoneinfo import ZoneInfo

import pandas as pd
import polars as pl
import pytest
import zstandard
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fcapm_dask.errors import DataError
from tests.ticks.support import ingest_into, load, zipped

NEW_YORK = ZoneInfo("America/New_York")
TICKS = [
    (datetime.datetime(2024, 3, 8, 9, 31, 5), "NA", 1140.25, 1200),
    (datetime.datetime(2024, 3, 8, 9, 35), "NA", 1141.5, 5),
    (datetime.datetime(2024, 3, 14, 12, 35, 1), "0005", 0.1234567890123, 7),
    (datetime.datetime(2024, 3, 14, 16), "NÉ", 12.0, 1),
]
KEYS = ["NA 2024-03-08 09:35", "0005 2024-03-14 12:40", "NÉ 2024-03-14 16:00"]
PRICES = dict(zip(KEYS, [1141.5, 0.1234567890123, 12], strict=True))
VOLUMES = dict(zip(KEYS, [1205, 7, 1], strict=True))
FRAME = pl.DataFrame(TICKS, schema=["time", "symbol", "price", "size"], orient="row")
CSV = FRAME.write_csv().encode()


def saved(frame, method):
    getattr(frame, method)(buffer := io.BytesIO())
    return buffer.getvalue()


PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, zstandard.compress, zipped]
STAMPS = [
    str,
    lambda t: t.replace(tzinfo=NEW_YORK).isoformat(),
    lambda t: f"{t.replace(tzinfo=NEW_YORK):%Y%m%d %H:%M:%S %Z}",
    lambda t: f"{t.replace(tzinfo=NEW_YORK).timestamp():.0f}000",
    lambda t: f"{t:%d.%m.%Y %H:%M:%S}",
    lambda t: f"{t:%m/%d/%y %I:%M:%S %p}",
    lambda t: f"{t:%d %b %Y %H:%M:%S}",
    lambda t: f"{(t - datetime.datetime(1899, 12, 30)) / datetime.timedelta(1):.10f}",
]
NUMBERS = [str, "{:,}".format, lambda x: f"{x:_}".replace(".", ",").replace("_", ".")]


@st.composite
def rewritings(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    separator, stamp, number = pick(*",;\t|"), pick(*STAMPS), pick(*NUMBERS)
    header = [pick(str.upper, str.title)(name) for name in FRAME.columns]
    rows = [[stamp(t), s, number(p), number(v)] for t, s, p, v in draw(st.permutations(TICKS))]
    order, quote_all, padding = draw(st.permutations(range(4))), pick(0, 1), pick("", " ")

    def line(cells):
        cells = [f'"{c}"' if quote_all or separator in c else padding + c for c in cells]
        return separator.join(cells[index] for index in order)

    lines = list(map(line, rows))
    for extra in draw(
        st.lists(st.sampled_from(["", " ", separator * 3, line(header)]), max_size=2)
    ):
        lines.insert(draw(st.integers(0, len(lines))), extra)
    title = pick([], ["Prices, as exported", ""], [f"Symbol{separator}all", "Date: 2024-04-01"])
    end = pick("\n", "\r\n", "\r")
    text = end.join([*title, line(header), *lines]) + pick("", end)
    return pick(*PACKERS)(text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")))


def quick(examples):
    checks = list(HealthCheck)
    return settings(
        max_examples=examples, derandomize=True, deadline=None, suppress_health_check=checks
    )


@pytest.mark.long
@quick(60)
@given(rewritings())
def test_any_rewriting_gives_the_same_cube(tmp_path, content):
    result = load(tmp_path, content)
    assert (result.prices, result.volumes) == (PRICES, VOLUMES)


APART = FRAME.with_columns(date=pl.col("time").dt.date(), time=pl.col("time").dt.time())
AWARE = FRAME.with_columns(pl.col("time").dt.replace_time_zone("America/New_York"))
METHODS = ["write_parquet", "write_ipc", "write_ndjson", "write_json", "write_excel"]


@pytest.mark.parametrize("frame", [FRAME, APART], ids=["whole", "apart"])
@pytest.mark.parametrize("method", METHODS)
def test_other_formats(method, frame, tmp_path):
    assert load(tmp_path, {"ticks": saved(frame, method)}).prices == PRICES


def test_partitioned_parquet(tmp_path):
    AWARE.write_parquet(tmp_path / "parts", partition_by="symbol")
    assert ingest_into(tmp_path / "store", tmp_path / "parts").prices == PRICES


def test_frames(tmp_path):
    indexed = AWARE.to_pandas().set_index(["symbol", "time"])
    wide = FRAME.to_pandas().pivot(index="time", columns="symbol", values="price")
    for number, frame in enumerate([FRAME, AWARE.lazy(), APART.to_pandas(), indexed, wide]):
        assert ingest_into(tmp_path / str(number), frame).prices == PRICES


def test_a_two_level_frame_of_bars(tmp_path):
    index = pd.date_range("2024-01-02 15:00", periods=2, freq="5min", tz="UTC", name="Datetime")
    columns = pd.MultiIndex.from_product([["Close", "Open", "Volume"], ["A", "LOW"]])
    frame = pd.DataFrame([[1, 2, 9, 9, 5, 6], [3, None, 9, None, 7, None]], index, columns)
    result = ingest_into(tmp_path / "store", frame)
    keys = ["A 2024-01-02 10:05", "LOW 2024-01-02 10:05", "A 2024-01-02 10:10"]
    assert [(result.prices[key], result.volumes[key]) for key in keys] == [(1, 5), (2, 6), (3, 7)]


def test_a_zip_of_many_files(tmp_path):
    text = "time,price\n2024-01-02 10:01:05,1\n"
    result = load(tmp_path, {"all.zip": zipped(text, "A.csv", "b/B.csv", "__MACOSX/._A.csv")})
    assert list(result.prices) == ["A 2024-01-02 10:05", "B 2024-01-02 10:05"]


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_a_cut_off_archive_is_an_error(pack, tmp_path):
    packed = pack(CSV + b"2024-03-14 10:01:05,A,1,1\n" * 20_000)
    with pytest.raises(DataError, match=r"ticks\.csv.*cut off"):
        load(tmp_path, packed[:-6])


WHOLE_FILES = [
    CSV,
    CSV,
    CSV,
    gzip.compress(CSV, mtime=0),
    zipped(CSV),
    saved(FRAME, "write_ndjson"),
]


@pytest.mark.long
@quick(80)
@given(st.sampled_from(WHOLE_FILES), st.integers(0, 400), st.integers(0, 9), st.binary(max_size=4))
def test_damaged_bytes_give_a_cube_or_our_error(tmp_path, content, at, lost, added):
    at %= len(content)
    try:
        record = load(tmp_path, content[:at] + added + content[at + lost :]).summary.files[0]
    except DataError as error:
        assert "ticks.csv" in str(error)
        assert "\n" not in str(error)
    else:
        assert 0 < record["kept"] == record["rows"] - sum(record["dropped"].values())


GOOD = "time,symbol,price,size\n\n" + "2024-01-02 10:01:05,A,1.5,1\n" * 3


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("2024-01-02 10:01:06,A,1,5,1\n", "line 6: 5 fields"),
        ("2024-01-02 10:01:06,A,1", "line 6: 3 fields"),
        ("2024-01-02 10:01:06,A,about 2,1\n", "line 6: 'about 2' in column 'price'"),
        ('2024-01-02 10:01:06,A,"1,5",1\n', "line 6: '1,5'"),
        ('2024-01-02 10:01:06,"A,2,1\n', "line 6: a quote"),
        ("yesterday,A,2,1\n", "line 6: 'yesterday' is not a time"),
        ("time,symbol,size,price\n", "line 6"),
        ("x" * 2**21, "limit of 1 MB"),
    ],
    ids=range(8),
)
def test_a_bad_line_is_named(line, words, tmp_path):
    with pytest.raises(DataError, match=words):
        load(tmp_path, GOOD + line)


def test_numbers_that_could_be_either(tmp_path):
    text = "time;symbol;price\n2024-01-02 10:01:05;A;1.140\n"
    with pytest.raises(DataError, match="--decimal"):
        load(tmp_path, text)
    assert load(tmp_path, text, decimal="comma").prices == {"A 2024-01-02 10:05": 1140}
