"""Splits text into cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from rbcv_core.contract.posteriors import MAX_VALUES
from rbcv_core.errors import shown
from rbcv_core.readers.limits import HEAD_ROWS, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, check_count, refusal
from rbcv_core.readers.numerals import has_number, is_failed_value, is_number, reading
from rbcv_core.readers.request import Request
from rbcv_core.readers.table import Cell, Row, Table, clean, uncommented

_SEPARATORS = ("\t", ";", "|", ",", " ")  # in order of precedence: the last two also occur inside numbers
_DECLARATION = re.compile(r'\s*?"?sep=([^\w\n"])"?[,;\t ]*$', re.I | re.M)
# A unit in brackets stays with the word before it.
_WORD = re.compile(r'"([^"]{0,200})"|([^ \t]+(?: (?:\([^()]{0,40}\)|\[[^][]{0,40}\]))?)')


def read_text(text: str, request: Request) -> Table:
    check_count(text.count("\n"), MAX_CELLS, "lines")
    if declared := _DECLARATION.match(text[:100]):
        separator, text = declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]
    else:
        text = _as_list(text)
        separator = _separator(text, request)
    if separator not in ("", " "):
        check_count(text.count(separator), MAX_CELLS, "cells")
    rows = list(islice(_rows(text, separator, strict=True), MAX_ROWS + 1))
    check_count(len(rows), MAX_ROWS, "rows")
    if len(rows) > 1:
        check_count(max(len(row.cells) for row in rows), MAX_COLUMNS, "columns")
    return Table(rows, separator)


def _as_list(text: str) -> str:
    """A single pasted line, freed of a list's brackets and of commas that only punctuate."""
    line = text.strip()
    if "\n" in line or re.search(r"[;\t|]", line):
        return text
    if line[:1] + line[-1:] in ("[]", "()"):
        line = line[1:-1]
    if spaced := re.search(r"(?<![^ ])-?\d{1,2} (\d{3}[.,]\d+|0\d\d)", line):
        raise refusal(f"line 1: {shown(spaced[0])} could be one number or two. Put semicolons between the numbers")
    if ", " in line and re.search(r"\d,\d", line) and all(map(is_number, line.split(", ", HEAD_ROWS)[:HEAD_ROWS])):
        return line.replace(", ", ";")
    return line


def _rows(text: str, separator: str, *, strict: bool) -> Iterator[Row]:
    if separator == " ":
        yield from _spaced_rows(text)
        return
    # Padding after a closing quote is harmless, but the strict reader would stop at it.
    text = re.sub(rf'" +(?=[{re.escape(separator)}\n]|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator or "\0", skipinitialspace=True, strict=strict)
    line = 1
    try:
        for fields in reader:
            check_count(len(fields), MAX_VALUES, "values on one line")
            if any(fields) and any(cells := [clean(field) for field in fields]):
                yield Row(line, [*cells])
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise refusal(f"line {line}: a quote is unmatched or a cell is far too long. Correct that line") from None


def _spaced_rows(text: str) -> Iterator[Row]:
    count = 0
    for number, line in enumerate(io.StringIO(text), 1):
        if line := clean(line):
            words = uncommented(line) if Row(number, [line.split(" ", 1)[0]]).is_comment() else line
            found = islice(_WORD.finditer(words), MAX_VALUES + 1)
            cells: list[Cell] = [clean(word[1] or word[2] or "") for word in found] or [""]
            check_count(len(cells), MAX_VALUES, "values on one line")
            if words != line:
                cells[0] = f"# {cells[0]}"
            check_count(count := count + len(cells), MAX_CELLS, "cells")
            yield Row(number, cells)


def _separator(text: str, request: Request) -> str:
    """The separator that reveals most known headers and leaves numbers whole; none for a single column."""
    head = text.lstrip("\n")[:50_000]
    samples = {each: list(islice(_rows(head, each, strict=False), HEAD_ROWS)) for each in ("", *_SEPARATORS)}
    numeric = {
        each: [row for row in rows if not row.is_comment() and has_number(row)] for each, rows in samples.items()
    }
    known = {each: max((len(request.names.found_in(row)) for row in rows), default=0) for each, rows in samples.items()}
    if request.column is None and known[" "] <= known[""]:
        # Any sentence has spaces, so without a header to confirm them they separate only numbers.
        numeric[" "] = [row for row in numeric[" "] if _is_all_values(row)]
    split = {each: sum(len(row.cells) > 1 for row in numeric[each]) for each in _SEPARATORS}
    # A title that holds a number says nothing against a column of whole numbers below it.
    most = max(len(numeric[""]), *split.values(), 1)
    usable = [each for each in _SEPARATORS if 2 * split[each] > most or known[each] > max(known[""], each == " ")]
    if not usable:
        return ""
    best = max(usable, key=lambda each: (known[each], each not in ", ", _share_of_numbers(numeric[each])))
    if best in ", " and _is_one_column(samples[best], samples[""], best, known[best] > known[""], request):
        return ""
    return best


def _is_all_values(row: Row) -> bool:
    return all(cell == "" or is_number(cell) or is_failed_value(cell) for cell in row.cells)


def _share_of_numbers(rows: list[Row]) -> float:
    cells = [cell for row in rows for cell in row.cells if cell != ""]
    return sum(map(is_number, cells)) / max(len(cells), 1)


def _is_one_column(rows: list[Row], lines: list[Row], separator: str, reveals_names: bool, request: Request) -> bool:
    """Whether the commas or spaces are inside numbers, as in 1,5 or 1 234."""
    whole = [line for line in lines if is_number(line.cells[0])]
    if not whole or reveals_names:
        return False
    above = [line for line in lines if line.line < whole[0].line]
    if any(request.names.found_in(line) & request.value_headers for line in above):
        return True
    cut = [row for row in rows if len(row.cells) > 1 and has_number(row)]
    cut = [row for row in cut if row.line >= whole[0].line or _is_all_values(row)]
    if not cut:
        return True
    if not {row.line for row in cut if not row.is_comment()} <= {line.line for line in whole}:
        return False
    text = str(next((line for line in whole if line.line == cut[0].line), whole[0]).cells[0])
    if len(lines) == 1 and len(cut[0].cells) > (2 if separator == "," else 1):
        return False
    if request.column is not None:
        return False
    if request.decimal is not None:
        return all(reading(line.cells[0], request.decimal) is not None for line in whole)
    raise refusal(
        f"line {cut[0].line}: {shown(text)} could be one number or two columns. For one number, set `decimal` to its "
        "decimal mark (',' or '.'); for columns, set `column` to the header or the position of the values"
    )
