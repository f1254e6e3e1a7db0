"""The paper's eleven firm characteristics, and the choice of those that stocks are sorted on.

A column of the same name is used as it is. Otherwise the first source that has any value serves all
stocks, so that units are never mixed. Vendors' columns are in the vendors' units, and were tried on
made-up files only.

- `lnMC`: `Market Cap`, `mkvalt` and the like; or the file's or the store's price times shares.
- `lnP`: the store's mean close; or the file's price.
- `LEV`: `leverage`; or total liabilities over total assets.
- `VOL`: `turnover`; or the file's or the store's monthly volume over shares.
- `ILLIQ`: the store's absolute daily return over the value traded; or `amihud`.
- `BidAskSpread`: the log of the store's spreads; or of `Effective Spread`.
- `Coverage`: ln(1 + `numest` or `analysts`).
- `FE`: the absolute difference of `meanest` and `actual`, over the price.
- `InstoHold`: `InstOwn_Perc`; or `InstOwn`, or a 13F file's shares, over shares.
- `Independent`, `Duality`: `Board Independence` and `CEO Duality`; or BoardEx's `RoleName`.

Stocks are also sorted on every other column of numbers, except identifiers and columns whose rank
correlation with one of the eleven, or with its source, is 0.95 or more.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcapm_dask.errors import SettingError, suggestion
from fcapm_dask.files.dialect import key
from fcapm_dask.side_tables.headers import IDENTIFIER_WORDS, RAW, ROW_NUMBERS

FIRM = {
    "lnMC": "the log of market capitalisation in millions",
    "lnP": "the log of the price",
    "LEV": "total liabilities over total assets",
    "VOL": "the shares traded in a month over the shares outstanding",
    "ILLIQ": "Amihud's mean of the absolute daily return over that day's value traded",
    "BidAskSpread": "the log of the mean daily effective spread",
}
GOVERNANCE = {
    "Coverage": "the log of one plus the mean number of analysts' forecasts",
    "FE": "the absolute error of the mean earnings forecast over the price",
    "InstoHold": "the share held by institutions",
    "Independent": "the share of directors who are independent",
    "Duality": "1 if the chief executive chairs the board",
}
DEFINITIONS = FIRM | GOVERNANCE
GIVEN = {key(name): name for name in DEFINITIONS}
# Where the median firm lies on any exchange. Outside, a column has another unit or meaning.
USUAL = {
    "lnMC": (0, 25),
    "LEV": (0.01, 1.5),
    "VOL": (1e-4, 20),
    "BidAskSpread": (-15, 0),
    "Coverage": (0, 4.5),
    "FE": (0, 1),
    "InstoHold": (0.001, 1.5),
    "Independent": (0, 1),
    "Duality": (0, 1),
}
SAME_ORDER = 0.95  # the rank correlation from which two sorts give much the same deciles
LEAST_STOCKS = 10  # among fewer, chance alone can give that
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+")


class Recipe(NamedTuple):
    needs: tuple[str, ...]  # raw quantities, or the columns of `trading.measures`
    compute: Callable[..., pd.Series]


def _same(values: pd.Series) -> pd.Series:
    return values


def _share(values: pd.Series) -> pd.Series:
    return values / 100 if values.median() > 1.5 else values


def _unless_counts(least_percent: float) -> Callable[[pd.Series], pd.Series]:
    """For a column whose name may mean a count or a share of one; counts give NaN."""

    def share(values: pd.Series) -> pd.Series:
        median = values.median()
        return _share(values) if median < 1 or least_percent <= median <= 100 else values * np.nan

    return share


def _log_cap(price: pd.Series, shares: pd.Series) -> pd.Series:
    return np.log(price * shares / 1e6)


def _forecast_error(forecast: pd.Series, actual: pd.Series, price: pd.Series) -> pd.Series:
    return (forecast - actual).abs() / price


# The first recipe that gives any value serves all stocks: a mixture could mix units.
RECIPES = {
    "lnMC": [
        Recipe(("cap",), lambda cap: np.log(cap / 1e6)),
        Recipe(("price", "shares"), _log_cap),
        Recipe(("closing prices", "shares"), _log_cap),
    ],
    "lnP": [Recipe(("closing prices",), np.log), Recipe(("price",), np.log)],
    "LEV": [Recipe(("leverage",), _same), Recipe(("liabilities", "assets"), np.divide)],
    "VOL": [
        Recipe(("turnover",), _same),
        Recipe(("volume", "shares"), np.divide),
        Recipe(("volumes", "shares"), np.divide),
    ],
    "ILLIQ": [Recipe(("returns and volumes",), _same), Recipe(("amihud",), _same)],
    "BidAskSpread": [Recipe(("spreads",), np.log), Recipe(("spread",), np.log)],
    "Coverage": [Recipe(("forecasts",), np.log1p)],
    "FE": [
        Recipe(("forecast", "actual", "price"), _forecast_error),
        Recipe(("forecast", "actual", "closing prices"), _forecast_error),
    ],
    "InstoHold": [
        Recipe(("held",), _share),
        Recipe(("held_shares",), _unless_counts(1)),
        Recipe(("held_shares", "shares"), np.divide),
    ],
    "Independent": [
        Recipe(("independence",), _share),
        Recipe(("independents",), _unless_counts(30)),
        Recipe(("independents", "directors"), np.divide),
    ],
    "Duality": [Recipe(("chairs",), np.sign)],
}


@dataclass(frozen=True)
class Characteristics:
    values: pd.DataFrame  # by stock: those of the eleven that could be had, then all other columns
    sources: dict[str, str]  # where each of the eleven came from

    @property
    def missing(self) -> list[str]:
        return [name for name in DEFINITIONS if name not in self.values]

    @property
    def doubts(self) -> dict[str, str]:
        """A sentence for each whose values cannot be what its definition says."""
        medians = self.values[[name for name in USUAL if name in self.values]].median()
        return {
            name: f"{name} ({self.sources[name]}) has a median of {medians[name]:.3g} where "
            f"{least:g} to {most:g} is usual; check the units."
            for name, (least, most) in USUAL.items()
            if name in medians and not least <= medians[name] <= most
        }


class Restated(NamedTuple):
    """What a product or a ratio must be made of, since a split changes its parts."""

    columns: pd.DataFrame  # in the shares of the fit's last day
    stocks: list[str]  # that have split, and so take the store's measures in those shares


def compute_characteristics(
    columns: pd.DataFrame, trading: Callable[[], pd.DataFrame], restated: Restated | None = None
) -> Characteristics:
    """`columns` are the firms files' numbers by stock. `trading` reads the cube, if need be."""
    columns = columns.dropna(axis="columns", how="all")
    by_key = {key(name): name for name in reversed(columns.columns)}
    values = {name: columns[by_key[known]] for known, name in GIVEN.items() if known in by_key}
    sources = dict.fromkeys(values, "as given")

    quantities: dict[str, tuple[pd.Series, str]] = {}
    alike: dict[str, pd.Series] = {}  # in one size of share
    for quantity, units in RAW.items():
        if alias := next((alias for alias in units if alias in by_key), None):
            quantities[quantity] = columns[by_key[alias]] * units[alias], by_key[alias]
            if restated and by_key[alias] in restated.columns:
                alike[quantity] = restated.columns[by_key[alias]] * units[alias]
    if len(values) < len(DEFINITIONS):
        measures = trading().reindex(columns.index)
        quantities |= {name: (measures[name], f"the store's {name}") for name in measures}
        for name in measures:
            if restated and (twin := f"restated {name}") in measures:
                has_split = measures.index.isin(restated.stocks)
                alike[name] = measures[name].mask(has_split, measures[twin])

    for name in DEFINITIONS:
        for needs, compute in [] if name in values else RECIPES[name]:
            if all(need in quantities for need in needs):
                parts = {need: quantities[need][0] for need in needs}
                # Results of earlier releases have no restated measures.
                if len(needs) > 1 and all(need in RAW or need in alike for need in needs):
                    parts = {need: alike.get(need, part) for need, part in parts.items()}
                with np.errstate(all="ignore"):
                    result = compute(*parts.values())
                if np.isfinite(result).any():
                    values[name] = result.where(np.isfinite(result))
                    sources[name] = "from " + ", ".join(quantities[need][1] for need in needs)
                    break

    ordered = {name: values[name] for name in DEFINITIONS if name in values}
    others = {name: columns[name] for name in columns if key(name) not in GIVEN}
    return Characteristics(pd.DataFrame(ordered | others, index=columns.index), sources)


@dataclass(frozen=True)
class Selection:
    names: list[str]
    notes: list[str]  # on those that are left out unasked


def select(values: pd.DataFrame, chosen: Sequence[str]) -> Selection:
    """`values` has a column for each characteristic, the paper's first."""
    if chosen:
        return Selection(list(dict.fromkeys(_find(name, list(values)) for name in chosen)), [])
    others = [name for name in values if name not in DEFINITIONS]
    codes = [name for name in others if is_identifier(name)]
    repeats = _repeats(values.drop(columns=codes))
    notes = [f"Not sorted on, as identifiers: {', '.join(codes)}."] if codes else []
    if repeats:
        pairs = ", ".join(f"{name} ({of})" for name, of in repeats.items())
        notes.append(f"Not sorted on, as they only repeat another characteristic: {pairs}.")
    names = [name for name in values if name not in (*codes, *repeats)]
    remedy = "--characteristics chooses what is sorted on."
    return Selection(names, [" ".join([*notes, remedy])] if notes else [])


def _find(name: str, known: Sequence[str]) -> str:
    """The characteristic that is meant, in any case and spacing."""
    alike = [name] if name in known else [column for column in known if key(column) == key(name)]
    if len(alike) != 1:
        advice = suggestion(name, list(known)) if known else "give --firms a file that has it"
        raise SettingError(f"there is no characteristic {name!r}; {advice}")
    return alike[0]


def is_identifier(column: str) -> bool:
    """By any word of its name, as in firm_id, PERMNO_x, SIC4 and 证券代码."""
    words = [key(word) for word in _WORD.findall(column)]
    unspaced = tuple(word for word in IDENTIFIER_WORDS if not word.isascii())
    return (
        "".join(words) in (*ROW_NUMBERS, *IDENTIFIER_WORDS)
        or column.strip() in ("", "#")
        or any(word in IDENTIFIER_WORDS or word.endswith(unspaced) for word in words)
    )


def _repeats(values: pd.DataFrame) -> dict[str, str]:
    """Each other column that one of the eleven is a mere function of, or that ranks like such."""
    eleven = [name for name in DEFINITIONS if name in values]
    others = [name for name in values if name not in DEFINITIONS]
    sources = {
        alias: name
        for name in eleven
        for needs, _ in RECIPES[name]
        # A count of shares or of directors is not the share of them.
        if len(needs) == 1 and needs[0] not in ("held_shares", "independents")
        for alias in RAW.get(needs[0], ())
    }
    by_name = {name: sources[key(name)] for name in others if key(name) in sources}
    known, repeats = dict(zip(eleven, eleven, strict=True)) | by_name, {}
    for name in others:
        if name in by_name:
            repeats[name] = by_name[name]
        elif known:
            alike = values[[name, *known]].corr("spearman", LEAST_STOCKS)[name].drop(name).abs()
            if alike.max() >= SAME_ORDER:
                repeats[name] = known[alike.idxmax()]
    return repeats
