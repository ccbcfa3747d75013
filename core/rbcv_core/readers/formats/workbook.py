"""Reads the one sheet of an xlsx workbook that holds the measurements."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice, repeat
from typing import Any

from rbcv_core.errors import QueryError, shown, unknown
from rbcv_core.readers.formats.archive import Archive, checked_archive
from rbcv_core.readers.limits import HEAD_ROWS, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, check_count, refusal
from rbcv_core.readers.numerals import is_number
from rbcv_core.readers.request import Request
from rbcv_core.readers.table import Cell, Row, Table, clean, letters, listing

_AGGREGATE = re.compile(
    r"\b(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|MIN|MAX|COUNT|STDEV|VAR)[A-Z.]{0,4}\((?:\d+,)?"
    r"(?:([A-Z]+)(\d+):\1(\d+)|\w{0,99}\[[^]@#[]{1,99}\])\)"
)


def read_workbook(data: bytes, sheet: str | None, request: Request, notes: list[str]) -> Table:
    try:
        book = _Book(checked_archive(data))
        title = _only_sheet(book, request, notes) if sheet is None else _named_sheet(book, sheet)
        rows = list(book.rows(title))
    except QueryError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl, each its own way
        raise refusal("the file is a damaged or incomplete xlsx workbook. Save it again as .xlsx or CSV") from error
    return Table(rows, sheet=title)


class _Book:
    def __init__(self, archive: Archive) -> None:
        import openpyxl  # slow to import, and most files are text

        # Its warnings concern features that it would lose on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")

        def sheets(data_only: bool) -> dict[str, Any]:
            book = openpyxl.load_workbook(io.BytesIO(archive.data), True, data_only=data_only, keep_links=False)
            return {sheet.title: sheet for sheet in book.worksheets}

        self.sheets = sheets(data_only=True)
        self._formulas = sheets(data_only=False) if archive.has_formulas else {}
        self._sizes = {title: (each.max_row or 0, each.max_column or 0) for title, each in self.sheets.items()}
        self._uncalculated = archive.uncalculated
        self._cells_read = 0
        for sheet in (*self.sheets.values(), *self._formulas.values()):
            sheet.reset_dimensions()  # some programs declare too few rows, and the rest would be dropped

    def rows(self, title: str, *, preview: bool = False) -> Iterator[Row]:
        height, width = self._sizes[title]
        if not preview and (height > MAX_ROWS or height * width > MAX_CELLS):
            raise refusal(
                f"sheet {shown(title)} spans {height:,} rows and {width:,} columns; the limits are {MAX_ROWS:,} rows "
                f"and {MAX_CELLS:,} cells. Copy the measurements to a new workbook, or split them"
            )
        formulas = self._formulas[title].iter_rows(values_only=True) if self._formulas else repeat(())
        for line, (saved, typed) in enumerate(zip(self.sheets[title].iter_rows(), formulas, strict=False), 1):
            self._cells_read += len(saved) or 1
            check_count(self._cells_read, MAX_CELLS, "cells")
            check_count(line, MAX_ROWS, "rows")
            row = self._row(line, saved, typed)
            if row.cells:
                if line > 1 and not preview:
                    check_count(len(row.cells), MAX_COLUMNS, "columns")
                yield row

    def _row(self, line: int, saved: tuple[Any, ...], typed: tuple[Any, ...]) -> Row:
        cells = [_cell(cell.value) for cell in saved]
        aggregates = set()
        for index, entry in enumerate(typed):
            if entry is None or entry == saved[index].value:
                continue
            formula = str(getattr(entry, "text", entry))
            if (cells[index] == "" and saved[index].data_type != "str") or (self._uncalculated and cells[index] == 0):
                cells[index] = formula
            span = _AGGREGATE.search(formula[:200].replace("$", "").upper())
            if span and (span[1] is None or (span[1] == letters(index) and int(span[2]) < int(span[3]) < line)):
                aggregates.add(index)
        while cells and cells[-1] == "":
            cells.pop()
        return Row(line, cells, frozenset(aggregates))


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else clean(str(value))


def _named_sheet(book: _Book, sheet: str) -> str:
    titles = [title for title in book.sheets if title == sheet] or [
        title for title in book.sheets if title.strip().casefold() == sheet.strip().casefold()
    ]
    if len(titles) != 1:
        raise refusal(unknown("sheet", sheet, (title[:40] for title in book.sheets)))
    return titles[0]


def _only_sheet(book: _Book, request: Request, notes: list[str]) -> str:
    visible = [title for title, sheet in book.sheets.items() if sheet.sheet_state == "visible"] or list(book.sheets)
    if len(visible) > 1:
        weights = {
            title: _weight(list(islice(book.rows(title, preview=True), HEAD_ROWS)), request) for title in visible
        }
        most = max(weights.values())
        visible = [title for title in visible if weights[title] == most][: None if most else 1]
    if len(visible) > 1:
        raise refusal(f"several sheets hold data: {listing(map(shown, visible))}. Set `sheet` to the one to read")
    if others := [shown(title) for title in book.sheets if title != visible[0]]:
        notes.append(f"Read sheet {shown(visible[0])}; passed over as hidden or without data: {listing(others)}.")
    return visible[0]


def _weight(rows: list[Row], request: Request) -> int:
    """2 for a sheet of data, 1 for text with a lone number such as a year, 0 for text alone."""
    numbers = sum(is_number(cell) or str(cell).startswith("=") for row in rows for cell in row.cells if cell != "")
    return 2 if numbers == 1 and any(map(request.names.found_in, rows)) else min(numbers, 2)
