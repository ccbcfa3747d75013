"""The numbers of a MatrixMarket file: parsed in bulk, and gone through by line only to place an error."""

import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from rbcv_core.errors import SpecError, shown

_CONTENT = re.compile(r"(?m)^[^\S\n]*([^%\s][^%\n]*)")
_NUMBER = re.compile(r"(?ai)[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)")
_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")


class Lines:
    """The lines that are neither blank nor comments: the size line, then the entries."""

    def __init__(self, text: str) -> None:
        self._text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
        if (size_line := _CONTENT.search(self._text)) is None:
            raise SpecError("it is truncated before its size line. Export or copy it again")
        self._size_line = size_line

    def sizes(self, names: tuple[str, ...]) -> tuple[int, ...]:
        words = self._size_line[1].split()
        if len(words) != len(names) or not all(re.fullmatch(r"\+?[0-9]{1,30}", word) for word in words):
            raise self._error(self._size_line, f"is not a size line. Write whole numbers there: {' '.join(names)}")
        return tuple(map(int, words))

    def table(self, count: int, names: tuple[str, ...]) -> NDArray[np.float64]:
        """The finite entries, of shape (count, len(names))."""
        table = np.empty((0, len(names)))
        if first := next(self._entries(), None):
            body = self._text[first.start() :].encode().translate(_FORTRAN_EXPONENT)
            try:
                table = np.loadtxt(io.BytesIO(body), comments="%", ndmin=2, encoding="utf-8")
            except ValueError:
                raise self._malformed(names) from None
        if table.shape[1] != len(names):
            raise self._malformed(names)
        if len(table) != count:
            remedy = "It may be truncated: export it again" if len(table) < count else "Correct the size line or banner"
            raise self._error(self._size_line, f"calls for {count:,} entries, but {len(table):,} follow. {remedy}")
        self.refuse(~np.isfinite(table).all(axis=1), "is not finite. Export finite values")
        return table

    def refuse(self, wrong: NDArray[np.bool_] | np.bool_, reason: str) -> None:
        """Raise at the first entry that is marked `wrong`, if there is one."""
        if wrong.any():
            raise self._error(next(islice(self._entries(), int(wrong.argmax()), None)), reason)

    def _entries(self) -> Iterator[re.Match[str]]:
        return _CONTENT.finditer(self._text, self._size_line.end())

    def _malformed(self, names: tuple[str, ...]) -> SpecError:
        for line in self._entries():
            words = line[1].split()
            if "," in line[1]:
                return self._error(line, "has a comma. Write decimal points, and spaces between numbers")
            if odd := next((word for word in words if not _NUMBER.fullmatch(word)), None):
                return self._error(line, f"has {shown(odd)}, which is not a number. Write numbers like -1.5e-3")
            if len(words) != len(names):
                return self._error(line, f"has {len(words)} column(s). Write one entry a line: {' '.join(names)}")
        return SpecError("its entries are not plain numbers. Export it again")

    def _error(self, line: re.Match[str], reason: str) -> SpecError:
        number = self._text.count("\n", 0, line.start()) + 1
        return SpecError(f"line {number} ({shown(line[1].strip())}) {reason}")
