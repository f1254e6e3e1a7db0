"""The package's own tables of names and rules, which lie beside the code that uses them."""

import tomllib
import unicodedata
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

from fcapm_dask.files.dialect import key


def read_package_table(module: str, name: str) -> dict[str, Any]:
    """A TOML file in the folder of this module."""
    return tomllib.loads((files(module.rpartition(".")[0]) / name).read_text("utf-8"))


def keys_of(entries: Iterable[dict[str, Any]]) -> tuple[str, ...]:
    """The entries' names as `key` gives them, in order, and as typed without accents."""
    names = [name for entry in entries for name in entry["names"]]
    # In capitals, Turkish has one I for two letters.
    forms = (form for name in names for form in (name, name.upper(), _unaccented(name)))
    return tuple(dict.fromkeys(map(key, forms)))


def _unaccented(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.upper())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return plain if plain.isascii() else name
