"""What a fit left out, what looks wrong in its data, and what became of the input files."""

from collections.abc import Iterator

import pandas as pd

from fcapm_dask.analysis.advice import (
    ALL_FILES,
    DAY_REASONS,
    MANY,
    MANY_UNCHANGED,
    advice,
    doubts_on_means,
    for_long_bars,
    keeping_thin,
    longer_bars,
    mostly_late,
    shift_warnings,
    unchanged_share,
)
from fcapm_dask.analysis.comparisons import stocks_left_out
from fcapm_dask.analysis.deciles import selection
from fcapm_dask.curves.trading import STOCKS
from fcapm_dask.errors import Message, naming, plural
from fcapm_dask.results import prices
from fcapm_dask.results.firms import characteristics, firms
from fcapm_dask.results.fit_results import FitResults, computed_once
from fcapm_dask.store.variables import DayStatus, Status


@computed_once
def stock_days(fit: FitResults) -> pd.DataFrame:
    """For each stock, its days that were used or left out, and what was repaired."""
    days = fit["day_status"]
    words = {code.value: code.name.lower().replace("_", " ") for code in Status}
    counts = "bad_prints", "splits", "bar_shift", "unchanged_share"
    reasons = [code for code in DAY_REASONS if code != DayStatus.NO_OPEN or fit.settings.from_open]
    return pd.DataFrame(
        {
            "stock": fit.stocks,
            "status": [
                ", ".join(words[code] for code in dict.fromkeys(codes))
                for codes in fit["status"].T.tolist()
            ],
            "days_used": (days == DayStatus.USED).sum(axis=1),
            **{code.name.lower(): (days == code).sum(axis=1) for code in reasons},
            **{name: fit[name] for name in counts},
        }
    )


def input_rows(fit: FitResults) -> pd.DataFrame:
    """What became of the rows of all the store's input files."""
    inputs = prices.inputs(fit)
    rows = [("read", inputs["rows"]), ("kept", inputs["kept"])]
    rows += [(f"dropped: {reason}", count) for reason, count in inputs["dropped"].items()]
    return pd.DataFrame(rows, columns=["fate", "rows"])


def quality_notes(fit: FitResults) -> list[str]:
    """What was left out or looks wrong, in sentences."""
    notes = [*notes_of_period(fit), *for_long_bars(fit)]
    notes += [*firms(fit).notes, *characteristics(fit).doubts.values(), *selection(fit).notes]
    if missing := characteristics(fit).missing:
        notes.append(f"Left out, as nothing gives what they need: {', '.join(missing)}.")
    notes += prices.inputs(fit)["warnings"]
    if more := prices.inputs(fit)["more_warnings"]:
        notes.append(Message(f"Input files gave {more:,} more warnings.", remedy=ALL_FILES))
    return notes


def notes_of_period(fit: FitResults) -> list[str]:
    named = fit.side_files.get("named", {})
    return [
        *(Message(note, names=named.get(note, ())) for note in fit.record["notes"]),
        *shift_warnings(fit.stocks, fit["bar_shift"]),
        *(text for text, _ in advice(fit)),
        *(naming(f"No RMSPE {why}: ", stocks, ".") for why, stocks in stocks_left_out(fit).items()),
    ]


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
        yield Message(text, names=unfitted, remedy=keeping_thin(fit) if thin else None)


def _stale_prices(fit: FitResults) -> Iterator[Message]:
    """Each count is the one that the rest of the page gives."""
    still, fitted = unchanged_share(fit) >= MANY_UNCHANGED, len(fit.fitted_stocks)
    if (still | mostly_late(fit)).sum() < max(MANY * fitted, 1):
        return
    kinds = {"are slow to follow the market": fit.measures["stale_prices"] == 1}
    kinds[f"stand still in {MANY_UNCHANGED:.0%} of their bars or more"] = still
    for how, chosen in kinds.items():
        if names := fit["stock"][chosen].tolist():
            text = (
                f"The prices of {len(names):,} of {plural(fitted, 'stock')} {how}, so a plain beta "
                "understates their risk."
            )
            yield Message(text, names=names, remedy=longer_bars(fit))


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
