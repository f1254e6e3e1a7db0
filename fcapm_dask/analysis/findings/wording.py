"""What all findings share: their form, the level at which they claim, and a few phrases."""

from collections.abc import Sequence
from typing import NamedTuple


class Finding(NamedTuple):
    text: str
    # What it holds to be more than chance, for the measure of false findings; else it describes.
    claims: tuple[str, ...] = ()


def in_words(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
