"""For each test, how often it rejects a true null hypothesis at 5%."""

from collections import defaultdict
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.sizes.markets import BAR, ENDS, OPENING, POINTS, placebos, shocks, simulate
from fcapm_dask.analysis.comparisons import assumption_rejections, beta_rejections
from fcapm_dask.analysis.deciles import Sort
from fcapm_dask.analysis.sectors import gap_p
from fcapm_dask.array_types import Floats
from fcapm_dask.engine.fit.blocks import run_tests
from fcapm_dask.kernels.inference.betas import intraday_betas, windows_of
from fcapm_dask.kernels.inference.comparisons import SIGNIFICANCE, diebold_mariano
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.kernels.scores import daily_square, r2_out
from fcapm_dask.results.opening import read_fits
from fcapm_dask.settings.fit import TESTS, FitSettings
from fcapm_dask.store.variables import RESULTS

Shares = dict[str, float]
WRONG_BY = 0.2  # of a beta


def _shares(outcomes: dict[str, list[Any]]) -> Shares:
    return {name: float(np.mean(own)) for name, own in outcomes.items()}


def of_stocks(runs: int, stocks: int, days: int, tests: tuple[str, ...] = TESTS) -> Shares:
    """Each stock's own tests, and the test that more stocks reject than chance would."""
    random, found = np.random.default_rng(1), defaultdict(list)
    bars: Any = SimpleNamespace(opening=OPENING, ends=ENDS)
    for run in range(runs):
        market = simulate(random, stocks, days)
        usable = np.ones((stocks, days), bool)
        usable[::11] = random.random(usable[::11].shape) > 0.1
        y = market.y * usable[..., None]
        panel = Panel(market.x.cumsum(-1), y.cumsum(-1), usable, days, seeds=np.arange(stocks))
        settings = FitSettings(market="MKT", tests=tests, draws=200, seed=run)
        results: dict[str, Any] = run_tests(panel, panel, bars, settings)
        betas = intraday_betas(market.x, y, usable, windows_of(OPENING, ENDS), BAR)
        results["betas"] = np.stack(list(betas.values()), axis=1)
        variables = {name: (RESULTS[name].dims, values) for name, values in results.items()}
        (fit,) = read_fits(xr.Dataset(variables, {"measure": list(betas)}), "default").values()
        for row in (*beta_rejections(fit), *assumption_rejections(fit)):
            found[row.test].append(row.share)
            found[f"count of {row.test}"].append(row.count_p < SIGNIFICANCE)
    return _shares(found)


def of_deciles(runs: int, stocks: int) -> Shares:
    """Placebos against an out-of-sample R² that differs widely between the sectors."""
    random, found = np.random.default_rng(2), defaultdict(list)
    for _ in range(runs):
        market = simulate(random, stocks, 21)
        beta = market.beta * np.exp(0.5 * random.standard_normal(stocks))[market.sector]
        curves = (beta[:, None, None] * market.x + market.noise).cumsum(-1)
        score = r2_out(daily_square(market.noise.cumsum(-1)), daily_square(curves))
        for _, values in placebos(random, market).items():
            test = Sort(values.to_numpy(), market.sector).test(score)
            found["all stocks"].append(test["p"] < SIGNIFICANCE)
            found["within sectors"].append(test["p_within"] < SIGNIFICANCE)
    return _shares(found)


def of_sectors(runs: int, days: int) -> float:
    """The gap between the out-of-sample R² of two sectors of ten stocks that are alike."""
    random, rejected = np.random.default_rng(3), []
    for _ in range(runs):
        market = simulate(random, 110, days)
        losses = daily_square(market.noise.cumsum(-1)), daily_square(market.y.cumsum(-1))
        groups = [[own[market.sector == code] for own in losses] for code in range(10)]
        rejected += [gap_p(*groups[n], *groups[n + 1]) < SIGNIFICANCE for n in range(0, 10, 2)]
    return float(np.mean(rejected))


def of_models(runs: int, days: int) -> Shares:
    """Diebold–Mariano on two equally poor hedges: one has a wrong beta, the other adds noise."""
    random, differences = np.random.default_rng(4), []
    for _ in range(runs):
        market = simulate(random, 22, days)
        errors = market.x, market.scale * shocks(random, 22, days, POINTS)
        one, other = (daily_square((market.noise + WRONG_BY * own).cumsum(-1)) for own in errors)
        differences.append(one - other)
    each = np.array(differences)
    samples = {"each stock": each, "mean over stocks": each.mean(axis=1)}
    return _shares({k: [diebold_mariano(own)[1] < SIGNIFICANCE] for k, own in samples.items()})


def of_real_models(differences: pd.DataFrame, days: int) -> float:
    """The same on days drawn from real differences less their mean, for the worst model."""
    random = np.random.default_rng(5)

    def shares() -> Iterator[float]:
        for _, own in (differences - differences.mean()).items():
            drawn: Floats = random.choice(own.to_numpy(), (4000, days))
            yield float(np.mean(diebold_mariano(drawn)[1] < SIGNIFICANCE))

    return max(shares())
