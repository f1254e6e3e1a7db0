"""Whether betas are constant and the model's assumptions hold, by counts of rejected stocks."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from fcapm_dask.analysis.findings.wording import Finding, p_text
from fcapm_dask.analysis.rejections import STATIONARITY, beyond_chance, in_a_sentence
from fcapm_dask.analysis.report_contents import ReportContents

_ASKS = {
    "varies": "Is each stock's beta the same at all times of day?",
    "change": "Did it stay the same from the first day to the last?",
    "linearity": "Does twice the market's move bring twice the stock's?",
    "stationarity": "Does a stock's average path through the day stay the same?",
}
_MEANS = {
    "varies": "So beta does move through the day",
    "change": "So betas did change",
    "linearity": "So some stocks are not linear in the market",
    "stationarity": "So some stocks' curves are not stationary",
}


def constant_betas(contents: ReportContents) -> Iterator[Finding]:
    if (betas := contents.betas_if_any).empty:
        return
    low, median, high = betas["beta"].quantile([0.1, 0.5, 0.9])
    spread = f", and four stocks in five lie between {low:z.2f} and {high:z.2f}"
    yield Finding(f"The median beta is {median:z.2f}{spread * (len(betas) >= 10)}.")
    for row in contents.beta_tests.query("stocks > 0").itertuples():
        yield _counted(row, _through_the_day(betas) if row.test == "varies" else "")


def assumptions(contents: ReportContents) -> Iterator[Finding]:
    for row in contents.tests.query("stocks > 0").itertuples():
        text, claims = _counted(row)
        if pd.notna(row.market_p):
            text += f" The market's own test has {p_text(row.market_p)}."
        yield Finding(text + f" {STATIONARITY}" * (row.test == "stationarity"), claims)


def _counted(row: Any, detail: str = "") -> Finding:
    text = f"{_ASKS[row.test]} {in_a_sentence(row)}"
    if beyond_chance(row):
        return Finding(f"{text} {_MEANS[row.test]}{detail}.", (row.test,))
    if row.rejected > row.chance_high:
        return Finding(f"{text} Given the many tests, that is too close to prove anything.")
    return Finding(text + " So the count proves nothing." * bool(pd.notna(row.chance_high)))


def _through_the_day(betas: pd.DataFrame) -> str:
    first, last = (betas[f"beta_{hour}_hour"].median() for hour in ("first", "last"))
    if pd.isna(first + last):
        return ""
    return f"; its median is {first:z.2f} in the first hour and {last:z.2f} in the last"
