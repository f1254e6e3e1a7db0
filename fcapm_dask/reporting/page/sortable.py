"""The tables that assets/tables.js sorts and searches."""

from typing import Any, NamedTuple

import pandas as pd

from fcapm_dask.analysis.overview import Overview
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.sorts.sectors import SCORES
from fcapm_dask.reporting.caveats import NO_HEDGE, heading


class Column(NamedTuple):
    group: str
    label: str
    digits: int | None = None  # None for text
    # "p" for a p-value, "true" for the demo's truth, "stock" for a link to its view, and "flag"
    # for a yes or no, which the filter passes over
    kind: str = ""
    of: str = ""  # tells columns of one label apart
    printed: bool = True


PRINTED_SCORES = 2  # more would need a type too small to read
STOCK, SECTOR = Column("", "Stock", kind="stock"), Column("", "Sector")
_BETAS = {
    "beta": "Beta",
    "beta_first_hour": "First hour",
    "beta_last_hour": "Last hour",
    "beta_night": "Night",
    "beta_with_lags": "With lags",
}
_SHARES = {"share_varies": "Varies", "share_changed": "Changed", "share_stale": "Slow"}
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
Columns = dict[Column, pd.Series]


def sortable_tables(overview: Overview) -> dict[str, Any]:
    tables = {"stocks": _scores(overview.contents), "quality": _quality(overview.contents)}
    if len(overview.betas):
        tables |= {"betas": _stock_betas(overview), "sectors": _sector_betas(overview)}
    return {name: _as_data(columns) for name, columns in tables.items()}


def _as_data(columns: Columns) -> dict[str, Any]:
    frame = pd.DataFrame(dict(enumerate(columns.values()))).round(4)
    return {
        "columns": [column._asdict() for column in columns],
        "rows": frame.astype(object).where(frame.notna(), None).to_numpy().tolist(),
    }


def _with_truth(table: pd.DataFrame) -> Columns:
    columns = {}
    for name, label in _BETAS.items():
        if name == "beta" or table[name].count():
            columns[Column("", label, 2)] = table[name]
        if f"true_{name}" in table:
            columns[Column("", "true", 2, "true", name)] = table[f"true_{name}"]
        if name == "beta" and "beta_se" in table:
            columns[Column("", "Standard error", 2)] = table["beta_se"]
    return columns


def _stock_betas(overview: Overview) -> Columns:
    table = overview.betas.reset_index()
    columns = {STOCK: table["stock"], **_with_truth(table)}
    columns[Column("", "Slow", kind="flag")] = table["stale_prices"].map({True: "yes", False: "no"})
    columns[Column("", "Varies, p", 3, "p")] = table["varies_p"]
    columns[Column("", "Changed, p", 3, "p")] = table["change_p"]
    return columns | ({SECTOR: table["sector"]} if overview.contents.has_sectors else {})


def _sector_betas(overview: Overview) -> Columns:
    table = overview.sectors
    columns = {SECTOR: table["sector"], Column("", "Stocks", 0): table["stocks"]}
    shares = {Column("", f"{label} (%)", 0): 100 * table[name] for name, label in _SHARES.items()}
    return columns | _with_truth(table) | shares


def _scores(contents: ReportContents) -> Columns:
    by_stock = contents.stocks.groupby("stock")
    shown = ("rmspe", "r2_out", "rmse", "r2")
    metrics = {name: SCORES[name] for name in shown if contents.stocks[name].count()}
    scores = contents.stocks.set_index(["stock", "model"])[list(metrics)].unstack("model")
    columns = {STOCK: scores.index.to_series()}
    if contents.has_sectors:
        columns[SECTOR] = by_stock["sector"].first()
    for place, (metric, label) in enumerate(metrics.items()):
        models = [model for model in contents.fit.models if model in scores[metric]]
        for model in models:
            own = Column(label, heading(model), 3, printed=place < PRINTED_SCORES)
            columns[own] = scores[metric, model]
        if metric == "rmspe":
            columns[Column(label, NO_HEDGE, 3)] = by_stock["rmspe_unhedged"].max()
    for test in contents.tests["test"]:
        columns[Column("p", test, 3, "p", printed=False)] = by_stock[f"{test}_p"].first()
    return columns


def _quality(contents: ReportContents) -> Columns:
    table = contents.quality.sort_values("days_used", kind="stable")
    table = table.assign(unchanged_percent=100 * table["unchanged_share"])
    counts = {Column(*words, 0): table[name] for name, words in _QUALITY.items()}
    return {STOCK: table["stock"], Column("", "Status"): table["status"], **counts}
