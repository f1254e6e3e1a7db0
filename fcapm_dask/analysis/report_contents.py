"""Everything that a report shows, each part computed when it is first asked for."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis import betas, changes, fit_tables
from fcapm_dask.analysis.comparisons import compare_models, compared_days, stocks_left_out
from fcapm_dask.analysis.firms import trading
from fcapm_dask.analysis.firms.characteristics import (
    Characteristics,
    characteristics,
    summary_statistics,
)
from fcapm_dask.analysis.firms.joined import Firms, join_firms
from fcapm_dask.analysis.firms.one_file import MOST_LISTED, FirmFile, read_firm_file
from fcapm_dask.analysis.firms.selection import Selection, select
from fcapm_dask.analysis.quality.advice import advice
from fcapm_dask.analysis.quality.stock_quality import shift_warnings
from fcapm_dask.analysis.results.fitted import HAS_RESULT, Fitted
from fcapm_dask.analysis.results.periods import StoreOrResults, open_fits
from fcapm_dask.analysis.sorts.by_characteristic import Sorts
from fcapm_dask.analysis.sorts.sectors import ALL_STOCKS, METRICS, sector_table
from fcapm_dask.analysis.truth import truth_of
from fcapm_dask.analysis.uses.by_symbol import BySymbol
from fcapm_dask.analysis.uses.cross_section import CrossSection
from fcapm_dask.errors import DataError, DataWarning, SettingError, listing
from fcapm_dask.files.dialect import key
from fcapm_dask.locations import PathLike, redact
from fcapm_dask.schedule import Period, kind_of_period
from fcapm_dask.settings.fit import DEFAULT_NAME, EQUAL_WEIGHT
from fcapm_dask.settings.models import Frame
from fcapm_dask.settings.outputs import ReportSettings
from fcapm_dask.simulation.vendor_files import is_simulated
from fcapm_dask.store.cube import InputRecord

FirmFiles = PathLike | Frame | Sequence[PathLike | Frame] | None


class ReportContents:
    """One set of results with its firms. After a fit by period it is the last of `periods`."""

    def __init__(
        self,
        fit: Fitted,
        files: Sequence[FirmFile],
        unread: Sequence[str] = (),
        chosen: Sequence[str] = (),
    ) -> None:
        self.fit, self._files, self._unread, self._chosen = fit, files, unread, chosen
        self._leads = False  # it is the one that was asked for, and no earlier period
        self.cross_section = CrossSection(fit)
        self.stale = fit.stale
        self.periods: dict[Period, ReportContents] = {}

    @classmethod
    def open(
        cls,
        store: StoreOrResults,
        name: str = DEFAULT_NAME,
        firms: FirmFiles = None,
        weights: BySymbol | None = None,
        characteristics: str | Sequence[str] = (),
    ) -> Self:
        """Without `firms`, the fit's own firms files are used as far as they can still be read."""
        fits = open_fits(store, name)
        with_results = [f for f in fits.values() if np.isin(f["status"], HAS_RESULT).any()]
        if not with_results:
            where = "these results" if isinstance(store, xr.Dataset) else redact(store)
            raise DataError(f"{where}: no stock could be fitted; fcapm info shows their days")
        last = with_results[-1]
        given = ReportSettings.taken_from({"firms": firms}).firms
        stocks = sorted({stock for fit in fits.values() for stock in fit.stocks})
        files, unread = [], []
        for path in given or last.settings.firms:
            try:
                files.append(read_firm_file(path, stocks))
            except DataError as error:
                if given:
                    raise
                unread.append(f"Going on without the fit's firms file {error}.")
        chosen = ReportSettings.taken_from({"characteristics": characteristics}).characteristics
        contents = cls(last, files, unread, chosen)
        contents._leads, contents.cross_section.weights = True, weights
        contents.stale = any(fit.stale for fit in fits.values())
        contents.periods = {
            period: contents if fit is last else cls(fit, files, chosen=chosen)
            for period, fit in fits.items()
            if period is not None and fit in with_results
        }
        for note in unread:
            warnings.warn(note, DataWarning, stacklevel=2)
        return contents

    @cached_property
    def firms(self) -> Firms:
        return join_firms(self._files, self.fit.fitted_stocks, self.fit.year)

    @property
    def has_sectors(self) -> bool:
        return len(self.firms.sectors) > 0

    @cached_property
    def sector_of(self) -> pd.Series:
        """Each stock's sector. If none is known, all stocks are one group."""
        return (
            self.firms.sectors
            if self.has_sectors
            else pd.Series(ALL_STOCKS, self.fit.fitted_stocks)
        )

    @cached_property
    def characteristics(self) -> Characteristics:
        found = characteristics(self.firms.columns, lambda: trading.measures(self.fit.source))
        for doubt in found.doubts.values():
            warnings.warn(doubt, DataWarning, stacklevel=2)
        return found

    @cached_property
    def sorts(self) -> Sorts:
        values, sectors = self.characteristics.values, self.firms.sectors
        return Sorts(self.fit, values, self._selection(), sectors, lambda: self.betas_if_any)

    def _selection(self) -> Selection:
        """An earlier period may lack a chosen characteristic, as when volumes begin later."""
        values, chosen = self.characteristics.values, self._chosen
        if chosen and not self._leads:
            chosen = [name for name in chosen if key(name) in map(key, values)]
            return select(values, chosen) if chosen else Selection([], [])
        return select(values, chosen)

    @cached_property
    def summary_statistics(self) -> pd.DataFrame:
        variables, market, source = {}, self.fit.settings.market, self.fit.source
        if market != EQUAL_WEIGHT:
            prices = source.read_symbol(market).prices
            variables[f"{market} intraday price"] = prices.ravel()
        values = self.characteristics.values
        return summary_statistics(variables | {name: values[name].to_numpy() for name in values})

    @cached_property
    def models(self) -> pd.DataFrame:
        return pd.DataFrame(compare_models(self.fit))

    @cached_property
    def sectors(self) -> pd.DataFrame:
        return sector_table(self.fit.scores, self.sector_of)

    @cached_property
    def compared_days(self) -> int:
        return compared_days(self.fit)

    @property
    def by(self) -> str:
        """What its periods are."""
        return kind_of_period(next(iter(self.periods), 0))

    def over_periods(self, table_of: Callable[["ReportContents"], pd.DataFrame]) -> pd.DataFrame:
        """The table of each period, under a leading column that names it; or the only one."""
        if not self.periods:
            return table_of(self)
        tables = {period: table_of(part) for period, part in self.periods.items()}
        return pd.concat(tables, names=[self.by]).reset_index(self.by).reset_index(drop=True)

    @cached_property
    def by_period(self) -> pd.DataFrame:
        if not self.periods:
            raise SettingError("these results are not by year; fit with --by year or --by quarter")
        return self.over_periods(lambda part: part.models)

    @cached_property
    def betas(self) -> pd.DataFrame:
        return betas.by_stock(self.fit).assign(
            sector=lambda table: table["stock"].map(self.firms.sectors.to_dict())
        )

    @property
    def betas_if_any(self) -> pd.DataFrame:
        """Empty for results that hold no betas, where `betas` raises an error."""
        return self.betas if "betas" in self.fit else pd.DataFrame()

    @cached_property
    def sector_betas(self) -> pd.DataFrame:
        return betas.by_sector(self.betas, self.sector_of)

    @cached_property
    def beta_spread(self) -> pd.DataFrame:
        return betas.spread(self.fit)

    @cached_property
    def parts(self) -> list["ReportContents"]:
        """Each period in order, or itself alone."""
        return list(self.periods.values()) or [self]

    @cached_property
    def latest_sectors(self) -> pd.Series:
        """`sector_of` for the stocks of all periods."""
        known = [part.sector_of for part in self.parts if part.has_sectors == self.has_sectors]
        return pd.concat(known).groupby(level=0).last()

    @cached_property
    def sector_paths(self) -> pd.DataFrame:
        """Each sector's beta on each day, over all periods. Empty for results of format 1."""
        return changes.sector_paths([part.fit for part in self.parts], self.latest_sectors)

    @cached_property
    def changes(self) -> pd.DataFrame:
        return changes.change_table(self.sector_paths)

    @cached_property
    def stocks(self) -> pd.DataFrame:
        """Each fitted stock's sector, and its scores and tests under each model."""
        table = self.fit.scores.sort_index(ignore_index=True)
        table.insert(1, "sector", table["stock"].map(self.firms.sectors.to_dict()))
        return table

    @cached_property
    def timing(self) -> pd.DataFrame:
        return fit_tables.timing(self.fit)

    @cached_property
    def tests(self) -> pd.DataFrame:
        return fit_tables.tests(self.fit)

    @cached_property
    def beta_tests(self) -> pd.DataFrame:
        return fit_tables.beta_tests(self.fit)

    @cached_property
    def factors(self) -> pd.DataFrame:
        return fit_tables.factor_betas(self.fit)

    @cached_property
    def quality(self) -> pd.DataFrame:
        return fit_tables.stock_days(self.fit)

    @cached_property
    def inputs(self) -> list[InputRecord]:
        return self.fit.cube.inputs()

    @property
    def simulated(self) -> bool:
        """Whether any of the store's prices are the demo's."""
        return any(is_simulated(record["name"]) for record in self.inputs)

    @cached_property
    def truth(self) -> xr.Dataset | None:
        """The true betas and responses of the fitted stocks, if the prices are the demo's."""
        try:
            return truth_of(self.fit)
        except (DataError, SettingError):  # results that were cut down, or have lost their store
            return None

    @cached_property
    def input_rows(self) -> pd.DataFrame:
        return fit_tables.input_rows(self.inputs)

    @cached_property
    def notes(self) -> list[str]:
        """What was left out or looks wrong, in sentences."""
        fit = self.fit
        notes = [*fit.record["notes"], *shift_warnings(fit.stocks, fit["bar_shift"].values)]
        notes += [text for text, _ in advice(fit, fit.record)]
        notes += [
            f"No RMSPE {why}: {listing(stocks, MOST_LISTED)}."
            for why, stocks in stocks_left_out(fit).items()
        ]
        notes += [*self._unread, *self.firms.notes, *self.characteristics.doubts.values()]
        notes += self.sorts.selection.notes
        if missing := self.characteristics.missing:
            notes.append(f"Left out, as nothing gives what they need: {', '.join(missing)}.")
        return notes

    def sector_groups(self, model: str) -> dict[str, list[str]]:
        """The stocks of each sector that this model fitted."""
        sectors = self.sector_of[self.sector_of.index.isin(self.fit.fitted_by(model))]
        return {str(name): list(stocks) for name, stocks in sectors.groupby(sectors).groups.items()}

    @property
    def metrics(self) -> dict[str, str]:
        """The metrics that these results have, with their labels."""
        return {name: label for name, label in METRICS.items() if self.fit.scores[name].count()}
