"""The figure that sets the demo's estimated betas against the true ones."""

import pandas as pd
from matplotlib.figure import Figure

from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.reporting.drawing.choices import NothingToDraw
from fcapm_dask.reporting.plots import betas

_BETAS = {
    "beta": "The whole day",
    "beta_first_hour": "First hour",
    "beta_last_hour": "Last hour",
    "beta_with_lags": "With lags",
}
_ERRORS = 1.96  # standard errors, for 95%


def against_truth(contents: ReportContents) -> Figure:
    if (truth := contents.truth) is None or "betas" not in contents.fit:
        raise NothingToDraw("this figure needs the demo's prices")
    table = contents.betas.set_index("stock")
    pairs = {
        label: pd.DataFrame(
            {
                "truth": truth[name].to_series(),
                "estimate": table[name],
                "reach": _ERRORS * table[f"{name}_se"],
            }
        ).dropna()
        for name, label in _BETAS.items()
    }
    note = "A sector's stocks share part of their errors, so their intervals tend to miss together."
    return betas.against_truth(pairs, "Estimated betas against the true ones", [note])
