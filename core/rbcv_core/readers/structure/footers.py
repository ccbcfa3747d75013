"""Keeps totals, means and closing remarks out of the measurements."""

import math
import re

from rbcv_core.errors import shown
from rbcv_core.readers.limits import refusal
from rbcv_core.readers.numerals import has_number, is_number, reading
from rbcv_core.readers.request import Request
from rbcv_core.readers.structure.columns import Layout
from rbcv_core.readers.table import Row, Table

_TOTALS = (
    r"(?:grand |sub-?|overall )?totals?|sum|mean|average|avg|median|summe|gesamt(?:summe|ergebnis)?|mittel(?:wert)?"
    r"|durchschnitt|somme|moyenne|totale|totaal|som|somma|suma|soma|summa|media|média|promedio|gemiddelde|razem"
    r"|итого|среднее|合计|合計|总计|平均|[Σ∑Ø]"
)
# These are also names and remarks, so they count only at the start of a row at the foot.
_STATISTICS = (
    r"min(?:imum)?|max(?:imum)?|count|n|sd|sem|std|st(?:d|andard)?\.? ?(?:dev(?:iation)?|err(?:or)?)|stabw"
    r"|var(?:iance)?|uncertainty"
)
_TOTAL = re.compile(rf"(?:{_TOTALS})\.?(?: ?\(.*\))? ?:?", re.I)
_LEADING = re.compile(rf"(?:{_TOTALS})(?:[ :=(].*)?|(?:{_STATISTICS})\.?(?: ?[:=(].*)?", re.I)


def without_footer(table: Table, layout: Layout, rows: list[Row], request: Request, notes: list[str]) -> list[Row]:
    end = len(rows)
    while end and (_is_summary(rows[end - 1], layout, request) or _is_remark(rows, end - 1)):
        end -= 1
    # Under a summary, any label goes on with it, unless the measurements are labelled with words too.
    first = end
    while first and _has_label(rows[first - 1], layout):
        first -= 1
    if first:
        end = next((at for at in range(first, end) if _is_summary(rows[at], layout, request)), end)
        if first < end and is_number(rows[first - 1].cell(0)):
            labelled = rows[first:end]
            notes.append(f"Read {table.lines(labelled)}, labelled {shown(labelled[0].cell(0), 40)}, as measurements.")
    # A label that measurements carry too, such as an operator called Max, marks no summary.
    labels = {row.cells[0] for row in rows[:end]}
    while end < len(rows) and rows[end].cells[0] in labels - {""} and _is_named(rows[end], layout):
        end += 1
    for row in rows[:end]:
        if (index := _total_at(row, layout, request)) is not None:
            raise refusal(
                f"{table.place(row, index)}: {shown(row.cells[index])} looks like a total or a mean among the "
                "measurements. Remove the row, or move it to the foot"
            )
    _check_unlabelled(table, layout, rows[:end])
    if foot := rows[end:]:
        notes.append(f"Skipped the summary or remark on {table.lines(foot)}: {shown(foot[0].text(), 40)}.")
    return rows[:end]


def _has_label(row: Row, layout: Layout) -> bool:
    read = 0 in layout.numeric() or layout.names == 0
    return not read and bool(re.match(r"[^\W\d]\D*$", str(row.cell(0))[:80]))


def _is_named(row: Row, layout: Layout) -> bool:
    first = row.cells[0]
    return isinstance(first, str) and bool(_LEADING.fullmatch(first)) and not row.aggregates & set(layout.values)


def _total_at(row: Row, layout: Layout, request: Request) -> int | None:
    for index, cell in enumerate(row.cells):
        if index in row.aggregates and index in layout.values:
            return index
        if isinstance(cell, str) and _TOTAL.fullmatch(cell[:80]) and not request.output_names.match(cell)[0]:
            return index
    return None


def _is_summary(row: Row, layout: Layout, request: Request) -> bool:
    first = str(row.cells[row.filled()[0]])
    labelled = _LEADING.fullmatch(first[:80]) and not request.output_names.match(first)[0]
    return bool(labelled) or _total_at(row, layout, request) is not None


def _is_remark(rows: list[Row], at: int) -> bool:
    """Words alone in a row, set off by a blank row or standing under a table of several columns."""
    row = rows[at]
    if at == 0 or has_number(row) or len(row.filled()) > 1 or not re.match(r"\W{0,4}[^\W\d]+:? +\w", row.text()):
        return False
    data = next((each for each in reversed(rows[max(at - 20, 0) : at]) if has_number(each)), None)
    return data is not None and (
        row.line - data.line > at - rows.index(data, max(at - 20, 0)) or len(data.filled()) > 1
    )


def _check_unlabelled(table: Table, layout: Layout, rows: list[Row]) -> None:
    """Refuse a last row that is set apart from the others and holds their sums or means."""
    if len(rows) < 3:
        return
    *above, last = rows
    spaced = last.line - above[-1].line > 1 and above[-1].line - above[-2].line == 1
    relabelled = any(
        index not in layout.values
        and (all(is_number(row.cell(index)) for row in above[-20:]) if last.cell(index) else True)
        and not is_number(last.cell(index))
        and all(row.cell(index) != "" for row in above[-20:])
        for index in above[-1].filled()
    )
    columns = [index for index in layout.values if last.cell(index) != ""]
    if (spaced or relabelled) and columns and all(_sums_up(above, last, index) for index in columns):
        raise refusal(
            f"{table.place(last, columns[0])}: {shown(last.cell(columns[0]))} is set apart and equals the sum or mean "
            "of the values above. Label the row 'Total' or remove it; if it is a measurement, write it like the others"
        )


def _sums_up(above: list[Row], last: Row, index: int) -> bool:
    for mark in ".,":
        values = [reading(row.cell(index), mark) for row in above if row.cell(index) != ""]
        numbers, final = [value for value in values if value is not None], reading(last.cell(index), mark)
        if final is not None and len(numbers) == len(values) > 1:
            total = sum(numbers)
            return any(math.isclose(final, each, rel_tol=1e-4) for each in (total, total / len(numbers)))
    return False
