"""What each vendor's numbers and words mean, as new shares and cash for one old share."""

import re
from typing import NamedTuple

import polars as pl

from fcapm_dask.files.faults import Fault
from fcapm_dask.files.small_tables import cell_at, to_numbers

_NUMBER = r"(\d+(?:[.,]\d+)?|\.\d+)"
# A spreadsheet makes a time of day of 5:4.
_RATIO = re.compile(rf"{_NUMBER}[- ]*(for|für|pour|por|to|:|/)[- ]*{_NUMBER}(?::00(?:\.0+)?)?")
_AROUND = re.compile(r"\b(reverse|forward|stock|share|split)\b|[\s'\"=()]")
_AMOUNT = r"(\d+(?:,\d{3})*(?:\.\d+)?|(?<![a-z])\.\d+)"
_EVENT = re.compile(
    r"(?P<bonus>\bbon(?:us)?(?![a-z]))|(?P<split>spli?t|sub.?division|consolidat)"
    r"|(?P<dividend>(?<![a-z])(?:int|fin|spl)?div(?!is)|divid|distribution)"
    r"|(?P<other>\bri?ghts?\b|demerg|amalgam|arrangement|reduction|merger|spin|interest|buy.?back)"
)
_NO_SHARES = re.compile(r"deb|pref|ncrps|ncd|dvr|warrant")
# Roles, as in column_names.toml. A file's splits are read from the first of these that it has.
SPLITS = ("split_less_one", "new_shares", "likely_new", "yahoo_split", "split", "ratio")
CASH = ("dividend", "further_dividend", "amount")
ZERO = r"^[-+]?0*[.,]?0*$"
_EVENT_TYPES = {"split": pl.Float64, "dividend": pl.Float64, "either_way": bool, "unread": bool}
_NONE = pl.lit(None, pl.Float64)


class Event(NamedTuple):
    split: float | None = None
    dividend: float | None = None
    either_way: bool = False
    unread: bool = False  # something moves the price, and the words do not say by how much


class Terms:
    """The splits and dividends in a file's rows."""

    def __init__(self, rows: pl.DataFrame, columns: dict[str, str], name: str) -> None:
        self.rows, self.columns, self.name = rows, columns, name

    def events(self) -> pl.DataFrame:
        events = self._splits().with_columns(dividend=self._of("dividend"), ending=False)
        if "further_dividend" in self.columns:
            more = self._of("further_dividend")
            events = events.with_columns(dividend=pl.sum_horizontal("dividend", more))
        if "amount" in self.columns or "type" in self.columns:
            events = self._by_type(events)
        if "split_less_one" in self.columns:
            events = self._as_crsp_means(events)
        if "words" in self.columns:
            events = self._with_words(events)
        is_wrong = (pl.col("split") <= 0) & ~pl.col("ending")
        remedy = "is no ratio above zero; give the new shares for one old share, or leave it empty"
        self._refuse(events, is_wrong, (*SPLITS, "amount", "words"), remedy)
        remedy = "is negative; give the cash paid for each share"
        self._refuse(events, (pl.col("dividend") < 0) & ~pl.col("ending"), CASH, remedy)
        return events

    def _refuse(
        self, events: pl.DataFrame, wrong: pl.Expr, roles: tuple[str, ...], why: str
    ) -> None:
        if len(places := events.select(wrong).to_series().arg_true()):
            column = next(self.columns[role] for role in roles if role in self.columns)
            raise Fault(f"{cell_at(self.rows, column, places[0])} {why}", code=why)

    def _of(self, role: str, where: pl.Series | None = None) -> pl.Series:
        if (column := self.columns.get(role)) is None:
            return pl.Series([None] * len(self.rows), dtype=pl.Float64)
        rows = self.rows if where is None else self.rows.with_columns(pl.when(where).then(column))
        if role in CASH and len(percent := rows[column].str.ends_with("%").arg_true()):
            where_ = cell_at(rows, column, percent[0])
            raise Fault(f"{where_} is a percentage; give the cash paid for each share")
        return pl.Series(to_numbers(rows, column, self.name), nan_to_null=True)

    def _ratios(self, role: str, where: pl.Series | None = None) -> pl.DataFrame:
        """A column of numbers, or of such words as 5-for-4."""
        texts = self.rows[self.columns[role]]
        texts = texts if where is None else texts.set(~where, None)
        read = {text: _ratio_in(text) for text in texts.drop_nulls().unique()}
        events = _frame([read.get(text) or Event() for text in texts])
        numbers = self._of(role, events["split"].is_null() & texts.is_not_null())
        is_open = pl.col("either_way") | (numbers.is_not_null() & (role == "ratio"))
        return events.with_columns(pl.col("split").fill_null(numbers), either_way=is_open)

    def _splits(self) -> pl.DataFrame:
        role = next((role for role in SPLITS if role in self.columns), "")
        if role in ("split", "ratio"):
            events = self._ratios(role)
            # Beside a dividend, a 0 is a blank that some program filled.
            is_blank = (pl.col("split") == 0) & (self._of("dividend") > 0)
            is_blank &= self.rows[self.columns[role]].str.contains(ZERO)
            return events.with_columns(split=pl.when(~is_blank.fill_null(False)).then("split"))
        split = self._of(role)
        if role == "split_less_one":
            split += 1
        elif role == "yahoo_split":
            split = split.replace(0, None)
        elif role:
            roles = role, "old_shares" if role == "new_shares" else "likely_old"
            counts = pl.DataFrame({side: self._of(side) for side in roles})
            is_given = pl.any_horizontal(pl.all().is_not_null())
            for side in roles:
                is_wrong = is_given & (pl.col(side).fill_null(0) <= 0)
                self._refuse(
                    counts, is_wrong, (side,), "is no count of shares above zero; correct it"
                )
            split /= counts[roles[1]]
        return split.to_frame("split").with_columns(either_way=role == "likely_new", unread=False)

    def _by_type(self, events: pl.DataFrame) -> pl.DataFrame:
        """One column has the amounts of all kinds of event, and another says of which."""
        role = next((role for role in ("amount", "dividend") if role in self.columns), None)
        if "type" not in self.columns:
            return events.with_columns(dividend=self._of("amount", events["split"].is_null()))
        kind = self.rows[self.columns["type"]].str.to_lowercase().fill_null("")
        is_split = kind.str.contains("split|consolidat")
        is_other = kind.str.contains(r"merg|spin|right|acqui|delist|redemp|tender|bonus|stock.?div")
        if role == "amount":
            in_amount = self._ratios(role, is_split & events["split"].is_null())
            is_cash = kind.str.contains("div|cash|distrib|special") & ~is_split & ~is_other
            is_other |= ~is_cash & ~is_split
            events = events.with_columns(
                pl.col("split").fill_null(in_amount["split"]),
                pl.col("either_way") | in_amount["either_way"],
                dividend=self._of(role, is_cash),
            )
        split = pl.col("split")
        is_reverse = kind.str.contains("reverse|consolidat")
        return events.with_columns(
            pl.when(is_other)
            .then(_NONE)
            .when(is_reverse & (split > 1))
            .then(1 / split)
            .otherwise(split)
            .alias("split"),
            pl.col("either_way") & ~is_reverse,
            dividend=pl.when(~is_other).then("dividend"),
            unread=is_other | (is_split & split.is_null()),
        )

    def _as_crsp_means(self, events: pl.DataFrame) -> pl.DataFrame:
        """A spin-off's or a right's factor repeats its cash value, so only that is taken."""
        split, has_cash = pl.col("split"), pl.col("dividend").fill_null(0) > 0
        is_split = (self._of("shares_less_one") + 1).eq_missing(events["split"])
        if "crsp_type" in self.columns:
            is_split &= self.rows[self.columns["crsp_type"]].str.contains("^5|FRS").fill_null(True)
        return events.with_columns(
            split=pl.when(is_split | ~has_cash | (split < 0)).then(split),
            ending=(
                (split == 0) | (split.is_between(0, 1, "none") & has_cash & ~is_split)
            ).fill_null(False),
        )

    def _with_words(self, events: pl.DataFrame) -> pl.DataFrame:
        """They give the events if no column does, and else may tell which way a split goes."""
        texts = self.rows[self.columns["words"]].fill_null("")
        pairs = list(zip(texts, self._of("face_value"), strict=True))
        read = {pair: event_in(*pair) for pair in set(pairs)}
        said = _frame([read[pair] for pair in pairs])
        if not self.columns.keys() & {*SPLITS, *CASH}:
            return said.with_columns(ending=False)
        split, stated = pl.col("split"), said["split"]
        is_same, is_inverse = ((q - 1).abs() < 1e-3 for q in (split / stated, split * stated))
        settles = (pl.col("either_way") & ~said["either_way"] & (is_same | is_inverse)).fill_null(
            False
        )
        return events.with_columns(
            pl.col("either_way") & ~settles, split=pl.when(settles).then(stated).otherwise(split)
        )


def _frame(events: list[Event]) -> pl.DataFrame:
    return pl.DataFrame(events, _EVENT_TYPES, orient="row")


def _ratio_in(text: str) -> Event | None:
    """A cell that holds a split as two numbers, or a dividend in shares as a percentage."""
    text = text.lower()
    bare = _AROUND.sub("", text)
    if percent := re.fullmatch(rf"{_NUMBER}%", bare):
        return Event(1 + _number(percent[1]) / 100)
    if not (match := _RATIO.fullmatch(bare.strip("-"))):
        return None
    split = _quotient(_number(match[1]), _number(match[3]))
    if split and "reverse" in text:
        return Event(min(split, 1 / split))
    return Event(split, either_way=match[2] in ("to", ":", "/"))


def event_in(text: str, face_value: float | None) -> Event:
    """All that a sentence announces. A dividend in percent is one of the face value."""
    if ratio := _ratio_in(text):
        return ratio
    text = text.lower()
    text = re.sub(rf"{_NUMBER}[- ]for[- ]{_NUMBER}[a-z ]* split", r"split \1 to \2", text)
    marks = list(_EVENT.finditer(text))
    split, dividend, unread, pending = None, None, False, set[str | None]()
    for mark, stop in zip(marks, [*(m.start() for m in marks[1:]), None], strict=False):
        words, kind, factor = text[mark.end() : stop], mark.lastgroup, None
        numbers = [float(number.replace(",", "")) for number in re.findall(_AMOUNT, words)]
        pending.add(kind)  # as in "Split (Sub-Division) From Rs 10", the numbers may come later
        if kind == "other":
            unread |= mark[0][:3] not in ("int", "buy")
        elif kind == "dividend":
            if (cash := _cash(words, face_value)) is None:
                continue
            dividend = (dividend or 0) + cash
        elif kind == "bonus":
            if not (ratio_ := re.search(r"(\d+) ?: ?(\d+)", words)) or _NO_SHARES.search(words):
                continue
            factor = _quotient(int(ratio_[1]) + int(ratio_[2]), int(ratio_[2]))
        elif len(numbers) >= 2 and re.search(r"(?<![a-z])(to|into)|tor[se]", words):
            factor = _quotient(*numbers[:2])  # of face values
        else:
            continue
        pending.discard(kind)
        split = split if factor is None else factor * (1 if split is None else split)
    return Event(split, dividend, unread=unread or bool(pending))


def _cash(words: str, face_value: float | None) -> float | None:
    if amounts := re.findall(rf"(?:(?<![a-z])(?:r[se]|inr)|[₹$€£])[-. ]*?{_AMOUNT}", words):
        # "Rs 5 Per Share Of Rs 10 Each" names the face value; "Rs 5 And Special Rs 2" does not.
        count = 1 + len(re.findall(r"(?:special|spl|final|interim)\W+r[se]\b", words))
        return sum(float(amount.replace(",", "")) for amount in amounts[:count])
    if percent := re.findall(rf"{_AMOUNT} ?%", words):
        return face_value and sum(map(float, percent)) / 100 * face_value
    bare = re.match(rf"[a-z]*[-: ]*{_AMOUNT}(?:/-)? *(?:per\b|$)", words)
    return float(bare[1].replace(",", "")) if bare else None


def _number(text: str) -> float:
    return float(text.replace(",", "" if re.fullmatch(r"[1-9]\d*,\d{3}", text) else "."))


def _quotient(new: float, old: float) -> float:
    """0, which no split may be, where either is."""
    return new / old if old else 0.0
