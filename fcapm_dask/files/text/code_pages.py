"""Text that is not UTF-8: which code page it is in."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from fcapm_dask.files.text.dialect import key
from fcapm_dask.files.text.notes import SOURCE_WORDS

_LATIN_PAGES = ["cp1252", "cp1250"]
_OTHER_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "cp950"]
# Letter counts cannot tell these from the others, but names can.
_PAGES_BY_NAME = ["utf-8", *_LATIN_PAGES, "cp1254", *_OTHER_PAGES, "cp866", "koi8-r"]
_CELL = re.compile(r"[^,;|\t\n\r:：()（）\[\]]+")
_NAMED_BYTES = 1 << 13  # of the lines that are not ASCII; a header stands among the first


@dataclass
class Decoder:
    """Decodes the pieces of one file, all in the code page of the first that is not ASCII."""

    known: Collection[str] = frozenset()  # keys of names that the text is likely to hold
    expected: str | None = None  # taken without a guess, unless the text is UTF-8
    page: str | None = None

    def as_utf8(self, data: bytes) -> bytes:
        # Some Chinese words happen to be valid UTF-8, so a legacy page is never given up.
        if self.page in (None, "utf-8"):
            try:
                data.decode()
            except UnicodeDecodeError:
                self.page = self.page or self.expected or _guess(data, self.known)
            else:
                self.page = self.page if data.isascii() else "utf-8"
                return data
        if self.page == "utf-8":  # with a few stray bytes
            escaped = data.decode(errors="surrogateescape")
            return re.sub("[\udc80-\udcff]", lambda c: chr(ord(c[0]) - 0xDC00), escaped).encode()
        return data.decode(self.page, errors="replace").encode()


def _guess(data: bytes, known: Collection[str]) -> str:
    """The page with the most known names; else Western, unless another reads clearly better."""
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:500])
    names = {page: _known_names(sample[:_NAMED_BYTES], page, known) for page in _PAGES_BY_NAME}
    if most := max(names.values()):
        pages = [page for page, count in names.items() if count == most]
        return pages[0] if len(pages) == 1 or pages[0] == "utf-8" else _likeliest(sample, pages)
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", as_utf8)) > 2 * as_utf8.count("\ufffd"):
        return "utf-8"
    # Accents stand among ASCII letters; other scripts come in runs.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    latin = 2 * in_runs < len(re.findall(rb"[\x80-\xff]", sample))
    return _likeliest(sample, _LATIN_PAGES if latin else _OTHER_PAGES, "cp1252")


def _known_names(sample: bytes, page: str, known: Collection[str]) -> int:
    cells = set(_CELL.findall(sample.decode(page, errors="replace")))
    names = cells | {word for cell in cells for word in cell.split()}
    # `Price €` has the key of `Price` in any page that reads the sign as another sign.
    telling = (n for n in names if "\ufffd" not in n and re.search(r"[^\W\d\0-\x7f]", n))
    return sum(found in known or found in SOURCE_WORDS for found in set(map(key, telling)))


def _likeliest(sample: bytes, pages: list[str], otherwise: str | None = None) -> str:
    from charset_normalizer import from_bytes

    matches = list(from_bytes(sample, cp_isolation=pages))
    if not matches:
        return otherwise or pages[0]
    western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    close = western and western[0].chaos <= matches[0].chaos + 0.05
    return "cp1252" if close else matches[0].encoding
