"""Gives each column under a header its role."""

import re
from typing import NamedTuple

from rbcv_core.errors import shown
from rbcv_core.readers.headers import NOISE, OUTPUT, VALUE, header_cells, hinted, near_miss
from rbcv_core.readers.limits import refusal
from rbcv_core.readers.request import Request
from rbcv_core.readers.table import Row, Table, listing

_ENTRY = re.compile(r"\w[\[(][0-9]+[\])]$")


class Layout(NamedTuple):
    header: Row | None
    top: int  # the data lie below this line
    values: dict[int, str]  # column to output; "" where `names` tells it row by row
    names: int | None = None
    noise: int | None = None
    settings: tuple[tuple[str, int], ...] = ()

    def numeric(self) -> set[int]:
        return {*self.values, *(index for _, index in self.settings), *([] if self.noise is None else [self.noise])}


def headed_layout(table: Table, header: Row, request: Request, notes: list[str]) -> Layout:
    columns = _columns(table, header, request)
    names = None if OUTPUT in (*request.outputs, *request.parameters) else columns.get(OUTPUT)
    values = _values(table, header, columns, names is not None, request)
    free = {name: index for name, index in columns.items() if index not in values}
    layout = Layout(
        header,
        header.line,
        values,
        names if "" in values.values() else None,
        free.get(NOISE),
        tuple((name, free[name]) for name in request.parameters if name in free),
    )
    _account_for_others(table, header, layout, [*columns], request, notes)
    return layout


def _columns(table: Table, header: Row, request: Request) -> dict[str, int]:
    """Where each known name stands."""
    fits: dict[str, list[tuple[bool, int]]] = {}
    for index, cell in enumerate(header_cells(header)):
        names, exact = request.names.match(cell)
        if request.column is None and (fault := request.entry_fault(cell)):
            raise refusal(f"{table.place(header, index)}: the header {fault}")
        if len(names) > 1 and request.column in names:
            names = [request.column]
        if len(names) > 1:
            raise refusal(
                f"{table.place(header, index)}: the header {shown(cell)} could be {' or '.join(map(repr, names))}. "
                "Write it in the same case as the name"
            )
        if names and names[0] in request.parameters and _ENTRY.search(str(cell)):
            raise refusal(
                f"{table.place(header, index)}: the header {shown(cell)} names one entry, but a column sets the whole "
                f"parameter. Head it {names[0]!r}, or remove it and give the vector in `at`"
            )
        if names:
            fits.setdefault(names[0], []).append((not exact, index))
    for name, places in fits.items():
        places.sort()
        unread = name in request.measurable and (request.column != name if request.column else not request.wants(name))
        if len(places) > 1 and places[0][0] == places[1][0] and not unread:
            first, second = (shown(header.cells[index]) for _, index in places[:2])
            raise refusal(
                f"{table.place(header, places[1][1])}: the headers {first} and {second} both mean {name!r}. "
                "Rename one, or set `column` to the position of the values"
            )
    return {name: places[0][1] for name, places in fits.items()}


def _values(table: Table, header: Row, columns: dict[str, int], long: bool, request: Request) -> dict[int, str]:
    if (column := request.column) is not None:
        if column in columns:
            index = columns[column]
        elif column.isascii() and column.isdigit() and len(column) < 5 and 0 < int(column) <= len(header.cells):
            index = int(column) - 1
        else:
            headers = listing(shown(cell) for cell in header_cells(header) if cell != "")
            raise refusal(f"{table.lines([header])} has no header {shown(column)}. Set `column` to one of {headers}")
        named = request.output_names.match(cell := header_cells(header)[index])[0]
        if request.output in (None, *request.arrays) and (fault := request.entry_fault(cell)):
            raise refusal(f"{table.place(header, index)}: the header {fault}")
        return {index: "" if long else named[0] if named and request.wants(named[0]) else request.owner()}
    if long and VALUE in columns:
        return {columns[VALUE]: ""}
    wide = {index: name for name, index in columns.items() if name in request.measurable}
    if not wide and VALUE in columns:
        return {columns[VALUE]: request.owner()}
    if chosen := {index: name for index, name in wide.items() if request.wants(name)}:
        return chosen
    raise refusal(
        f"{table.lines([header])} has no column for the output {request.output!r}, only for {listing(wide.values())}. "
        "Change `output`, or set `column` to the header of its values"
    )


def _account_for_others(
    table: Table, header: Row, layout: Layout, present: list[str], request: Request, notes: list[str]
) -> None:
    """Note the columns that are not read, and refuse those whose loss would change the answer."""
    settings = [name for name in (*request.parameters, NOISE) if name not in present]
    absent = settings + [name for name in request.outputs if name not in present]
    read, ignored = {*layout.numeric(), layout.names}, []
    for index, cell in enumerate(header_cells(header)):
        if index in read or cell == "":
            continue
        if request.names.match(cell)[0]:
            ignored.append(shown(cell, 40))
        elif meant := near_miss(str(cell), settings, 0.8):
            raise refusal(
                f"{table.place(header, index)}: the header {shown(cell)} is close to {meant!r}. "
                f"Rename it to {meant!r}, or to something unlike it if the column is to be ignored"
            )
        elif meant := hinted(str(cell), absent):
            notes.append(f"Ignored the column {shown(cell, 40)}; if it holds {meant}, rename it to {meant!r}.")
        else:
            ignored.append(shown(cell, 40))
    if ignored:
        notes.append(f"Ignored the column{'s' * (len(ignored) > 1)} {listing(ignored)}.")
