"""The table of the days on which sectors' betas changed, as it is printed."""

from functools import partial

import pandas as pd

from fcapm_dask.kernels.inference.chance import CLAIM_LEVEL
from fcapm_dask.reporting.tables.printed import (
    Columns,
    Table,
    count,
    fixed,
    p_value,
    plain,
    table_of,
)

_NOTE = (
    "A sector's beta on a day is the mean of its stocks' betas from that day's bars. The day shown "
    "is the likeliest first day of the new beta, and may be some weeks off; a slow drift shows as "
    "steps. Before and After are means up to the neighbouring changes. The test takes the days as "
    f"its sample. Adjusted p allows for the number of sectors, and below {CLAIM_LEVEL:g} the "
    "change counts as proven. A sector without a proven change has a row for its likeliest one."
)


def table(changes: pd.DataFrame) -> Table:
    two = partial(fixed, digits=2)
    columns: Columns = {
        "sector": ("Sector", str),
        "day": ("Day", lambda day: f"{day:%Y-%m-%d}"),
        "beta_before": ("Before", two),
        "beta_after": ("After", two),
        "days_before": ("Before", count),
        "days_after": ("After", count),
        "p": ("p", p_value),
        "p_adjusted": ("Adjusted p", p_value),
        "proven": ("Proven", lambda proven: "yes" if proven else "no"),
    }
    groups = ["", "", "Beta", "Beta", "Days", "Days", "", "", ""]
    printed = plain("When the sectors' betas changed", changes, columns, [_NOTE], groups)
    return table_of("changes", changes, [printed])
