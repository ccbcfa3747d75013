"""Rows of cells that remember where they came from."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

Cell = str | float

# Spreadsheet errors such as #N/A, and the #### of a narrow column, start like comments but stand for values.
ERROR_CELL = re.compile(r"#(N/?[AVDB]|[A-ZÀ-Ý¡¿_/0]+[!?]|#{3,})")
_COMMENT = re.compile(r"(#|//|%|```)+\s*")


class Row(NamedTuple):
    line: int
    cells: list[Cell]  # stripped; an empty cell is ""
    aggregates: frozenset[int] = frozenset()  # columns whose formula sums up the rows above

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""

    def filled(self) -> list[int]:
        return [index for index, cell in enumerate(self.cells) if cell != ""]

    def text(self) -> str:
        return " ".join(str(cell) for cell in self.cells if cell != "")

    def is_comment(self) -> bool:
        first = self.cell(0)
        return isinstance(first, str) and bool(_COMMENT.match(first)) and not ERROR_CELL.fullmatch(first)


class Table(NamedTuple):
    rows: list[Row]  # blank rows are left out
    separator: str = ""  # none in a workbook or a one-column file
    sheet: str | None = None

    def place(self, row: Row, index: int) -> str:
        if self.sheet is not None:
            return f"sheet {self.sheet!r}, cell {letters(index)}{row.line}"
        return f"line {row.line}, column {index + 1}" if self.separator else f"line {row.line}"

    def lines(self, rows: Sequence[Row]) -> str:
        word = "line" if self.sheet is None else "row"
        return f"{word}{'s' * (len(rows) > 1)} {listing(str(row.line) for row in rows)}"


def uncommented(text: str) -> str:
    mark = _COMMENT.match(text)
    return text[mark.end() :] if mark else text


def letters(index: int) -> str:
    """A spreadsheet's name for the column at `index`."""
    return (letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def listing(items: Iterable[str], limit: int = 10) -> str:
    every = list(items)
    return ", ".join(every[:limit]) + (f" and {len(every) - limit:,} more" if len(every) > limit else "")


_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\u00ad"))


def clean(text: str) -> str:
    return (text if text.isascii() else text.translate(_INVISIBLE)).strip()
