import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fcapm_dask.errors import DataError
from tests.ticks.markets import plainly
from tests.ticks.support import cells, ingest_into

CALENDARS = dict.fromkeys(("binance", "metatrader5", "test_data"), "24/7")
CALENDARS |= {"ABF.L": "XLON", "xetra": "XETR", "sirca": "XASX", "wstock": "XSHG"}
CANNOT_TELL = {
    "EURUSD_M5.csv": "broker's time zone",
    "small_SPLITS_US_ALL_BBO_Z_20180730": "session",
    "EQUS.mbp-1.pretty.json": "not a trade",
    "EQUS.ohlcv-1m.raw.csv": "session",
    "XNAS.trades.pretty.csv": "session",
    "mock_time_series.json": "--stamp start or --stamp end",
    "AAPL_trades.json": "2 cancelled or corrected",
    "full_stamps_trades.csv.gz": "1,000 outside the session",
}


@pytest.mark.long
def test_every_vendor_sample(shared, tmp_path):
    paths = sorted((shared / "data" / "vendors").glob("*/*"))
    assert len(paths) >= 20
    for path in paths:
        calendar = next((name for word, name in CALENDARS.items() if word in str(path)), None)
        if path.name in CANNOT_TELL:
            with pytest.raises(DataError, match=CANNOT_TELL[path.name]):
                ingest_into(tmp_path / path.name, path, calendar=calendar)
        else:
            assert "busy" not in ingest_into(tmp_path / path.name, path, calendar=calendar).warnings


@pytest.mark.parametrize(
    ("folder", "calendar", "cell", "price", "volume"),
    [
        ("ib", "XNYS", "SPY 2025-05-12 09:35", 579.23, 2393147),
        ("nse", "XBOM", "INFY 2023-07-03 09:20", 1341.2, 636703),
        ("crypto", "24/7", "BTC_USDT 2022-08-01 00:05", 23277.42, 651.57251),
    ],
)
def test_messy_files(folder, calendar, cell, price, volume, shared, tmp_path):
    path = next((shared / "data" / "messy" / folder).glob(cell.split()[0] + "*"))
    result = ingest_into(tmp_path / "store", path, calendar=calendar)
    assert (result.prices[cell], result.volumes[cell]) == (price, volume)
    if folder == "nse":  # special sessions on a Sunday and two Saturdays
        assert "2023-11-12, 2024-03-02, 2024-05-18 were dropped" in result.warnings
    assert len(result.warnings.splitlines()) == (folder == "nse")


@pytest.mark.parametrize("symbol", ["AAPL", "SPX"])
def test_one_minute_bars_give_the_vendors_five_minute_closes(symbol, shared, tmp_path):
    folder = shared / "data" / "vendors" / "firstratedata"
    ours = ingest_into(tmp_path / "store", folder / f"{symbol}_1min_sample.csv").prices
    vendor = pl.read_csv(folder / f"{symbol}_5min_sample.csv", try_parse_dates=True)
    ends = vendor["timestamp"].dt.offset_by("5m").dt.to_string(f"{symbol} %F %R")
    closes = dict(zip(ends, vendor["close"], strict=True))
    assert len(ours) >= 468
    assert np.mean([closes[cell] == price for cell, price in ours.items()]) > 0.999


@pytest.mark.long
def test_lean_ticks_lie_within_five_basis_points_of_the_vendors_bars(shared, tmp_path):
    folder = shared / "data" / "ticks-lean"
    result = ingest_into(tmp_path / "store", folder / "tick", bar="1m")
    closes = {}
    for path in folder.glob("minute/*/*_trade.zip"):
        with zipfile.ZipFile(path) as archive:
            rows = np.loadtxt(archive.open(archive.namelist()[0]), delimiter=",", dtype=int)
        day = f"{path.parent.name.upper()} {path.name[:4]}-{path.name[4:6]}-{path.name[6:8]}"
        for end, close in zip(rows[:, 0] // 60_000 + 1, rows[:, 4] / 1e4, strict=True):
            closes[f"{day} {end // 60:02d}:{end % 60:02d}"] = close
    gaps = [abs(p / closes.get(cell, np.inf) - 1) for cell, p in result.prices.items()]
    assert len(gaps) > 7790
    assert np.mean(np.array(gaps) <= 5e-4) >= 0.98
    spreads = cells(result.store, "spread")
    assert {cell[:14] for cell in spreads} == {"BAC 2013-10-07", "IBM 2013-10-07"}
    assert 1e-4 < np.median(list(spreads.values())) < 1e-3


def vendors(shared, name, **options):
    return pd.read_csv(shared / "data" / "vendors" / name, **options)


def trades(time, symbol, price, size, hours):
    rows = pd.DataFrame(
        {"time": pd.to_datetime(time), "symbol": symbol, "price": price, "size": size}
    )
    return rows[rows.time.dt.strftime("%T.%f").between(*(f"{t}:00.000000" for t in hours), "right")]


def test_refinitivs_pounds_among_pence(shared, tmp_path):
    raw = vendors(shared, name := "refinitiv/ABF.L.csv.gz").dropna(subset="Price")
    raw = raw[raw.Price > 100]
    rows = trades(raw["Date-Time"].str[:-3], "ABF.L", raw.Price, raw.Volume, ("08:00", "16:25"))
    result = ingest_into(tmp_path / "store", shared / "data" / "vendors" / name, calendar="XLON")
    closes = {cell: price for cell, price in result.prices.items() if cell.endswith("16:30")}
    assert result.prices == plainly(rows)[0] | closes
    call = trades(raw["Date-Time"].str[:-3], "ABF.L", raw.Price, raw.Volume, ("16:35", "16:36"))
    auctions = call.loc[call.groupby(call.time.dt.date)["size"].idxmax()]
    assert list(closes.values()) == auctions.price.tolist()
    assert "hundredfold" in result.warnings


def test_wrds_trades_that_set_no_price(shared, tmp_path):
    raw = vendors(shared, name := "wrds-taq/TAQtrades.csv.gz", dtype={"DATE": str})
    raw = raw[(raw.TR_CORR == 0) & ~raw.TR_SCOND.fillna("").str.contains("[BWCNRH4P7VMQ9ZUG]")]
    rows = trades(
        raw.DATE + " " + raw.TIME_M, raw.SYM_ROOT, raw.PRICE, raw.SIZE, ("09:30", "16:00")
    )
    closing = raw[raw.TR_SCOND.fillna("").str.contains("6")]
    closes = {
        f"{r.SYM_ROOT} {pd.Timestamp(r.DATE):%F} 16:00": r.PRICE for r in closing.itertuples()
    }
    result = ingest_into(tmp_path / "store", shared / "data" / "vendors" / name)
    assert (result.prices, result.warnings) == (plainly(rows)[0] | closes, "")


def sirca(raw):
    raw = raw[raw["Record Type"] == "TRADE"]
    return raw.Date + " " + raw.Time, raw.Instrument, raw.Price, raw.Volume


def xetra(raw):
    ends = pd.to_datetime(raw.Date + " " + raw.Time) + pd.Timedelta("2h 1min")
    return ends, raw.Mnemonic, raw.EndPrice, raw.TradedVolume


def algoseek(raw):
    ends = pd.to_datetime(raw.Date.astype(str) + " " + raw.TimeBarStart) + pd.Timedelta("1min")
    return ends, raw.Ticker, raw.LastTradePrice, raw.Volume


@pytest.mark.parametrize(
    ("name", "columns", "calendar", "hours"),
    [
        ("sirca/1-march-2013-data.csv.gz", sirca, "XASX", ("10:00", "16:00")),
        ("xetra/2017-07-28_BINS_XETR07.csv.gz", xetra, "XETR", ("09:00", "17:30")),
        ("algoseek/equity_trades_only_1min.csv", algoseek, "XNYS", ("09:30", "16:00")),
    ],
)
def test_against_a_plain_reading(name, columns, calendar, hours, shared, tmp_path):
    rows = trades(*columns(vendors(shared, name)), hours)
    path = shared / "data" / "vendors" / name
    result = ingest_into(tmp_path / "store", path, calendar=calendar, close="continuous")
    assert (result.prices, result.volumes, result.warnings) == (*plainly(rows), "")


def test_shenzhens_auction_is_stamped_after_the_close(shared, tmp_path):
    raw = vendors(shared, name := "wstock/SZ300756.csv")
    result = ingest_into(tmp_path / "store", shared / "data" / "vendors" / name, calendar="XSHE")
    last = raw.groupby(raw.Time.str[:10]).Price.last()
    assert [result.prices[f"SZ300756 {day} 15:00"] for day in last.index] == last.tolist()


def test_alpha_vantages_bars_are_stamped_at_their_end(shared, tmp_path):
    folder = shared / "data" / "messy" / "alpha-vantage"
    rows = []
    for path in folder.iterdir():
        raw, symbol = pd.read_csv(path), path.name.partition("_")[0]
        rows.append(trades(raw.time, symbol, raw.close, raw.volume, ("09:30", "16:00")))
    expected, result = plainly(pd.concat(rows), "15min")[0], ingest_into(tmp_path / "a", folder)
    assert result.prices.items() <= expected.items()
    # Half days end at 13:00.
    assert all(cell[-5:] > "13:00" for cell in expected.keys() - result.prices.keys())
    assert len(result.prices) > 0.99 * len(expected)


@pytest.mark.long
@pytest.mark.parametrize(
    "folder", ["sp500-stooq", "small-caps-stooq", "etf-tradingview", "years-30min", "messy/ib"]
)
def test_clean_sets_draw_no_warning(folder, shared):
    assert ingest_into(None, shared / "data" / folder, check=True).warnings == ""
