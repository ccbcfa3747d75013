"""From the bytes of a file to groups of measurements."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from rbcv_core.errors import shown, unknown
from rbcv_core.readers.formats.delimited import read_text
from rbcv_core.readers.formats.workbook import read_workbook
from rbcv_core.readers.headers import OUTPUT
from rbcv_core.readers.limits import HEAD_ROWS, MAX_BYTES, refusal
from rbcv_core.readers.numerals import has_number, is_number
from rbcv_core.readers.request import Request
from rbcv_core.readers.structure.body import body_rows, check_alignment
from rbcv_core.readers.structure.footers import without_footer
from rbcv_core.readers.structure.grouping import collect
from rbcv_core.readers.structure.layout import find_layout
from rbcv_core.readers.table import Cell, Table, clean
from rbcv_core.text import decode

_NUMBERED = "column {}"  # stands for a header that is a number


class Groups(NamedTuple):
    groups: list[dict[str, Any]]
    notes: list[str]  # what was passed over


def read_groups(
    data: bytes,
    outputs: Sequence[str],
    parameters: Sequence[str],
    *,
    sizes: Mapping[str, int] | None = None,
    output: str | None = None,
    column: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
) -> Groups:
    """The measurements in a CSV, TSV, plain or xlsx file, grouped by output and settings in file order.

    A group has `output` and `values`, plus `noise_std` and `at` if the file has columns for them. `output` selects
    one output, or says whose unnamed values are; `column` is the header or position (from 1) of the values.
    `sizes` are those of array outputs: their values are whole readings, and `curve[3]` names one entry.
    Raises `QueryError` for a file that is unreadable, ambiguous or too large.
    """
    arrays = {name: size for name, size in (sizes or {}).items() if size > 1}
    request = Request(outputs, arrays, parameters, output, clean(column or "") or None, decimal)
    if output is not None and output not in request.measurable:
        raise refusal(request.entry_fault(output) or unknown("output", output, outputs))
    if decimal not in (None, ".", ","):
        raise refusal(f"`decimal` is {shown(decimal)}. Set it to '.' or ','")
    notes: list[str] = []
    return _groups(_table(data, sheet, request, notes), request, notes)


def _groups(table: Table, request: Request, notes: list[str]) -> Groups:
    layout = find_layout(table, request, notes)
    rows = without_footer(table, layout, body_rows(table, layout, request, notes), request, notes)
    check_alignment(table, layout, rows, request, notes)
    return Groups(collect(table, layout, rows, request, notes), notes)


def read_column(
    data: bytes, name: str, *, column: str | int | None, decimal: Literal[".", ","] | None, sheet: str | None
) -> tuple[list[float], list[str]]:
    """The numbers under a header, at a position from 1, or else under `name` or in the only column; and notes."""
    label, asked = clean(column) if isinstance(column, str) else name, None if column is None else clean(str(column))
    if numbered := is_number(label):
        label = asked = _NUMBERED.format(label)
    # As an output's name, the header that would tell outputs apart row by row is an ordinary one.
    names = [label] if label.lower() == OUTPUT or column is None else [label, OUTPUT]
    request, notes = Request(names, {}, [], label, asked or None, decimal), list[str]()
    table = _table(data, sheet, request, notes)
    groups, notes = _groups(_with_worded_header(table, label) if numbered else table, request, notes)
    return [value for group in groups for value in group["values"]], notes


def _with_worded_header(table: Table, label: str) -> Table:
    """A header of numbers, such as years, would pass for data. It is the first row that has a number."""
    for place, row in enumerate(table.rows[:HEAD_ROWS]):
        if has_number(row) and not row.is_comment():
            cells = [_NUMBERED.format(_spelt(cell)) if is_number(cell) else cell for cell in row.cells]
            if label in cells:
                return table._replace(rows=[*table.rows[:place], row._replace(cells=cells), *table.rows[place + 1 :]])
            break
    raise refusal(f"the file has no header for {label}. To give a position, write `column` without quotes")


def _spelt(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _table(data: bytes, sheet: str | None, request: Request, notes: list[str]) -> Table:
    if len(data) > MAX_BYTES:
        raise refusal(f"the file has {len(data):,} bytes; the limit is {MAX_BYTES // 2**20} MiB. Split it")
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_workbook(data, sheet, request, notes)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise refusal("the file is an old .xls workbook, or has a password. Save it as .xlsx or CSV, with no password")
    try:
        text, _ = decode(data)
    except ValueError as error:
        raise refusal(f"the file cannot be read: {error}. Save it as CSV or .xlsx") from None
    if text.lstrip()[:9].lower().startswith(("<?xml", "<html", "<!doctype", "<table", "%pdf-", "{")):
        raise refusal("the file is HTML, XML, PDF or JSON, not a table. Save it as CSV or .xlsx")
    if sheet is not None:
        notes.append(f"Ignored `sheet` ({shown(sheet)}): a text file has no sheets.")
    return read_text(text, request)
