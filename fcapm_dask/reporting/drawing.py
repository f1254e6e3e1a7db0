"""Every figure, from a report's contents. One that the results cannot give is a SettingError."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from fcapm_dask.analysis.fit_tables import factor_variables
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.results.fitted import BANDS
from fcapm_dask.analysis.sorts.sectors import SCORES
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import SettingError, listing, suggestion
from fcapm_dask.reporting.caveats import GIVEN_THE_MARKET, NO_HEDGE, for_factors, for_scores
from fcapm_dask.reporting.plots import curves, portfolios, surfaces, violins
from fcapm_dask.reporting.plots.canvas import short
from fcapm_dask.reporting.plots.lent_axes import lent

MOST_GROUPS = 24  # sectors in one figure
MOST_SORTS = 12  # characteristics in one figure
PREDICTED_DAYS = 3
_UNITS = {"r2": "R²", "rmse": "RMSE (%)", "rmspe": "RMSPE (%)", "r2_out": "R² out"}
Models = str | Sequence[str] | None


class NothingToDraw(SettingError):
    """These results lack what a figure needs; a report goes on without it."""


def _require(found: object, need: str) -> None:
    if not found:
        raise NothingToDraw(f"this figure needs {need}")


def _surface_model(contents: ReportContents, model: str | None) -> str:
    among = [m for m in contents.fit.surface_models if m in set(contents.fit.scores["model"])]
    _require(among, "a model with a surface, such as pflm")
    return contents.fit.model(model, among, "a surface")


def _named(contents: ReportContents, model: Models, among: Sequence[str], what: str) -> list[str]:
    """The models that the user named; else all."""
    names = model.split(",") if isinstance(model, str) and model not in among else model
    names = [names] if isinstance(names, str) else names or among
    return [contents.fit.model(name.strip(), among, what) for name in dict.fromkeys(names)]


def _a_panel_each(
    contents: ReportContents, model: Models, among: Sequence[str], what: str
) -> list[str]:
    """The same, but a single axes of the user's shows a single model."""
    if not model and len(lent.get()) == 1:
        return [contents.fit.model(None, among, what)]
    return _named(contents, model, among, what)


def _largest(sizes: dict[str, int]) -> tuple[list[str], list[str]]:
    """The groups that fit in a figure, and a note on the others."""
    kept = sorted(sorted(sizes, key=lambda name: -sizes[name])[:MOST_GROUPS])
    note = f"Shown are the {len(kept)} largest of {len(sizes):,} sectors."
    return kept, [note] if len(kept) < len(sizes) else []


def cidr(contents: ReportContents, stock: str | None = None) -> Figure:
    fit = contents.fit
    stock, market = fit.stock(stock), fit.read("market_curve").rename(fit_day="day")
    return curves.returns({fit.settings.market: market, stock: fit.excess_cidr(stock)})


def stock_surfaces(
    contents: ReportContents, stock: str | None = None, model: Models = None
) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    _require(fit.surface_models, "a model with a surface, such as pflm")
    models = _a_panel_each(contents, model, fit.surface_models, "a surface")
    beta = fit.read("beta", model=models, stock=[stock]).isel(stock=0)
    by_model = {name: beta.sel(model=name) for name in models}
    return surfaces.side_by_side(by_model, f"Beta surfaces β(u, v) of {short(stock)}")


def stock_response(
    contents: ReportContents, stock: str | None = None, model: Models = None
) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    _require(fit.linear_models, "a linear model of the curves, such as lagged")
    if not model and len(lent.get()) == 1 and "lagged" in fit.models:
        model = "lagged"  # its response is the one to read
    models = _a_panel_each(contents, model, fit.linear_models, "a response")
    found = fit.read("response", model=models, stock=[stock]).isel(stock=0)
    by_model = {name: found.sel(model=name) for name in models}
    title = f"Response of {short(stock)} to a step of the market, in units of beta"
    notes = for_factors(models, fit.factors)
    columns = 4 if len(by_model) > 6 else 3
    return surfaces.on_one_scale(by_model, title, columns, notes, label="Response")


def scores(contents: ReportContents, stock: str | None = None, model: Models = None) -> Figure:
    """Of one stock, or the mean over all."""
    fit = contents.fit
    _require(fit.curve_models, "a model of the intraday curves")
    models = _named(contents, model, fit.curve_models, "curves")
    stock = stock and fit.stock(stock)

    def curve(name: str) -> xr.DataArray:
        if not stock:
            return contents.mean(name, models)
        return fit.read(name, model=models, stock=[stock]).isel(stock=0)

    by_label = {_UNITS[metric]: curve(f"{metric}_curve") for metric in contents.metrics}
    if "rmspe" in contents.metrics and "rmspe_unhedged_curve" in fit:
        floor = curve("rmspe_unhedged_curve").expand_dims(model=[NO_HEDGE])
        by_label[_UNITS["rmspe"]] = xr.concat([by_label[_UNITS["rmspe"]], floor], "model")
    title = f"Through the day: {short(stock) if stock else 'mean over the stocks'}"
    return curves.scores(
        by_label, title, for_scores(models, fit.factors, rmspe=bool(fit.test_days))
    )


def sector_violins(
    contents: ReportContents, metric: str, dated: bool = False, model: Models = None
) -> Figure:
    if metric not in SCORES:
        raise SettingError(f"there is no metric {metric!r}; {suggestion(metric, list(SCORES))}")
    _require(contents.fit.scores[metric].count(), "test days")
    kept, notes = _largest(contents.sector_of.value_counts().to_dict())
    rows = contents.fit.scores.assign(group=contents.fit.scores["stock"].map(contents.sector_of))
    models = _a_panel_each(contents, model, list(rows["model"].unique()), "results")
    title = SCORES[metric] + (" by sector" if contents.has_sectors else " of the stocks")
    return violins.by_group(
        rows[rows["group"].isin(kept) & rows["model"].isin(models)],
        {metric: _UNITS[metric]},
        title + f", {contents.fit.period}" * dated,
        notes + for_scores(models, contents.fit.factors, rmspe=metric in ("rmspe", "r2_out")),
    )


def year_violins(contents: ReportContents, model: Models = None) -> Figure:
    _require(contents.periods, "a fit with --by year or --by quarter")
    rows = pd.concat(part.fit.scores.assign(group=year) for year, part in contents.periods.items())
    metrics = {metric: label for metric, label in _UNITS.items() if rows[metric].count()}
    if len(lent.get()) == 1:
        metrics = dict([metrics.popitem()])
    models = _a_panel_each(contents, model, list(rows["model"].unique()), "results")
    return violins.by_group(
        rows[rows["model"].isin(models)],
        metrics,
        f"One {contents.by} against another",
        for_scores(models, contents.fit.factors),
    )


def against_baseline(contents: ReportContents, model: Models = None) -> Figure:
    rows = contents.fit.scores
    _require(
        "rmspe_ratio" in rows and rows["rmspe_ratio"].count(),
        f"test days, {BASELINE} and another model of the curves",
    )
    rows = rows.dropna(subset="rmspe_ratio")
    models = _named(contents, model, list(rows["model"].unique()), f"a ratio to {BASELINE}")
    ratios = rows.pivot(index="stock", columns="model", values="rmspe_ratio")[models]
    base = contents.fit.scores.query("model == @BASELINE and rmspe > 0").set_index("stock")
    if base["rmspe_unhedged"].count():
        ratios[NO_HEDGE] = base["rmspe_unhedged"] / base["rmspe"]
    return violins.against_baseline(ratios, for_scores(models, contents.fit.factors))


def sector_surfaces(contents: ReportContents, model: str | None = None) -> Figure:
    model = _surface_model(contents, model)
    groups = contents.sector_groups(model)
    _require(groups, "stocks with both a sector and a surface")
    kept, notes = _largest({name: len(stocks) for name, stocks in groups.items()})
    named = {f"{name}\n{_stocks(groups[name])}": groups[name] for name in kept}
    title = f"Mean {model} surface{' by sector' * contents.has_sectors}"
    return _mean_surfaces(contents, model, named, title, 4 if len(named) <= 16 else 6, notes)


def decile_surfaces(
    contents: ReportContents, characteristics: Sequence[str] = (), model: str | None = None
) -> Figure:
    model = _surface_model(contents, model)
    names = characteristics or contents.selection.names
    sorts = [(name, sides) for name in names if (sides := contents.decile_groups(name, model))]
    _require(sorts, "a characteristic whose top and bottom deciles differ")
    rest = [short(name) for name, _ in sorts[MOST_SORTS:]]
    named = {
        f"{name}\n{side} ({len(stocks):,})": stocks
        for name, sides in sorts[:MOST_SORTS]
        for side, stocks in sides.items()
    }
    title = f"Mean {model} surface of the top and bottom deciles"
    notes = [f"Not shown: {listing(rest)}."] if rest else []
    return _mean_surfaces(contents, model, named, title, 4 if len(named) <= 8 else 6, notes)


def _stocks(stocks: Sequence[str]) -> str:
    return f"{len(stocks):,} stock{'s' * (len(stocks) > 1)}"


def _mean_surfaces(
    contents: ReportContents,
    model: str,
    groups: dict[str, list[str]],
    title: str,
    columns: int,
    notes: list[str],
) -> Figure:
    means = contents.fit.group_means("beta", groups, [model]).isel(model=0)
    return surfaces.on_one_scale(dict(zip(groups, means, strict=True)), title, columns, notes)


def betas(contents: ReportContents, stock: str | None = None, model: Models = None) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    among = [name for name in fit.linear_models if not MODELS[name].surface]
    _require(among and "beta_curve" in fit, "adaptive, lagged, realized or concurrent")
    models = _named(contents, model, among, "a beta through the day")
    names = ["beta_curve", *["beta_path"] * ("beta_path" in fit and "adaptive" in models)]
    one = xr.Dataset({name: fit.read(name, model=models, stock=[stock]) for name in names})
    mean = xr.Dataset({name: contents.mean(name, models) for name in names})
    notes = for_factors(models, fit.factors)
    return curves.betas(stock, one.isel(stock=0), mean, notes)


def factor_betas(contents: ReportContents, model: str | None = None) -> Figure:
    variables = factor_variables(contents.fit)
    _require(variables, "a fit with --factors")
    model = contents.fit.model(model, list(variables), "factors")
    market, factors = (contents.mean(name, [model]) for name in variables[model])
    mean = xr.concat([market.expand_dims(factor=["market"]), factors], "factor")
    title, notes = f"Mean {model} betas with factors", for_factors([model], contents.fit.factors)
    if "u" not in mean.dims:
        return curves.factor_betas(mean.isel(model=0), title, notes)
    named = {
        str(part["factor"].item()): part for part in mean.isel(model=0).transpose("factor", ...)
    }
    return surfaces.on_one_scale(named, title, notes=notes, time_label="Its time u")


def surface_bands(
    contents: ReportContents, stock: str | None = None, model: str | None = None
) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    _require("beta_lower" in fit, "a fit with --bands")
    lower = fit.read("beta_lower", stock=[stock]).notnull().any(["stock", "u", "v"])
    banded = [name for name, has in zip(fit.models, lower.values, strict=True) if has]
    _require(banded, f"bands, which {stock} lacks")
    model = fit.model(model, banded, "bands")

    variables = {name: fit.read(name, model=[model], stock=[stock]) for name in ("beta", *BANDS)}
    note = (
        f"From {fit.settings.bands:,} resamples of the days. The bands allow for the bias of "
        "smoothing, so the estimate need not be at their centre. Lines on the surface, if any, "
        "show where a band excludes zero: dotted for the pointwise one, solid for the simultaneous."
    )
    title = f"95% bands of {short(stock)}'s {model} surface"
    return surfaces.with_bands(xr.Dataset(variables).isel(model=0, stock=0), title, [note])


def prediction(
    contents: ReportContents, stock: str | None = None, model: str | None = None
) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    _require(fit.curve_models and fit.test_days, "test days and a model of the intraday curves")
    model = fit.model(model, fit.curve_models, "predicted curves")
    days = contents.cross_section.predicted_days(stock, model).tail(day=PREDICTED_DAYS)
    _require(days.sizes["day"], f"a predicted day, which {stock} lacks")
    notes = [GIVEN_THE_MARKET, *for_factors([model], fit.factors)]
    return curves.predictions(
        days, f"{short(stock)} as {model} predicted it", days.attrs["level"], notes
    )


def portfolio(contents: ReportContents, model: Models = None) -> Figure:
    fit, together = contents.fit, contents.cross_section
    _require(together.sample, "a stock that every model of the intraday curves could fit")
    _require(fit.stored_models, "one of our models of the intraday curves")
    models = _named(contents, model, together.exposure["model"].values.tolist(), "a hedge ratio")
    with_surface = [name for name in models if MODELS[name].surface]
    surface = fit.model(None, with_surface, "a surface") if with_surface else None
    notes = [*together.portfolio_notes, *for_factors(models, fit.factors)]
    title = f"A portfolio of {_stocks(together.exposure['stock'].values.tolist())}"
    return portfolios.exposure(together.exposure.sel(model=models), surface, title, notes)


def backtest(contents: ReportContents, model: Models = None) -> Figure:
    fit, together = contents.fit, contents.cross_section
    if together.minimum_variance is None:
        raise NothingToDraw("this figure needs two stocks and enough test days for a back-test")
    others = set(fit.models) - {BASELINE, *_named(contents, model, fit.curve_models, "curves")}
    table = together.backtest[~together.backtest["strategy"].isin(others)]
    notes = ["Before costs.", *together.backtest_notes, *for_factors(fit.models, fit.factors)]
    return portfolios.backtest(
        together.minimum_variance.sel(strategy=table["strategy"].tolist()), table, notes
    )
