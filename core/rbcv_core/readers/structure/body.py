"""Picks the rows of measurements out of everything below the header."""

import re

from rbcv_core.errors import shown
from rbcv_core.readers.limits import refusal
from rbcv_core.readers.numerals import has_number, is_failed_value, is_number
from rbcv_core.readers.request import Request
from rbcv_core.readers.structure.columns import Layout
from rbcv_core.readers.table import Row, Table, letters, listing

_SYMBOL = (
    r"(?:[GMkhdcmunpµμ]?(?:m|g|s|A|K|mol|Hz|N|Pa|J|Wh?|V|Ω|Ohm|S|T|[lL]|bar|rad|eV)|[°º]\s?[CFK]?|(?i:deg ?[CFK]?)"
    r"|[CF℃℉%‰h\u2013-]|min|sec|in|ft|psi|ppm|rpm|dB|a\.u\.|(?i:units?|kelvin|celsius))(?:\^?-?\d|[⁻¹²³⁴]{1,2})?"
)
_UNIT = re.compile(rf"\[.*\]|\([^\d].*\)|(?:in |1/)?{_SYMBOL}(?:[ /*·.(]{{0,2}}{_SYMBOL}\)?){{0,3}}")


def body_rows(table: Table, layout: Layout, request: Request, notes: list[str]) -> list[Row]:
    header = layout.header
    skipped: dict[str, list[Row]] = {"comment": [], "units": [], "repeated header": []}
    rows: list[Row] = []
    for row in table.rows:
        if row.line <= layout.top:
            if header is None and row.is_comment():
                skipped["comment"].append(row)
        elif header and row.cells == header.cells:
            skipped["repeated header"].append(row)
        elif row.is_comment() and not (header and header.cells[0] == "#" and has_number(row)):
            skipped["comment"].append(row)
        elif header and not rows and _is_units(row, header, layout, request):
            skipped["units"].append(row)
        else:
            rows.append(row)
    notes += [f"Skipped the {kind} on {table.lines(found)}." for kind, found in skipped.items() if found]
    return rows


def _is_units(row: Row, header: Row, layout: Layout, request: Request) -> bool:
    """Only what reads as a unit counts: other text under the header is a failed measurement."""
    if any(header.cell(index) == "" and index > 0 for index in row.filled()):
        return False
    if layout.names is not None and request.output_names.match(row.cell(layout.names))[0]:
        return False
    cells = [str(row.cell(index)) for index in layout.values if row.cell(index) != ""]
    return (
        bool(cells)
        and not has_number(row)
        and all(len(cell) <= 24 and _UNIT.fullmatch(cell) and not is_failed_value(cell) for cell in cells)
    )


def check_alignment(table: Table, layout: Layout, rows: list[Row], request: Request, notes: list[str]) -> None:
    """Refuse rows whose cells may have slipped out of their columns."""
    header = layout.header
    if header is None:
        if extra := [row for row in rows if request.column is None and not set(row.filled()) <= set(layout.values)]:
            notes.append(f"Ignored the text beside the values on {table.lines(extra)}.")
        return
    named = set(header.filled())
    width, last = len(header.cells), max(named)
    unnamed: set[int] = set()
    for row in rows:
        stray = [index for index in row.filled() if index not in named]
        unnamed.update(stray)
        if table.sheet is not None:
            continue
        # A decimal comma in a comma-separated row pushes the cells after it to the right.
        commas = table.separator == ","
        pushed = any(
            (index >= width and (commas or is_number(row.cells[index])))
            or (commas and index == last + 1 and str(row.cells[index]).isdigit())
            for index in stray
        )
        if pushed or (table.separator == " " and len(row.cells) != width):
            raise refusal(
                f"{table.lines([row])}: {shown(table.separator.join(map(str, row.cells)))} does not fit the header's "
                f"{len(named)} column{'s' * (len(named) > 1)}. Give each column a header and each row a cell for it; "
                "with decimal commas or empty cells, put semicolons between the cells"
            )
    if unnamed := unnamed - set(layout.values):
        labels = (str(index + 1) if table.sheet is None else letters(index) for index in sorted(unnamed))
        notes.append(f"Ignored what has no header, in column {listing(labels)}.")
