"""Keeps a build's finished evaluations on disk, so that a killed build resumes where it stopped.

A build is deterministic: run again, it asks for the same evaluations, and finds them here.
"""

import hashlib
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rbcv_core.errors import BundleError
from rbcv_core.records import Floats

FILE = ".journal.sqlite"


def digest(*parts: bytes | str | Floats) -> bytes:
    state = hashlib.sha256()
    for part in parts:
        state.update(part.encode() if isinstance(part, str) else part if isinstance(part, bytes) else part.tobytes())
    return state.digest()[:20]


class Journal:
    """Flat arrays by key. Without a folder it lives in memory. For one thread."""

    def __init__(self, folder: Path | None = None) -> None:
        self.path = folder / FILE if folder else None
        self._connection: sqlite3.Connection | None = None

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path or ":memory:", timeout=0, check_same_thread=False)
        try:
            # The log survives a killed process without waiting for the disk at every entry.
            connection.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                "BEGIN IMMEDIATE; CREATE TABLE IF NOT EXISTS results (key BLOB PRIMARY KEY, data BLOB); COMMIT"
            )
        except sqlite3.Error as error:
            connection.close()
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            self.path = None  # Another build of this name holds the file.
            return self._connect()
        return connection

    @contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        try:
            self._connection = self._connection or self._connect()
            with self._connection:
                yield self._connection
        except sqlite3.Error as error:
            raise BundleError(f"cannot use the build's journal {self.path}: {error}; free space or delete it") from None

    def get(self, keys: Sequence[bytes]) -> list[Floats | None]:
        with self._database() as database:
            rows = [database.execute("SELECT data FROM results WHERE key = ?", (key,)).fetchone() for key in keys]
        return [None if row is None else np.frombuffer(row[0]).copy() for row in rows]

    def put(self, entries: Iterable[tuple[bytes, Floats]]) -> None:
        with self._database() as database:
            database.executemany("INSERT OR REPLACE INTO results VALUES (?, ?)", ((k, v.tobytes()) for k, v in entries))

    def close(self, *, finished: bool) -> None:
        """A finished build has no more use for it."""
        if self._connection:
            self._connection.close()
            if finished and self.path:
                self.path.unlink(missing_ok=True)
