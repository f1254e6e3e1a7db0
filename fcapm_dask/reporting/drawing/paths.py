"""The figure of the sectors' betas over the days."""

import pandas as pd
from matplotlib.figure import Figure

from fcapm_dask.analysis.changes import levels
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.truth import TRUTH
from fcapm_dask.reporting.drawing.choices import largest, require
from fcapm_dask.reporting.plots import betas

_SMOOTHING = {1000: 63, 250: 21, 0: 5}  # from so many days on, a mean of a quarter, month or week


def beta_path(contents: ReportContents) -> Figure:
    paths, sector_of = contents.sector_paths, contents.latest_sectors
    require(paths.size, "each day's betas, which older results lack; fit again")
    kept, notes = largest(sector_of[sector_of.isin(paths.columns)].value_counts().to_dict())
    days = next(window for least, window in _SMOOTHING.items() if len(paths) >= least)
    truth = _true_paths(contents)
    sectors = {}
    for name in kept:
        path = paths[name]
        inside = path.ffill().notnull() & path.bfill().notnull()
        smooth = path.rolling(days, center=True, min_periods=1).mean()
        own = pd.DataFrame({"smooth": smooth, "level": levels(path, contents.changes)})
        if truth is not None:
            own[TRUTH] = truth.loc[:, truth.columns.map(sector_of) == name].mean(axis="columns")
        sectors[name] = own[inside].reindex(paths.index)
    title = f"Beta over the days{', by sector' * contents.has_sectors}"
    return betas.paths(sectors, f"mean of {days} days", title, notes)


def _true_paths(contents: ReportContents) -> pd.DataFrame | None:
    """(days, stocks)"""
    tables = []
    for part in contents.parts:
        if part.truth is None:
            return None
        tables.append(pd.DataFrame(part.truth["beta_path"].to_pandas()).T)
    return pd.concat(tables)
