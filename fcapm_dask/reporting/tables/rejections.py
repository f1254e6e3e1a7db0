"""The counts of rejected stocks as they are printed, beside what chance gives."""

from collections.abc import Iterator

import pandas as pd

from fcapm_dask.analysis.rejections import NULLS, STATIONARITY
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.kernels.inference.chance import SIGNIFICANCE
from fcapm_dask.reporting.tables.printed import (
    Columns,
    Table,
    count,
    p_value,
    percent,
    plain,
    table_of,
)

_CHANCE = (
    "Stocks share their days, so chance rejects many together. If the null hypothesis holds for "
    "all, the count lies in the given range 95 times in 100; p is the chance of so high a count."
)


def tables(contents: ReportContents) -> Iterator[Table]:
    note = (
        "Linearity: the projected Cramér–von Mises test with a wild bootstrap. Stationarity: the "
        f"test of Horváth, Kokoszka and Rice. {contents.fit.settings.draws:,} draws each."
    )
    notes = [note, *[STATIONARITY] * ("stationarity" in set(contents.tests["test"]))]
    yield _table("tests", "Tests of the model's assumptions", contents.tests, notes)
    yield _table("beta_tests", "Tests that each stock has one beta", contents.beta_tests, [])


def _table(name: str, title: str, frame: pd.DataFrame, notes: list[str]) -> Table:
    columns: Columns = {
        "test": ("Null hypothesis", str),
        "stocks": ("Stocks", count),
        "rejected": (f"Rejected at {SIGNIFICANCE:.0%}", count),
        "share": ("Share", percent),
        "chance_low": ("From", count),
        "chance_high": ("To", count),
        "count_p": ("p", p_value),
    }
    groups = [""] * 4 + ["By chance"] * 3
    if "market_p" in frame:
        columns["market_p"], groups = ("The market's p", p_value), [*groups, ""]
    named = frame.assign(test=frame["test"].map(NULLS))
    return table_of(name, frame, [plain(title, named, columns, [*notes, _CHANCE], groups)])
