"""The tables that the page sorts and filters, as data for assets/tables.js."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fcapm_dask.analysis.forecasts import MONTH, Outlook
from fcapm_dask.analysis.models import SCORES, assumption_tests
from fcapm_dask.analysis.overview import Overview
from fcapm_dask.analysis.quality import stock_days
from fcapm_dask.analysis.sectors import stock_scores
from fcapm_dask.analysis.stock_views import (
    betas_by_period,
    betas_in_all_periods,
    from_the_open,
    hour_gap,
)
from fcapm_dask.reporting.caveats import NO_HEDGE, heading
from fcapm_dask.results.fit_results import FitResults


class Column(NamedTuple):
    name: str
    label: str = ""  # without one, only a stock's view shows it
    digits: int | None = None  # None for text
    # "p" for a p-value, "error" for a standard error, "true" for the demo's truth, "stock" for a
    # link to its view, and "flag" for a yes or no, which the filter passes over
    kind: str = ""
    group: str = ""


Sortable = tuple[pd.DataFrame, list[Column]]  # a column that has no value is left out

STOCK, ID, SECTOR = (
    Column("stock", "Stock", kind="stock"),
    Column("id", "Id"),
    Column("sector", "Sector"),
)
BETAS = {
    "beta": "Beta",
    "beta_first_hour": "First hour",
    "beta_last_hour": "Last hour",
    "beta_night": "Night",
    "beta_with_lags": "With lags",
}
_SHARES = {"share_varies": "Varies", "share_changed": "Changed", "share_stale": "Slow"}
_LEFT_OUT = {
    "short_session": "short session",
    "market_unusable": "no market",
    "no_prices": "no prices",
    "too_few_bars": "too few bars",
    "flat": "flat price",
    "no_open": "no open",
}
_REPAIRS = {
    "unchanged_percent": "Bars unchanged (%)",
    "bad_prints": "Bad prints",
    "splits": "Splits",
    "bar_shift": "Bars off",
}


def as_data(frame: pd.DataFrame, columns: Iterable[Column]) -> dict[str, Any]:
    kept = [column for column in columns if column.name in frame and frame[column.name].count()]
    cells = pd.DataFrame({c.name: _shortened(frame[c.name], c.digits) for c in kept})
    return {
        "columns": [column._asdict() for column in kept],
        "rows": cells.astype(object).where(cells.notna(), None).to_numpy().tolist(),
    }


def _shortened(values: pd.Series, digits: int | None) -> pd.Series:
    """To two more digits than are shown. The last is made odd, so that a value never lands on a
    tie or a level of significance, and the page's own rounding is the only one that counts."""
    if digits is None or values.dtype.kind != "f":
        return values
    scale = 10 ** (digits + 2)
    return (2 * np.floor(values.where(np.isfinite(values)) * scale / 2) + 1) / scale


def of_a_fit(overview: Overview) -> dict[str, Sortable]:
    fit = overview.fit
    tables = {"stocks": _scores(fit), "quality": _quality(fit)}
    if len(overview.betas):
        tables |= {"betas": _stock_betas(overview), "sectors": _sector_betas(overview)}
    if len(overview.betas) and len(fit.periods) > 1:
        tables["periods"] = _periods(fit)
    return tables


def _betas(prefix: str = "") -> Iterator[Column]:
    for name, label in BETAS.items():
        yield Column(prefix + name, "" if prefix else label, 2)
        yield Column(f"{prefix}{name}_se", "" if prefix else "±", 2, "error")
        if not prefix:
            yield Column(f"true_{name}", "true", 2, "true")
    yield Column(f"{prefix}hour_gap", "", 1)


def _stock_betas(overview: Overview) -> Sortable:
    """Each security in the last period in which it was fitted."""
    fit, opened = overview.fit, from_the_open(overview.fit)
    table = betas_in_all_periods(fit).drop_duplicates("stock", keep="last").set_index("stock")
    table = table.assign(
        hour_gap=hour_gap(table),
        slow=table["stale_prices"].map({True: "yes", False: "no"}),
        change_day=table["change_day"].dt.strftime("%Y-%m-%d"),
    ).join(overview.betas.filter(like="true_"))
    if len(opened):
        table = table.join(opened.assign(hour_gap=hour_gap(opened)).add_prefix("open_"))
    several = len(fit.periods) > 1
    columns = [STOCK, Column("period", fit.by.capitalize() if several else ""), *_betas()]
    columns += [Column("slow", "Slow", kind="flag"), Column("varies_p", "Varies, p", 3, "p")]
    columns += [Column("change_p", f"Changed{f' within the {fit.by}' * several}, p", 3, "p")]
    columns += [*map(Column, ("first_day", "last_day", "change_day")), *_betas("open_")]
    columns += [Column(f"beta_{side}", "", 2) for side in ("before", "after")]
    table = table.sort_values(["period", "stock"], ascending=[False, True])
    return table.reset_index(), [*columns, ID, SECTOR]


def _periods(fit: FitResults) -> Sortable:
    table = betas_by_period(fit)
    table = table.assign(change_t=table["change"] / table["change_se"])
    change = [Column("change", "Change", 2), Column("change_se", "±", 2, "error")]
    betas = [Column(part.period, part.period, 2, "beta") for part in fit.parts]
    return table, [STOCK, *change, Column("change_t", "", 1), *betas, SECTOR]


def _sector_betas(overview: Overview) -> Sortable:
    table = overview.sectors.assign(**{name: 100 * overview.sectors[name] for name in _SHARES})
    shares = [Column(name, f"{label} (%)", 0) for name, label in _SHARES.items()]
    return table, [SECTOR, Column("stocks", "Stocks", 0), *_betas(), *shares]


def _scores(fit: FitResults) -> Sortable:
    rows = stock_scores(fit)
    by_stock, columns = rows.groupby("stock"), [STOCK, SECTOR]
    table = by_stock[["rmspe_unhedged", *(f"{t}_p" for t in assumption_tests(fit)["test"])]].max()
    for metric in ("rmspe", "r2_out", "rmse", "r2"):
        scores = rows.pivot(index="stock", columns="model", values=metric)
        table = table.join(scores.add_prefix(f"{metric} "))
        columns += [Column(f"{metric} {m}", heading(m), 3, "", SCORES[metric]) for m in fit.models]
        if metric == "rmspe":
            columns.append(Column("rmspe_unhedged", NO_HEDGE, 3, "", SCORES[metric]))
    columns += [Column(f"{test}_p", test, 3, "p", "p") for test in assumption_tests(fit)["test"]]
    return table.reset_index(), columns


def _quality(fit: FitResults) -> Sortable:
    table = stock_days(fit)[fit.listed].sort_values("days_used", kind="stable")
    columns = [STOCK, Column("status", "Status"), Column("days_used", "Days used", 0)]
    columns += [Column(name, label, 0, "", "Days left out") for name, label in _LEFT_OUT.items()]
    columns += [Column(name, label, 0) for name, label in _REPAIRS.items()]
    return table.assign(unchanged_percent=100 * table["unchanged_share"]), columns


def of_a_record(outlook: Outlook) -> dict[str, Sortable]:
    month = f"The next {MONTH} sessions"
    ends = {"beta": "Beta", "lower": "90% from", "upper": "to"}
    parts = {"1": "Beta", "night": "Night", "first_hour": "First hour", "rest": "Rest"}
    columns = [STOCK, *(Column(f"{n}_{MONTH}", label, 2, "", month) for n, label in ends.items())]
    columns += [Column(f"beta_{n}", label, 2, "", "The next session") for n, label in parts.items()]
    for horizon in outlook.record.labels("horizon"):
        names = {column.name for column in columns}
        columns += [Column(own, "", 2) for n in ends if (own := f"{n}_{horizon}") not in names]
    tables = {
        "now": (outlook.latest.reset_index(), [*columns, Column("status", "Status"), ID, SECTOR])
    }
    if (movers := outlook.movers) is not None and len(movers):
        labels = {"from": "Before", "to": "Since", "change": "Change"}
        columns = [STOCK, Column("since", "Moved from"), *(Column(*n, 2) for n in labels.items())]
        columns += [Column("change_se", "±", 2, "error"), Column("p", "p", 3, "p"), SECTOR]
        tables["movers"] = movers.assign(since=movers["since"].dt.strftime("%Y-%m-%d")), columns
    return {name: table for name, table in tables.items() if len(table[0])}
