"""The models' scores: stock by stock, as means, and for several fits side by side."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis import comparisons
from fcapm_dask.analysis.comparisons import Rejections, against, compare_models
from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import SettingError
from fcapm_dask.kernels.inference.comparisons import (
    LEAST_TEST_DAYS,
    PROVING_TEST_DAYS,
    diebold_mariano,
)
from fcapm_dask.kernels.scores import daily_square, mean_square
from fcapm_dask.results.fit_results import FitResults, computed_once
from fcapm_dask.store.variables import Status

METRICS = {"r2": "R²", "rmse": "RMSE", "rmspe": "RMSPE"}
SCORES = METRICS | {"r2_out": "Out-of-sample R²"}  # the paper's, and ours
SAME_CURVES = 0.01  # of their sum of squares; another yield or filling of gaps changes far less

_OF_MODELS = (*METRICS, "scalar_beta", "components", "response_components", "penalty")
_OF_STOCKS = ("linearity_statistic", "linearity_p", "stationarity_statistic", "stationarity_p")
_MEANS = "stocks", "r2", "rmse", "rmspe", "r2_out", "rmspe_unhedged"
_SHARED = "shared_stocks", "shared_days", "rmspe_ratio", "share_won", "dm", "dm_p"


def metrics(fit: FitResults, stocks: Sequence[str]) -> pd.DataFrame:
    """A row for each stock and model, with its status and all that is a single number."""
    read = partial(fit.read, stock=stocks)
    columns = {name: read(name) for name in ("status", *_OF_MODELS, *_OF_STOCKS) if name in fit}
    rmspe = read("rmspe")
    of_curves = rmspe["model"].isin(fit.curve_models)
    if BASELINE in fit.models and fit.test_days:
        loss = fit.values("daily_loss", stock=stocks)
        statistic, p = diebold_mariano(loss - loss[fit.models.index(BASELINE)])
        base = rmspe.sel(model=BASELINE, drop=True)
        rivals = of_curves & (rmspe["model"] != BASELINE)
        columns["rmspe_ratio"] = (rmspe / base.where(base > 0)).where(rivals)
        columns |= {"dm": rmspe.copy(data=statistic), "dm_p": rmspe.copy(data=p)}
    columns["r2_out"] = read("r2_out")
    columns["rmspe_unhedged"] = read("rmspe_unhedged").where(rmspe.notnull() & of_curves)
    table = xr.Dataset(columns).to_dataframe(["stock", "model"])
    table["status"] = table["status"].map({code.value: code.name.lower() for code in Status})
    return table.reset_index().astype({"stock": str, "model": str})


@computed_once
def scores(fit: FitResults) -> pd.DataFrame:
    """The rows of `metrics` that have a result, model by model."""
    rows = metrics(fit, fit["stock"][fit.is_fitted].tolist())
    rows = rows[fit.has_result.T[fit.is_fitted].ravel()]
    return rows.sort_values("model", key=lambda names: names.map(fit.models.index), kind="stable")


def known_metrics(fit: FitResults) -> dict[str, str]:
    """Those of METRICS that these results have."""
    return {name: label for name, label in METRICS.items() if scores(fit)[name].count()}


@computed_once
def example_stock(fit: FitResults) -> str:
    """A typical stock, not a flattering one: of those with all results, the median by R²."""
    by_stock = scores(fit).groupby("stock")
    known = by_stock[list(METRICS)].count().sum(axis="columns")
    ranked = by_stock["r2"].mean()[known == known.max()].sort_values(kind="stable")
    return ranked.index[len(ranked) // 2]


def model_table(fit: FitResults) -> pd.DataFrame:
    return pd.DataFrame(compare_models(fit))


def leader(fit: FitResults, among: Sequence[str]) -> str | None:
    """The model with the highest mean out-of-sample R², if any has one."""
    r2_out = model_table(fit).set_index("model")["r2_out"].reindex(among).dropna()
    return r2_out.idxmax() if len(r2_out) else None


def over_periods(fit: FitResults, table_of: Callable[[FitResults], pd.DataFrame]) -> pd.DataFrame:
    """The table of each period, under a leading column that names it; or the only one."""
    if not fit.periods:
        return table_of(fit)
    tables = {period: table_of(part) for period, part in fit.periods.items()}
    return pd.concat(tables, names=[fit.by]).reset_index(fit.by).reset_index(drop=True)


def models_by_period(fit: FitResults) -> pd.DataFrame:
    if not fit.periods:
        raise SettingError("these results are not by year; fit with --by year or --by quarter")
    return over_periods(fit, model_table)


def timing(fit: FitResults) -> pd.DataFrame:
    """Each model's processor time, in all and for one stock with all its refits."""
    table = pd.DataFrame({"model": fit.models})
    table["stocks"] = table["model"].map(scores(fit)["model"].value_counts()).fillna(0).astype(int)
    table["seconds"] = table["model"].map(fit.record["seconds"])
    return table.assign(seconds_a_stock=table["seconds"] / table["stocks"].replace(0, np.nan))


def assumption_tests(fit: FitResults) -> pd.DataFrame:
    """How many stocks reject each null hypothesis of --tests, and the market's own p-value."""
    return pd.DataFrame(comparisons.assumption_rejections(fit), columns=Rejections._fields)


def beta_tests(fit: FitResults) -> pd.DataFrame:
    """The same for the two tests in the table of betas."""
    table = pd.DataFrame(comparisons.beta_rejections(fit), columns=Rejections._fields)
    return table.drop(columns="market_p")


def group_means(
    fit: FitResults, variable: str, groups: Mapping[str, Sequence[str]], models: Sequence[str]
) -> xr.DataArray:
    """The mean over each group's stocks of those that have a value, a block at a time."""
    total = count = 0
    members = [set(stocks) for stocks in groups.values()]
    for block in fit.blocks(list(set().union(*members))):
        array = fit.read(variable, stock=block, model=models).transpose("stock", ...)
        inside = np.array([[stock in group for stock in block] for group in members], float)
        known = np.isfinite(array.values)
        total = total + np.tensordot(inside, np.where(known, array.values, 0), 1)
        count = count + np.tensordot(inside, known, 1)
    like = array.isel(stock=0, drop=True).expand_dims(group=list(groups))
    return like.copy(data=total / np.where(count, count, np.nan))


def mean_over_stocks(fit: FitResults, variable: str, models: Sequence[str]) -> xr.DataArray:
    """Of the fitted ones."""
    return group_means(fit, variable, {"": fit.fitted_stocks}, models).isel(group=0, drop=True)


def factor_variables(fit: FitResults) -> dict[str, tuple[str, str]]:
    """For each model that had the factors, where its market and factor betas are stored."""
    names = {True: ("beta", "factor_beta"), False: ("beta_curve", "factor_beta_curve")}
    able = {model: names[MODELS[model].surface] for model in fit.models if MODELS[model].factors}
    return {model: pair for model, pair in able.items() if pair[1] in fit}


def factor_betas(fit: FitResults) -> pd.DataFrame:
    """Over the stocks, the quartiles of each predictor's beta, averaged over the day."""
    rows = []
    for model, (of_market, of_factors) in factor_variables(fit).items():
        market, factors = (_day_means(fit, name, model) for name in (of_market, of_factors))
        betas = {"market": market} | {f: factors.sel(factor=f) for f in fit.settings.factors}
        for factor, array in betas.items():
            values = array.to_series().dropna()
            quartiles = values.quantile([0.25, 0.5, 0.75])
            rows.append((model, factor, len(values), values.mean(), *quartiles))
    return pd.DataFrame(rows, columns=["model", "factor", "stocks", "mean", "q1", "median", "q3"])


def _day_means(fit: FitResults, variable: str, model: str) -> xr.DataArray:
    arrays = (fit.read(variable, model=[model], stock=b) for b in fit.blocks(fit.fitted_stocks))
    means = [array.mean({"model", "u", "v"} & set(array.dims), skipna=False) for array in arrays]
    return xr.concat(means, "stock")


def side_by_side(fits: Mapping[str, FitResults]) -> pd.DataFrame:
    """A row for each model and fit, a model's rows together."""
    first_name, first = next(iter(fits.items()))
    rows = []
    for name, fit in fits.items():
        for means in compare_models(fit):
            row = {column: means[column] for column in ("model", *_MEANS)}
            row |= {"fit": name, "against": "", "note": ""}
            if name != first_name:
                row |= _tested(fit, means["model"], first, first_name)
            rows.append(row)
    columns = ["model", "fit", *_MEANS, "against", *_SHARED, "note"]
    table = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(_SHARED, float))
    order = pd.factorize(table["model"])[0]
    return table.iloc[np.argsort(order, kind="stable")].reset_index(drop=True)


def _tested(fit: FitResults, model: str, first: FitResults, first_name: str) -> dict[str, Any]:
    if MODELS[model].daily or not first.curve_models:
        return {"note": "only models of the curves are tested"}
    # Never the first fit's best, which would be chosen with the test days in view.
    rival = next(m for m in (model, BASELINE, *first.curve_models) if m in first.curve_models)
    if not np.array_equal(fit["v"], first["v"]):
        return {"note": "no test, as the fits' bars differ"}
    if not (fit.has_predictions and first.has_predictions):
        return {"note": "no test, as a fit was made with --no-predictions"}
    stocks = sorted(set(fit.stocks) & set(first.stocks))
    _, days, first_days = np.intersect1d(fit.test_days, first.test_days, return_indices=True)
    parts, apart, size = [], 0.0, 0.0
    for block in fit.blocks(stocks) if len(days) else ():
        curves, errors = _curves_and_errors(fit, model, block, days)
        first_curves, rival_errors = _curves_and_errors(first, rival, block, first_days)
        both = ~np.isnan(errors + rival_errors)[..., 0]
        apart += ((curves - first_curves)[both] ** 2).sum()
        size += (curves[both] ** 2).sum()
        extra_loss = np.where(both, daily_square(errors) - daily_square(rival_errors), np.nan)
        rmspes = (np.sqrt(mean_square(e, both)).mean(axis=1) for e in (errors, rival_errors))
        parts.append((*rmspes, extra_loss))
    if not size:
        return {"note": "no test, as the fits predict no stock on the same day"}
    if apart > SAME_CURVES * size:
        return {"note": "no test, as the fits saw different prices"}
    rmspe, rival_rmspe, extra_loss = map(np.concatenate, zip(*parts, strict=True))
    shared_days = int(np.isfinite(extra_loss).any(axis=0).sum())
    tests = {name: float(value) for name, value in against(rmspe, rival_rmspe, extra_loss).items()}
    return tests | {
        "against": f"{rival} in {first_name}",
        "shared_stocks": np.isfinite(rmspe).sum(),
        "shared_days": shared_days,
        "note": _note(shared_days, extra_loss),
    }


def _curves_and_errors(
    fit: FitResults, model: str, stocks: list[str], days: Integers
) -> tuple[Floats, Floats]:
    observed = fit.values("observed", stock=stocks)[:, days]
    return observed, observed - fit.values("prediction", model=[model], stock=stocks)[0][:, days]


def _note(days: int, extra_loss: Floats) -> str:
    if not np.nan_to_num(extra_loss).any():
        return "the same predictions"
    if days < LEAST_TEST_DAYS:
        return f"no test on fewer than {LEAST_TEST_DAYS} days"
    return f"fewer than {PROVING_TEST_DAYS} days prove nothing" if days < PROVING_TEST_DAYS else ""
