"""Collects the values by output and settings."""

from typing import Any

from rbcv_core.contract.posteriors import MAX_GROUPS, MAX_VALUES
from rbcv_core.errors import shown, unknown
from rbcv_core.readers.headers import NOISE, near_miss
from rbcv_core.readers.limits import check_count, refusal
from rbcv_core.readers.numerals import NumberReader
from rbcv_core.readers.request import Request
from rbcv_core.readers.structure.columns import Layout
from rbcv_core.readers.table import Row, Table, listing


def collect(table: Table, layout: Layout, rows: list[Row], request: Request, notes: list[str]) -> list[dict[str, Any]]:
    entries = _entries(table, layout, rows, request, notes)
    numbers = NumberReader(table, rows, layout.numeric(), request.decimal)
    groups: dict[tuple[str, tuple[float, ...]], dict[str, Any]] = {}
    for row, index, output in entries:
        value = numbers.read(row, index, f"the value of {output}")
        at = {name: numbers.read(row, column, f"the parameter {name}") for name, column in layout.settings}
        group = groups.setdefault((output, tuple(at.values())), {"output": output, "values": []})
        check_count(len(groups), MAX_GROUPS, "groups (an output at one setting of the parameters)")
        group["values"].append(value)
        if layout.noise is not None:
            group.setdefault(NOISE, []).append(_noise(table, row, layout.noise, numbers))
        if at:
            group["at"] = at
    for group in groups.values():
        if len(set(group.get(NOISE, ()))) == 1:
            group[NOISE] = group[NOISE][0]
    if numbers.grouped:
        notes.append(numbers.grouped)
    return list(groups.values())


def _entries(
    table: Table, layout: Layout, rows: list[Row], request: Request, notes: list[str]
) -> list[tuple[Row, int, str]]:
    """The row, column and output of each value to read."""
    entries, others = [], []
    empty: dict[str, list[Row]] = {}
    gaps: dict[str, tuple[Row, int]] = {}  # each output's first empty cell
    for row in rows:
        for index, output in layout.values.items():
            if row.cell(index) == "":
                gaps.setdefault(output or _loosely_named(row, layout, request), (row, index))
                empty.setdefault(f" of {output}" if output else "", []).append(row)
                continue
            name = output if layout.names is None else _named(table, row, layout.names, request)
            if request.wants(name):
                if name in gaps and name in request.arrays:
                    raise refusal(
                        f"{table.place(*gaps[name])}: a value of the array {name!r} is empty, which would shift the "
                        f"entries after it. Fill it in, or name each entry, as in {name}[0]"
                    )
                entries.append((row, index, name))
            else:
                others.append(row)
        check_count(len(entries), MAX_VALUES, "values")
    if not entries:
        wanted = f" of {request.output!r}" if request.output else ""
        raise refusal(f"the file holds no values{wanted}. Write one measurement a line, under the output's name")
    if layout.names is None and len(layout.values) == 1:
        _check_unmixed(table, entries, request)
    notes += [f"Skipped the empty value{whose} on {table.lines(found)}." for whose, found in empty.items()]
    if others:
        notes.append(f"Skipped other outputs than {request.output} on {table.lines(others)}.")
    return entries


def _loosely_named(row: Row, layout: Layout, request: Request) -> str:
    """The output that a row without a value names, if any."""
    names = [] if layout.names is None else request.output_names.match(row.cell(layout.names))[0]
    return names[0] if names else ""


def _named(table: Table, row: Row, index: int, request: Request) -> str:
    cell = row.cell(index)
    if fault := request.entry_fault(cell):
        raise refusal(f"{table.place(row, index)}: {fault}")
    names = request.output_names.match(cell)[0]
    if len(names) == 1:
        return names[0]
    if cell == "":
        raise refusal(f"{table.place(row, index)}: the output is empty beside a value. Name it on every row")
    # Other sensors may share the file when one output is asked for, but a misspelling of that one must not be lost.
    if request.output is not None and not names and not near_miss(str(cell), [request.output], 0.8):
        return ""
    raise refusal(f"{table.place(row, index)}: {unknown('output', cell, request.outputs)}")


def _check_unmixed(table: Table, entries: list[tuple[Row, int, str]], request: Request) -> None:
    """Refuse a long table whose column of names has another header, since its outputs would be pooled."""
    first, values, output = entries[0]
    for index in first.filled():
        if index != values and request.output_names.match(first.cells[index])[0]:
            labels = dict.fromkeys(row.cell(index) for row, _, _ in entries)
            if any(request.output_names.match(label)[0] != [output] for label in labels):
                raise refusal(
                    f"{table.place(first, index)}: this column names outputs ({listing(map(shown, labels), 3)}). "
                    "Head it 'output', and the measurements 'value'"
                )


def _noise(table: Table, row: Row, index: int, numbers: NumberReader) -> float:
    noise = numbers.read(row, index, NOISE)
    if noise <= 0:
        raise refusal(f"{table.place(row, index)}: {NOISE} is {shown(row.cell(index))}. Give a positive number")
    return noise
