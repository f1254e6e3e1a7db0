"""Each stock's sector and characteristics, as coordinates of the results of a fit with firms.

They are held in memory, since xarray cannot group by what is lazy, and would read the whole cube
for a lazy coordinate at each `compute`. So what they need of the cube was stored by the fit.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis.firms.characteristics import DEFINITIONS, characteristics
from fcapm_dask.curves.trading import MADE_FROM
from fcapm_dask.errors import DataError
from fcapm_dask.schedule import Period, kind_of_period
from fcapm_dask.store.results import ResultSet
from fcapm_dask.store.variables import RESULTS

if TYPE_CHECKING:
    from fcapm_dask.analysis.firms.one_file import FirmFile

MOST_OTHERS = 20  # columns beyond the paper's eleven; every operation carries each coordinate
_RESERVED = {"sector", "year", "quarter", *RESULTS, *(d for v in RESULTS.values() for d in v.dims)}


def firm_coordinates(
    results: xr.Dataset, sets: Mapping[Period | None, ResultSet], years: Mapping[Period | None, int]
) -> dict[str, xr.Variable]:
    """`results` joins the `sets`, each of which takes the firms as they were in its year."""
    if not (paths := results.attrs["settings"].get("firms")):
        return {}
    from fcapm_dask.analysis.firms.joined import join_firms

    stocks = results["stock"].values.tolist()
    files = _readable(paths, stocks)
    sectors: dict[str, str] = {}
    tables = []
    for period, own in sets.items():
        firms = join_firms(files, own.labels["stock"], years[period])
        kept = own.side_files.get("sectors", firms.sectors)  # format 1 did not keep them
        sectors |= {stock: sector for stock, sector in kept.items() if sector}
        tables.append(characteristics(firms.columns, partial(_trading, own)).values.reindex(stocks))

    found = {}
    if sectors:
        by_stock = np.array([sectors.get(stock, np.nan) for stock in stocks], object)
        found["sector"] = xr.Variable("stock", by_stock)
    columns = dict.fromkeys(column for table in tables for column in table)
    for column, name in _names(columns, [*map(str, results.variables), *results.attrs]).items():
        values = np.array([t.reindex(columns=[column])[column] for t in tables], float)
        attrs = {} if name == column else {"long_name": column}
        if (period := next(iter(sets))) is None:
            found[name] = xr.Variable("stock", values[0], attrs)
        else:
            found[name] = xr.Variable((kind_of_period(period), "stock"), values, attrs)
    return found


def _readable(paths: Sequence[str], stocks: Sequence[str]) -> list["FirmFile"]:
    """Results open without a file that has moved or been spoilt since."""
    from fcapm_dask.analysis.firms.one_file import read_firm_file

    files = []
    for path in paths:
        with suppress(DataError):
            files.append(read_firm_file(path, stocks))
    return files


def _trading(results: ResultSet) -> pd.DataFrame:
    stored = {label: results[name] for name, label in MADE_FROM.items() if name in results}
    return pd.DataFrame(stored, results.labels["stock"])


def _names(columns: Iterable[str], used: Iterable[str]) -> dict[str, str]:
    """Names that clash with nothing, and that netCDF and any file system can hold."""
    taken = {name.lower() for name in (*_RESERVED, *used, *DEFINITIONS, *dir(xr.Dataset))}
    names = {column: column for column in columns if column in DEFINITIONS}
    for column in [column for column in columns if column not in DEFINITIONS][:MOST_OTHERS]:
        letters = unicodedata.normalize("NFKD", column).encode("ascii", "ignore").decode()
        name = re.sub(r"\W+", "_", letters).strip("_")[:60] or "column"
        while name.lower() in taken or name[0].isdigit():
            name = f"firm_{name}"
        taken.add(name.lower())
        names[column] = name
    return names
