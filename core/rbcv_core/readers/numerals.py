"""Numbers as they are written, and which mark is the decimal one."""

import math
import re
from collections.abc import Iterable

from rbcv_core.errors import shown
from rbcv_core.readers.limits import refusal
from rbcv_core.readers.table import ERROR_CELL, Cell, Row, Table

_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\uff0d", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u2019'", " ")
    | {"\uff0e": ".", "\uff0c": ",", "\uff0b": "+", "D": "e", "d": "e", "E": "e"}
)
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([ {other}])\d{{3}}(?:\1\d{{3}})*(?!e))(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|∞)|n[./]?[ad]\.?|null|none|missing|err(or)?|true|false|\?+", re.I)


def reading(cell: Cell, mark: str) -> float | None:
    """The cell's number if `mark` is the decimal mark; the other mark and spaces may group thousands."""
    if not isinstance(cell, str):
        return cell
    if len(cell) > 100:
        return None
    if cell.startswith('="') and cell.endswith('"'):  # how exports keep a spreadsheet from reformatting a number
        cell = cell[2:-1]
    text = cell.translate(_PLAIN).strip()
    # The comma that ends "7.375," is punctuation; as a decimal mark it would make the number 7375.
    if not _FORMS[mark].fullmatch(text) or ("," in text and text.endswith((",", "."))):
        return None
    return float(text.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))


def is_number(cell: Cell) -> bool:
    return reading(cell, ".") is not None or reading(cell, ",") is not None


def has_number(row: Row) -> bool:
    return any(cell != "" and is_number(cell) for cell in row.cells)


def is_failed_value(cell: Cell) -> bool:
    """Whether the cell stands where a measurement should be, so that it cannot be a header or a unit."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell) or ERROR_CELL.fullmatch(cell) or cell[:1] == "=")


def marks_shown(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks of the cells that can be read in only one way."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fitting = [mark for mark in ".," if reading(cell, mark) is not None]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks


class NumberReader:
    """Reads the cells of one table under one decimal convention."""

    def __init__(self, table: Table, rows: list[Row], columns: set[int], decimal: str | None) -> None:
        self._table, self._rows, self._columns, self._decimal = table, rows, columns, decimal
        self._marks: set[str] | None = None
        self.grouped = ""  # the first number that was taken to have a thousands mark on the others' evidence

    def read(self, row: Row, index: int, what: str) -> float:
        cell = row.cell(index)
        if self._decimal or not isinstance(cell, str) or not ("." in cell or "," in cell or "\uff0c" in cell):
            value = reading(cell, self._decimal or ".")
        else:
            point, comma = reading(cell, "."), reading(cell, ",")
            value = comma if point is None else point if comma is None else self._settle(row, index, point, comma)
        if value is None or not math.isfinite(value):
            raise refusal(f"{self._table.place(row, index)}: {self._fault(cell, what)}")
        return value

    def _settle(self, row: Row, index: int, point: float, comma: float) -> float:
        """Choose between the two readings of a number such as 1,234."""
        if self._marks is None:
            self._marks = marks_shown(each.cell(i) for each in self._rows for i in self._columns) or marks_shown(
                cell for each in self._rows for cell in each.cells
            )
        cell, table = str(row.cell(index)), self._table
        alone = len(self._columns) == 1 and all(len(each.filled()) == 1 for each in self._rows[:10])
        plain = "." in cell and (alone or table.separator in (",", " "))
        if plain and "," not in self._marks:
            return point
        if len(self._marks) == 1 and not plain:
            (mark,) = self._marks
            value = point if mark == "." else comma
            if mark not in cell and not self.grouped:
                self.grouped = f"Read {shown(cell)} ({table.place(row, index)}) as {value:g}, as other numbers suggest."
            return value
        raise refusal(
            f"{table.place(row, index)}: {shown(cell)} is {point:g} with a decimal point and {comma:g} with a decimal "
            "comma, and the other numbers do not settle which. Set `decimal` to '.' or ','"
        )

    def _fault(self, cell: Cell, what: str) -> str:
        if cell == "":
            return f"{what} is empty beside a value. Fill it in on every row, or remove the row"
        if isinstance(cell, str) and cell.startswith("="):
            return (
                f"the formula {shown(cell)} has no saved result. "
                "Recalculate and save the file in a spreadsheet program, or type the number"
            )
        if self._decimal and is_number(cell) and reading(cell, self._decimal) is None:
            return f"{shown(cell)} is not a number when `decimal` is {self._decimal!r}. Correct the cell or `decimal`"
        return (
            f"{what} is {shown(cell)}, which is not a finite number. "
            "Write a plain number with no unit, or remove the measurement"
        )
