"""Which sectors' betas changed, and when, over the days of all periods."""

from collections.abc import Iterator

import pandas as pd

from fcapm_dask.analysis.findings.wording import Finding, in_words
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.errors import plural

MOST_NAMED = 4


def proven_changes(contents: ReportContents) -> pd.DataFrame:
    """The largest first."""
    table = contents.changes[contents.changes["proven"]]
    sizes = (table["beta_after"] - table["beta_before"]).abs()
    return table.loc[sizes.sort_values(ascending=False, kind="stable").index]


def in_brief(contents: ReportContents, most: int) -> Finding:
    table = proven_changes(contents)
    whose = "a sector's mean beta" if contents.has_sectors else "the stocks' mean beta"
    if table.empty:
        return Finding(f"No change of {whose} is proven.")
    each = [
        f"{f'in {row.sector} ' * contents.has_sectors}from {row.beta_before:z.2f} to "
        f"{row.beta_after:z.2f} around {row.day:%Y-%m-%d}"
        for row in table.head(most).itertuples()
    ]
    opening = "The stocks' mean beta changed"
    if contents.has_sectors:
        changed, tested = (own["sector"].nunique() for own in (table, contents.changes))
        opening = f"The mean beta changed in {changed:,} of {plural(tested, 'sector')}"
    text = f"{opening}{', most of all' if len(table) > most else ':'} {in_words(each)}."
    return Finding(text, ("change of a mean beta",))


def of_sectors(contents: ReportContents) -> Iterator[Finding]:
    if len(contents.changes):
        yield in_brief(contents, MOST_NAMED)
