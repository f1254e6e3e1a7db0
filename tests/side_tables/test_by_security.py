"""Firms, members and weights against a store that has names."""

import numpy as np
import pandas as pd
import pytest

import fcapm_dask
from fcapm_dask.errors import DataError
from fcapm_dask.securities import ALWAYS, Listing, Securities
from fcapm_dask.side_tables.book import read_weights
from fcapm_dask.side_tables.characteristics import Restated, compute_characteristics
from fcapm_dask.side_tables.firms import join_firms, read_firm_file, restated_columns
from fcapm_dask.side_tables.members import read_members
from fcapm_dask.side_tables.quantities import Split
from tests.stores import add_prices, sessions, simulated_prices

FIRST, LAST = ALWAYS
IDS = {"QQX": "90001", "QQB@90002": "90002", "QQB": "90003", "QQC.A": "90004", "QQC.B": "90005"}
NAMED = Securities(
    list(IDS),
    IDS,
    [
        Listing("QQX", "QQA", FIRST, "2024-03-31"),
        Listing("QQX", "QQX", "2024-04-01", LAST),
        Listing("QQB@90002", "QQB", FIRST, "2024-02-29"),
        Listing("QQB", "QQB", "2024-04-15", LAST),
        Listing("QQC.A", "QQC.A", FIRST, LAST),
        Listing("QQC.B", "QQC.B", FIRST, LAST),
    ],
)
PLAIN = Securities(["QQA", "QQB", "QQC.A", "QQC.B"])


def firms(path, securities=NAMED):
    return join_firms([read_firm_file(path, securities)], securities.stocks, 2024)


@pytest.mark.parametrize(
    "text",
    [
        "PERMNO,x\n90001.0,1\n90002,2\n90003,3\n99999,9\n",
        "id,ticker,x\n90001,OLD,1\n90002,QQB,2\n90003,QQB,3\n77777,QQC.A,9\n",
        "ticker,permno,x\nQQA,,1\n,90002,2\nQQB,,3\n",
        "ticker,date,x\nQQA,2024-01-31,0\nQQX,2024-05-31,2\nQQB,2024-01-31,2\nQQB,2024-05-31,3\n",
        "ticker,date,x\nQQX,2024-01,1\nQQB,202401,2\nQQB,2024Q2,3\n",
        "ISIN,symbol,x\nUS01,QQA,1\nUS02,QQB@90002,2\nUS03,QQB,3\n",
    ],
)
def test_firms_go_by_id_and_else_by_the_symbol_of_their_day(file, text):
    assert firms(file(text)).columns["x"].dropna().to_dict() == {"QQX": 1, "QQB@90002": 2, "QQB": 3}


def test_row_numbers_are_not_taken_for_ids(file):
    securities = Securities(["AAA", "BBB"], {"AAA": "1", "BBB": "2"})
    found = firms(file("id,symbol,x\n1,BBB,20\n2,AAA,10\n"), securities)
    assert found.columns["x"].to_dict() == {"AAA": 10, "BBB": 20}


@pytest.mark.parametrize(
    "read",
    [read_firm_file, read_weights, lambda path, securities: read_members([path], securities)],
)
def test_ids_alone_need_names(file, read):
    with pytest.raises(DataError, match=r"by permno alone.*ingest --names"):
        read(file("permno,weight\n90001,1\n"), PLAIN)


CLASSES = (
    "PERMNO,date,TICKER,SHRCLS,PRC\n1,20240131,QQC,A,400\n2,20240131,QQC,B,20\n3,20240131,QQA,A,5\n"
)


def test_two_classes_of_one_ticker_stay_apart(file):
    assert firms(file(CLASSES), PLAIN).columns["PRC"].dropna().to_dict() == {
        "QQA": 5,
        "QQC.A": 400,
        "QQC.B": 20,
    }


@pytest.mark.parametrize("dropped", [[], ["PERMNO"], ["SHRCLS"]])
def test_classes_that_the_store_does_not_tell_apart_are_not_averaged(file, dropped):
    path = file(CLASSES)
    pd.read_csv(path).drop(columns=dropped).to_csv(path, index=False)
    found = firms(path, Securities(["QQA", "QQC", "QQAA"]))
    assert found.columns["PRC"].dropna().to_dict() == {"QQA": 5}
    assert "the rows of QQC cannot be used" in found.notes[0]


@pytest.mark.parametrize(
    ("text", "spells"),
    [
        ("90002\n90001\n", {"QQB@90002": [ALWAYS], "QQX": [ALWAYS]}),
        ("QQA\nQQB\n", {"QQX": [ALWAYS], "QQB": [ALWAYS]}),
        (
            "permno,mbrstartdt,mbrenddt\n90002,20240102,20240201\n",
            {"QQB@90002": [("2024-01-02", "2024-02-01")]},
        ),
        (
            "ticker,secinfostartdt,secinfoenddt\nQQC.A,2024-01-02,\n",
            {"QQC.A": [("2024-01-02", LAST)]},
        ),
        ("ticker,start,end\nQQX,2024-01-02,\n", {"QQX": [("2024-01-02", LAST)]}),
        (
            "ticker,start,end\nQQB,2024-01-02,2024-06-28\n",
            {"QQB@90002": [("2024-01-02", "2024-04-14")], "QQB": [("2024-04-15", "2024-06-28")]},
        ),
        (
            "ticker,start,end\nQQB,2024-01-02,2024-04-15\n",
            {"QQB@90002": [("2024-01-02", "2024-04-15")]},
        ),
    ],
)
def test_a_spell_is_its_ids_or_each_days_holders(file, text, spells):
    assert read_members([file(text)], NAMED) == (spells, [])


def test_the_real_list_of_members_follows_a_renaming(shared):
    listings = [
        Listing("META", "FB", "2012-05-18", "2022-06-08"),
        Listing("META", "META", "2022-06-09", LAST),
        Listing("FB", "FB", "2022-06-09", LAST),
    ]
    securities = Securities(["FB", "META"], {"META": "1", "FB": "2"}, listings)
    spells, _ = read_members([shared / "data/tables/sp500_ticker_start_end.csv"], securities)
    assert spells == {"META": [("2013-12-23", "2022-06-09"), ("2022-06-09", LAST)]}


@pytest.mark.parametrize(
    "given",
    [
        "permno,weight\n90001,0.6\n90002,0.4\n",
        ",permno,w\n0,90001,0.6\n1,90002,0.4\n",
        "90001,0.6\n90002,0.4\n",
        "date,symbol,weight\n2024-02-01,QQA,0.6\n2024-02-01,QQB,0.4\n",
        {90001: 0.6, "QQB@90002": 0.4},
    ],
)
def test_weights_go_by_id_and_else_by_the_symbol_of_their_day(file, given):
    weights = read_weights(file(given) if isinstance(given, str) else given, NAMED)
    assert weights.values.to_dict() == {"QQX": 0.6, "QQB@90002": 0.4}


def test_a_stock_under_two_symbols_has_not_two_weights():
    with pytest.raises(DataError, match="QQA, QQX are of the same stock"):
        read_weights({"QQA": 0.5, "QQX": 0.5}, NAMED)


def characteristics(paths, splits=()):
    files = [read_firm_file(path, PLAIN) for path in paths]
    known = {"QQA": splits} if splits else {}
    restated = Restated(*restated_columns(files, ["QQA"], 2024, known, "2024-12-31"))
    columns = join_firms(files, ["QQA"], 2024).columns
    return compute_characteristics(columns, pd.DataFrame, restated).values.loc["QQA"]


@pytest.mark.parametrize("ratio", [4, 1.25, 0.1])
def test_market_value_is_the_mean_of_the_rows_products(file, ratio):
    size = np.where(np.arange(12) < 6, 1, ratio)
    table = pd.DataFrame({"ticker": "QQA", "date": pd.date_range("2024-01", periods=12, freq="ME")})
    table["PRC"], table["SHROUT"] = np.linspace(90, 110, 12) / size, np.linspace(50, 51, 12) * size
    found = characteristics([file(table.to_csv(index=False))])
    assert np.exp(found["lnMC"]) == pytest.approx((table.PRC * table.SHROUT).mean() / 1000)
    assert np.exp(found["lnP"]) == pytest.approx(table.PRC.mean())


@pytest.mark.parametrize("splits", [(), [Split("2024-06-03", 4, False)]])
@pytest.mark.parametrize("first_forecast", ["8,12", "2,3"], ids=["as given", "restated"])
def test_ratios_across_files_are_of_one_size_of_share(file, splits, first_forecast):
    texts = [
        "ticker,date,price,shares\nQQA,2024-03-28,200,1e6\nQQA,2024-06-28,50,4e6\n",
        "ticker,rdate,InstOwn\nQQA,2024-03-31,6e5\n",
        f"oftic,statpers,meanest,actual\nQQA,2024-02-15,{first_forecast}\nQQA,2024-08-15,2,3\n",
    ]
    found = characteristics([file(text, f"{n}.csv") for n, text in enumerate(texts)], splits)
    assert found[["lnMC", "InstoHold", "FE"]].tolist() == pytest.approx([np.log(200), 0.6, 0.02])


@pytest.mark.filterwarnings("ignore::fcapm_dask.errors.DataWarning")
@pytest.mark.parametrize(
    ("is_raw", "has_actions", "months", "last"),
    [
        (True, True, [12], 59),
        (True, False, [1, 2, 3], 59),
        (False, True, [1], 59),
        (False, False, [1, 2, 3], 59),
        (True, True, [12], 44),
        (False, True, [1], 44),
    ],
)
def test_the_files_shares_meet_the_stores_prices(tmp_path, file, is_raw, has_actions, months, last):
    (symbols, prices), days = simulated_prices(stocks=2, days=60), sessions(60)
    prices[1] *= prices[1, 49, -1] / prices[1, 50, 0] * (np.arange(60)[:, None] >= 50) + (
        np.arange(60)[:, None] < 50
    )
    value = prices[1, : last + 1, -1].mean() * 8e6  # of shares as they are after the split
    volume = np.full(prices.shape, 400.0)
    if is_raw:
        prices[1, :50] *= 4
        volume[1, :50] /= 4
    store = add_prices(tmp_path / "store", symbols, prices, volume=volume)
    names = file("id,symbol\n1,MKT\n2,SIM001\n3,SIM002\n", "names.csv")
    actions = file(f"id,date,split\n2,{days[50].day},4\n", "actions.csv")
    fcapm_dask.ingest(store=store, names=names, actions=actions if has_actions else ())
    rows = (
        f"2,2021-{month:02}-28,{8e6 if month > 2 else 2e6}\n3,2021-{month:02}-28,8e6\n"
        for month in months
    )
    path = file("permno,date,shares\n" + "".join(rows))
    found = fcapm_dask.fit(store, "MKT", models="capm", firms=path, end=days[last].day)
    assert np.exp(float(found.lnMC.sel(stock="SIM001"))) == pytest.approx(value / 1e6)
    assert float(found.VOL.sel(stock="SIM001")) == pytest.approx(
        float(found.VOL.sel(stock="SIM002"))
    )
