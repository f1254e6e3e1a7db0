"""`FitResults`, the one object through which everything reads a fit's results.

Tables and figures are plain functions of it. It needs neither pandas nor xarray, which take longer
to import than a small fit takes to run, and it needs no cube.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from itertools import compress, groupby
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from fcapm_dask.array_types import Floats, Integers, LazyArray, Mask
from fcapm_dask.catalog import MODELS
from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.kernels.inference.betas import MEASURES
from fcapm_dask.results.derived import variables_of
from fcapm_dask.results.groups import ResultsGroup
from fcapm_dask.schedule import Period, kind_of_period, quarter_of
from fcapm_dask.securities import ALWAYS, Securities
from fcapm_dask.settings.fit import FitSettings
from fcapm_dask.settings.outputs import ReportSettings
from fcapm_dask.store.arrays import as_slice, coordinate
from fcapm_dask.store.folder import METADATA, Document
from fcapm_dask.store.manifest import RESULTS as RESULTS_FOLDER
from fcapm_dask.store.variables import RESULTS, TEST_CURVES, DayStatus, Status

if TYPE_CHECKING:
    import xarray as xr

HAS_RESULT = (Status.FITTED, Status.NO_TEST_DAYS)
PASS_THEM_WHOLE = "pass them as fit or open_results gave them, or pass their store"
STALE = (
    "Prices have changed since these results were fitted, or else names, actions, yields, "
    "sectors or members; run the fit again to update them."
)
# Results of format 1 lack the first three, and a user may drop any. They then read as NaN.
_BLANK_IF_ABSENT = "betas", "daily_beta", "unchanged_share", "r2_out", "rmspe_unhedged"
_FEW, _SOON = 0.1, 21  # a share of the stocks, and days; see `widely_traded`

T = TypeVar("T")


class NotKept(DataError):
    """Something needs what the results or their store lack. A report goes on without it."""

    cause = "the fit was made with --no-predictions"


@dataclass(eq=False, repr=False)
class FitResults:
    """One period's results. `fit[name]` reads a whole variable, or gives a dimension's labels.

    A user may have cut the Dataset down, so nothing is looked up before it is needed.
    """

    labels: Mapping[str, np.ndarray]
    variables: Mapping[str, LazyArray]  # on the dimensions that `store/variables.py` gives
    attrs: Mapping[str, Any]
    stale: bool
    block_stocks: int  # how many are stored together
    store: str | None  # None for results that were saved to a file and read back
    group: ResultsGroup | None

    # How the user asked to see them: with which firms, weights and characteristics
    options: ReportSettings = field(default_factory=ReportSettings)
    periods: dict[Period, FitResults] = field(default_factory=dict)  # of its fit, itself included
    # What a report left out for want of prices. Elsewhere this is None, and that is an error.
    omitted: list[str] | None = None
    computed: dict[Callable[..., Any], Any] = field(default_factory=dict)  # see `computed_once`
    _places: dict[str, dict[str, int]] = field(default_factory=dict)  # of a dimension's labels

    @classmethod
    def of(cls, group: ResultsGroup) -> FitResults:
        variables = variables_of(group)
        names = group.labels | {"stock": group.stocks}
        labels = {dim: coordinate(dim, names[dim]) for dim in names}
        if "peer_weight" in variables:
            labels["peer"] = labels["stock"]
        block = group.block_stocks
        return cls(labels, variables, group.record, group.stale, block, group.root.url, group)

    @property
    def stored(self) -> ResultsGroup:
        if self.group is None:
            raise SettingError(f"this needs the prices behind the results; {PASS_THEM_WHOLE}")
        return self.group

    @property
    def whole(self) -> FitResults:
        """The same with all stocks, and with the variables that no Dataset shows.

        Once the store has deleted the fit, what the user has loaded of it is all that there is.
        """
        return self._reopened or self

    @cached_property
    def _reopened(self) -> FitResults | None:
        group = self.stored
        folder = group.root / RESULTS_FOLDER / group.name
        if self.attrs is group.record or not folder.read(METADATA):
            return None
        return replace(FitResults.of(group), store=self.store)

    # Variables

    def __contains__(self, name: str) -> bool:
        return name in self.variables or name in self.labels

    def __getitem__(self, name: str) -> np.ndarray:
        return self.labels[name] if name in self.labels else self.values(name)

    def require(self, name: str) -> None:
        if name in TEST_CURVES and not self.has_predictions:
            raise NotKept(
                f"this needs the test days' curves, and {NotKept.cause}; fit again without that"
            )
        if name not in self:
            raise SettingError(f"these results have no {name}; {PASS_THEM_WHOLE}")

    def values(self, name: str, **labels: Sequence[str]) -> np.ndarray:
        """A variable at these labels of its dimensions; those that it lacks are ignored."""
        if name not in _BLANK_IF_ABSENT:
            self.require(name)
        dims, dtype = RESULTS[name].dims, RESULTS[name].dtype
        if name not in self.variables:
            known = {"measure": MEASURES, **labels}
            return np.full([len(known[dim] if dim in known else self[dim]) for dim in dims], np.nan)
        array = self.variables[name]
        key = [self._positions(dim, labels[dim]) if dim in labels else slice(None) for dim in dims]
        shape = [
            len(labels[d]) if d in labels else n for d, n in zip(dims, array.shape, strict=True)
        ]
        if not all(shape):
            return np.empty(shape, dtype)
        return np.asarray(array.read(tuple(key)), dtype)

    def read(self, name: str, **labels: Sequence[str]) -> xr.DataArray:
        """The same with its labels."""
        import xarray as xr

        values, dims = self.values(name, **labels), RESULTS[name].dims
        coords = {
            dim: self[dim][self._positions(dim, labels[dim])] if dim in labels else self[dim]
            for dim in dims
            if dim in self.labels
        }
        return xr.DataArray(values, coords, dims, name)

    def _positions(self, dim: str, labels: Sequence[str]) -> slice | Integers:
        if dim not in self._places:
            self._places[dim] = {label: place for place, label in enumerate(self[dim].tolist())}
        return as_slice(np.array([self._places[dim][label] for label in labels], dtype=int))

    def blocks(self, stocks: Sequence[str]) -> Iterator[list[str]]:
        """These stocks, in the store's order and grouped as they are stored."""
        wanted = set(stocks)
        rows = [(row, stock) for row, stock in enumerate(self.stocks) if stock in wanted]
        if self.group:  # which holds only the listed ones
            rows = [(bisect_left(self.group.labels["stock"], stock), stock) for _, stock in rows]
        for _, block in groupby(rows, lambda pair: pair[0] // self.block_stocks):
            yield [stock for _, stock in block]

    @cached_property
    def measures(self) -> dict[str, Floats]:
        """Each measure of the variable `betas`, for every stock."""
        names = self["measure"] if "betas" in self else MEASURES
        return dict(zip(names, self["betas"].T, strict=True))

    # How they came about

    @property
    def record(self) -> Mapping[str, Any]:
        """The `settings`, `version`, `seconds` and `notes` of the fit."""
        if "settings" not in self.attrs:
            raise SettingError(f"these results have lost their attrs; {PASS_THEM_WHOLE}")
        return self.attrs

    @cached_property
    def settings(self) -> FitSettings:
        return FitSettings.taken_from(self.record["settings"])

    @property
    def factors(self) -> tuple[str, ...]:
        return self.settings.factors

    @property
    def has_predictions(self) -> bool:
        return not self.attrs.get("settings", {}).get("no_predictions")

    @property
    def side_files(self) -> Document:
        """What the fit kept of its side tables and its store; see storage/README.md."""
        return self.group.side_files if self.group else {}

    # Stocks and days

    @cached_property
    def stocks(self) -> list[str]:
        return self["stock"].tolist()

    @cached_property
    def listed(self) -> Mask:
        """(stocks,): whether it has any price in the period."""
        if "status" not in self:
            return np.ones(len(self.stocks), bool)
        return self["status"][0] != Status.NOT_LISTED

    @cached_property
    def securities(self) -> Securities:
        """Those of the whole fit, with their ids and symbols as the store had them then."""
        if self.group:
            document = self.side_files.get("securities", {})
            return Securities.from_document(self.group.stocks, document)
        ids = dict(zip(self.stocks, self["id"].tolist(), strict=True)) if "id" in self else {}
        return Securities(self.stocks, ids)

    @cached_property
    def ids(self) -> dict[str, str]:
        """By stock, over all periods. Empty if the store had no names."""
        return ids_of(self.parts)

    @property
    def origin(self) -> str:
        """Where the curves start from zero."""
        return "the open" if self.settings.from_open else "the end of the first bar"

    @cached_property
    def has_result(self) -> Mask:
        """(models, stocks)"""
        return np.isin(self["status"], HAS_RESULT)

    @property
    def is_fitted(self) -> Mask:
        """(stocks,): by any model."""
        return np.any(self.has_result, axis=0)

    @cached_property
    def fitted_stocks(self) -> list[str]:
        return sorted(self["stock"][self.is_fitted])

    def fitted_by(self, model: str) -> list[str]:
        return self["stock"][self.has_result[self.models.index(model)]].tolist()

    @cached_property
    def days(self) -> list[str]:
        return self.dates("fit_day")

    @cached_property
    def _stocks_a_day(self) -> Integers:
        """(days,): how many fitted stocks were used."""
        if "day_status" not in self:
            return np.zeros(len(self.days), int)
        used = self["day_status"][self.is_fitted] == DayStatus.USED
        counts = dict(zip(self.dates("session"), used.sum(axis=0), strict=True))
        return np.array([counts.get(day, 0) for day in self.days], int)

    @cached_property
    def days_of_any_stock(self) -> list[str]:
        return list(compress(self.days, self._stocks_a_day)) or self.days

    @cached_property
    def used_days(self) -> list[str]:
        """The stocks' period. The files of the market and of a few others may be far longer."""
        return list(compress(self.days, widely_traded(self._stocks_a_day))) or self.days

    @property
    def inner_ends(self) -> dict[str, str]:
        """The `start` and `end` of the stocks' period, each only if the market reaches beyond."""
        ends, used = {"start": 0, "end": -1}, self.used_days
        return {name: used[at] for name, at in ends.items() if used[at] != self.days[at]}

    @property
    def status_in_period(self) -> Integers:
        """The `day_status` of the sessions in the stocks' period."""
        first, last = self.inner_ends.get("start", ALWAYS[0]), self.inner_ends.get("end", ALWAYS[1])
        return self["day_status"][:, [first <= day <= last for day in self.dates("session")]]

    @cached_property
    def test_days(self) -> list[str]:
        return self.dates("day")

    def dates(self, dim: str) -> list[str]:
        return np.datetime_as_string(self[dim], "D").tolist()

    @property
    def bar_ends(self) -> Integers:
        """The labels of `v`, in seconds from midnight."""
        return self["v"] // np.timedelta64(1, "s")

    # Periods

    @property
    def year(self) -> int:
        return main_year(self.days)

    @property
    def period(self) -> str:
        """Its quarter, if it is one of a fit by quarter; else its year."""
        first, last = self.settings.start, self.settings.end
        quarter = first and last and quarter_of(first) == quarter_of(last) and quarter_of(first)
        return quarter if quarter and self.settings.name.endswith(quarter) else str(self.year)

    @property
    def span(self) -> str:
        """Its first period to its last."""
        return " to ".join(dict.fromkeys([self.parts[0].period, self.parts[-1].period]))

    def dated(self, title: str, *, spanning: bool = False) -> str:
        """After a fit with --by, every title says of which period it is, or that it is of all."""
        return f"{title}, {self.span if spanning else self.period}" if self.periods else title

    @property
    def by(self) -> str:
        """Whether its `periods` are years or quarters."""
        return kind_of_period(next(iter(self.periods), 0))

    @property
    def parts(self) -> list[FitResults]:
        """Each period in order, or itself alone."""
        return list(self.periods.values()) or [self]

    # Models

    @cached_property
    def models(self) -> list[str]:
        return self["model"].tolist()

    @property
    def linear_models(self) -> list[str]:
        return [model for model in self.models if MODELS[model].linear]

    @property
    def surface_models(self) -> list[str]:
        return [model for model in self.models if MODELS[model].surface]

    @property
    def curve_models(self) -> list[str]:
        """Without an estimator that failed for all stocks, which would leave none in common."""
        custom = [model for model in self.models if MODELS[model].custom and "status" in self]
        failed = [model for model in custom if not self.fitted_by(model)]
        return [model for model in self.models if not (MODELS[model].daily or model in failed)]

    @property
    def stored_models(self) -> list[str]:
        """Those of the curves whose coefficients are stored: all but the user's estimators."""
        return [model for model in self.curve_models if not MODELS[model].custom]


def ids_of(periods: Iterable[FitResults]) -> dict[str, str]:
    """The period that was fitted last knows best whose label is whose."""

    def state(fit: FitResults) -> int:
        return fit.side_files.get("description", {}).get("inputs", {}).get("state", 0)

    return {s: key for fit in sorted(periods, key=state) for s, key in fit.securities.ids.items()}


def widely_traded(stocks_a_day: Integers) -> Mask:
    """The days with any stock, but for those at either end that only a few long files reach.

    Those end with a tenfold step within a month, so a market that grows keeps all its days.
    """

    def begun(counts: Integers) -> Mask:
        most, days = np.maximum.accumulate(counts), np.arange(len(counts))
        few = most < _FEW * most.take(days + _SOON, mode="clip")
        return days > days[few].max(initial=-1)

    return (stocks_a_day > 0) & begun(stocks_a_day) & begun(stocks_a_day[::-1])[::-1]


def main_year(days: Sequence[str]) -> int:
    """The year that most of these days lie in; of two such, the later."""
    return int(Counter(day[:4] for day in reversed(days)).most_common(1)[0][0])


def computed_once(function: Callable[[FitResults], T]) -> Callable[[FitResults], T]:
    """Keep a function's value with the results, since a report asks for it many times."""

    @wraps(function)
    def cached(fit: FitResults) -> T:
        if function not in fit.computed:
            fit.computed[function] = function(fit)
        return fit.computed[function]

    return cached
