"""Stocks sorted into deciles of each characteristic, and the top decile tested against the bottom.

The paper's table tests its scores. The table of gains puts its claim to the test: what a model
gains over one beta, through all ten deciles.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from fcapm_dask.analysis.betas import stock_betas
from fcapm_dask.analysis.models import METRICS, scores
from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.errors import SettingError, suggestion
from fcapm_dask.files.dialect import key
from fcapm_dask.results.firms import characteristics, firms
from fcapm_dask.results.fit_results import FitResults, computed_once
from fcapm_dask.side_tables.characteristics import Selection, select

DECILES = 10
STARS = {0.001: "***", 0.01: "**", 0.05: "*"}
OF_MODELS, OF_STOCKS = ("gain", "r2_out"), ("beta", "delay")  # the measures of the table of gains
EACH_DECILE = [f"decile_{number}" for number in range(1, DECILES + 1)]

_NUMBERS = "high", "low", "t", "p", "p_bh"
_WITHIN = "t_within", "p_within", "p_within_bh"
_SIZES = "n_high", "n_low", "note"
_TESTS = "high_minus_low", "t", "p", "high_minus_low_within", *_WITHIN

Measures = dict[tuple[str, str], pd.Series]  # by measure and model, each stock's value


@computed_once
def selection(fit: FitResults) -> Selection:
    """What is sorted on. An earlier period may lack a chosen one, as when volumes begin later."""
    values, chosen = characteristics(fit).values, fit.options.characteristics
    if chosen and fit is not fit.parts[-1]:
        chosen = tuple(name for name in chosen if key(name) in map(key, values))
        return select(values, chosen) if chosen else Selection([], [])
    return select(values, chosen)


def _sorted_on(fit: FitResults) -> pd.DataFrame:
    return characteristics(fit).values[selection(fit).names]


@computed_once
def decile_scores(fit: FitResults) -> pd.DataFrame:
    return decile_table(scores(fit), _sorted_on(fit), firms(fit).sectors)


@computed_once
def decile_gains(fit: FitResults) -> pd.DataFrame:
    """A row for each characteristic and measure, and for each model where the measure is one's."""
    sorted_on = _sorted_on(fit)
    aligned = {k: by.reindex(sorted_on.index).to_numpy(float) for k, by in _measures(fit).items()}
    rows = []
    for name, sort in _sorts(sorted_on, firms(fit).sectors):
        for (measure, model), values in aligned.items():
            row = sort.test(values)
            row.update(characteristic=name, measure=measure, model=model)
            row["high_minus_low"] = row["high"] - row["low"]
            row["high_minus_low_within"] = row["difference_within"]
            rows.append(row | dict(zip(EACH_DECILE, sort.means(values), strict=True)))
    columns = ["characteristic", "measure", "model", *EACH_DECILE, *_TESTS, *_SIZES]
    numbers = dict.fromkeys([*EACH_DECILE, *_TESTS], float)
    table = pd.DataFrame(rows, columns=columns).astype(numbers)
    return table.assign(p_within_bh=benjamini_hochberg(table["p_within"].to_numpy()))


def gain_intervals(fit: FitResults, measure: str, model: str) -> dict[str, pd.DataFrame]:
    return decile_intervals(_measures(fit)[measure, model], _sorted_on(fit))


@computed_once
def _measures(fit: FitResults) -> Measures:
    """The gain is the share by which a stock's RMSPE lies below its RMSPE by one realized beta."""
    table = scores(fit)[scores(fit)["model"].isin(fit.curve_models)]
    table = table.assign(gain=1 - table.get("rmspe_ratio", np.nan)).set_index("stock")
    measures = {
        (measure, str(model)): values
        for measure in OF_MODELS
        for model, values in table.groupby("model", sort=False)[measure]
    }
    measures |= {(name, ""): stock_betas(fit).set_index("stock")[name] for name in OF_STOCKS}
    return {labels: values for labels, values in measures.items() if values.count()}


def extremes(fit: FitResults, characteristic: str, model: str) -> dict[str, list[str]]:
    """The High and Low stocks among those that this model fitted; nothing if they overlap."""
    table = characteristics(fit).values
    if characteristic not in table:
        raise SettingError(
            f"there is no characteristic {characteristic!r}; "
            f"{suggestion(characteristic, ['sector', *table])}"
        )
    values = table[characteristic].loc[fit.fitted_by(model)]
    high, low = _high_and_low(values.to_numpy())
    if (high & low).any() or not (high.any() and low.any()):
        return {}
    return {"High": list(values.index[high]), "Low": list(values.index[low])}


def decile_table(
    scores: pd.DataFrame, characteristics: pd.DataFrame, sectors: pd.Series | None = None
) -> pd.DataFrame:
    """One test for each characteristic, metric and model, among the stocks that have both.

    `scores` has the columns stock, model and the metrics; the others are indexed by stock.
    A test that cannot be made has NaN and a note that says why.
    """
    stocks = pd.Index(scores["stock"].unique())
    by_model = {
        model: rows.set_index("stock")[list(METRICS)].reindex(stocks).to_numpy(float).T
        for model, rows in scores.groupby("model", sort=False)
    }
    rows = []
    for name, sort in _sorts(characteristics.reindex(stocks), sectors):
        for number, metric in enumerate(METRICS):
            for model, metrics in by_model.items():
                labels = {"characteristic": name, "metric": metric, "model": model}
                rows.append(labels | sort.test(metrics[number]))
    columns = ["characteristic", "metric", "model", *_NUMBERS, "stars", *_SIZES, *_WITHIN]
    table = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys([*_NUMBERS, *_WITHIN], float))
    for p in ("p", "p_within"):
        table[f"{p}_bh"] = benjamini_hochberg(table[p].to_numpy())
    return table.assign(stars=[stars(p) for p in table["p"]])


def stars(p: float) -> str:
    return next((stars for level, stars in STARS.items() if p < level), "")


def decile_intervals(values: pd.Series, characteristics: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each characteristic that has deciles, their `mean` with its `lower` and `upper` end."""
    scores, intervals = values.reindex(characteristics.index).to_numpy(float), {}
    for name, sort in _sorts(characteristics, None):
        if np.isfinite(mean := sort.means(scores)).sum() > 1:
            lower, upper = sort.intervals(scores)
            intervals[name] = pd.DataFrame({"mean": mean, "lower": lower, "upper": upper})
    return intervals


def is_binary(values: Floats) -> bool:
    return len(values) > 0 and bool(np.isin(values, (0, 1)).all())


def _high_and_low(values: Floats) -> tuple[Mask, Mask]:
    """Masks of the two groups. Ties at a percentile are inside, and NaN is in neither."""
    known = values[np.isfinite(values)]
    bottom, top = (0, 1) if is_binary(known) or not len(known) else np.quantile(known, (0.1, 0.9))
    return values >= top, values <= bottom


class _Groups(NamedTuple):
    """Of the stocks that have both the characteristic and the score."""

    high: Mask
    low: Mask
    decile: Integers  # from 0
    sector: Integers  # of those that share a sector with another, and -1 for the rest
    high_within: Mask
    low_within: Mask


class Sort:
    """`sectors` has each stock's code, or -1. A stock without a score takes no part."""

    def __init__(self, values: Floats, sectors: Integers) -> None:
        self._values, self._sectors = values, sectors
        self._by_stocks: dict[bytes, _Groups] = {}  # most scores are known for the same stocks

    def test(self, scores: Floats) -> dict[str, Any]:
        """Welch's test over all stocks, and within sectors. `note` says why there is none."""
        groups, known = self._groups(scores)
        overall = _welch(known, groups.high, groups.low)
        sectors = groups.sector + 1
        means = np.bincount(sectors, known) / np.bincount(sectors).clip(1) if len(known) else known
        within = _welch(known - means[sectors], groups.high_within, groups.low_within)
        within["difference"] = within["high"] - within["low"]
        return overall | {f"{name}_within": within[name] for name in ("difference", "t", "p")}

    def means(self, scores: Floats) -> Floats:
        """In each decile, from Low to High. Ties and a binary characteristic leave some empty."""
        groups, known = self._groups(scores)
        if (groups.high & groups.low).any():
            return np.full(DECILES, np.nan)
        counts = np.bincount(groups.decile, minlength=DECILES)
        return np.bincount(groups.decile, known, DECILES) / np.where(counts, counts, np.nan)

    def intervals(self, scores: Floats) -> tuple[Floats, Floats]:
        """The ends of a 95% interval round each of the `means`, with the stocks as the sample.

        It is Student's, and on the side of a long tail Hall's for skewed data if that is wider.
        One decile has too few stocks to show its skewness, so that comes from all ten.
        """
        (groups, known), means = self._groups(scores), self.means(scores)
        counts, left = np.bincount(groups.decile, minlength=DECILES), known - means[groups.decile]
        size = np.where(counts > 1, counts, np.nan)
        error = np.sqrt(np.bincount(groups.decile, left**2, DECILES) / (size * (size - 1)))
        t = stdtrit(size - 1, 0.975)
        skewness = (left**3).mean() / ((left**2).mean() ** 1.5 or 1)
        # Past this much, Hall's cubic would turn back toward Student's end.
        skew = np.clip(abs(skewness) / (3 * np.sqrt(size)), 1e-9, 0.9 / t)
        wide = np.maximum(t, (1 - np.cbrt(1 - 3 * skew * (t + skew / 2))) / skew)
        below, above = (t, wide) if skewness > 0 else (wide, t)
        return means - below * error, means + above * error

    def _groups(self, scores: Floats) -> tuple[_Groups, Floats]:
        both = np.isfinite(self._values) & np.isfinite(scores)
        if (key := both.tobytes()) not in self._by_stocks:
            self._by_stocks[key] = _groups(self._values[both], self._sectors[both])
        return self._by_stocks[key], scores[both]


def _sorts(characteristics: pd.DataFrame, sectors: pd.Series | None) -> Iterator[tuple[str, Sort]]:
    codes = pd.factorize(pd.Series(sectors, characteristics.index))[0]
    for name, column in characteristics.items():
        yield str(name), Sort(column.to_numpy(float), codes)


def _groups(values: Floats, sectors: Integers) -> _Groups:
    high, low = _high_and_low(values)
    inner = np.quantile(values, np.arange(2, DECILES - 1) / DECILES) if len(values) else values
    decile = np.select([high, low], [DECILES - 1, 0], 1 + np.searchsorted(inner, values))
    size = np.bincount(sectors + 1)[sectors + 1]
    sectors = np.where(size > 1, sectors, -1)
    # From the middle of each rank, so that High and Low are treated alike.
    ranks = (pd.Series(values).groupby(sectors).rank().to_numpy() - 0.5) / size
    within = np.where(sectors < 0, np.nan, values if is_binary(values) else ranks)
    return _Groups(high, low, decile, sectors, *_high_and_low(within))


def _welch(scores: Floats, in_high: Mask, in_low: Mask) -> dict[str, Any]:
    high, low = scores[in_high], scores[in_low]
    result: dict[str, Any] = dict.fromkeys(("high", "low", "t", "p"), np.nan)
    result |= {"n_high": len(high), "n_low": len(low), "note": ""}
    if len(scores) > 1 and (in_high & in_low).any():
        return result | {"note": "its 10th and 90th percentiles are equal"}
    result |= {name: side.mean() for name, side in (("high", high), ("low", low)) if len(side)}
    if min(len(high), len(low)) < 2:
        return result | {"note": "too few stocks, as each group needs 2"}
    if max(np.ptp(high), np.ptp(low)) <= 1e-12 * np.abs(scores).max():
        return result | {"note": "the score does not vary within the groups"}
    variances = np.array([group.var(ddof=1) / len(group) for group in (high, low)])
    t = (high.mean() - low.mean()) / np.sqrt(variances.sum())
    freedom = variances.sum() ** 2 / (variances**2 / [len(high) - 1, len(low) - 1]).sum()
    return result | {"t": t, "p": 2 * stdtr(freedom, -abs(t))}


def benjamini_hochberg(p: Floats) -> Floats:
    """Adjusted p-values; NaN is no test. Here because scipy.stats is slow to import."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted
