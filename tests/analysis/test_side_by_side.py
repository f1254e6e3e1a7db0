import numpy as np
import pytest
from scipy import stats

import fcapm_dask
from fcapm_dask import fit, tables
from tests.stores import add_prices, simulated_prices, simulated_store


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    store = simulated_store(tmp_path_factory.mktemp("compare") / "store", 4, 70)
    every = fit(store, "MKT", models="capm,fpcr,realized", train_days=50)
    more = {"models": "realized,adaptive", "window": 40, "train_days": 55, "exclude": "SIM002"}
    return store, every, fit(store, "MKT", name="recent", **more)


def test_a_fit_is_tested_against_the_first_on_the_stocks_and_days_of_both(fits):
    store, every, recent = fits
    table = tables.compare(store)
    assert table.equals(tables.compare([every, recent]))
    assert table.equals(tables.compare(store, "default,recent"))
    assert table.model.tolist() == ["capm", "fpcr", "realized", "realized", "adaptive"]
    first = every.sel(model="realized", stock=recent.stock, day=recent.day)
    base = np.sqrt(((first.observed - first.prediction) ** 2).mean("day")).mean()
    for row in table.query("fit == 'recent'").itertuples():
        own = recent.sel(model=row.model)
        expected = stats.ttest_rel(own.daily_loss.mean("stock"), first.daily_loss.mean("stock"))
        np.testing.assert_allclose((row.dm, row.dm_p), expected, rtol=1e-8)
        assert row.rmspe_ratio == pytest.approx(float(own.rmspe.mean() / base))
        assert (row.against, row.shared_stocks, row.shared_days) == ("realized in default", 3, 15)
        assert "prove nothing" in row.note


def test_fits_of_other_curves_or_days_get_no_test_and_a_reason(fits, tmp_path):
    every = fits[1]
    other = add_prices(tmp_path / "other", *simulated_prices(4, 70, seed=1))
    one = every.sel(model=["realized"])
    table = tables.compare(
        {
            "first": one,
            "again": one,
            "prices": fit(other, "MKT", models="realized"),
            "bars": fit(other, "MKT", models="realized", bar="30m", name="long"),
            "days": fit(other, "MKT", models="realized", train_days=70, name="all"),
        }
    )
    notes = ["", "same predictions", "different prices", "bars differ", "on the same day"]
    assert all(note in said for note, said in zip(notes, table.note, strict=True))
    assert table.dm_p.isna().all()
    assert tables.compare([one, one]).fit.tolist() == ["default", "default (2)"]
    with pytest.raises(fcapm_dask.DataError, match="nowhere"):
        tables.compare(tmp_path / "nowhere")


def test_the_summary_is_what_the_command_prints_and_names_stay_text(fcapm, tmp_path):
    symbols, prices = simulated_prices(3, 55)
    prices[1, :30] = np.nan
    store = add_prices(tmp_path, ["MKT", "<b>$X$", *symbols[2:]], prices)
    printed = fcapm("fit", store, "--market", "MKT", "--models", "capm,realized,lagged").stdout
    summary = fcapm_dask.summary(fcapm_dask.open_results(store))
    assert f"{summary}\n" == f"{fcapm_dask.summary(store)}\n" == printed
    html = summary._repr_html_()
    assert "&lt;b&gt;$X$" in html and "<b>" not in html and "<th>no hedge</th>" in html
