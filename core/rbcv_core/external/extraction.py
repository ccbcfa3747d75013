"""Reads an output from the text that a program wrote: JSON, a table, or what a pattern finds.

Nobody looks at these files, so nothing is guessed: whatever could be read in two ways is a `ValueError`.
"""

import csv
import json
import re
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import Any, Literal

from rbcv_core.errors import shown, unknown
from rbcv_core.records import Record

# Fortran writes D for E, and leaves the letter out before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|(?<=\d)([+-]\d{3}))?", re.I)
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.I)
_CONTINUATION = re.compile(r"\d|\.\d|[edq][+-]?\d|[+-]\d{3}(?![\d.])", re.I)
_TOUCHING = re.compile(r"(?<=\d)(?=[+-]\d*\.\d)")  # Full fixed-width fields, as in 1.5E+00-2.5E+00.
_WORD = re.compile(r"[^\s;|=:()\[\]{}\"]+")
_SEPARATORS = ("\t", ";", "|", ",", " ")  # The last two come last since they also occur inside cells.
_COMMENT = re.compile(r"(?!#N/A|#[A-Z/0]+[!?])[#%!]+")  # but not a spreadsheet's error value
_RULE = re.compile(r"[-=_+|,;\s]*")


class Extraction(Record):
    """Where one output is. At most one of `key`, `column` and `pattern` is set; with none, its name is sought."""

    file: str | None = None  # None: the standard output
    key: str | None = None
    column: str | int | None = None
    pattern: str | None = None
    index: int | None = None
    decimal: Literal[".", ","] = "."

    def read(self, text: str, name: str, size: int) -> list[float]:
        if self.pattern is not None:
            found = self._matches(text, self.pattern, size)
        elif self.key is not None or (self.column is None and text.lstrip().startswith(("{", "["))):
            found = self._json(text, self.key or name)
        else:
            found = self._column(text, name if self.column is None else self.column)
        if self.index is None and len(found) != size:
            remedy = "; set size, or pick with index (-1 is the last)" * (len(found) > size)
            raise ValueError(f"it has {len(found)} value(s), not {size}{remedy}")
        first = self.index or 0
        if first < -len(found) or len(picked := found[first:][:size]) < size:
            raise ValueError(f"it has {len(found)} value(s), too few for {size} from index {first}")
        return picked

    def _parsed(self, word: str) -> float | None:
        word = word.strip().replace("\u2212", "-")
        if self.decimal == ",":
            word = word.translate({ord(","): ".", ord("."): ","})
        if number := _NUMBER.fullmatch(word):
            return float(f"{number[1]}e{number[2] or number[3] or 0}")
        return float(word) if _NOT_FINITE.fullmatch(word) else None

    def _number(self, word: str, place: str = "") -> float:
        if (value := self._parsed(word)) is None:
            hint = '; for a decimal comma, set decimal = ","' * ("," in word and self.decimal == ".")
            hint += "; the program's field is too narrow for it" * ("**" in word)
            raise ValueError(f"{place}{shown(word)} is not a number{hint}")
        return value

    def _words(self, text: str, start: int, stop: int) -> Iterator[str]:
        for match in _WORD.finditer(text, start, stop):
            word = match[0].strip(",")
            # 1,5 may be one number and 1,234.5 too, so they stay whole, for `_number` to refuse.
            doubtful = self.decimal == "," or re.fullmatch(r"[+-]?\d+,\d+([eEdD].*)?|[+-]?\d{1,3}(,\d{3})+\.\d*", word)
            for part in [word] if doubtful else word.split(","):
                yield from filter(None, _TOUCHING.split(part))

    def _matches(self, text: str, pattern: str, size: int) -> list[float]:
        """The numbers in each match's groups; with no group, up to `size` numbers after each match."""
        words, counts = list[str](), set[int]()
        for match in re.finditer(pattern, text, re.MULTILINE):
            spans = [span for span in map(match.span, range(1, match.re.groups + 1)) if span[0] < span[1]]
            for start, stop in spans:
                if _cuts_a_number(text, start) or _cuts_a_number(text, stop):
                    around = text[max(start - 12, 0) : stop + 12]
                    raise ValueError(f"the pattern takes only {shown(text[start:stop])} of {shown(around)}; use (\\S+)")
                words += self._words(text, start, stop)
            if not match.re.groups:
                if _cuts_a_number(text, match.end()) or re.fullmatch(r"\w\w", text[match.end() - 1 : match.end() + 1]):
                    continue  # x1 is not the label of x10.
                following = self._words(text, match.end(), len(text))
                block = [next(following, ""), *takewhile(self._is_value, islice(following, size - 1))]
                words += block
                counts.add(len(block))
        if len(counts) > 1:
            raise ValueError(
                f"the pattern is followed by {min(counts)} value(s) in one place and {max(counts)} in another"
            )
        if not words:
            raise ValueError(f"the pattern {shown(pattern)} finds no value")
        return list(map(self._number, words))

    def _json(self, text: str, path: str) -> list[float]:
        try:
            document = json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"it is not valid JSON: {error}") from None
        return list(self._below(document, path))

    def _below(self, node: Any, path: str) -> Iterator[float]:
        """The numbers at a path such as `steps[-1].stress`. Where it picks no item of a list, it takes all."""
        path = path.removeprefix(".")
        if isinstance(node, list):
            if item := re.match(r"\[(-?\d+)\]", path):
                if not -len(node) <= int(item[1]) < len(node):
                    raise ValueError(f"a list of {len(node)} has no item {item[0]}")
                node, path = [node[int(item[1])]], path[item.end() :]
            for part in node:
                yield from self._below(part, path)
        elif isinstance(node, dict) and path:
            fitting = [key for key in node if path == key or path.startswith((f"{key}.", f"{key}["))]
            if not fitting:
                raise ValueError(f"{unknown('key', path, node):.400}")
            yield from self._below(node[key := max(fitting, key=len)], path[len(key) :])
        elif path:
            raise ValueError(f"{shown(node)} has no {path!r} in it")
        else:
            yield float(node) if isinstance(node, float | bool) else self._number(_as_text(node))

    def _column(self, text: str, column: str | int) -> list[float]:
        lines = [(n, line.strip(" \xa0")) for n, line in enumerate(text.split("\n"), 1) if not _RULE.fullmatch(line)]
        header, found = list[str](), list[float]()
        if isinstance(column, str):
            start, separator, header, position = _header([line for _, line in lines], column)
            lines = lines[start + 1 :]
        lines = [(n, line) for n, line in lines if not _COMMENT.match(line)]
        if isinstance(column, int):
            last = lines[-1][1] if lines else ""
            separator, position = next((s for s in _SEPARATORS if s in last and s != self.decimal), " "), column
        width = len(header)
        for number, line in lines:
            cells = _cells(line, separator)
            if cells == header or (not found and not any(map(self._is_value, cells))):
                continue  # A new page repeats the header; units or a title may stand above the numbers.
            width = width or len(cells)
            if len(cells) > width or position >= len(cells) or (separator == " " and len(cells) < width):
                raise ValueError(
                    f"line {number} has {len(cells)} cell(s), not {max(width, position + 1)}: {shown(line)}"
                )
            found.append(self._number(cells[position], f"line {number}: "))
        return found

    def _is_value(self, word: str) -> bool:
        """Whether it is a number, or a failed attempt at one, rather than a label."""
        return self._parsed(word) is not None or bool(re.match(r"[+-]?[.,]?\d[\d.,]|\*\*|#[A-Z]", word))


def _cuts_a_number(text: str, place: int) -> bool:
    before, after = text[max(place - 3, 0) : place], text[place : place + 6]
    if re.search(r"\d\.?\Z", before) and (_CONTINUATION.match(after) or re.match(r",\d+(?![\d.,])", after)):
        return "." not in before or after[0] != ","
    return bool(re.search(r"(?<!-)-\Z|\.\Z(?<!\.\.)|\d[edq]\+?\Z", before, re.I) and re.match(r"\.?\d", after))


def _as_text(node: object) -> str:
    return node if isinstance(node, str) else json.dumps(node)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {shown(key)} occurs twice")
        found[key] = value
    return found


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        words = re.findall(r'"[^"]*"|\S+', line)
        return [part.strip('"') for word in words for part in _TOUCHING.split(word)]
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error as error:
        raise ValueError(f"cannot split {shown(line)}: {error}") from None
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(lines: list[str], name: str) -> tuple[int, str, list[str], int]:
    """The last line above the numbers that has the cell `name`: its index, separator and cells and the cell's index."""
    found = None
    for place, line in enumerate(lines):
        if found and re.search(r"(?<![^\s,;|\"])[+-]?\.?\d", line) and name not in line and not _COMMENT.match(line):
            break
        line = line.lstrip("#%! ")
        for separator in ("\0", *_SEPARATORS) if name in line else ():  # The first leaves the line whole.
            if name in (cells := _cells(line, separator)):
                if cells.count(name) > 1:
                    raise ValueError(f"two columns are called {name!r}; give the column's position, from 0")
                found = place, separator, cells, cells.index(name)
                break
    if not found:
        raise ValueError(f"no header has the column {name!r}; the text starts {shown(lines[0] if lines else '', 200)}")
    return found
