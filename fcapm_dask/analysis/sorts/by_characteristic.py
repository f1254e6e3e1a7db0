"""One fit's stocks sorted into deciles of each chosen characteristic."""

from collections.abc import Callable
from functools import cached_property

import pandas as pd

from fcapm_dask.analysis.firms.selection import Selection
from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.sorts.deciles import decile_table
from fcapm_dask.analysis.sorts.gains import decile_intervals, gain_table, measures
from fcapm_dask.analysis.sorts.sorting import high_and_low
from fcapm_dask.errors import SettingError, suggestion


class Sorts:
    def __init__(
        self,
        fit: Fitted,
        values: pd.DataFrame,
        selection: Selection,
        sectors: pd.Series,
        betas: Callable[[], pd.DataFrame],
    ) -> None:
        """`values` has every characteristic by stock, and `selection` names those to sort on."""
        self.selection = selection
        self._fit, self._values, self._sectors, self._betas = fit, values, sectors, betas
        self._sorted_on = values[selection.names]

    @cached_property
    def deciles(self) -> pd.DataFrame:
        return decile_table(self._fit.scores, self._sorted_on, self._sectors)

    @cached_property
    def gains(self) -> pd.DataFrame:
        return gain_table(self._measures, self._sorted_on, self._sectors)

    def intervals(self, measure: str, model: str) -> dict[str, pd.DataFrame]:
        """By characteristic, the deciles of one measure of `gains`, with 95% intervals."""
        return decile_intervals(self._measures[measure, model], self._sorted_on)

    @cached_property
    def _measures(self) -> dict[tuple[str, str], pd.Series]:
        fit = self._fit
        scores = fit.scores[fit.scores["model"].isin(fit.curve_models)]
        return measures(scores, self._betas())

    def extremes(self, characteristic: str, model: str) -> dict[str, list[str]]:
        """The High and Low stocks among those that this model fitted; nothing if they overlap."""
        if characteristic not in self._values:
            raise SettingError(
                f"there is no characteristic {characteristic!r}; "
                f"{suggestion(characteristic, ['sector', *self._values])}"
            )
        own = self._values[characteristic].loc[self._fit.fitted_by(model)]
        high, low = high_and_low(own.to_numpy())
        if (high & low).any() or not (high.any() and low.any()):
            return {}
        return {"High": list(own.index[high]), "Low": list(own.index[low])}
