"""Fills a program's input files and arguments with a sample's values.

A placeholder is `{{ expression }}`, `{{ expression : format }}` or `{{ expression : format : "separator" }}`.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from rbcv_core.errors import SpecError, shown
from rbcv_core.records import Floats
from rbcv_core.text import decode
from rbcv_core.variables.expressions import Expression, Scope, parse

# Each gives back the bytes that it read, a byte-order mark included. Escapes carry a legacy code page through UTF-8.
_ENCODINGS = ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_PARTS = re.compile(r'(?P<source>(?:\[[^]]*\]|[^:])*+)(?::(?P<format>[^:]*)(?::\s*"(?P<separator>[^"]*)"\s*)?)?')
_FORMAT = re.compile(r"%?(?P<flags>[<>]?\+?0?)(?P<width>[1-9]\d?)?(?P<style>d|(?:\.\d\d?)?[eEDfgG])?")
_NAME = re.compile(r"(?<![\w.])[^\W\d]")


class _Placeholder(NamedTuple):
    label: str
    expression: Expression
    flags: str
    width: int  # of a fixed field, or 0
    style: str
    separator: str

    def number(self, value: float) -> str:
        if value - value != 0:
            raise ValueError(f"{self.label} is {value}")
        layout = f"{self.flags}{self.width or ''}"
        if self.style == "d":
            if not value.is_integer():
                raise ValueError(f"{self.label} is {value!r}, which is no whole number")
            text = format(int(value), f"{layout}d")
        elif self.style:
            text = format(value, layout + self.style.replace("D", "E"))
            text = text.replace("E", "D") if self.style.endswith("D") else text
        elif self.width:
            # As many digits as fit. The point stays, since Fortran would otherwise imply one.
            tries = (format(value, f"{self.flags.rstrip('0')}#.{digits}G") for digits in range(17, 0, -1))
            text = next((text for text in tries if len(text) <= self.width), format(value, "#.1G"))
            text = text.ljust(self.width) if "<" in self.flags else text.rjust(self.width)
        else:
            text = format(value, layout)
        if 0 < self.width < len(text):
            raise ValueError(f"{self.label} is {text}, which does not fit in {self.width} columns")
        return text


class Template:
    """A text with placeholders. Errors call it `label`."""

    def __init__(self, text: str, scope: Scope, delimiters: tuple[str, str], label: str) -> None:
        opening, closing = map(re.escape, delimiters)
        # No expression holds a brace, so a deck's own nest around a placeholder, as JSON's and SPICE's do.
        inside = rf"(?:(?!{opening})[^{{}}\r\n])+?" if closing else r"\w+"
        line_end = found[0] if (found := re.search(r"\r\n?|\n", text)) else "\n"
        self._texts, self._placeholders, end, line = list[str](), list[_Placeholder](), 0, 1
        for match in re.finditer(f"{opening}({inside}){closing}", text):
            content = decode(match[1].encode(errors="surrogateescape"))[0].replace("\xa0", " ")
            if _NAME.search(content):  # {{1, 2}} is the deck's own.
                self._texts.append(text[end : match.start()])
                line, end = line + self._texts[-1].count(line_end[-1]), match.end()
                place = f"{label}, line {line}" if found else label
                self._placeholders.append(_placeholder(content, scope, place, line_end))
        self._texts.append(text[end:])

    @property
    def is_constant(self) -> bool:
        return not self._placeholders

    @property
    def names(self) -> frozenset[str]:
        """The parameters and inputs that it uses."""
        return frozenset().union(*(placeholder.expression.names for placeholder in self._placeholders))

    def fill(self, values: Mapping[str, Floats]) -> str:
        """For one sample. A `ValueError` names a value that cannot be written."""
        parts = [self._texts[0]]
        for placeholder, text in zip(self._placeholders, self._texts[1:], strict=True):
            entries = placeholder.expression.evaluate(values).astype(float).ravel().tolist()
            parts += [placeholder.separator.join(map(placeholder.number, entries)), text]
        return "".join(parts)


class FileTemplate(Template):
    """Keeps every byte outside the placeholders."""

    def __init__(self, data: bytes, scope: Scope, delimiters: tuple[str, str], label: str) -> None:
        for encoding in _ENCODINGS:
            try:
                text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
            except UnicodeDecodeError:
                continue
            if delimiters[0] in text and "\0" not in text.rstrip("\0"):
                super().__init__(text, scope, delimiters, label)
                if not self.is_constant:
                    self._encoding = encoding
                    return
        raise SpecError(
            f"{label} has no placeholder such as {'name'.join(delimiters)}. "
            "Set model.delimiters if it marks them otherwise, or list it under model.files to have it copied"
        )

    def content(self, values: Mapping[str, Floats]) -> bytes:
        return self.fill(values).encode(self._encoding, "surrogateescape")


def _placeholder(content: str, scope: Scope, place: str, line_end: str) -> _Placeholder:
    label = f"{place}: the placeholder {shown(content.strip())}"
    parts = _PARTS.fullmatch(content)
    layout = parts and _FORMAT.fullmatch((parts["format"] or "").strip())
    if not parts or not layout:
        raise SpecError(f'{label} should be like x, x:.9e, x:12.5f, x:16.8D, x:8, n:d or vector:.9e:", "')
    try:
        expression = parse(parts["source"].strip(), scope)
    except SpecError as error:
        raise SpecError(f"{label}: {error}. If it is no placeholder, choose other model.delimiters") from None
    width = int(layout["width"] or 0)
    separator = " " * (not width) if parts["separator"] is None else parts["separator"]
    separator = separator.replace(r"\n", line_end).replace(r"\t", "\t")
    return _Placeholder(label, expression, layout["flags"], width, layout["style"] or "", separator)
