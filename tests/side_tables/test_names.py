import gzip
import itertools
import zipfile
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fcapm_dask.errors import DataError
from fcapm_dask.files import batches, long_tables
from fcapm_dask.side_tables.securities.names import read_names
from tests.side_tables.samples import SAMPLES

FILES = SAMPLES / "securities"
LAYOUTS = ["plain", "crsp", "ciz", "taq-link"]
TRUTH = {
    "2024-02-29": {"QQA": "90001", "QQB": "90002", "QQC.A": "90004", "QQC.B": "90005"},
    "2024-03-28": {"QQA": "90001", "QQC.A": "90004", "QQC.B": "90005"},
    "2024-04-01": {"QQX": "90001", "QQC.A": "90004", "QQC.B": "90005"},
    "2024-04-15": {"QQX": "90001", "QQB": "90003", "QQC.A": "90004", "QQC.B": "90005"},
}
PLAIN, CHANGES = "id,symbol,start,end\n", "old,new,date\n"


def on(names, day):
    held = [name for name in names if name.start <= day <= name.end]
    return {f"{name.symbol}.{name.share_class}".removesuffix("."): name.id for name in held}


def one_by_one(sources, names=()):
    for source in sources:
        names = read_names([source], names)[0]
    return names


@pytest.fixture
def nights(file):
    """The names after one file for each text, and the last one's notes."""

    def read(*texts):
        names, notes = [], []
        for text in texts:
            names, notes = read_names([file(text)], names)
        return names, " ".join(notes)

    return read


@pytest.mark.parametrize("layouts", list(itertools.product(LAYOUTS, repeat=2)), ids="+".join)
def test_every_layout_gives_the_same_table_alone_and_after_another(layouts):
    paths = [FILES / f"names-{layout}.csv" for layout in layouts]
    names = one_by_one(paths)
    assert {day: on(names, day) for day in TRUTH} == TRUTH
    assert len(names) == 6
    assert read_names(paths[-1:], names) == (names, [])


def test_a_spreadsheets_equals_sign_is_no_part_of_a_symbol(nights):
    names, _ = nights('id,symbol\n1,=AAA\n2,"=""0005"""\n3,EUR=\n')
    assert on(names, "2024-01-02") == {"AAA": "1", "0005": "2", "EUR=": "3"}


def test_edges_are_unknown_where_only_the_file_stops():
    crsp, link = (one_by_one([FILES / f"names-{name}.csv"]) for name in ("crsp", "taq-link"))
    assert [name.end_known for name in crsp] == [name.end < "2024-12-31" for name in crsp]
    assert all(name.start_known for name in crsp)
    assert not any(name.start_known or name.end_known for name in link)


@pytest.mark.parametrize("layout", ["crsp", "taq-link"])
@pytest.mark.parametrize("form", ["xlsx", "dta", "parquet", "zip", "utf-16", "pandas", "polars"])
def test_any_form(tmp_path, layout, form):
    frame = pd.read_csv(source := FILES / f"names-{layout}.csv")
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(int), float))
    given = tmp_path / f"names.{form}"
    if form == "xlsx":
        pl.read_csv(source).write_excel(given)
    elif form == "dta":
        frame.fillna("").to_stata(given)
    elif form == "parquet":
        pl.read_csv(source, try_parse_dates=True).write_parquet(given)
    elif form == "zip":
        with zipfile.ZipFile(given, "w") as archive:
            archive.writestr("a.csv", frame[::2].to_csv())
            archive.writestr("b.csv.gz", gzip.compress(frame[1::2].to_csv().encode()))
    elif form == "utf-16":
        given.write_text("Names\n\n" + frame.to_csv(sep=";", decimal=","), "utf-16")
    else:
        given = frame if form == "pandas" else pl.read_csv(source).lazy()
    assert one_by_one([given]) == one_by_one([source])


def random_link(rng, days=90):
    """Five firms, which now and then take one of eight symbols that is free, or miss a day."""
    symbols, rows = dict(zip(range(101, 106), "ABCDE", strict=True)), []
    for number, day in enumerate(pd.bdate_range("2024-01-01", periods=days)):
        if number % 12 == 11:
            symbols[rng.integers(101, 106)] = rng.choice(
                sorted({*"ABCDEFGH"} - {*symbols.values()})
            )
        rows += [(day, *pair) for pair in symbols.items() if rng.random() < 0.9]
    return pd.DataFrame(rows, columns=["date", "permno", "sym_root"])


def test_a_link_table_in_any_order_and_in_pieces(file, monkeypatch):
    rng = np.random.default_rng(0)
    link = random_link(rng)
    whole = one_by_one([link])
    assert len(whole) == len(
        link.groupby(
            [
                "permno",
                link.groupby("permno").sym_root.transform(lambda s: (s != s.shift()).cumsum()),
            ]
        )
    )
    for day, id_, symbol in link.itertuples(index=False):
        assert on(whole, f"{day:%Y-%m-%d}")[symbol] == str(id_)
    days = [rows for _, rows in link.groupby("date")]
    assert one_by_one(days[n] for n in rng.permutation(len(days))) == whole

    # Streamed, and with batches whose dates cannot tell by themselves that the month is first.
    monkeypatch.setattr(long_tables, "SHORT_BYTES", 100)
    monkeypatch.setattr(batches, "BLOCK_BYTES", 300)
    for rows in (link, link.sample(frac=1, random_state=0)):
        text = rows.to_csv(index=False, date_format="%m/%d/%Y")
        assert one_by_one([file(text + text)]) == whole


@pytest.mark.parametrize("written", ["90001.0", '"90,001"', "9.0001E+04", "90 001", "９０００１"])
def test_an_id_that_was_taken_for_a_number(nights, written):
    assert nights(f"id,symbol\n{written},A\n")[0][0].id == "90001"


def test_an_empty_frame():
    with pytest.raises(DataError, match="frame 1: the frame has no columns"):
        read_names([pd.DataFrame()], [])


def test_a_monthly_table_gives_one_period(nights):
    rows = "".join(f"7,2024{month:02}28,AAA,10\n" for month in range(1, 13))
    (name,), _ = nights("PERMNO,date,TICKER,PRC\n" + rows)
    assert name[3:5] == ("2024-01-28", "2024-12-28")


def test_the_better_match_wins_a_day(nights):
    rows = "2024-01-02,A,1,0\n2024-01-03,A,1,0\n2024-01-03,A,2,3\n2024-01-04,A,2,3\n"
    names, notes = nights("date,sym_root,permno,match_lvl\n" + rows)
    assert [on(names, f"2024-01-0{day}")["A"] for day in (2, 3, 4)] == ["1", "1", "2"]
    assert "better match" in notes


def test_a_ticker_of_two_exchanges_is_nobodys_while_both_have_it(nights):
    rows = "1,19800101,19851231,1,AAA\n2,19830101,20241231,3,AAA\n3,19800101,20241231,1,\n"
    names, notes = nights("PERMNO,NAMEDT,NAMEENDT,EXCHCD,TICKER\n" + rows)
    assert [on(names, f"{year}-06-01").get("AAA") for year in (1982, 1984, 1986)] == [
        "1",
        None,
        "2",
    ]
    assert "another exchange" in notes and "without a symbol are left out (1)" in notes


def test_a_class_counts_where_it_is_traded_or_tells_two_ids_apart(nights):
    rows = "1,AB,C,AB\n2,CMCS,A,CMCSA\n3,BRK,A,BRK\n4,BRK,B,BRK\n5,XY.A,A,\n6,ABCD,,ABCDQ\n"
    names, _ = nights("permno,ticker,shrcls,tsymbol\n" + rows)
    assert list(on(names, "2024-01-02")) == ["AB", "CMCS.A", "BRK.A", "BRK.B", "XY.A", "ABCD.Q"]


@pytest.mark.parametrize("layout", ["plain", "crsp"])
def test_rows_one_at_a_time(layout):
    table = pd.read_csv(FILES / f"names-{layout}.csv", dtype=str)
    whole = [name[:5] for name in one_by_one([table])]
    for seed in range(3):
        order = np.random.default_rng(seed).permutation(len(table))
        assert [name[:5] for name in one_by_one(table.iloc[[n]] for n in order)] == whole


@pytest.mark.parametrize(
    ("later", "june", "end"),
    [
        (PLAIN + "1,A,2020-01-02,2024-02-29\n", {}, "2024-02-29"),
        (PLAIN + "1,A,2020-01-02,2024-02-29\n2,B,,\n", {"B": "2"}, "2024-02-29"),
        (PLAIN + "1,B,2024-04-01,\n", {"B": "1"}, "2024-03-31"),
        (PLAIN + "2,A,2024-04-01,\n", {"A": "2"}, "2024-03-31"),
        (CHANGES + "A,B,2024-04-01\n", {"B": "1"}, "2024-03-31"),
        ("permno," + CHANGES + "1001,Y,A,2024-04-01\n", {"A": "1001"}, "2024-03-31"),
    ],
)
def test_a_later_file_closes_an_open_period(nights, later, june, end):
    names, notes = nights(PLAIN + "1,A,2020-01-02,\n", later)
    assert (on(names, "2024-06-03"), names[0].end) == (june, end)
    assert "replaced: 1 is A from 2020-01-02 (now:" in notes
    assert nights(PLAIN + "1,A,2020-01-02,\n", later, later) == (names, "")


def test_downloads_of_other_years_lose_nothing(nights):
    head = "permno,namedt,nameenddt,ticker\n"
    early, late = "1,20100104,20190630,A\n2,20100104,20241231,B\n", "1,20190701,20241231,A\n"
    names, _ = nights(head + early + late)
    assert nights(head + early + late, head + early, head + late) == (names, "")
    newer = "1,20190701,20241215,A\n1,20241216,20251231,C\n2,20100104,20251231,B\n"
    assert nights(head + early + late, head + newer)[0][:2] == [
        ("1", "A", "", "2010-01-04", "2024-12-15", True, True),
        ("1", "C", "", "2024-12-16", "2025-12-31", True, False),
    ]


def test_exclusive_ends_and_starts_alone(nights):
    touching, _ = nights(PLAIN + "1,A,2020-01-02,2024-04-01\n1,B,2024-04-01,\n2,A,2024-04-01,\n")
    assert on(touching, "2024-04-01") == {"B": "1", "A": "2"}
    assert (
        nights("id,symbol,since\n1,A,2020-01-02\n1,B,2024-04-01\n2,A,2024-04-01\n")[0] == touching
    )


STEPS = ["A,B,2020-01-06", "B,C,2021-01-04", "X,A,2022-01-03", "C,A,2023-01-02", "A,C,2023-01-02"]


@pytest.mark.parametrize("stored", [[], [PLAIN + "7,A,,2020-01-05\n7,B,2020-01-06,\n"]])
def test_changes_in_any_order(nights, stored):
    whole, _ = nights(*stored, CHANGES + "\n".join(STEPS))
    first, second = "7" if stored else "A-20200106", "X-20220103"
    assert on(whole, "2019-06-03") == {"A": first, "X": second}
    assert on(whole, "2022-06-01") == {"C": first, "A": second}
    assert on(whole, "2024-06-03") == {"A": first, "C": second}
    for order in itertools.permutations(STEPS[:3]):
        pieces = [CHANGES + step for step in (*order, "\n".join(STEPS[3:]))]
        assert nights(*stored, *pieces)[0] == whole
    assert nights(*stored, *pieces, CHANGES + "\n".join(STEPS)) == (whole, "")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_changes_take_the_ids_that_come_before_or_after(layout):
    changes, named = FILES / "names-changes.csv", FILES / f"names-{layout}.csv"
    assert one_by_one([changes, named]) == one_by_one([named, changes]) == one_by_one([named])


def test_changes_give_todays_symbols_their_past(nights):
    names, _ = nights("id,symbol\n7,C\n", CHANGES + "\n".join(STEPS[:2]))
    assert [on(names, f"{year}-06-03") for year in (2019, 2020, 2021)] == [{s: "7"} for s in "ABC"]


def test_a_changes_date_can_be_corrected(nights):
    right = CHANGES + "A,B,2024-04-08\n"
    assert nights(CHANGES + "A,B,2024-04-01\n", right)[0] == nights(right)[0]


def test_a_symbol_that_looks_like_a_header_is_none(nights):
    names, _ = nights("One Ltd,AAA,BBB,30-OCT-2019\nTwo Ltd,CODE,NEW,15-JUN-2004\n")
    assert set(on(names, "2010-01-04")) == {"AAA", "NEW"}


def test_nses_real_changes(shared):
    path = shared / "data/tables/nse_symbolchange.csv"
    names, rows = one_by_one([path]), pd.read_csv(path, header=None, encoding="latin-1")
    for _, old, new, day in rows[rows[1] != "SBNOV23"].itertuples(index=False):
        first = pd.Timestamp(day).date()
        assert on(names, str(first - timedelta(1)))[old] == on(names, str(first))[new]
    assert len({name.id for name in names if name.end == str(date.max)}) == len(
        {n.id for n in names}
    )


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (
            [PLAIN + "1,A,,2024-03-01\n2,A,2024-02-01,\n"],
            "1 is A until 2024-03-01, but 2 is A from",
        ),
        ([PLAIN + "1,A,,\n1,B,2024-02-01,\n"], "1 is A at all times, but 1 is B"),
        ([PLAIN + "1,A,2024-03-01,2024-02-01\n"], "ends before it starts"),
        ([PLAIN + "1,A,,\n2,B,soon,\n"], "'soon' in column 'start', row 2"),
        ([PLAIN + "1,A,01/02/2024,\n"], "its day or its month first"),
        ([PLAIN + "1,A,,2024-03-01\n3,C,,\n", PLAIN + "2,A,2024-02-01,\n"], "fcapm remove --names"),
        (["date,symbol,permno\n20240102,A,1\n20240102,A,2\n"], "but 2 is A"),
        (["date,symbol,permno\n20240102,A,1\n", "date,symbol,permno\n20240102,B,1\n"], "1 is B"),
        ([CHANGES + "A,B,2024-04-01\nA,C,2024-04-01\n"], "A becomes B, but A becomes C"),
        ([CHANGES + "A,B,\n"], "has no date"),
        (["ticker,start_date,end_date\nA,2000-06-05,\n"], "no id is among them"),
        (["id,symbol,date,close\n1,A,2024-01-02,5\n2,A,2024-01-03,6\n"], "different in every row"),
        (
            ["id,ticker,execution_date,split_from,split_to\nE1,A,2024-01-02,1,2\n"],
            "no known meaning",
        ),
        (["symbol,date,from,to\nA,2024-01-02,1,2\n"], "no id is among them"),
        (["AAA,10.5,2024-01-02\nBBB,11,2024-01-02\n"], "no id is among them"),
        ([""], "empty"),
    ],
)
def test_a_bad_file_gets_one_line(nights, texts, message):
    with pytest.raises(DataError, match=rf"^\S*table\.csv[^\n]*{message}"):
        nights(*texts)
