"""The models side by side, each against one realized beta. No pandas, so a fit ends quickly."""

from collections import defaultdict
from typing import Any, Protocol

import numpy as np

from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.kernels.inference.chance import SIGNIFICANCE
from fcapm_dask.kernels.inference.comparisons import diebold_mariano
from fcapm_dask.kernels.scores import mean_of_known, mean_where
from fcapm_dask.store.variables import Status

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
    Then the mean `r2_out`, and the `rmspe_unhedged` of the same stocks.
    """
    models = [str(model) for model in np.asarray(results["model"])]
    totals = {name: np.asarray(results[name]) for name in ("r2", "rmse", "rmspe")}
    rmspe, loss = totals["rmspe"], np.asarray(results["daily_loss"])
    r2_out, unhedged = rmspe * np.nan, rmspe[0] * np.nan
    if "r2_out" in results and "rmspe_unhedged" in results:  # a user may have kept only the others
        r2_out, unhedged = np.asarray(results["r2_out"]), np.asarray(results["rmspe_unhedged"])
    rows = []
    for slot, model in enumerate(models):
        row = {"model": model, "stocks": int(np.isfinite(rmspe[slot]).sum())}
        row |= {name: float(mean_of_known(values[slot])) for name, values in totals.items()}
        comparable = BASELINE in models and model != BASELINE and not MODELS[model].daily
        base = models.index(BASELINE) if comparable else slot
        found = against(rmspe[slot], rmspe[base], loss[slot] - loss[base])
        row |= {name: float(value) if comparable else np.nan for name, value in found.items()}
        alike = np.isfinite(rmspe[slot]) & (not MODELS[model].daily)
        row["r2_out"] = float(mean_of_known(r2_out[slot]))
        row["rmspe_unhedged"] = float(mean_where(unhedged, alike))
        rows.append(row)
    return rows


def no_hedge(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """A row like those of `compare_models` for predicting zero; empty without test days."""
    known = [row for row in rows if np.isfinite(row["rmspe_unhedged"])]
    if not known:
        return {}
    like = max(known, key=lambda row: (row["model"] == BASELINE, row["stocks"]))
    ratio = (
        like["rmspe_unhedged"] / (like["rmspe"] or np.nan) if like["model"] == BASELINE else np.nan
    )
    own = {"stocks": like["stocks"], "rmspe": like["rmspe_unhedged"], "rmspe_ratio": ratio}
    return dict.fromkeys(like, np.nan) | own | {"r2_out": 0.0}


def compared_days(results: Variables) -> int:
    """The test days on which every model of the curves predicted some stock."""
    curves = [not MODELS[str(model)].daily for model in np.asarray(results["model"])]
    known = np.isfinite(np.asarray(results["daily_loss"])[curves]).any(axis=1)
    known = known[known.any(axis=1)]  # a model that failed throughout is compared with none
    return int(known.all(axis=0).sum()) if len(known) else 0


def against(rmspe: np.ndarray, baseline: np.ndarray, extra_loss: np.ndarray) -> dict[str, Any]:
    """From each stock's two RMSPEs, and the (stocks, days) difference of their losses."""
    both = np.isfinite(rmspe + baseline) & (baseline > 0)
    statistic, p = diebold_mariano(extra_loss)
    tested = both & np.isfinite(p)
    overall, overall_p = diebold_mariano(mean_of_known(extra_loss, axis=0))
    return {
        "rmspe_ratio": mean_where(rmspe, both) / mean_where(baseline, both),
        "share_won": mean_where(rmspe < baseline, both),
        "dm": overall,
        "dm_p": overall_p,
        "share_better": mean_where((p < SIGNIFICANCE) & (statistic < 0), tested),
        "share_worse": mean_where((p < SIGNIFICANCE) & (statistic > 0), tested),
    }


def stocks_left_out(results: Variables) -> dict[str, list[str]]:
    """The stocks without an RMSPE, under words that say from which models and why."""
    status, stocks = np.asarray(results["status"]), np.asarray(results["stock"])
    models, found = np.asarray(results["model"]), defaultdict(list)
    for code, why in STATUS_REASONS.items():
        for stock in np.flatnonzero((status == code).any(axis=0)):
            lacking = models[status[:, stock] == code]
            whose = "any model" if len(lacking) == len(models) else ", ".join(lacking)
            theirs = code == Status.FAILED and all(MODELS[model].own for model in lacking)
            found[f"from {whose} ({'the estimator failed' if theirs else why})"].append(
                stocks[stock]
            )
    return found
