"""Finds the header and the columns of values."""

import re

from rbcv_core.errors import shown, unknown
from rbcv_core.readers.headers import header_cells
from rbcv_core.readers.limits import HEAD_ROWS, refusal
from rbcv_core.readers.numerals import has_number, is_failed_value, is_number
from rbcv_core.readers.request import Request
from rbcv_core.readers.structure.columns import Layout, headed_layout
from rbcv_core.readers.table import Row, Table, listing

_SPOILT_NUMBER = re.compile(r"^[<>~≈(]?\s*[-+\u2212]?[.,]?\d|\d[.,]\d{1,20}\W?$")


def find_layout(table: Table, request: Request, notes: list[str]) -> Layout:
    header = _header(table, request)
    if header is None:
        return _unheaded_layout(table, request, notes)
    above = [row for row in table.rows if row.line < header.line]
    for row in above:
        if all(is_number(row.cells[index]) for index in row.filled()):
            raise refusal(
                f"{table.lines([row])}: {shown(row.text())} stands above the header on {table.lines([header])}. "
                "Move the header to the top, or remove these numbers"
            )
    _note_titles(table, above, notes)
    return headed_layout(table, header, request, notes)


def _header(table: Table, request: Request) -> Row | None:
    """The row that names a column of values and most of the model's other names."""
    best, best_rank = None, (False, 0, 0)
    head = table.rows[:HEAD_ROWS]
    for row, below in zip(head, [*head[1:], None], strict=False):
        found = request.names.found_in(row) if len(table.rows) > 1 or not has_number(row) else set()
        # A name beside a number is a measurement or a remark, unless more names confirm it.
        if not found & request.value_headers or (len(found) == 1 and has_number(row)):
            continue
        if row.is_comment() and row.cells[0] != "#" and (below is None or len(below.cells) != len(row.cells)):
            continue
        rank = (not row.is_comment(), len(found), len(row.filled()))
        if rank > best_rank:
            best, best_rank = row, rank
    return best


def _unheaded_layout(table: Table, request: Request, notes: list[str]) -> Layout:
    """One line of numbers, or one column of them, under no header that the model knows."""
    rows = [row for row in table.rows if not row.is_comment()]
    # A comment with a word for each number may be a header, and the numbers different things.
    headed = len(rows) == 1 and any(row.is_comment() and len(row.cells) == len(rows[0].cells) > 1 for row in table.rows)
    if len(rows) == 1 and not headed and request.column is None and has_number(rows[0]):
        cells = rows[0].cells[: rows[0].filled()[-1] + 1]
        if is_number(cells[rows[0].filled()[0]]):
            if request.decimal == table.separator and len(cells) > 1:
                raise refusal("commas cannot both separate numbers and be their `decimal` mark. Use semicolons")
            return Layout(None, 0, dict.fromkeys(range(rows[0].filled()[0], len(cells)), request.owner()))
    start = next((at for at, row in enumerate(rows) if _is_data(row) and (at or not _numbers_columns(rows))), None)
    if start is None:
        raise refusal("the file holds no numbers. Write one measurement a line, under the output's name")
    # Lines such as "Run, 7" may precede the header, which is then the last row of text before a row of numbers.
    for at, row in enumerate(rows[start:HEAD_ROWS], start):
        if all(is_number(row.cells[index]) for index in row.filled()):
            if (
                at > start
                and not _is_data(rows[at - 1])
                and all(len(each.filled()) > 1 for each in rows[start : at - 1])
            ):
                start = at
            break
    index = _values_column(table, rows[start - 1] if start else None, rows[start:], request)
    if start and not _numbers_columns(rows) and _SPOILT_NUMBER.search(str(rows[start - 1].cell(index))):
        start -= 1  # a mistyped first value, to be refused rather than taken for a header
    for row in rows[:start]:
        if request.names.match(row.cell(index))[0] and len(row.filled()) == 1:
            raise refusal(
                f"{table.place(row, index)}: the only column is headed {shown(row.cell(index))}, which is not an "
                "output. Head the measurements with an output's name, or set `column` to this header"
            )
    _note_titles(table, rows[:start], notes)
    if not start and rows[0].cells == ["0"] and len(rows) > 1:
        notes.append(f"Read the 0 on {table.lines(rows[:1])} as a measurement; if it is a header, remove it.")
    if request.column is not None and len(rows[start].filled()) > 1:
        notes.append(f"Ignored every column but column {index + 1}.")
    return Layout(None, rows[start - 1].line if start else 0, {index: request.owner()})


def _numbers_columns(rows: list[Row]) -> bool:
    """Whether the first row is what pandas writes above an index and unnamed columns: nothing, 0, 1 and so on."""
    first, *counts = rows[0].cells
    counted = bool(counts) and all(cell in (index, str(index)) for index, cell in enumerate(counts))
    return first == "" and counted and len(rows) > 1 and rows[1].cell(0) != ""


def _is_data(row: Row) -> bool:
    return has_number(row) or all(is_failed_value(row.cells[index]) for index in row.filled())


def _values_column(table: Table, header: Row | None, rows: list[Row], request: Request) -> int:
    titles = [str(cell)[:40] for cell in header_cells(header) if cell != ""] if header else []
    if request.column is not None:
        if re.fullmatch(r"[1-9][0-9]{0,3}", request.column):
            return int(request.column) - 1
        if not titles:
            raise refusal(f"the file has no header {shown(request.column)}. Set `column` to a position, such as '2'")
        raise refusal(unknown("column", request.column, titles[:30]))
    used = {index for row in rows for index in row.filled() if is_number(row.cells[index])}
    # Text beside every value may name different things; beside a few it labels a total or remarks on a value.
    if len(used) <= 1 and any(len(row.filled()) == 1 for row in rows[:2]) and len(titles) <= 1:
        return used.pop() if used else rows[0].filled()[0]
    if len(used) <= 1 and table.separator == " " and len(rows[0].cells) == 1:
        return 0
    if len(used) == 1 and header and _rest_is_words(header, rows, min(used), request):
        return min(used)
    found = f"none of its headers ({listing(map(shown, titles))}) is" if titles else "no header names"
    raise refusal(
        f"the file has several columns from {table.lines(rows[:1])}, and {found} an output "
        f"({listing(request.outputs)}). Head the values with the output's name, or set `column` to their header or "
        "position"
    )


def _rest_is_words(header: Row, rows: list[Row], values: int, request: Request) -> bool:
    """Whether the other columns hold remarks, and so cannot be mistyped measurements beside a counter."""
    rest = [(index, row.cells[index]) for row in rows for index in row.filled() if index != values]
    return (
        not request.names.found_in(header)
        and {values, *(index for index, _ in rest)} == set(header.filled())
        and not any(is_failed_value(cell) or re.search(r"\d", str(cell)) for _, cell in rest)
    )


def _note_titles(table: Table, rows: list[Row], notes: list[str]) -> None:
    if rows:
        texts = listing((shown(row.text(), 40) for row in rows), 3)
        notes.append(f"Skipped the heading on {table.lines(rows)}: {texts}.")
