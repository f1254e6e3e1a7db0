"""Figures of one stock, some with the mean over all stocks beside it."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.results.fitted import BANDS
from fcapm_dask.analysis.truth import TRUTH
from fcapm_dask.catalog import MODELS
from fcapm_dask.reporting.caveats import NO_HEDGE, for_factors, for_scores
from fcapm_dask.reporting.drawing.choices import UNITS, Models, a_panel_each, named_models, require
from fcapm_dask.reporting.plots import curves, surfaces
from fcapm_dask.reporting.plots.canvas import short
from fcapm_dask.reporting.plots.lent_axes import lent


def cidr(contents: ReportContents, stock: str | None = None) -> Figure:
    fit = contents.fit
    stock, market = fit.stock(stock), fit.read("market_curve").rename(fit_day="day")
    return curves.returns({fit.settings.market: market, stock: fit.excess_cidr(stock)})


def stock_surfaces(
    contents: ReportContents, stock: str | None = None, model: Models = None
) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    require(fit.surface_models, "a model with a surface, such as pflm")
    models = a_panel_each(contents, model, fit.surface_models, "a surface")
    beta = fit.read("beta", model=models, stock=[stock]).isel(stock=0)
    by_model = {name: beta.sel(model=name) for name in models}
    return surfaces.side_by_side(by_model, f"Beta surfaces β(u, v) of {short(stock)}")


def stock_response(
    contents: ReportContents, stock: str | None = None, model: Models = None
) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    require(fit.linear_models, "a linear model of the curves, such as lagged")
    if not model and len(lent.get()) == 1 and "lagged" in fit.models:
        model = "lagged"  # its response is the one to read
    models = a_panel_each(contents, model, fit.linear_models, "a response")
    found = fit.read("response", model=models, stock=[stock]).isel(stock=0)
    by_model = {name: found.sel(model=name) for name in models}
    title = f"Response of {short(stock)} to a step of the market, in units of beta"
    if contents.truth is not None and not (model or lent.get()):
        by_model = {TRUTH: contents.truth["response"].sel(stock=stock)} | by_model
    notes = for_factors(models, fit.factors)
    columns = 4 if len(by_model) > 6 else 3
    return surfaces.on_one_scale(by_model, title, columns, notes, label="Response")


def scores(contents: ReportContents, stock: str | None = None, model: Models = None) -> Figure:
    """Of one stock, or the mean over all."""
    fit = contents.fit
    require(fit.curve_models, "a model of the intraday curves")
    models = named_models(contents, model, fit.curve_models, "curves")
    stock = stock and fit.stock(stock)

    def curve(name: str) -> xr.DataArray:
        if not stock:
            return contents.fit.mean(name, models)
        return fit.read(name, model=models, stock=[stock]).isel(stock=0)

    by_label = {UNITS[metric]: curve(f"{metric}_curve") for metric in contents.metrics}
    if "rmspe" in contents.metrics and "rmspe_unhedged_curve" in fit:
        floor = curve("rmspe_unhedged_curve").expand_dims(model=[NO_HEDGE])
        by_label[UNITS["rmspe"]] = xr.concat([by_label[UNITS["rmspe"]], floor], "model")
    title = f"{f'Scores of {short(stock)}' if stock else 'Mean scores'} through the day"
    return curves.scores(
        by_label, title, for_scores(models, fit.factors, rmspe=bool(fit.test_days))
    )


def betas(contents: ReportContents, stock: str | None = None, model: Models = None) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    among = [name for name in fit.linear_models if not MODELS[name].surface]
    require(among and "beta_curve" in fit, "adaptive, lagged, realized or concurrent")
    models = named_models(contents, model, among, "a beta through the day")
    names = ["beta_curve", *["beta_path"] * ("beta_path" in fit and "adaptive" in models)]
    one = xr.Dataset({name: fit.read(name, model=models, stock=[stock]) for name in names})
    mean = xr.Dataset({name: contents.fit.mean(name, models) for name in names})
    one, notes = one.isel(stock=0), for_factors(models, fit.factors)
    if (truth := contents.truth) is not None:
        at_once = np.diagonal(truth["response"].values, axis1=1, axis2=2)
        true = xr.Dataset(
            {"true_curve": (("stock", "v"), at_once), "true_path": truth["beta_path"]}
        )
        one, mean = one.assign(true.sel(stock=stock)), mean.assign(true.mean("stock"))
        notes.append(
            "The truth is the beta within the same bar. A model that also counts what comes later "
            "lies above it."
        )
    return curves.betas(stock, one, mean, notes)


def surface_bands(
    contents: ReportContents, stock: str | None = None, model: str | None = None
) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    require("beta_lower" in fit, "a fit with --bands")
    lower = fit.read("beta_lower", stock=[stock]).notnull().any(["stock", "u", "v"])
    banded = [name for name, has in zip(fit.models, lower.values, strict=True) if has]
    require(banded, f"bands, which {stock} lacks")
    model = fit.model(model, banded, "bands")

    variables = {name: fit.read(name, model=[model], stock=[stock]) for name in ("beta", *BANDS)}
    note = (
        f"From {fit.settings.bands:,} resamples of the days. The bands allow for the bias of "
        "smoothing, so the estimate need not be at their centre. Lines on the surface, if any, "
        "show where a band excludes zero: dotted for the pointwise one, solid for the simultaneous."
    )
    title = f"95% bands of {short(stock)}'s {model} surface"
    return surfaces.with_bands(xr.Dataset(variables).isel(model=0, stock=0), title, [note])
