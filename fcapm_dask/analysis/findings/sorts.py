"""Which characteristics make a difference, by the decile tests within sectors."""

from collections.abc import Iterator

import pandas as pd

from fcapm_dask.analysis.findings.models import leader
from fcapm_dask.analysis.findings.wording import Finding, in_words
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.sorts.sorting import benjamini_hochberg
from fcapm_dask.kernels.inference.chance import PROVING_TEST_DAYS, SORTS_LEVEL

# The paper's signs of an opaque firm, and whether such a firm is High in them
OPAQUE = {"ILLIQ": True, "BidAskSpread": True, "VOL": False}
LEAST_A_SECTOR = 5  # on average; taking out the mean of fewer makes the test reject too often
MOST_NAMED = 8
_WORDS = {"beta": "The beta", "delay": "The delay", "r2_out": "The out-of-sample R² of {}"}
_WORDS["gain"] = "The gain of {} over one beta"


def spoken_of(contents: ReportContents, lead: str | None) -> pd.DataFrame:
    """The tests in the table of gains that the findings speak from, and which are `proven`."""
    surface = leader(contents.models, contents.fit.surface_models)
    table = contents.sorts.gains.dropna(subset="p")
    spoken = table["model"].isin([lead, ""]) | (table["model"] == surface) & (
        table["measure"] == "gain"
    )
    return with_proof(table[spoken])


def with_proof(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(proven=benjamini_hochberg(tests["p_within"].to_numpy()) < SORTS_LEVEL)


def sorted_stocks(contents: ReportContents, lead: str | None) -> Iterator[Finding]:
    surface = leader(contents.models, contents.fit.surface_models)
    if (table := spoken_of(contents, lead)).empty:
        return
    if doubt := why_unreliable(contents, table):
        yield Finding(
            f"The decile tests cannot be relied on, as {doubt}, so no characteristic is said to "
            "matter."
        )
        return
    proven = table["proven"]
    of_paper = (table["model"] == surface) & (table["measure"] == "gain")
    of_paper &= table["characteristic"].isin(list(OPAQUE))
    rest, claimed = table[proven & ~of_paper], table[proven & of_paper]
    yield _differences(rest, "other " * bool(len(claimed)), _few_days(contents, rest))
    if of_paper.any():
        text, claims = _papers_claim(table[of_paper], claimed, str(surface))
        yield Finding(text + _few_days(contents, claimed), claims)


def _few_days(contents: ReportContents, rows: pd.DataFrame) -> str:
    """These tests take the stocks as their sample, and the days as they came."""
    if (days := contents.compared_days) >= PROVING_TEST_DAYS or (rows["model"] == "").all():
        return ""
    return f" What a model scored on these {days} test days need not hold on others."


def why_unreliable(contents: ReportContents, table: pd.DataFrame) -> str:
    sectors = contents.firms.sectors
    if sectors.nunique() < 2:
        return "no firms file divides the stocks into sectors, whose stocks move together"
    if len(sectors) < LEAST_A_SECTOR * sectors.nunique() or table["p_within"].isna().all():
        return "the sectors have too few stocks"
    return ""


def _differences(rows: pd.DataFrame, other: str, caution: str) -> Finding:
    parts = []
    for (measure, model), own in rows.groupby(["measure", "model"], sort=False):
        ways = [
            f"{way} with high {_some(names)}"
            for way, side in (("higher", own["t_within"] > 0), ("lower", own["t_within"] < 0))
            if (names := own.loc[side, "characteristic"].tolist())
        ]
        parts.append(f"{_WORDS[str(measure)].format(model)} is {', and '.join(ways)}.")
    found = " ".join(parts) or f"No {other}characteristic is shown to matter."
    text = (
        "Within each sector, the tenth of the stocks that is highest in a characteristic was "
        f"compared with the lowest tenth, allowing for the many tests. {found}"
    )
    return Finding(text + caution, _claims(rows))


def _papers_claim(rows: pd.DataFrame, proven: pd.DataFrame, model: str) -> Finding:
    text = (
        "The paper says that beta surfaces gain most for opaque stocks, which are illiquid, dear "
        "to trade or seldom traded. "
    )
    if proven.empty:
        tried = in_words(rows["characteristic"].tolist())
        return Finding(f"{text}Sorting the gain of {model} on {tried} gives no proof of that.")
    parts, gains = [], []
    for row in proven.itertuples():
        high = OPAQUE[row.characteristic]
        opaque, clear = (row.decile_10, row.decile_1)[:: 1 if high else -1]
        verdict = "bears that out" if (row.t_within > 0) == high else "shows the opposite"
        parts.append(
            f"{row.characteristic} {verdict}: {model} gains {opaque:+z.1%} over one beta in its "
            f"opaque decile and {clear:+z.1%} at the other end."
        )
        gains.append(opaque)
    text += " ".join(parts) + " Even so, it loses to one beta for opaque stocks." * (max(gains) < 0)
    return Finding(text, _claims(proven))


def _some(names: list[str]) -> str:
    rest = len(names) - MOST_NAMED
    return in_words(names[:MOST_NAMED] + [f"{rest:,} more"] * (rest > 0))


def _claims(rows: pd.DataFrame) -> tuple[str, ...]:
    return tuple(rows["measure"] + " by " + rows["characteristic"])
