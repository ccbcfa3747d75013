"""Keeps the standard output for a command's result, so that nothing a model prints can corrupt its JSON or CSV."""

import io
import os
import sys
from typing import TextIO

_reserved: TextIO | None = None


def reserve() -> None:
    """From now on only `echo` reaches the standard output, and all else that is written there goes to standard error.

    The descriptor itself is redirected, for compiled code and child processes. It is never put back, since C and
    Fortran flush their buffers only at exit.
    """
    global _reserved
    if isinstance(stdout := sys.stdout, io.TextIOWrapper) and sys.stderr:
        stdout.flush()
        _reserved = os.fdopen(os.dup(stdout.fileno()), "w", encoding=stdout.encoding, errors=stdout.errors)
        os.dup2(sys.stderr.fileno(), stdout.fileno())
        stdout.reconfigure(line_buffering=True)


def echo(*values: object, sep: str = " ", end: str = "\n") -> None:
    """`print`, for a command's result."""
    print(*values, sep=sep, end=end, file=_reserved or sys.stdout, flush=True)
