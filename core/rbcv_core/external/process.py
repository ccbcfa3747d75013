"""Runs a program to its end, or ends it with all that it started."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rbcv_core.text import decode

_TAIL_BYTES, _TAIL_LINES = 2000, 12
_BUSY_TRIES = 100
_POLL_SHARE = 0.03  # of the time so far: by about this much a run's end is noticed late


class Process:
    """One run in `folder`/run. What it prints goes to files beside that, so that no pipe can fill up or stay open."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.stdout, self.stderr = folder / "run", folder / "stdout", folder / "stderr"
        self.folder.mkdir()

    def run(
        self,
        arguments: Sequence[str],
        stdin: str | None,
        environment: Mapping[str, str],
        timeout: float,
        stop: threading.Event,
    ) -> None:
        """Raises `ValueError` unless the program succeeds in time, and before `stop` is set."""
        source = self.folder / stdin if stdin else Path(os.devnull)
        with source.open("rb") as given, self.stdout.open("wb") as out, self.stderr.open("wb") as err:
            child = _started(
                arguments,
                stdin=given,
                stdout=out,
                stderr=err,
                cwd=self.folder,
                env={**os.environ, "PWD": str(self.folder), **environment},
                start_new_session=True,
            )
        start = time.monotonic()
        try:
            while (status := child.poll()) is None:
                if (elapsed := time.monotonic() - start) > timeout:
                    raise ValueError(f"it did not end within {timeout:g} s (model.timeout)")
                if stop.wait(min(max(_POLL_SHARE * elapsed, 5e-4), 0.1)):
                    raise ValueError("it was stopped")
        finally:
            _end_group(child)
        if status < 0:
            raise ValueError(f"it was ended by signal {-status} ({signal.strsignal(-status)})")
        if status:
            raise ValueError(f"it exited with status {status}")

    def last_words(self) -> str:
        """For an error. Many solvers complain on their standard output."""
        tails = {"stderr": _tail(self.stderr), "stdout": _tail(self.stdout)}
        return "".join(f"\nThe end of its {name}:\n{tail}" for name, tail in tails.items() if tail)


def _started(arguments: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
    """A program that was just copied is busy while a child that another thread is starting still has it open."""
    for _ in range(_BUSY_TRIES):
        try:
            return subprocess.Popen(arguments, **options)
        except OSError as error:
            if error.errno != errno.ETXTBSY:
                raise
            time.sleep(0.01)
    return subprocess.Popen(arguments, **options)


def _end_group(child: "subprocess.Popen[bytes]") -> None:
    with suppress(ProcessLookupError, PermissionError):  # Nothing is left of it.
        if sys.platform == "win32":
            child.kill()
        else:
            os.killpg(child.pid, signal.SIGKILL)
    child.wait()


def _tail(path: Path) -> str:
    if not path.exists():
        return ""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        text = decode(b" " + file.read().replace(b"\0", b""))[0]
    return "\n".join(f"  {line}" for line in text.strip().splitlines()[-_TAIL_LINES:])
