"""The sectors and characteristics of a fit's stocks.

Firms files are read anew each time, so that a user can add characteristics without fitting again.
Where one of the fit's own can no longer be read, the sectors that the fit kept stand in.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from fcapm_dask.array_types import Floats
from fcapm_dask.curves.trading import MADE_FROM
from fcapm_dask.errors import DataError, DataWarning
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults, computed_once
from fcapm_dask.securities import Securities
from fcapm_dask.side_tables.characteristics import (
    Characteristics,
    Restated,
    compute_characteristics,
)
from fcapm_dask.side_tables.firms import (
    FirmFile,
    Firms,
    join_firms,
    latest_sectors,
    read_firm_file,
    restated_columns,
)
from fcapm_dask.side_tables.kinds import kept_extract
from fcapm_dask.side_tables.quantities import Split, quantities_in


@computed_once
def firms(fit: FitResults) -> Firms:
    """Of the fitted stocks, from the files that the user named, or else from the fit's."""
    files, notes = _files(fit.parts[-1])
    joined = join_firms(files, fit.fitted_stocks, fit.year)
    stored = pd.Series(_stored_sectors(fit) | fit.side_files.get("earlier_sectors", {}), dtype=str)
    if not fit.options.firms and (notes or joined.sectors.empty) and len(stored):
        joined = replace(joined, sectors=stored.reindex(joined.columns.index).dropna())
    return replace(joined, notes=[*notes, *joined.notes])


@computed_once
def characteristics(fit: FitResults) -> Characteristics:
    def trading() -> pd.DataFrame:
        with prices.optional(fit, "the characteristics that come from prices and volumes"):
            return _by_stock(fit, prices.trading_measures(fit))
        return pd.DataFrame()

    restated = _restated(fit, _files(fit.parts[-1])[0], fit.fitted_stocks)
    computed = compute_characteristics(firms(fit).columns, trading, restated)
    for doubt in computed.doubts.values():
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return computed


def _restated(fit: FitResults, files: Sequence[FirmFile], stocks: Sequence[str]) -> Restated | None:
    if not any(quantities_in(list(file.numbers)) for file in files):
        return None
    stored = fit.side_files.get("splits", {})
    splits = {stock: [Split(*row) for row in rows] for stock, rows in stored.items()}
    last_day = fit.whole.dates("session")[-1]
    return Restated(*restated_columns(files, stocks, fit.year, splits, last_day))


def _stored_sectors(fit: FitResults) -> dict[str, str]:
    """Each stock's latest sector at the time of the fit. Empty for results of format 1."""
    sectors = kept_extract(fit.side_files, "firms")
    return {stock: sector for stock, sector in sectors.items() if sector}


def factor_sectors(fit: FitResults) -> dict[str, str]:
    """Those that the factor `sector` was made from."""
    files = (read_firm_file(path, fit.securities) for path in fit.settings.firms)
    return _stored_sectors(fit) or latest_sectors(list(files))


def sectors_and_characteristics(
    periods: Sequence[FitResults],
) -> tuple[dict[str, str], list[pd.DataFrame]]:
    """For the coordinates of a Dataset, which must open without the cube and without a warning."""
    files, tables = _read(periods, periods[-1].settings.firms)[0], []
    sectors: dict[str, str] = {}
    for fit in periods:
        joined = join_firms(files, fit.stocks, fit.year)
        sectors |= _stored_sectors(fit) or joined.sectors.to_dict()
        trading = partial(_by_stock, fit, prices.stored_trading_measures(fit))
        restated = _restated(fit, files, fit.stocks)
        tables.append(compute_characteristics(joined.columns, trading, restated).values)
    return sectors, tables


@computed_once
def _files(last: FitResults) -> tuple[list[FirmFile], list[str]]:
    """For all periods at once, with a note for each file of the fit's that cannot be read."""
    files, errors = _read(last.parts, last.options.firms or last.settings.firms)
    if errors and last.options.firms:
        raise errors[0]
    notes = [f"Going on without the fit's firms file {error}." for error in errors]
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return files, notes


def _read(
    periods: Sequence[FitResults], paths: Sequence[str]
) -> tuple[list[FirmFile], list[DataError]]:
    files, errors = [], []
    securities = Securities(
        sorted({stock for fit in periods for stock in fit.stocks}),
        {stock: key for fit in periods for stock, key in fit.securities.ids.items()},
        list(dict.fromkeys(listing for fit in periods for listing in fit.securities.listings)),
    )
    for path in paths:
        try:
            files.append(read_firm_file(path, securities))
        except DataError as error:
            errors.append(error)
    return files, errors


def _by_stock(fit: FitResults, measures: dict[str, Floats]) -> pd.DataFrame:
    """Trading measures, each named after what it is made from."""
    return pd.DataFrame(measures, fit.whole.stocks).rename(columns=MADE_FROM)
