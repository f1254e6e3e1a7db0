"""The data behind the page's tables of stocks and its search box, packed to a bounded size."""

import base64
import zlib
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import to_hex

from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.sorts.sectors import SCORES
from fcapm_dask.analysis.uses.times_of_day import seconds
from fcapm_dask.reporting.caveats import NO_HEDGE, heading
from fcapm_dask.reporting.plots.canvas import clock_ticks, line_style
from fcapm_dask.reporting.plots.surfaces import COLOURS
from fcapm_dask.schedule import clock

MOST_BYTES = 3_600_000  # of all stocks together, before compression
OVERHEAD = 16  # bytes of a line or surface besides its points, at most
SURFACE_SIDES = (80, 39, 26, 20)  # tried in turn until all stocks fit
CURVE_POINTS, PATH_POINTS = 80, 130
MOST_ROWS = 10_000
Column = tuple[str, str, int | None]  # its group, its label, and its digits unless it is text
_DASHES = {"-": "solid", "--": "dash", ":": "dot"}
_QUALITY = {
    "days_used": ("", "Days used"),
    "short_session": ("Days left out", "short session"),
    "market_unusable": ("Days left out", "no market"),
    "no_prices": ("Days left out", "no prices"),
    "too_few_bars": ("Days left out", "too few bars"),
    "flat": ("Days left out", "flat price"),
    "unchanged_percent": ("", "Bars unchanged (%)"),
    "bad_prints": ("", "Bad prints"),
    "splits": ("", "Splits"),
    "bar_shift": ("", "Bars off"),
}


def page_data(contents: ReportContents) -> tuple[dict[str, Any], list[str]]:
    """What report.js reads, and sentences on what had to be left out."""
    fit = contents.fit
    panels = _panels(contents)
    at = {
        "v": _spread(fit.results.sizes["v"], CURVE_POINTS),
        "fit_day": _spread(len(fit.days), PATH_POINTS),
    }
    lines = sum(len(panel["models"]) * (OVERHEAD + len(at[panel["along"]])) for panel in panels)
    for side in SURFACE_SIDES:
        at["surface"] = _spread(fit.results.sizes["v"], side)
        surfaces = len(fit.surface_models) * (OVERHEAD + len(at["surface"]) ** 2)
        room = MOST_BYTES // (OVERHEAD + lines + surfaces)
        if room >= len(fit.fitted_stocks):
            break
    packed = list(dict.fromkeys([fit.example, *fit.fitted_stocks]))[:room]
    notes = []
    if len(at["surface"]) < fit.results.sizes["v"]:
        notes.append(
            f"These surfaces are thinned to {len(at['surface'])} of {fit.results.sizes['v']} "
            "points a side; fcapm export gives them whole."
        )
    if len(packed) < len(fit.fitted_stocks):
        notes.append(f"To keep the page small, only the first {len(packed):,} stocks have plots.")
    if len(fit.stocks) > MOST_ROWS:
        notes.append(f"The page lists {MOST_ROWS:,} of the stocks; the files list all.")
    times = fit["v"].values
    data = {
        "tables": {"stocks": _stocks(contents), "quality": _quality(contents)},
        "axes": {
            "v": _clock_axis(times[at["v"]]),
            "surface": _clock_axis(times[at["surface"]]),
            "fit_day": _day_axis([fit.days[day] for day in at["fit_day"]]),
        },
        "surfaces": fit.surface_models,
        "panels": panels,
        "lines": {model: _line(model) for model in fit.models},
        "colours": [[i / 10, to_hex(mpl.colormaps[COLOURS](i / 10))] for i in range(11)],
        "stocks": [pair for b in fit.blocks(packed) for pair in _pack_block(fit, b, panels, at)],
        "first": fit.example,
    }
    return data, notes


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _panels(contents: ReportContents) -> list[dict[str, Any]]:
    fit = contents.fit
    with_surface = set(fit.surface_models)
    panels = [
        (f"{metric}_curve", label, "v", fit.curve_models)
        for metric, label in contents.metrics.items()
    ]
    panels += [
        (
            "beta_curve",
            "Beta through the day",
            "v",
            [m for m in fit.curve_models if m not in with_surface],
        ),
        ("beta_path", "Beta over the days", "fit_day", ["adaptive"]),
    ]
    keys = ("variable", "title", "along", "models")
    return [dict(zip(keys, panel, strict=True)) for panel in panels if panel[0] in fit and panel[3]]


def _line(model: str) -> dict[str, Any]:
    style = line_style(model)
    return {"color": style["color"], "dash": _DASHES[style["linestyle"]], "width": 1.6}


def _clock_axis(times: Any) -> dict[str, Any]:
    labels = [clock(end) for end in seconds(times)]
    return {"name": "Time of day", "labels": labels, "ticks": clock_ticks(times, 4)[1]}


def _day_axis(days: list[str]) -> dict[str, Any]:
    return {"name": "Day", "labels": days, "ticks": days[len(days) // 6 :: len(days) // 3 + 1]}


def _pack_block(
    fit: Fitted, stocks: list[str], panels: list[dict[str, Any]], at: dict[str, np.ndarray]
) -> list[tuple[str, str]]:
    """Each stock's surfaces, then its lines, in the order in which report.js unpacks them."""
    arrays: list[xr.DataArray] = [
        fit.read("beta", model=[model], stock=stocks).isel(u=at["surface"], v=at["surface"])
        for model in fit.surface_models
    ]
    for panel in panels:
        lines = fit.read(panel["variable"], model=panel["models"], stock=stocks)
        lines = lines.isel({panel["along"]: at[panel["along"]]})
        arrays += list(lines) if "model" in lines.dims else [lines]
    packed = [pack(array.values.reshape(len(stocks), -1)) for array in arrays]
    rows = np.concatenate([np.empty((len(stocks), 0), np.uint8), *packed], axis=1)
    texts = [base64.b64encode(zlib.compress(row.tobytes())).decode() for row in rows]
    return list(zip(stocks, texts, strict=True))


def pack(values: np.ndarray) -> np.ndarray:
    """Each row as bytes: its least and greatest value, then 0 to 254 a point, and 255 for NaN."""
    values = np.where(np.isfinite(values), values, np.nan)
    ends = np.nan_to_num(np.c_[np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
    span = ends[:, 1:] - ends[:, :1]
    codes = np.nan_to_num(np.round(254 * (values - ends[:, :1]) / np.where(span, span, 1)), nan=255)
    return np.c_[ends.astype("<f4").view(np.uint8), codes.astype(np.uint8)]


def _sortable(frame: pd.DataFrame, columns: list[Column]) -> dict[str, Any]:
    rounded = frame.head(MOST_ROWS).round(4)
    return {
        "columns": [dict(zip(("group", "label", "digits"), c, strict=True)) for c in columns],
        "rows": rounded.astype(object).where(rounded.notna(), None).to_numpy().tolist(),
    }


def _stocks(contents: ReportContents) -> dict[str, Any]:
    by_stock = contents.stocks.groupby("stock")
    shown = ("rmspe", "r2_out", "rmse", "r2")
    metrics = {name: SCORES[name] for name in shown if contents.stocks[name].count()}
    scores = contents.stocks.set_index(["stock", "model"])[list(metrics)].unstack("model")
    parts: dict[Column, pd.Series] = {}
    if contents.has_sectors:
        parts["", "Sector", None] = by_stock["sector"].first()
    for metric, label in metrics.items():
        models = [model for model in contents.fit.models if model in scores[metric]]
        parts |= {(label, heading(model), 3): scores[metric, model] for model in models}
        if metric == "rmspe":
            parts[label, NO_HEDGE, 3] = by_stock["rmspe_unhedged"].max()
    parts |= {("p", test, 3): by_stock[f"{test}_p"].first() for test in contents.tests["test"]}
    frame = pd.DataFrame(dict(enumerate(parts.values()))).reset_index()
    return _sortable(frame, [("", "Stock", None), *parts])


def _quality(contents: ReportContents) -> dict[str, Any]:
    table = contents.quality.sort_values("days_used", kind="stable")
    table = table.assign(unchanged_percent=100 * table["unchanged_share"])
    columns = [("", "Stock", None), ("", "Status", None), *((*c, 0) for c in _QUALITY.values())]
    return _sortable(table[["stock", "status", *_QUALITY]], columns)
