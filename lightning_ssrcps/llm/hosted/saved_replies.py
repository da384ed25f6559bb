"""A hosted model's answers, saved one by one as they arrive, since each has been paid for."""

import sqlite3
import threading
import weakref
from pathlib import Path
from typing import Any, NamedTuple

FILE = "replies.sqlite"


class Reply(NamedTuple):
    """The class that a hosted model named, or None and the reason."""

    index: int | None  # type: ignore[assignment]
    problem: str
    seconds: float = 0.0
    time: float = 0.0  # of its arrival
    lasts: bool = True  # False for a failure that says nothing of the model's answer, such as a timeout


class SavedReplies:
    """Replies by the digest of their request. Threads and processes may share them."""

    def __init__(self, folder: Path | None) -> None:
        self.path = None if folder is None else folder / FILE
        self._lock = threading.Lock()
        self._database: sqlite3.Connection | None = None

    def get(self, key: str) -> Reply | None:
        row = self._run("SELECT class, problem, seconds, time FROM replies WHERE key = ?", key)
        return None if row is None else Reply(*row)

    def put(self, key: str, reply: Reply) -> None:
        self._run("REPLACE INTO replies VALUES (?, ?, ?, ?, ?)", key, *reply[:4])

    def _run(self, statement: str, *values: Any) -> Any:
        with self._lock:
            try:
                self._database = self._database or self._open()
                return self._database.execute(statement, values).fetchone()
            except (sqlite3.Error, OSError) as error:
                raise OSError(
                    f"Answers cannot be kept in {self.path}: {error}. Name another folder for them with "
                    "outputs= (--outputs)."
                ) from None

    def _open(self) -> sqlite3.Connection:
        if self.path is not None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        # With no name, SQLite keeps a temporary file of its own.
        database = sqlite3.connect(self.path or "", timeout=30, isolation_level=None, check_same_thread=False)
        weakref.finalize(self, database.close)
        database.execute(
            "CREATE TABLE IF NOT EXISTS replies (key PRIMARY KEY, class, problem, seconds, time)"
        )
        database.execute("PRAGMA user_version = 1")  # a write, so that a read-only file fails before any call
        return database
