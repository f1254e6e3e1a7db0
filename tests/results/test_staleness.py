"""Results are stale exactly when something that they were fitted on has changed."""

import pytest

import fcapm_dask
from fcapm_dask import DataWarning, open_results
from tests.stores import add_prices, sessions, simulated_prices, simulated_store, ticks_of

QUICK = {"market": "MKT", "models": "adaptive"}
YIELDS = "Date,1 Yr\n" + "".join(f"{day.day},1.5\n" for day in sessions(60))
FIRMS = "symbol,sector,cap\nSIM001,a,1\nSIM002,a,2\nSIM003,b,3\nSIM004,b,4\n"


def is_stale(store, name="default"):
    return open_results(store, name).attrs["stale"]


def test_an_ingest_leaves_the_years_between_its_days_fresh(tmp_path):
    for year in (2021, 2022, 2023):
        add_prices(tmp_path, *simulated_prices(1, 45), sessions(45, start=f"{year}-02-01"))
    before = fcapm_dask.fit(tmp_path, **QUICK, by="year")
    # The price of 2022 is the stored one.
    same = float(fcapm_dask.open_cube(tmp_path).price.sel(stock="MKT", day="2022-02-01")[6])
    prices = {"MKT 2021-02-01": 99.0, "MKT 2022-02-01": same, "MKT 2023-02-01": 99.0}
    fcapm_dask.ingest(ticks_of(prices), tmp_path, stamp="tick")
    assert [is_stale(tmp_path, f"default-{y}") for y in (2021, 2022, 2023)] == [True, False, True]
    after = fcapm_dask.fit(tmp_path, **QUICK, by="year")
    assert after.year.attrs["fits"]["2022"] == before.year.attrs["fits"]["2022"]


@pytest.mark.parametrize(
    ("setting", "original", "harmless", "changed"),
    [
        ("risk_free", YIELDS, YIELDS + "2021-12-01,9\n", YIELDS.replace("01-06,1.5", "01-06,1.6")),
        (
            "firms",
            FIRMS,
            FIRMS.replace(",", ";") + "NEW;b;5\n",
            FIRMS.replace("2,a", "2,b").replace("3,b", "3,a"),
        ),
    ],
    ids=["yields", "sectors"],
)
def test_a_side_file_counts_by_what_it_says(setting, original, harmless, changed, file, fcapm):
    path = file(original)
    store = simulated_store(path.parent / "store", stocks=4)
    settings = QUICK | {setting: path} | ({"factors": "sector"} if setting == "firms" else {})
    fcapm_dask.fit(store, **settings)
    for text, expected in [(harmless, False), (changed, True), (original, False), ("\0", True)]:
        path.write_text(text)
        assert is_stale(store) == expected
    path.unlink()  # as on another machine
    assert not is_stale(store)

    path.write_text(changed)
    assert "STALE" in fcapm("info", store).stdout
    with pytest.warns(DataWarning, match="have changed"):
        fcapm_dask.tables.models(store)
    fcapm_dask.fit(store, **settings)
    assert not is_stale(store)


def test_volume_counts_and_so_does_a_price_that_hides_it(tmp_path):
    def ingest(price=100.0, **volume):
        ticks = ticks_of({"MKT 2021-01-05": price}, **volume)
        fcapm_dask.ingest(ticks, tmp_path, stamp="tick", force=True)
        return is_stale(tmp_path)

    fcapm_dask.fit(simulated_store(tmp_path, stocks=1), **QUICK)
    assert ingest(volume=[7])
    fcapm_dask.fit(tmp_path, **QUICK)
    found = [ingest(volume=[8]), ingest(volume=[7]), ingest(101.0), ingest(volume=[7])]
    assert found == [True, False, True, False]
    fcapm_dask.ingest(ticks_of({"NEW 2021-01-05": 1.0}, volume=[1]), tmp_path, stamp="tick")
    fcapm_dask.remove(tmp_path, stocks="NEW")
    assert not is_stale(tmp_path)
