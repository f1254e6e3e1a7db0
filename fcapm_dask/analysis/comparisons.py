"""The models side by side, each against one realized beta. NumPy alone, so a fit ends quickly."""

from collections import defaultdict
from typing import Any, NamedTuple, Protocol

import numpy as np

from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.kernels.inference.diebold_mariano import diebold_mariano
from fcapm_dask.kernels.inference.levels import SIGNIFICANCE
from fcapm_dask.kernels.scores import mean_of_known, mean_where
from fcapm_dask.store.variables import Status
from fcapm_dask.study.fit import TESTS

STATUS_REASONS = {
    Status.NO_TEST_DAYS: "fitted, but no test day could be predicted",
    Status.TOO_FEW_DAYS: "too few usable days",
    Status.CONSTANT_PRICE: "a constant price",
    Status.FAILED: "no finite solution",
}


class Variables(Protocol):
    """Results by their names. A ResultSet will do, so a fit's summary needs no xarray."""

    def __contains__(self, name: str, /) -> bool: ...
    def __getitem__(self, name: str, /) -> Any: ...


def beta_measures(results: Variables) -> dict[str, np.ndarray]:
    """Each measure of the variable `betas`, for every stock."""
    return dict(zip(np.asarray(results["measure"]), np.asarray(results["betas"]).T, strict=True))


def compare_models(results: Variables) -> list[dict[str, Any]]:
    """A row for each model.

    It has the `model`, the `stocks` with an RMSPE and the means `r2`, `rmse`, `rmspe`. Against
    `realized`, on the stocks that both predict (NaN where there is no comparison): `rmspe_ratio`,
    `share_won`, Diebold–Mariano on the daily mean loss (`dm`, `dm_p`; below zero is better), and
    the shares of stocks whose own test says better or worse (`share_better`, `share_worse`).
    """
    models = [str(model) for model in np.asarray(results["model"])]
    totals = {name: np.asarray(results[name]) for name in ("r2", "rmse", "rmspe")}
    rmspe, loss = totals["rmspe"], np.asarray(results["daily_loss"])
    rows = []
    for slot, model in enumerate(models):
        row = {"model": model, "stocks": int(np.isfinite(rmspe[slot]).sum())}
        row |= {name: float(mean_of_known(values[slot])) for name, values in totals.items()}
        comparable = BASELINE in models and model != BASELINE and not MODELS[model].daily
        base = models.index(BASELINE) if comparable else slot
        against = _against(rmspe[slot], rmspe[base], loss[slot] - loss[base])
        rows.append(row | {k: float(v) if comparable else np.nan for k, v in against.items()})
    return rows


def _against(rmspe: np.ndarray, baseline: np.ndarray, extra_loss: np.ndarray) -> dict[str, Any]:
    both = np.isfinite(rmspe + baseline) & (baseline > 0)
    statistic, p = diebold_mariano(extra_loss)
    overall, overall_p = diebold_mariano(mean_of_known(extra_loss, axis=0))
    return {
        "rmspe_ratio": mean_where(rmspe, both) / mean_where(baseline, both),
        "share_won": mean_where(rmspe < baseline, both),
        "dm": overall,
        "dm_p": overall_p,
        "share_better": mean_where((p < SIGNIFICANCE) & (statistic < 0), both),
        "share_worse": mean_where((p < SIGNIFICANCE) & (statistic > 0), both),
    }


def stocks_left_out(results: Variables) -> dict[str, list[str]]:
    """The stocks without an RMSPE, under words that say from which models and why."""
    status, stocks = np.asarray(results["status"]), np.asarray(results["stock"])
    models, found = np.asarray(results["model"]), defaultdict(list)
    for code, why in STATUS_REASONS.items():
        for stock in np.flatnonzero((status == code).any(axis=0)):
            lacking = models[status[:, stock] == code]
            whose = "any model" if len(lacking) == len(models) else ", ".join(lacking)
            found[f"from {whose} ({why})"].append(stocks[stock])
    return found


class Rejections(NamedTuple):
    test: str
    stocks: int
    rejected: int
    share: float
    market_p: float  # NaN where the market is not tested


def count_rejections(results: Variables) -> list[Rejections]:
    """For each test that the fit made, how many stocks reject its null hypothesis."""
    rows = []
    for test in (test for test in TESTS if f"{test}_p" in results):
        p, of_market = np.asarray(results[f"{test}_p"]), f"market_{test}_p"
        tested, rejected = int(np.isfinite(p).sum()), int((p < SIGNIFICANCE).sum())
        market = float(results[of_market]) if of_market in results else np.nan
        rows.append(Rejections(test, tested, rejected, rejected / (tested or np.nan), market))
    return rows
