"""What the page says of time, of the stocks' own days, and of the remedies."""

import html
import re
import shlex
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import fcapm_dask
from fcapm_dask.analysis.betas import from_the_open, hour_gap, measured_betas
from fcapm_dask.catalog import MODELS
from fcapm_dask.kernels.inference.betas import bar_slopes, bar_sums, windows_of
from fcapm_dask.reporting.figures import cross_section
from fcapm_dask.reporting.figures.canvas import Canvas
from fcapm_dask.results.fit_results import widely_traded
from fcapm_dask.results.opening import open_fit
from tests import tapes
from tests.reporting.test_report import prose
from tests.stores import add_prices, sessions, simulated_prices

pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")


def test_the_views_betas_from_the_open_are_those_of_such_a_fit(tmp_path):
    tables = {"names": tapes.FILES / "names-plain.csv", "actions": tapes.actions()}
    bars = tapes.raw()
    bars.loc[bars["id"] == "90005", "open"] = np.nan
    fcapm_dask.ingest(tapes.tape(bars), tmp_path, stamp="start", **tables)
    fcapm_dask.fit(tmp_path, "MKT", models="realized", risk_free=4)
    direct = fcapm_dask.fit(
        tmp_path, "MKT", models="realized", risk_free=4, from_open=True, name="open"
    )
    expected = (
        fcapm_dask.tables.betas(direct).set_index("stock").filter(regex="^beta(?!_before|_after)")
    )
    found = from_the_open(open_fit(tmp_path))
    assert "QQC.B" not in found.index and expected.shape == (4, 10)
    np.testing.assert_allclose(found.loc[expected.index, list(expected)], expected, rtol=1e-10)


@pytest.mark.parametrize("days", [40, 250])
def test_a_gap_of_two_standard_errors_between_the_hours_is_rare_by_chance(days):
    rng, ends = np.random.default_rng(days), list(range(36000, 57601, 900))
    window, gaps = windows_of(35100, ends), []
    for _ in range(40):
        x = rng.standard_t(4, (days, len(window))) * np.exp(0.4 * rng.normal(size=(days, 1)))
        betas = 1 + 0.3 * rng.normal(size=(50, days, 1))  # it wanders from day to day, not within
        y = betas * x + 2 * rng.standard_t(4, (50, *x.shape))
        slopes = bar_slopes(bar_sums(x, y, window, 900), np.ones((50, days), bool))
        gaps += hour_gap(pd.DataFrame(slopes)).tolist()
    assert 0.02 < (np.abs(gaps) >= 2).mean() < 0.07


def test_a_longer_market_does_not_stretch_the_stocks_period(tmp_path, fcapm, unrendered):
    symbols, prices = simulated_prices(3, 150)
    prices[1:, :90], days = np.nan, [session.day for session in sessions(150)]
    store = add_prices(tmp_path / "store", symbols, prices)
    said = fcapm("fit", store, "--market", "MKT", "--models", "realized,adaptive").stdout
    period = f"60 days from {days[90]} to {days[-1]}"
    assert period in said
    assert period in re.sub("</?time>", "", prose(fcapm_dask.report(store, tmp_path / "r").parent))
    assert fcapm_dask.figures.beta_path(store).axes[0].get_xlim() == (0, 59)
    assert fcapm_dask.figures.betas(store).axes[2].get_xlim() == (0, 59)
    means = measured_betas([fit := open_fit(store)], fit.used_days, 5, 130)[""]
    daily = fcapm_dask.open_results(store).daily_beta.sel(stock=symbols[1:]).values[:, 90:]
    np.testing.assert_allclose(means, daily.reshape(3, 12, 5).mean(axis=2))
    assert list(means) == days[92::5]


def test_the_period_lacks_what_only_a_few_files_reach_and_a_growing_market_keeps_all():
    assert widely_traded(np.geomspace(2, 5000, 5000).astype(int)).all()
    assert widely_traded(np.linspace(3000, 300, 5000).astype(int)).all()
    counts = np.repeat([0, 11, 100, 510, 0, 20, 510, 11], [5, 150, 1, 50, 1, 1, 50, 5])
    assert np.flatnonzero(~widely_traded(counts)).tolist() == [*range(155), 206, *range(258, 263)]


def test_test_days_are_counted_alike_and_a_moved_split_has_its_command(tmp_path, fcapm, undrawn):
    symbols, prices = simulated_prices(3, 300)
    prices[1:, :195] = prices[1:, 295:] = np.nan  # and one session is short
    days = [session.day for session in sessions(300)]
    store = add_prices(tmp_path / "store", symbols, prices)

    def told(*flags):
        said = fcapm("fit", store, "--market", "MKT", "--models", "realized,lagged", *flags).stdout
        page = prose(fcapm_dask.report(store, tmp_path / "r").parent)
        pattern = r"the last (\d+) predicted.*On (\d+) unseen days.*The last (\d+) days are <b>test"
        assert "no prices" not in said
        return {*map(int, re.search(pattern, said + page, re.S).groups())}, html.unescape(page)

    assert told("--end", days[244])[0] == {9}  # the stocks' first 40 days are never predicted
    counts, page = told()
    assert counts == {55} and page.count("MKT's 299 days, and so 55 of the stocks' 99") == 1
    ends = "--start", days[195], "--end", days[294]
    assert f"--models realized,lagged {' '.join(ends)}</code>" in page
    for flags in (ends, ("--train-days", 274)):
        counts, page = told(*flags)
        assert counts == {20} and "for a fifth of theirs" not in page


def test_an_absurd_stock_does_not_stretch_the_comparison_of_models(tmp_path):
    symbols, prices = simulated_prices(12, 60)
    prices[1] = prices[0] * np.exp(1e-4 * np.random.default_rng(0).normal(size=prices[0].shape))
    store = add_prices(tmp_path, symbols, prices)
    fcapm_dask.fit(store, "MKT", models="realized,fpcr")
    ratios = fcapm_dask.tables.stocks(store).query("model == 'fpcr'")["rmspe_ratio"]
    figure = fcapm_dask.figures.baseline(store)
    assert ratios.iloc[0] > 5 and ratios[1:].max() < figure.axes[0].get_xlim()[1] < 3
    assert "Beyond the axis: SIM001 (" in " ".join(figure.notes)


@pytest.mark.parametrize("name", ["my fit", "my fit-2021"])
def test_each_remedy_is_a_command_that_keeps_the_fits_settings(tmp_path, fcapm, undrawn, name):
    symbols, prices = simulated_prices(14, 125)
    symbols[1:11] = [f"A {number}'$(x)" for number in range(10)]
    order = np.argsort(symbols)
    prices[1:11, :, ::2] = np.nan
    store = add_prices(
        tmp_path / "a store", sorted(symbols), prices[order], sessions(125, "2020-10-01")
    )
    settings = {"name": "my fit", "by": "year", "start": "2020-10-05", "models": "realized,capm"}
    before = fcapm_dask.fit(store, "MKT", **settings, exclude="SIM014", risk_free=-0.5)
    text = prose(fcapm_dask.report(store, tmp_path / "report", name=name).parent)
    warning = re.search('role="alert".*?</div>', text, re.S)[0]
    assert "10 of 13 stocks could not be fitted" in warning
    assert (
        html.unescape(re.search("Name all 10</summary>(.*?)<", warning)[1]).split(", ")
        == symbols[1:11]
    )
    command = shlex.split(html.unescape(re.search('"command">(.*?)<', warning)[1]))
    asked = before.attrs["settings"]
    assert command[0] == "fcapm" and fcapm(*command[1:]).exit_code == 0
    after = fcapm_dask.open_results(store, "my fit")
    assert after.attrs["settings"] == asked | {"bar": "30m"}
    assert after.rmse.sel(model="realized").count() == 2 * 13


def test_notes_with_one_remedy_have_its_command_under_the_first(tmp_path, undrawn):
    symbols, prices = simulated_prices(4, 45)
    prices[1, :, ::2], prices[2] = np.nan, np.repeat(prices[2, :, ::3], 3, axis=-1)
    fcapm_dask.fit(store := add_prices(tmp_path / "s", symbols, prices), "MKT", models="realized")
    notes = re.findall("<li>.*?</li>", prose(fcapm_dask.report(store, tmp_path / "r").parent), re.S)
    for first, later in (("not be fitted", "stand still"), ("out as thin", "is unchanged")):
        assert "--bar 30m</code>" in next(note for note in notes if first in note)
        assert "The command above" in next(note for note in notes if later in note)


@pytest.mark.parametrize("models", [7, 9])
def test_a_figure_of_forty_quarters_fits_a_page(models):
    names = list(MODELS)[:models]
    cells = pd.MultiIndex.from_product([names, [*map(str, range(41))], [*"ABCDEF"]])
    table = cells.to_frame(False, ["model", "group", "stock"]).assign(r2=np.arange(len(cells)))
    canvas = Canvas(mock.Mock(), [], for_a_caption=True)
    cross_section._violins_by_group(canvas, table, ["r2"], "", [])
    assert len(canvas.figure.axes) == models and canvas.figure.get_figheight() < 9


def test_a_fit_and_the_demo_print_one_screen_with_the_answer_first(tmp_path, fcapm, undrawn):
    def screen(outcome):
        lines = [line for line in outcome.stderr.splitlines() if "━" not in line]  # bars vanish
        return sum(max(-(-len(line) // 100), 1) for line in lines + outcome.stdout.splitlines())

    demo = fcapm("demo", tmp_path, "--stocks", 12)
    assert demo.stdout.splitlines()[1].startswith("The median beta") and screen(demo) <= 32
    symbols, prices = simulated_prices(6, 1000)
    store = add_prices(tmp_path / "long", symbols, prices)
    fit = fcapm("fit", store, "--market", "MKT", "--by", "quarter", "--models", "realized,lagged")
    assert fit.stdout.startswith("The median beta") and screen(fit) <= 32
    with warnings.catch_warnings(action="ignore"):
        medians = fcapm_dask.tables.betas(store).groupby("quarter")["beta"].median()
    rows = {
        line.split()[0]: line.split()[2] for line in fit.stdout.splitlines() if line[:2] == "20"
    }
    assert rows == {quarter: f"{beta:.2f}" for quarter, beta in medians.items()}
