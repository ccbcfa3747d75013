"""Which of the model's names a header stands for."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from rbcv_core.readers.table import Cell, Row, uncommented

NOISE, OUTPUT, VALUE = "noise_std", "output", "value"
_UNIT = re.compile(r"\s*(\((?:[^()]|\([^()]*\))*\)|\[[^][]*\]|\{[^{}]*\})$")
_INDEXED = re.compile(r"([^][(){}]+?)\s*[\[({]\s*[-+]?[0-9][-0-9:,.\s]*[\])}]")


def _folded(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", text).casefold())


def _bare(text: str) -> str:
    return _UNIT.sub("", unicodedata.normalize("NFKC", text[:200]))


def indexed(cell: Cell) -> str | None:
    """What stands before an index in brackets, if the cell has one."""
    found = _INDEXED.match(unicodedata.normalize("NFKC", cell[:200])) if isinstance(cell, str) else None
    return found[1] if found else None


class Names:
    """A set of names to look headers up in."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = dict.fromkeys(names)
        self._folded: dict[str, list[str]] = {}
        for name in self._exact:
            self._folded.setdefault(_folded(name), []).append(name)

    def match(self, cell: Cell) -> tuple[list[str], bool]:
        """The names that fit the cell best, and whether they fit in case too."""
        if not isinstance(cell, str) or not 0 < len(cell) <= 200:
            return [], False
        if cell in self._exact:
            return [cell], True
        if (bare := _bare(cell)) in self._exact:
            return [bare], True
        return self._folded.get(_folded(cell)) or self._folded.get(_folded(bare), []), False

    def found_in(self, row: Row) -> set[str]:
        return {name for cell in header_cells(row) for name in self.match(cell)[0]}


def header_cells(row: Row) -> list[Cell]:
    """The cells without the comment mark that numerical programs put before a header."""
    return [uncommented(str(row.cells[0])), *row.cells[1:]] if row.is_comment() else row.cells


def near_miss(header: str, names: Sequence[str], cutoff: float) -> str | None:
    """The name that the header is probably meant to be."""
    text = _folded(_bare(header))
    folded = {_folded(name): name for name in names}
    if close := difflib.get_close_matches(text, folded, n=1, cutoff=cutoff):
        return folded[close[0]]
    # Swapped letters score low in a short name.
    return next((name for key, name in folded.items() if len(key) > 2 and sorted(key) == sorted(text)), None)


def hinted(header: str, names: Sequence[str]) -> str | None:
    """A name that the header resembles or contains, on evidence too weak to refuse the file."""
    words = set(re.split(r"[\W_]+", _folded(_bare(header))))
    if NOISE in names and words & {"noise", "std", "stdev", "stddev", "sd", "sigma", "\u03c3", "uncertainty", "error"}:
        return NOISE
    return next((name for name in names if _folded(name) in words), None) or near_miss(header, names, 0.65)
