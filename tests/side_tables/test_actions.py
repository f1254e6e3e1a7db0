import json

import pandas as pd
import pytest

from fcapm_dask.errors import DataError
from fcapm_dask.files import batches, long_tables
from fcapm_dask.side_tables.securities.action_terms import Event, event_in
from fcapm_dask.side_tables.securities.actions import read_actions
from tests.side_tables.samples import SAMPLES

FILES = SAMPLES / "securities"
EVENTS = [("2024-02-05", 1.25, None), ("2024-03-11", 0.1, None), ("2024-05-06", None, 0.5)]
PLAIN, CRSP = "symbol,date,split,dividend\n", "PERMNO,DISTCD,DIVAMT,FACPR,FACSHR,EXDT\n"


def events(actions):
    return sorted(action[2:5] for action in actions)


@pytest.fixture
def nights(file):
    """The actions after one file for each text, and the last one's notes."""

    def read(*texts):
        actions, notes = [], []
        for text in texts:
            actions, notes = read_actions([file(text)], actions)
        return actions, " ".join(notes)

    return read


@pytest.mark.parametrize(
    ("name", "places", "either_way"),
    [
        ("actions-plain", [0, 1, 2], 0),
        ("actions-typed", [0, 1, 2], 1),
        ("actions-crsp", [0, 1, 2], 0),
        ("actions-ciz", [0, 1, 2], 0),
        ("splits-polygon", [0, 1], 2),
        ("splits-other-way-round", [0, 1], 2),
        ("QQX", [0, 2], 0),
    ],
)
def test_every_layout(name, places, either_way):
    actions, _ = read_actions([FILES / f"{name}.csv"], [])
    assert events(actions) == [EVENTS[place] for place in places]
    assert sum(action.either_way for action in actions) == either_way
    assert read_actions([FILES / f"{name}.csv"], actions)[0] == actions


HASH = "E" * 63
POLYGON = [
    {
        "id": HASH + "1",
        "ticker": "A",
        "execution_date": "2024-02-05",
        "split_from": 4,
        "split_to": 5,
    },
    {
        "id": HASH + "2",
        "ticker": "B",
        "execution_date": "2024-03-11",
        "split_from": 10,
        "split_to": 1,
    },
]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"status": "OK", "results": POLYGON}),
        "".join(json.dumps(row) + "\n" for row in POLYGON),
        "symbol,process_date,ex_date,new_rate,old_rate\nA,2024-02-02,2024-02-05,5,4\n"
        "B,,2024-03-11,1,10\n",
        "symbol,date,type,value\nA,2024-02-05,split,1.25\nB,2024-03-11,Reverse split,10\n"
        "B,2024-03-12,merger,9\n",
        "symbol,date,split\nA,2024-02-05,25%\nB,2024-03-11,01:10:00\n",
        "id,symbol,date,ratio\n1,A,2024-02-05,5/4\n2,B,2024-03-11,0.1\n3,B,2024-03-12,1\n",
        "symbol,date,description\nA,2024-02-05,A 5-for-4 stock split\n"
        "B,2024-03-11,1 for 10 reverse split\n",
    ],
)
def test_other_ways_to_write_a_split(nights, text):
    assert [action[:4] for action in nights(text)[0]] == [
        ("", "A", "2024-02-05", 1.25),
        ("", "B", "2024-03-11", 0.1),
    ]


@pytest.mark.parametrize("columns", [["CFACPR"], ["dlyfacprc"], ["FACPR", "CFACPR"]])
def test_daily_files_in_any_order(file, monkeypatch, columns):
    table = pd.DataFrame({"permno": 7, "date": pd.bdate_range("2024-01-02", "2024-06-28")})
    table["dlyfacprc"] = table.date.map(
        {pd.Timestamp(EVENTS[0][0]): 2, pd.Timestamp(EVENTS[1][0]): 0.5}
    ).fillna(1)
    table["FACPR"], table["CFACPR"] = table.dlyfacprc - 1, 3 / table.dlyfacprc.cumprod()
    table["divamt"] = (table.date == EVENTS[2][0]) * 0.5
    quiet = table.assign(permno=8, dlyfacprc=1, FACPR=0, CFACPR=5, divamt=0)
    table = pd.concat([table, quiet]).sample(frac=1, random_state=0)
    monkeypatch.setattr(long_tables, "SHORT_BYTES", 100)
    monkeypatch.setattr(batches, "BLOCK_BYTES", 1000)
    actions, _ = read_actions([file(table[["permno", "date", "divamt", *columns]].to_csv())], [])
    assert events(actions) == [("2024-02-05", 2, None), ("2024-03-11", 0.5, None), EVENTS[2]]


def test_one_days_events_are_combined(nights):
    rows = [
        "1,1232,0.25,0,0",
        "1,1232,0.25,0,0",  # stands twice
        "1,1272,0.25,0,0",
        "1,5523,0,1,1",
        "1,5533,0,0.05,0.05",
        "2,3763,4.00,0.11,0",  # a spin-off
        "3,3131,41,-1,-1",
        "4,6261,30,-0.2,-0.2",  # a tender
    ]
    actions, notes = nights(CRSP + "".join(f"{row},20240205\n" for row in rows) + "5,1232,1,0,0,\n")
    assert [(a.id, a.split, a.dividend) for a in actions] == [("1", 2.1, 0.5), ("2", None, 4)]
    for count in ("endings are left out (2)", "twice are left out (1)", "ex-day are left out (1)"):
        assert count in notes


def test_parts_of_a_table_may_cut_through_a_day(file):
    header, *rows = (FILES / "actions-crsp.csv").read_text().splitlines(keepends=True)
    parts = [file(header + row, f"{number}.csv") for number, row in enumerate([*rows, rows[-1]])]
    assert events(read_actions([*parts, FILES / "actions-ciz.csv"], [])[0]) == EVENTS
    assert events(read_actions(parts, [])[0]) == EVENTS


@pytest.mark.parametrize("form", ["one file", "two files", "frame"])
def test_yahoos_dividends_are_as_they_were_paid(tmp_path, form):
    days = pd.DatetimeIndex(
        ["2020-08-07", "2020-08-31", "2020-11-06"], tz="Asia/Tokyo", name="Date"
    )
    table = pd.DataFrame({"Dividends": [0.205, 0, 0.205], "Stock Splits": [0, 4.0, 0]}, days)
    if form == "one file":
        table.to_csv(tmp_path / "7203.T.csv")
    elif form == "two files":
        table["Dividends"].to_csv(tmp_path / "7203.T_dividends.csv")
        table["Stock Splits"].to_csv(tmp_path / "7203.T_splits.csv")
    (tmp_path / "NONE.csv").write_text("Date\n")
    actions, _ = read_actions([table.assign(symbol="7203.T") if form == "frame" else tmp_path], [])
    assert [action[1:5] for action in actions] == [
        ("7203.T", "2020-08-07", None, 0.82),
        ("7203.T", "2020-08-31", 4, None),
        ("7203.T", "2020-11-06", None, 0.205),
    ]


@pytest.mark.parametrize(
    ("words", "event"),
    [
        ("Bonus 1:2", Event(1.5)),
        ("Face Value Split (Sub-Division) - From Rs 10/- Per Share To Rs 2/- Per Share", Event(5)),
        ("Fv Split From Rs.10/- To Re.1/-", Event(10)),
        ("FV SPLT FRM RS 10 TO RS 5", Event(2)),
        ("Bonus 1:1/Face Value Split From Rs 10 To Rs 5", Event(4)),
        ("Consolidation Of Equity Shares From Re 1 Per Share To Rs 10 Per Share", Event(0.1)),
        ("Interim Dividend - Re 0.50 Per Share", Event(None, 0.5)),
        ("Annual General Meeting/Dividend Rs.3/- Per Share/Bonus 1:1", Event(2, 3)),
        ("Dividend - Rs 8 Per Share And Special Dividend - Rs 1,020 Per Share", Event(None, 1028)),
        ("Dividend Rs 5 Per Share Of Rs 10 Each", Event(None, 5)),
        ("AGM/DIV-RS 2.50 PER SH", Event(None, 2.5)),
        ("INTDIV - RS 4 PER SH", Event(None, 4)),
        ("Agm/Dividend-25%", Event(None, 2.5)),
        ("Annual General Meeting", Event()),
        ("Interest Payment", Event()),
        ("Interim Dividend", Event(unread=True)),
        ("Rights 1:15 @ Premium Rs 1247", Event(unread=True)),
        ("Scheme Of Arrangement - Bonus Debentures 1:1", Event(unread=True)),
        ("Demerger", Event(unread=True)),
    ],
)
def test_nses_words(words, event):
    assert event_in(words, face_value=10) == event


def test_nses_file(nights):
    rows = ["EQ,Bonus 1:1", "BE,Bonus 1:1", "EQ,Dividend - Rs 5 Per Share", "EQ,Demerger", "EQ,Agm"]
    text = "".join(f"AAA,{row},10,05-Mar-2025,-\n" for row in rows)
    actions, notes = nights("SYMBOL,SERIES,PURPOSE,FACE VALUE,EX-DATE,RECORD DATE\n" + text)
    assert actions == [("", "AAA", "2025-03-05", 2, 5, False)]
    assert "demerger, are left out (1)" in notes


def test_the_real_splits_take_their_direction_from_their_words(shared):
    table = pd.read_csv(path := shared / "data/tables/stock_splits.csv", keep_default_na=False)
    table = table[table.from_factor != table.to_factor].set_index(["symbol", "date"])
    actions, _ = read_actions([path], [])
    found = {action[1:3]: action.split for action in actions if not action.either_way}
    assert found == pytest.approx((table.from_factor / table.to_factor).to_dict())


def test_later_files_add_and_correct(nights):
    split, dividend = PLAIN + "A,2024-02-05,2,\n", PLAIN + "A,2024-02-05,,0.5\n"
    assert (
        nights(split, dividend) == nights(dividend, split) == nights(PLAIN + "A,2024-02-05,2,0.5\n")
    )
    actions, notes = nights(split, dividend, PLAIN + "A,2024-02-05,3,\n")
    assert events(actions) == [("2024-02-05", 3, 0.5)]
    assert "A's split of 2024-02-05 is 3, not 2" in notes
    unsure = "symbol,date,from,to\nA,2024-02-05,2,1\n"
    assert nights(split, unsure) == nights(unsure, split) == nights(split)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "A,2024-02-05,,\nA,2024-02-06,0,\n", "'0' in column 'split', row 2 .* above zero"),
        (PLAIN + "A,2024-02-05,-2,\n", "above zero"),
        (PLAIN + "A,2024-02-05,1:0,\n", "above zero"),
        (PLAIN + "A,2024-02-05,two,\n", "not a number"),
        (PLAIN + "A,2024-02-05,,-0.5\n", "is negative"),
        (PLAIN + "A,2024-02-05,,3%\n", "is a percentage"),
        (PLAIN + "A,,2,\n", "has no date"),
        (PLAIN + "A,2024-02-04 15:00:00+00:00,2,\n", "is in UTC"),
        (CRSP + "1,5523,0,-2,-2,20240205\n", "above zero"),
        ("ticker,execution_date,split_from,split_to\nA,2024-02-05,0,2\n", "above zero"),
        ("permno,date,cfacpr\n1,20240131,2\n1,20240229,1\n", "give a daily file"),
        ("Date,Dividends,Stock Splits\n2024-02-05,0,2\n", "whose actions these are"),
        ("date,split\n2024-02-05,2\n", "whose actions these are"),
        ("permno,exdt,facpr\n1,23411,1\n", "as SAS and Stata do"),
        ("symbol,pay date,dividend\nA,2024-02-05,1\n", "no ex-day"),
        ("symbol,date,close,amount\nA,2024-02-05,10,1e6\n", "no split or dividend"),
        ("symbol,date,from,to\nA,2024-02-05,2024-01-02,2024-03-01\n", "no split or dividend"),
    ],
)
def test_a_bad_file_gets_one_line(nights, text, message):
    with pytest.raises(DataError, match=rf"^\S*table\.csv[^\n]*{message}"):
        nights(text)
