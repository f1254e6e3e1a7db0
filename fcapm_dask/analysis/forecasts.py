"""Tables from a record: the latest forecasts, their scores against the textbook, and the movers."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.errors import DataError, plural
from fcapm_dask.kernels import forecast_scores
from fcapm_dask.kernels.forecast_scores import BASELINES, LEAST_RETURNS, MEASURES, YEAR, Outcomes
from fcapm_dask.kernels.inference.comparisons import SIGNIFICANCE
from fcapm_dask.kernels.solvers.daily_sums import ratio
from fcapm_dask.results.datasets import with_id_column
from fcapm_dask.results.record import Record
from fcapm_dask.store.variables import ForecastStatus

METHODS = "forecast", *BASELINES
BLOCK_DAYS = 128
MONTH = 21  # the horizon that a report leads with
MOST_SCORED = 2_000_000  # stock-days in a report, which take a few seconds
STATUS_WORDS = {code.value: code.name.lower() for code in ForecastStatus}
_TOO_SHORT = "too short"
_REMEDY = "ingest earlier prices and run fcapm forecast --rebuild, or wait"


class Outlook:
    """What a report shows of a record. `scores` and `movers` are None while it is too short."""

    def __init__(self, record: Record) -> None:
        self.record, self.day, self.latest = record, record.days[-1], _latest_forecasts(record)
        self.movers = _unless_too_short(mover_table, record)
        days = max(3 * YEAR, MOST_SCORED // max(len(self.latest), 1))
        self.scores_all = days >= len(record.days)
        recent = Record(record.store, record.name, record.days[-days:][0])
        self.scores = _unless_too_short(score_table, recent)

    def path(self, variable: str, days: Integers) -> pd.DataFrame:
        """By stock, on these of the record's days, for the MONTH after each."""
        slot = [*map(int, self.record.labels("horizon"))].index(MONTH)
        values = self.record.read(variable, days)[..., slot].T
        return pd.DataFrame(values, self.record.stocks, np.array(self.record.days)[days])


def _unless_too_short(table: Callable[[Record], pd.DataFrame], of: Record) -> pd.DataFrame | None:
    try:
        return table(of)
    except DataError as error:
        if error.code != _TOO_SHORT:
            raise
        return None


def _latest_forecasts(record: Record) -> pd.DataFrame:
    """By stock, the last day's `status`, `beta_night` and so on, and `beta_21`, `lower_21`..."""
    last = slice(-1, None)
    table = pd.DataFrame({"status": record.read("status", last)[0]}, record.stocks)
    for name, dim in (*((n, "horizon") for n in ("beta", "lower", "upper")), ("beta_part", "part")):
        for label, values in zip(record.labels(dim), record.read(name, last)[0].T, strict=True):
            table[f"{name.removesuffix('_part')}_{label}"] = values
    table = table[~table["status"].isin([ForecastStatus.NONE, ForecastStatus.IS_THE_MARKET])]
    return table.assign(status=table["status"].map(STATUS_WORDS)).rename_axis("stock")


def score_table(record: Record) -> pd.DataFrame:
    sums, counts = _daily_losses(record)
    if not counts.any():
        raise DataError(
            f"{record.root}: no forecast can be scored yet, as that takes a stock with "
            f"{LEAST_RETURNS + 2} days and the record has {plural(len(record.days), 'day')}; "
            f"{_REMEDY}",
            code=_TOO_SHORT,
        )
    live = np.r_[record.by_day("recorded")[:-1] < record.by_day("opened")[1:], False]
    years = np.array([day[:4] for day in record.days])
    samples = {("all", "all"): years != "", ("all", "live"): live, ("all", "later"): ~live}
    samples |= {(year, "all"): years == year for year in np.unique(years).tolist()}
    parts = []
    for (year, recorded), wanted in samples.items():
        for slot, horizon in enumerate(map(int, record.labels("horizon"))):
            if (days := wanted & (counts[:, slot, 0] > 0)).any():
                about = {"year": year, "recorded": recorded, "horizon": horizon, "method": METHODS}
                sizes = {"days": days.sum(), "live_days": live[days].sum()}
                scores = _scores(sums[days, slot], counts[days, slot], horizon)
                parts.append(pd.DataFrame(about | sizes | scores))
    return pd.concat(parts, ignore_index=True)


def leading_scores(scores: pd.DataFrame, most: int = MONTH) -> pd.DataFrame:
    """By method, over all days, at the longest horizon up to this one that could be scored."""
    rows = scores[(scores["year"] == "all") & (scores["recorded"] == "all")]
    longest = rows.loc[rows["horizon"] <= most, "horizon"].max()
    return rows[rows["horizon"] == longest].set_index("method")


def _scores(sums: Floats, counts: Floats, horizon: int) -> dict[str, Floats]:
    levels = forecast_scores.ratio_of_sums(sums, counts[..., None], horizon)
    ratios = forecast_scores.ratio_of_sums(sums, sums[..., [METHODS.index("ols")]], horizon)
    columns = {"forecasts": counts[:, 0].sum()}
    for slot, name in enumerate(MEASURES):
        columns[name], columns[f"{name}_se"] = (values[slot] for values in levels)
        if name != "coverage":
            columns[f"{name}_ratio"], columns[f"{name}_ratio_se"] = (v[slot] for v in ratios)
    return columns


def _daily_losses(record: Record) -> tuple[Floats, Floats]:
    """Sums over the stocks (days, horizons, measures, methods), and how many each is of."""
    horizons, market = [*map(int, record.labels("horizon"))], record.by_day("market_return")
    sums = np.zeros((len(market), len(horizons), len(MEASURES), len(METHODS)))
    counts = np.zeros(sums.shape[:-1], int)
    variance, faded = _variances(record, market), np.zeros((5, len(record.stocks)))
    for days, rows, traded in _blocks(record):
        first = max(days.start - YEAR, 0)
        around = _outcomes(record, market, slice(first, days.stop + max(horizons)), rows)
        past = around.on(slice(days.stop - first))
        textbook, its_sums = forecast_scores.baselines(past, len(traded), faded[:, rows])
        faded *= np.exp((1 - len(traded)) / forecast_scores.HALF_YEAR)
        faded[:, rows] = its_sums[:, -2]  # the next block starts with this one's last day
        beta, width = (record.read(name, days, rows) for name in ("beta", "half_width"))
        later = around.on(slice(days.start + 2 - first, None))
        scored = slice(days.start + 1, days.stop)
        for slot, horizon in enumerate(horizons):
            betas = np.concatenate([np.where(traded, beta[..., slot], np.nan)[None], textbook])
            sums[scored, slot], counts[scored, slot] = forecast_scores.losses(
                betas, width[1:, :, slot], later, horizon, variance[rows]
            )
        del around, past, later, textbook, its_sums, beta, width, betas  # before more is read
    if len(market) >= 2 * YEAR:  # a long record can wait until ols has its whole year
        sums[:YEAR], counts[:YEAR] = 0, 0
    return sums, counts


def _blocks(record: Record) -> Iterator[tuple[slice, Integers, Mask]]:
    """Some days after the one before them, the stocks of those days, and when each traded."""
    for start in range(0, len(record.days) - 1, BLOCK_DAYS):
        days = slice(start, min(start + 1 + BLOCK_DAYS, len(record.days)))
        traded = _traded(record.read("status", days))
        if len(rows := np.flatnonzero(traded.any(axis=0))):
            yield days, rows, traded[:, rows]


def _traded(status: np.ndarray) -> Mask:
    others = ForecastStatus.NONE, ForecastStatus.NO_TRADE, ForecastStatus.IS_THE_MARKET
    return ~np.isin(status, others)


def _outcomes(record: Record, market: Floats, days: slice, rows: Integers) -> Outcomes:
    return Outcomes.of(record.read("outcome", days, rows), market[days])


def _variances(record: Record, market: Floats) -> Floats:
    """Each stock's mean squared return."""
    totals = np.zeros((2, len(record.stocks)))
    for days, rows, _ in _blocks(record):
        new = _outcomes(record, market, slice(days.start + 1, days.stop), rows)
        totals[:, rows] += (new.y**2).sum(axis=0), new.known.sum(axis=0)
    return ratio(*totals)


def mover_table(record: Record) -> pd.DataFrame:
    if len(record.days) <= (least := forecast_scores.LEAST_BEFORE + min(forecast_scores.WINDOWS)):
        raise DataError(
            f"{record.root}: it takes {least + 1} days to tell which betas moved, and the record "
            f"has {len(record.days)}; {_REMEDY}",
            code=_TOO_SHORT,
        )
    needed = forecast_scores.BEFORE + max(forecast_scores.WINDOWS)
    days = slice(max(len(record.days) - needed, 0), None)
    status = record.read("status", slice(-1, None))[0]
    rows = np.flatnonzero(_traded(status) | (status == ForecastStatus.NO_TRADE))
    moves = forecast_scores.moves(_outcomes(record, record.by_day("market_return"), days, rows))
    dates = np.array(record.days, "M8[D]").astype("M8[ns]")
    columns = {"day": dates[-1], "stock": np.array(record.stocks, object)[rows]}
    columns |= {"since": dates[-moves.days], "from": moves.before, "to": moves.after}
    columns |= {"change": moves.after - moves.before, "change_se": moves.error, "p": moves.p}
    table = pd.DataFrame(columns)[moves.p < SIGNIFICANCE]
    return with_id_column(table.sort_values(["p", "stock"], ignore_index=True), record.ids)
