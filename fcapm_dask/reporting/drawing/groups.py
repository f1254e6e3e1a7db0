"""Figures of all stocks, and of their sectors and deciles."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from fcapm_dask.analysis.fit_tables import factor_variables
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.sorts.sectors import SCORES
from fcapm_dask.catalog import BASELINE
from fcapm_dask.errors import SettingError, listing, plural, suggestion
from fcapm_dask.reporting.caveats import NO_HEDGE, for_factors, for_scores
from fcapm_dask.reporting.drawing.choices import (
    MOST_SORTS,
    UNITS,
    Models,
    a_panel_each,
    largest,
    named_models,
    require,
    surface_model,
)
from fcapm_dask.reporting.plots import curves, surfaces, violins
from fcapm_dask.reporting.plots.canvas import short
from fcapm_dask.reporting.plots.lent_axes import lent


def sector_violins(
    contents: ReportContents, metric: str, dated: bool = False, model: Models = None
) -> Figure:
    if metric not in SCORES:
        raise SettingError(f"there is no metric {metric!r}; {suggestion(metric, list(SCORES))}")
    require(contents.fit.scores[metric].count(), "test days")
    kept, notes = largest(contents.sector_of.value_counts().to_dict())
    rows = contents.fit.scores.assign(group=contents.fit.scores["stock"].map(contents.sector_of))
    models = a_panel_each(contents, model, list(rows["model"].unique()), "results")
    title = SCORES[metric] + (" by sector" if contents.has_sectors else " of the stocks")
    return violins.by_group(
        rows[rows["group"].isin(kept) & rows["model"].isin(models)],
        {metric: UNITS[metric]},
        title + f", {contents.fit.period}" * dated,
        notes + for_scores(models, contents.fit.factors, rmspe=metric in ("rmspe", "r2_out")),
    )


def year_violins(contents: ReportContents, model: Models = None) -> Figure:
    require(contents.periods, "a fit with --by year or --by quarter")
    rows = pd.concat(part.fit.scores.assign(group=year) for year, part in contents.periods.items())
    metrics = {metric: label for metric, label in UNITS.items() if rows[metric].count()}
    if len(lent.get()) == 1:
        metrics = dict([metrics.popitem()])
    models = a_panel_each(contents, model, list(rows["model"].unique()), "results")
    return violins.by_group(
        rows[rows["model"].isin(models)],
        metrics,
        f"One {contents.by} against another",
        for_scores(models, contents.fit.factors),
    )


def against_baseline(contents: ReportContents, model: Models = None) -> Figure:
    rows = contents.fit.scores
    require(
        "rmspe_ratio" in rows and rows["rmspe_ratio"].count(),
        f"test days, {BASELINE} and another model of the curves",
    )
    rows = rows.dropna(subset="rmspe_ratio")
    models = named_models(contents, model, list(rows["model"].unique()), f"a ratio to {BASELINE}")
    ratios = rows.pivot(index="stock", columns="model", values="rmspe_ratio")[models]
    base = contents.fit.scores.query("model == @BASELINE and rmspe > 0").set_index("stock")
    if base["rmspe_unhedged"].count():
        ratios[NO_HEDGE] = base["rmspe_unhedged"] / base["rmspe"]
    return violins.against_baseline(ratios, for_scores(models, contents.fit.factors))


def sector_surfaces(contents: ReportContents, model: str | None = None) -> Figure:
    model = surface_model(contents, model)
    groups = contents.sector_groups(model)
    require(groups, "stocks with both a sector and a surface")
    kept, notes = largest({name: len(stocks) for name, stocks in groups.items()})
    named = {f"{name}\n{plural(len(groups[name]), 'stock')}": groups[name] for name in kept}
    title = f"Mean {model} surface{' by sector' * contents.has_sectors}"
    return _mean_surfaces(contents, model, named, title, 4 if len(named) <= 16 else 6, notes)


def decile_surfaces(
    contents: ReportContents, characteristics: Sequence[str] = (), model: str | None = None
) -> Figure:
    model = surface_model(contents, model)
    names = characteristics or contents.sorts.selection.names
    sorts = [(name, sides) for name in names if (sides := contents.sorts.extremes(name, model))]
    require(sorts, "a characteristic whose top and bottom deciles differ")
    rest = [short(name) for name, _ in sorts[MOST_SORTS:]]
    named = {
        f"{name}\n{side} ({len(stocks):,})": stocks
        for name, sides in sorts[:MOST_SORTS]
        for side, stocks in sides.items()
    }
    title = f"Mean {model} surface of the top and bottom deciles"
    notes = [f"Not shown: {listing(rest)}."] if rest else []
    return _mean_surfaces(contents, model, named, title, 4 if len(named) <= 8 else 6, notes)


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


def factor_betas(contents: ReportContents, model: str | None = None) -> Figure:
    variables = factor_variables(contents.fit)
    require(variables, "a fit with --factors")
    model = contents.fit.model(model, list(variables), "factors")
    market, factors = (contents.fit.mean(name, [model]) for name in variables[model])
    mean = xr.concat([market.expand_dims(factor=["market"]), factors], "factor")
    title, notes = f"Mean {model} betas with factors", for_factors([model], contents.fit.factors)
    if "u" not in mean.dims:
        return curves.factor_betas(mean.isel(model=0), title, notes)
    named = {
        str(part["factor"].item()): part for part in mean.isel(model=0).transpose("factor", ...)
    }
    return surfaces.on_one_scale(named, title, notes=notes, time_label="Its time u")
