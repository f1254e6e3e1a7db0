"""What the path of a file of prices says: its symbol and its date.

Without a column of symbols or `--symbol`, the symbol is the start of the file's name, as in
`AAPL_1min.csv`, or else its folder's name. A word that describes data (`kbars`), another word of
five letters or more that is not in capitals, or a folder far above gets a warning, unless the store
has that stock or three files named that way differ. A symbol may have 64 characters.
"""

import re

from fcapm_dask.files.sources import stem
from fcapm_dask.files.values import parse_date

_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)([01]\d)\2([0-3]\d)(?!\d)")
_TRADINGVIEW = re.compile(r"[A-Z0-9]+(?:_DLY|_MINI|_IDC)*_(.+), \d+[A-Z]?(?:[_ ].*)?")
_INTERVAL = r"\d+(s|sec|m|mins?|minutes?|h|hours?|d|t)|[mht](1|3|5|10|15|30|60)|sheet\d*|part\d+"
_WORDS = (
    "ticks?|trades?|aggtrades|quotes?|bars?|prices?|data|sample|intraday|minutes?|mins?|seconds?|"
    "ohlcv?|klines?|candles?|candlestick|history|historical|export|download|full|raw|part|file|table|test|"
    "copy|mbo|mbp|tbbo|bdib|equity|index|bid|ask|adjusted|unadjusted|input|output|tabelle\\d|"
    "stocks?|nyse|nasdaq"
)
_NOISE = re.compile(rf"(?i){_INTERVAL}|{_WORDS}|\(\d+\)")
# With rarer words, and words run together. These give way to any other word, but can be a symbol.
_DESCRIPTION = re.compile(
    rf"(?i){_NOISE.pattern[4:]}|\d*(?:(?:{_WORDS}|k?bars?|snapshots?|charts?|rates|series|"
    r"orderbook|depth|level|sales|transactions?|records?|results?|dataset|dump|merged|combined|"
    r"clean(?:ed)?|hourly|daily|hours?|query|response|untitled|book(?=\d)|分钟线?|分时|行情|数据)"
    r"\d*){1,4}"
)
_PLACE = re.compile(r"(?i)data|raw|input|output|export|download|sample|test|file|history")
_SHORT_WORDS = ("ALL", "BOOK", "DF", "FEED", "LIVE", "LOG", "MY", "NEW", "OUT", "TEMP", "TMP")
_NO_TICKERS = ("TICK", "DATA", "NYSE")
_TICKER = re.compile(r"[A-Z0-9.^][A-Z0-9.&=^!_-]{0,19}")


def day_in(path: str) -> str | None:
    """The one date in the file's name, else in the nearest folder's."""
    for name in reversed(path.split("/")[-3:]):
        days = {f"{match[1]}-{match[3]}-{match[4]}" for match in _DATE.finditer(name)}
        if days := {day for day in days if parse_date(day, None) is not None}:
            return days.pop() if len(days) == 1 else None
    return None


def symbol_in(path: str) -> str | None:
    """AAPL from `AAPL_1min_sample.csv`, `20131007_aapl_trade.csv` or `aapl/2024-01-02.csv`."""
    return _symbol_in(path, _DESCRIPTION) or _symbol_in(path, _NOISE)


def is_doubtful(symbol: str, path: str) -> bool:
    """Whether what `symbol_in` gave may be any word, or the name of a folder far above."""
    name, *folders = parts = [stem(part) for part in reversed(path.split("/")[-4:])]
    if names_no_stock(path):
        return True
    level = next((n for n, part in enumerate(parts) if symbol in part.upper()), 0)
    # AAPL/trades/2024-01-02.csv is plain, but not THESIS/data/2024-01-02.csv.
    between = [folder for folder in folders[: max(level - 1, 0)] if re.search(r"[^\d_.-]", folder)]
    if between and (any(map(_PLACE.search, between)) or not re.search(r"\d\d", name)):
        return True
    word = re.split(r"[-_. ]", symbol)[0]
    marked = f"{symbol}.US" in name.upper() or re.fullmatch(r"[A-Z]{0,4}\d{3,}|\w+USDT?", word)
    short = len(word) <= 4 and word not in _SHORT_WORDS
    return not (marked or (word.isascii() and (word in parts[level] or short)))


def names_no_stock(path: str) -> bool:
    """Whether all its words describe the data."""
    return not _symbol_in(path, _DESCRIPTION)


def path_words(path: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", " ".join(map(stem, path.split("/")[-4:])).upper()))


def symbol_words(path: str) -> frozenset[str]:
    """The words in a file's name and its folder's that may be a symbol."""
    words = re.findall(r"[^\W_]+", " ".join(map(stem, path.split("/")[-2:])))
    return frozenset(w.upper() for w in words if w.isalpha() and not _DESCRIPTION.fullmatch(w))


def _symbol_in(path: str, noise: re.Pattern[str]) -> str | None:
    name, *folders = (stem(part) for part in reversed(path.split("/")[-4:]))
    if match := _TRADINGVIEW.fullmatch(name):
        return match[1]
    in_name = _leading_symbol(re.sub(r"(?i)^(sh|sz|bj)#", r"\1", name), noise)  # TDX's SH#600000
    if in_name and not re.fullmatch(r"\d{1,2}|(19|20)\d\d([-_]\d\d)?", in_name):
        return in_name.upper().removesuffix(".US")
    for folder in folders:
        symbol = _leading_symbol(folder, noise)
        if not symbol or re.fullmatch(r"\d{1,2}|20\d\d", symbol):
            continue
        # A folder in lower case is any folder, unless it holds a file a day.
        dated = _DATE.search(name) and len(symbol) <= 6 and symbol == folder
        if (symbol.isupper() or symbol.isdecimal() or dated) and _TICKER.fullmatch(symbol.upper()):
            return symbol.upper()
        break
    return in_name if in_name and len(in_name) == 4 else None  # 2020.csv may be a Hong Kong stock


def _leading_symbol(name: str, describing: re.Pattern[str]) -> str:
    """The words before the first one that describes the data."""
    name = re.sub(r"(?i) [A-Z]{2} Equity$", "", _DATE.sub("_data_", name))
    tokens = re.split(r"([-_ ,]+|\.(?=[a-z]{4}))", name.strip("-_ "))
    words, marks = tokens[::2], ["", *tokens[1::2]]
    symbol = ""
    for word, mark in zip(words, marks, strict=True):
        short_ticker = not symbol and len(word) <= 4 and word.isalpha() and word.isupper()
        noise = describing.fullmatch(word) and not (short_ticker and word not in _NO_TICKERS)
        if symbol and (noise or not _continues(symbol, word)):
            break
        if not noise:
            symbol += mark + word if symbol else word
    return symbol


def _continues(symbol: str, word: str) -> bool:
    """BF-B and BTC_USDT are one symbol each; AAPL_jan and AAPL_2024 are not."""
    if not word[:1].isalpha() or re.fullmatch(r"(?i)[qhv]\d|jan|feb|mar|apr|may|ju[nl]", word):
        return False
    if re.fullmatch(r"(?i)aug|sep|oct|nov|dec|old|new|final|rth", word):
        return False
    return not (symbol.isupper() and word != word.upper())
