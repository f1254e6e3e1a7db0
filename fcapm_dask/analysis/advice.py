"""What a user should change about a fit: thin stocks, stale prices, early ends and wrong clocks.

It needs no pandas, so that a fit's warnings are given quickly.
"""

import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.analysis.comparisons import compared_days, stocks_left_out
from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.curves.trading import STOCKS
from fcapm_dask.errors import Message, Remedy, listing, naming, plural, reworded
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.settings.fields import flag
from fcapm_dask.settings.fit import MIN_DAYS, TEST_SHARE
from fcapm_dask.store.variables import DayStatus, Status

MANY = 0.1  # of the stocks, or of a stock's days
FAR = 5  # times the median error; the most volatile of the S&P 500 have about three
MOST_NAMED = 10
DAYS_A_YEAR, FEW_TRAINING_DAYS = 252, 60
MUCH_BETA = 0.3
LONG_BAR, HALF_HOUR = 900, 1800  # seconds
ALL_FILES: Remedy = "info", {"all": True}
# Of the bars. Real small caps' beta is under half of that with lags from the first on.
MANY_UNCHANGED, MOSTLY_UNCHANGED = 0.3, 0.5
DAY_REASONS = {
    DayStatus.SHORT_SESSION: "a short session",
    DayStatus.MARKET_UNUSABLE: "the market or a factor lacks it",
    DayStatus.NO_PRICES: "no prices",
    DayStatus.TOO_FEW_BARS: "too few bars",
    DayStatus.NOT_A_MEMBER: "not a member",
    DayStatus.FLAT: "a flat price",
    DayStatus.NO_OPEN: "no open in the input",
}


class Advice(NamedTuple):
    text: Message
    serious: bool = True  # enough for a warning


def advice(fit: FitResults) -> list[Advice]:
    status = fit["status"]
    stocks = int((status != Status.IS_THE_MARKET).any(axis=0)[fit.listed].sum())
    return [
        *_thin(fit, stocks),
        *_unchanged(fit),
        *_stale(fit),
        *_ended(fit, status, stocks),
        *_moved_split(fit),
        *_without_open(fit),
    ]


def notes_of_period(fit: FitResults) -> list[str]:
    named = fit.side_files.get("named", {})
    return [
        *(Message(note, names=named.get(note, ())) for note in fit.record["notes"]),
        *shift_warnings(fit.stocks, fit["bar_shift"]),
        *(text for text, _ in advice(fit)),
        *(naming(f"No RMSPE {why}: ", stocks, ".") for why, stocks in stocks_left_out(fit).items()),
    ]


def once_a_kind(by_period: Mapping[str, Iterable[Advice]]) -> Iterator[Advice]:
    """Twenty years would say the same twenty times, so the latest of the most serious stands."""
    kinds = defaultdict(list)
    for period, pieces in by_period.items():
        for piece in pieces:
            kinds[piece.text.code or piece.text].append((piece.serious, period, piece.text))
    for alike in kinds.values():
        serious, period, text = max(alike)
        words = f"{period}: {text}" if period else text
        if others := [other for _, other, _ in alike if other != period]:
            words += f" Likewise {listing(others, 3)}; the report has each."
        yield Advice(reworded(text, words), serious)


def doubts_on_means(fit: FitResults) -> list[Message]:
    """What must stand beside the models' mean scores: a few stocks, or survivors, decide them."""
    return [*outliers(fit), *_survivors(fit)]


def outliers(fit: FitResults) -> Iterator[Message]:
    """Stocks far out that move a mean by much. The example is the RMSPE's, if they move that."""
    far, moves = np.zeros(len(fit.stocks), bool), []
    for name in ("rmse", "rmspe"):
        for model, errors in zip(fit.models, fit[name], strict=True):
            if len(known := errors[errors > 0]):
                limit = FAR * np.quantile(known, 0.5, method="lower")
                mean, without = known.mean(), known[known <= limit].mean()
                if mean > (1 + MANY) * without:
                    far |= errors > limit
                    words = f"{name.upper()} of {model} from {without:.3g} to {mean:.3g}"
                    moves.append((name == "rmspe", mean / without, words))
    if stocks := fit["stock"][far].tolist():
        named = shlex.quote(",".join(stocks)) if len(stocks) <= MOST_NAMED else "for them"
        yield Message(
            f"The errors of {listing(stocks)} are over {FAR} times the median stock's, and raise "
            f"the mean {max(moves)[-1]}. Check the prices, or fit again with --exclude {named}.",
            names=stocks,
            remedy=("fit", {"exclude": (*fit.record["settings"].get("exclude", ()), *stocks)}),
        )


def _survivors(fit: FitResults) -> Iterator[Message]:
    fitted, scored = fit.is_fitted, np.isfinite(fit["rmspe"]).any(axis=0)
    untested = fit["stock"][fitted & ~scored].tolist()
    if fit.test_days and len(untested) >= max(MANY * fitted.sum(), 1):
        ways: dict[str, Any] = {"by": "year"} if len(fit.days) > 2 * DAYS_A_YEAR else {}
        if len(fit.days) - len(fit.test_days) > FEW_TRAINING_DAYS:
            ways["train_days"] = FEW_TRAINING_DAYS
        flags = " ".join(f"{flag(name)} {value}" for name, value in ways.items())
        text = (
            f"{len(untested):,} of {plural(int(fitted.sum()), 'fitted stock')} had no test day, so "
            f"the mean RMSPE describes only those that still traded after {fit.test_days[0]}."
        )
        text += f" To score the others too, fit with {flags}." if ways else ""
        yield Message(text, "survivors", untested, ("fit", ways) if ways else None)


def for_long_bars(fit: FitResults) -> list[Message]:
    seconds = prices.bar_seconds(fit) if fit.group else 0
    if fit.settings.from_open or seconds < LONG_BAR:
        return []
    text = (
        f"With bars of {seconds // 60} minutes the curves start late, and the night's beta takes "
        "in the whole first bar; fit with --from-open to start at the open."
    )
    return [Message(text, remedy=("fit", {"from_open": True}))]


def _without_open(fit: FitResults) -> Iterator[Advice]:
    days = (fit["day_status"] == DayStatus.NO_OPEN).sum(axis=1)
    if names := fit["stock"][days > 0].tolist():
        text = (
            f"Days without an open ({days.sum():,} in all) are left out for {listing(names)}; "
            "ingest files that have it, with --force if the store knows them, or leave out "
            "--from-open."
        )
        yield Advice(Message(text, "no open", names, ("fit", {"from_open": False})))


def thin_stocks(fit: FitResults) -> list[str]:
    """Those that traded on enough days, but in too few of their bars."""
    days = fit["day_status"][:, np.isin(fit["session"], fit["fit_day"])]
    seen = np.isin(days, (DayStatus.USED, DayStatus.TOO_FEW_BARS)).sum(axis=1)
    return fit["stock"][(fit["status"][0] == Status.TOO_FEW_DAYS) & (seen >= MIN_DAYS)].tolist()


def ways_to_keep_thin(fit: FitResults) -> list[Message]:
    """The best first: longer bars, since filled gaps pull a beta down; then a lower coverage."""
    keeps, messages = fit.record.get("thin", {}), []
    ways = [(way.startswith("--bar"), n, way) for way, n in keeps.items() if n and way != STOCKS]
    for _, count, way in sorted(ways, reverse=True):
        name, value = way.split()
        text = f"Fitting with {way} would keep {count:,} of {plural(keeps[STOCKS], 'thin stock')}."
        remedy = "fit", {name.removeprefix("--").replace("-", "_"): value}
        messages.append(Message(text, remedy=remedy))
    return messages


def _thin(fit: FitResults, stocks: int) -> Iterator[Advice]:
    keeps = dict(fit.record.get("thin", {}))
    if (thin := keeps.pop(STOCKS, 0)) >= max(MANY * stocks, 1):
        ways = ", ".join(f"{way} would keep {count:,}" for way, count in sorted(keeps.items()))
        text = (
            f"{thin:,} of {stocks:,} stocks are left out as thin: too few of their days have a "
            f"price in {fit.record['settings']['min_coverage']:.0%} of the bars. "
            + (f"Of them, {ways}." if ways else "Only a very low --min-coverage could keep them.")
        )
        remedy = next((way.remedy for way in ways_to_keep_thin(fit)), None)
        yield Advice(Message(text, "thin", thin_stocks(fit), remedy))


def _longer_bars(fit: FitResults) -> Remedy | None:
    seconds = prices.bar_seconds(fit) if fit.group else HALF_HOUR
    return ("fit", {"bar": "30m"}) if seconds < HALF_HOUR and not HALF_HOUR % seconds else None


def _unchanged_share(fit: FitResults) -> Floats:
    """Of each fitted stock's bars. Flat days are left out, and so do no harm."""
    flat, moving = _flat_and_moving_days(fit)
    share = (fit["unchanged_share"] * (flat + moving) - flat) / moving.clip(1)
    return np.where(fit.is_fitted, share, np.nan)


def _flat_and_moving_days(fit: FitResults) -> tuple[Integers, Integers]:
    days = fit["day_status"]
    moving = np.isin(days, (DayStatus.USED, DayStatus.MARKET_UNUSABLE))
    return (days == DayStatus.FLAT).sum(axis=1), moving.sum(axis=1)


def _unchanged(fit: FitResults) -> Iterator[Advice]:
    (flat, moving), share = _flat_and_moving_days(fit), _unchanged_share(fit)
    if names := fit["stock"][frozen := (flat > 0) & (moving > 0)].tolist():
        text = (
            f"Days on which the price never moved ({flat[frozen].sum():,} in all) are left out "
            f"for {listing(names)}; fcapm info --stock lists them."
        )
        serious = bool((flat >= MANY * (flat + moving))[frozen].any())
        yield Advice(Message(text, "flat", names, ("info", {"stock": names[0]})), serious)
    if names := fit["stock"][still := share >= MANY_UNCHANGED].tolist():
        text = (
            f"The price is unchanged in {np.median(share[still]):.0%} of the bars (median) of "
            f"{listing(names)}, which pulls betas toward zero; "
            f"{'fit with a longer --bar, or ' if _longer_bars(fit) else ''}read beta_with_lags."
        )
        serious = bool((share[still] >= MOSTLY_UNCHANGED).any())
        yield Advice(Message(text, "unchanged", names, _longer_bars(fit)), serious)


def _mostly_late(fit: FitResults) -> Mask:
    table = fit.measures
    late = table["beta_with_lags"] - table["beta"]
    return (table["stale_prices"] == 1) & (late > np.maximum(table["beta"], MUCH_BETA))


def _stale(fit: FitResults) -> Iterator[Advice]:
    table = fit.measures
    if names := fit["stock"][stale := table["stale_prices"] == 1].tolist():
        beta, with_lags = (np.median(table[name][stale]) for name in ("beta", "beta_with_lags"))
        text = (
            f"The prices of {listing(names)} are stale: they are slow to follow the market, so "
            f"their beta is {beta:.2f} at once and {with_lags:.2f} with lags (medians). Read "
            "beta_with_lags, or the response of lagged."
        )
        yield Advice(Message(text, "slow", names), bool(_mostly_late(fit).any()))


def _ended(fit: FitResults, status: np.ndarray, stocks: int) -> Iterator[Advice]:
    test_days, sessions = fit["day"], fit["session"]
    untested = (status == Status.NO_TEST_DAYS).any(axis=0)
    days = fit["day_status"][untested]
    seen = np.isin(days, (DayStatus.USED, DayStatus.TOO_FEW_BARS, DayStatus.MARKET_UNUSABLE))
    last = sessions[-1 - seen[:, ::-1].argmax(axis=1)]
    if len(test_days) and (ended := last < test_days[0]).any():
        names = fit["stock"][untested][ended].tolist()
        usual = str(np.sort(last[ended])[(len(names) - 1) // 2])[:10]
        text = (
            f"The prices of {listing(names)} end before the test days begin on "
            f"{str(test_days[0])[:10]}; for an RMSPE, fit them with --end {usual}."
        )
        # Under another name, since these results are worth keeping
        remedy = "fit", {"end": usual, "name": f"to-{usual}"}
        yield Advice(Message(text, "ended", names, remedy), len(names) >= MANY * stocks)


def _moved_split(fit: FitResults) -> Iterator[Advice]:
    """Where it leaves the stocks no test day at all, `_ended` says so."""
    days, tested, ends = len(fit.used_days), compared_days(fit), fit.inner_ends
    if fit.settings.train_days or not (tested and ends) or len(fit.days) < (1 + MANY) * days:
        return
    if abs(tested - min(TEST_SHARE * days, days - MIN_DAYS)) > MANY * days:
        flags = " ".join(f"{flag(name)} {day}" for name, day in ends.items())
        text = (
            f"The test days are the last fifth of {fit.settings.market}'s {len(fit.days):,} days, "
            f"and so {tested:,} of the stocks' {days:,}; for a fifth of theirs, fit with {flags}."
        )
        settings = ends | {"last": None} if "start" in ends else ends
        yield Advice(Message(text, "split", remedy=("fit", settings)), serious=False)


def shift_warnings(stocks: list[str], shifts: np.ndarray | list[int]) -> list[Message]:
    """A sentence for the stocks that seem stamped late, and one for those stamped early."""
    sentences = []
    for shift, bar in ((1, "earlier"), (-1, "later")):
        if names := [stock for stock, by in zip(stocks, shifts, strict=True) if by == shift]:
            text = (
                f"The returns of {listing(names)} line up better with the market's one bar {bar}; "
                "one side's bars may be stamped at the other end, so check --stamp for their files."
            )
            sentences.append(Message(text, names=names, remedy=ALL_FILES))
    return sentences


# On the report's first screen


def serious_trouble(fit: FitResults) -> list[Message]:
    """What must stand before every answer. Stale results are flagged in every file instead."""
    checks = _left_out, doubts_on_means, _stale_prices, _clocks, _files
    return [text for check in checks for text in check(fit)]


def _left_out(fit: FitResults) -> Iterator[Message]:
    stocks = fit.listed & (fit["status"][0] != Status.IS_THE_MARKET)
    unfitted = fit["stock"][stocks & ~fit.is_fitted].tolist()
    if len(unfitted) >= max(MANY * stocks.sum(), 1):
        thin = 2 * fit.record.get("thin", {}).get(STOCKS, 0) > len(unfitted)
        why = ", mostly because they trade too seldom" if thin else ""
        text = (
            f"{len(unfitted):,} of {plural(stocks.sum(), 'stock')} could not be fitted{why}. The "
            "answers are about the others."
        )
        best = ways_to_keep_thin(fit)[:1] if thin else []
        remedy = best[0].remedy if best else None
        yield Message(" ".join([text, *best]), names=unfitted, remedy=remedy)


def _stale_prices(fit: FitResults) -> Iterator[Message]:
    """Each count is the one that the rest of the page gives."""
    still, fitted = _unchanged_share(fit) >= MANY_UNCHANGED, len(fit.fitted_stocks)
    if (still | _mostly_late(fit)).sum() < max(MANY * fitted, 1):
        return
    kinds = {"are slow to follow the market": fit.measures["stale_prices"] == 1}
    kinds[f"stand still in {MANY_UNCHANGED:.0%} of their bars or more"] = still
    for how, chosen in kinds.items():
        if names := fit["stock"][chosen].tolist():
            text = (
                f"The prices of {len(names):,} of {plural(fitted, 'stock')} {how}, so a plain beta "
                "understates their risk."
            )
            yield Message(text, names=names, remedy=_longer_bars(fit))


def _clocks(fit: FitResults) -> Iterator[Message]:
    if names := fit["stock"][fit["bar_shift"] != 0].tolist():
        text = (
            f"The clock of {plural(len(names), 'stock')} may be wrong: the returns line up "
            "better with the market's one bar earlier or later."
        )
        yield Message(text, names=names, remedy=ALL_FILES)


def _files(fit: FitResults) -> Iterator[Message]:
    inputs = prices.inputs(fit)
    if count := inputs["files_with_warnings"]:
        text = f"{count:,} of {plural(inputs['files'], 'input file')} gave warnings when read."
        yield Message(text, remedy=ALL_FILES)
