"""What a file is, by its first bytes; and the way out where it is nothing that we read."""

import codecs
import re

from fcapm_dask.files.faults import Fault

START_BYTES = 1024

_SAS = rb"\0{12}\xc2\xea\x81"
_READABLE = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "xz": rb"\xfd7zXZ\0",
    "bzip2": rb"BZh[1-9](?:1AY|\x17rE)",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    "parquet": rb"PAR1",
    "feather": rb"ARROW1",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[h-s][\x01\x02]\x01|[fg][\0-\x02]\x01",
    "SAS": _SAS + rb"\x60|HEADER RECORD\*{7}LIBRARY",
}

_EXPORT = "export it as CSV or Parquet"
_UNPACK = "unpack it first"
_FROM_R = f"load it in R and {_EXPORT}"
_FROM_PYTHON = f"load it in Python and {_EXPORT}"
_FROM_DATABASE = "export its table as CSV or Parquet"
# First bytes with which no table of text begins, what they show, and the way out.
_UNREADABLE = (
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!", "a rar archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"\x04\x22\x4d\x18|\x02\x21\x4c\x18", "an lz4 file", f"{_UNPACK}, or {_EXPORT}"),
    (rb"\x1f\x9d", "a file packed by Unix compress", _UNPACK),
    (rb"\xff\x06\0\0sNaPpY", "a Snappy file", _UNPACK),
    (rb"%PDF", "a PDF document", "export the data as CSV"),
    (rb"version https://git-lfs", "a Git LFS pointer", "run 'git lfs pull'"),
    (rb"\s*<(?i:!doctype|html)", "a web page, as a failed download leaves", "fetch the data again"),
    (rb"DBN[\x01-\x08]", "Databento's binary format", "download or convert it as CSV"),
    (rb"[XB]\n\0{0,3}[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\r?\n", "an R object (.rds)", _FROM_R),
    (rb"RD[XAB][23]\r?\n", "an R workspace (.RData)", _FROM_R),
    (rb"\x0b\x0e\x0a[\x0c\xc1\xcd]", "an R object saved by qs", _FROM_R),
    (rb"\x80[\x02-\x05]|\([dl]p[01]\n|ccopy_reg\n", "a Python pickle", _FROM_PYTHON),
    (rb"\x93NUMPY", "a NumPy array", _FROM_PYTHON),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _EXPORT),
    (rb"\$FL[23]@|.{40}ASCII SPSS PORT FILE", "an SPSS file", _EXPORT),
    (_SAS + rb"\x63", "a SAS catalog of formats, without data", "leave it out"),
    (rb"HEADER RECORD\*{7}LIBV8", "a SAS transport file of version 8", _EXPORT),
    (rb"\*\*COMPRESSED\*\*", "a SAS CPORT file", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", _FROM_DATABASE),
    (rb".{8}DUCK..\0\0", "a DuckDB database", _FROM_DATABASE),
    (rb"\0\x01\0\0Standard (?:Jet|ACE) DB", "an Access database", _FROM_DATABASE),
    (rb"(?:.{512})?\x89HDF", "an HDF5 file", _EXPORT),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _EXPORT),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"FEA1\0", "a Feather file of version 1", _EXPORT),
    (rb"kxzipped", "a kdb+ file", _EXPORT),
)
# For data known to be binary: first bytes that prove less, or else the name's extension.
_BINARY = (
    (None, "lc1 lc5 day", "a data file of TDX (通达信)", "export it from TDX as text or CSV"),
    (None, "bi5", "a Dukascopy file (.bi5)", "download or convert it as CSV"),
    (None, "fst", "an R table saved by fst", _FROM_R),
    (None, "hst hcc hc tkc fxt", "a MetaTrader history file", "export it as CSV"),
    (rb"SCID", "scid", "a Sierra Chart file", "export it as CSV"),
    (rb"ORC", "orc", "an ORC file", _EXPORT),
    (rb"\xff\xff\xff\xff..\0\0", "arrows", "an Arrow stream", _EXPORT),
    (rb"\xff\x01|[\xfd\xfe]\x20", "", "a kdb+ file", _EXPORT),
    (rb"\x5d\0\0", "lzma", "LZMA data, as in Dukascopy's .bi5", f"{_UNPACK}, or {_EXPORT}"),
    (None, "pkl pickle joblib", "a Python pickle", _FROM_PYTHON),
    (None, "mat", "a MATLAB file", _EXPORT),
    (rb"", "", "binary data of a kind that cannot be read", _EXPORT),
)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_IN_TEXT = bytes(range(32, 256)) + b"\t\n\v\f\r\x1a"


def _any_of(patterns: list[bytes]) -> re.Pattern[bytes]:
    """The number of the group that matches tells which one did."""
    return re.compile(b"|".join(b"(%b)" % pattern for pattern in patterns), re.DOTALL)


_ANY_READABLE = _any_of([*_READABLE.values()])
_ANY_UNREADABLE = _any_of([pattern for pattern, _, _ in _UNREADABLE])


def kind_of(start: bytes, name: str) -> str:
    """One of the kinds that we read, or a fault that says what it is instead."""
    start = start[:START_BYTES]
    if match := _ANY_READABLE.match(start):
        return [*_READABLE][(match.lastindex or 1) - 1]
    if match := _ANY_UNREADABLE.match(start):
        _, what, remedy = _UNREADABLE[(match.lastindex or 1) - 1]
        raise Fault(f"this is {what}; {remedy}")
    if _is_binary(start):
        extensions = name.lower().rpartition("/")[2].split(".")[1:]
        for pattern, endings, what, remedy in _BINARY:
            if (pattern is not None and re.match(pattern, start, re.DOTALL)) or any(
                extension in endings.split() for extension in extensions
            ):
                raise Fault(f"this is {what}; {remedy}")
    return "text"


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zeros in ASCII characters."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def _is_binary(start: bytes) -> bool:
    """Damage leaves a run of zeros or a few odd bytes in text; binary data have them all over."""
    if wide := wide_encoding(start):
        start = start.decode(wide, errors="ignore").encode()
    if not (controls := start.translate(None, _IN_TEXT)):
        return False
    others = controls.replace(b"\0", b"")
    scattered = len(set(others)) > 4 or len(re.findall(rb"\0+", start)) > 4
    return scattered or (len(others) < len(controls) and not _is_mostly_ascii(start))


def _is_mostly_ascii(start: bytes) -> bool:
    filled = start.replace(b"\0", b"")
    return 2 * len(re.findall(rb"[ -~]", filled)) >= len(filled)
