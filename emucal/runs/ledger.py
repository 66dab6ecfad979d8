"""The ledger: one SQLite file that holds a whole study, as data only.

A *call* (such as `calibrate`) has *batches*, each stored with its runs before any of them starts.
Every write is one committed transaction.
"""

import json
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from emucal.errors import EmucalError, ProblemError
from emucal.runs.records import Outcome, Request

FORMAT_VERSION = 1
_APPLICATION_ID = 0x454D5543  # "EMUC"
_SCHEMA = f"""
BEGIN;
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE problems (id INTEGER PRIMARY KEY, spec TEXT NOT NULL UNIQUE);
CREATE TABLE calls (
    id INTEGER PRIMARY KEY, problem INTEGER NOT NULL REFERENCES problems, key TEXT NOT NULL,
    options TEXT, turn INTEGER, abandoned INTEGER NOT NULL DEFAULT 0);
CREATE TABLE batches (
    id INTEGER PRIMARY KEY, call INTEGER NOT NULL REFERENCES calls, stage TEXT NOT NULL,
    volume REAL, ess REAL, state TEXT NOT NULL);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, batch INTEGER NOT NULL REFERENCES batches, position TEXT NOT NULL,
    params TEXT NOT NULL, seed INTEGER NOT NULL, status TEXT NOT NULL DEFAULT 'pending',
    seconds REAL, error TEXT, outputs TEXT);
CREATE INDEX runs_by_batch ON runs (batch, status);
CREATE TABLE verdicts (
    problem INTEGER NOT NULL REFERENCES problems, run INTEGER NOT NULL REFERENCES runs,
    columns TEXT NOT NULL, PRIMARY KEY (problem, run));
CREATE TABLE results (
    call INTEGER NOT NULL REFERENCES calls, options TEXT NOT NULL, stage TEXT NOT NULL,
    volume REAL, ess REAL, state TEXT NOT NULL, PRIMARY KEY (call, options));
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

Header = tuple[str, float | None, float | None, dict[str, Any]]  # stage, volume, ess, state


@dataclass(frozen=True)
class Call:
    """`key` says which runs belong together; `options` (the budget, say) may change on a repeat."""

    id: int
    problem: int
    key: dict[str, Any]
    options: dict[str, Any]


def dumps(data: Any, *, canonical: bool = False) -> str:
    return json.dumps(data, separators=(",", ":"), sort_keys=canonical, default=_as_list)


def _as_list(value: np.ndarray | np.generic) -> Any:
    return value.tolist()


def run_seed(study_seed: int, run_id: int) -> int:
    """A seed below 2**31. An odd multiplier permutes that range, so no two runs share one."""
    offset, multiplier = np.random.SeedSequence(study_seed).generate_state(2).tolist()
    seed = (run_id * (multiplier | 1) + offset) % 2**31
    return ((seed ^ (seed >> 15)) * 0x2C1B3C6D) % 2**31


class Ledger:
    def __init__(self, path: Path | None, *, create: bool = True) -> None:
        self.path = path
        self._mutex = threading.RLock()
        if path is not None and not create and not path.is_file():
            raise ProblemError(f"There is no study file at {path}.")
        try:
            if path is not None and create:
                path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path or ":memory:", timeout=60, check_same_thread=False)
            if create and not self.query("SELECT 1 FROM sqlite_master"):
                with self.writing():
                    self._db.executescript(_SCHEMA)
            (application,), (version,) = (
                self.query(f"PRAGMA {name}")[0] for name in ("application_id", "user_version")
            )
        except (sqlite3.Error, OSError) as error:
            raise ProblemError(f"Cannot use {path} as a study file: {error}.") from None
        if application != _APPLICATION_ID:
            raise ProblemError(f"{path} is not an emucal study file.")
        if version > FORMAT_VERSION:
            raise ProblemError(
                f"{path} has format version {version}, and this emucal reads up to "
                f"{FORMAT_VERSION}. Upgrade emucal to open it."
            )

    def __del__(self) -> None:
        if hasattr(self, "_db"):
            self._db.close()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Be the only writer. The system frees the lock if this process dies."""
        if self.path is None:
            yield
            return
        lock = FileLock(f"{self.path.resolve()}.lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise ProblemError(
                f"{self.path} is in use: another study is writing to it. Wait for that to end, "
                "or use another path. Study.open and `emucal status` can read it meanwhile."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def query(self, sql: str, *arguments: Any) -> list[tuple[Any, ...]]:
        with self._mutex:
            return self._db.execute(sql, arguments).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._mutex, self._db:
                yield self._db
        except sqlite3.OperationalError as error:
            raise EmucalError(
                f"Cannot write to {self.path}: {error}. The runs stored so far are kept."
            ) from error

    def setting(self, name: str) -> Any:
        rows = self.query("SELECT value FROM settings WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def set(self, **settings: Any) -> None:
        rows = [(name, dumps(value)) for name, value in settings.items()]
        with self._transaction() as db:
            db.executemany("REPLACE INTO settings VALUES (?, ?)", rows)

    def find_problem(self, spec: dict[str, Any]) -> int | None:
        rows = self.query("SELECT id FROM problems WHERE spec = ?", dumps(spec, canonical=True))
        return rows[0][0] if rows else None

    def add_problem(self, spec: dict[str, Any]) -> int:
        text = dumps(spec, canonical=True)
        with self._transaction() as db:
            db.execute("INSERT OR IGNORE INTO problems (spec) VALUES (?)", (text,))
        return self.query("SELECT id FROM problems WHERE spec = ?", text)[0][0]

    def problem_spec(self, problem: int) -> dict[str, Any]:
        return json.loads(self.query("SELECT spec FROM problems WHERE id = ?", problem)[0][0])

    def begin(self, problem: int, key: dict[str, Any], options: dict[str, Any]) -> Call:
        """Find or add the call, and make it the latest."""
        text = dumps(key, canonical=True)
        with self._transaction() as db:
            found = db.execute(
                "SELECT id FROM calls WHERE problem = ? AND key = ? AND NOT abandoned",
                (problem, text),
            ).fetchone()
            insert = "INSERT INTO calls (problem, key) VALUES (?, ?)"
            call = found[0] if found else db.execute(insert, (problem, text)).lastrowid
            db.execute(
                "UPDATE calls SET options = ?, turn = (SELECT coalesce(max(turn), 0) + 1 "
                "FROM calls) WHERE id = ?",
                (dumps(options, canonical=True), call),
            )
        return Call(int(call or 0), problem, key, options)

    def calls(self) -> list[Call]:
        """Every call, the latest first."""
        rows = self.query("SELECT id, problem, key, options FROM calls ORDER BY turn DESC")
        return [Call(i, p, json.loads(key), json.loads(options)) for i, p, key, options in rows]

    def abandoned(self, call: Call) -> bool:
        return bool(self.query("SELECT abandoned FROM calls WHERE id = ?", call.id)[0][0])

    def abandon(self, call: Call) -> None:
        """Let a repeat of the call start afresh. Its finished runs stay."""
        with self._transaction() as db:
            db.execute("UPDATE calls SET abandoned = 1 WHERE id = ?", (call.id,))

    def add_batch(
        self,
        call: Call,
        header: Header,
        positions: np.ndarray,
        params: Sequence[dict[str, Any]],
        study_seed: int,
    ) -> None:
        """Store a plan and its pending runs."""
        with self._transaction() as db:
            batch = db.execute(
                "INSERT INTO batches (call, stage, volume, ess, state) VALUES (?, ?, ?, ?, ?)",
                (call.id, *header[:3], dumps(header[3])),
            ).lastrowid
            (first,) = db.execute("SELECT coalesce(max(id), 0) + 1 FROM runs").fetchone()
            db.executemany(
                "INSERT INTO runs (id, batch, position, params, seed) VALUES (?, ?, ?, ?, ?)",
                [
                    (i, batch, dumps(position), dumps(values), run_seed(study_seed, i))
                    for i, (position, values) in enumerate(
                        zip(positions, params, strict=True), first
                    )
                ],
            )

    def batches(self, call: Call, skip: int = 0) -> list[tuple[str, dict[str, Any], np.ndarray]]:
        """The stage, state and run ids of each batch of a call, after the first `skip`."""
        rows = self.query(
            "SELECT id, stage, state FROM batches WHERE call = ? ORDER BY id LIMIT -1 OFFSET ?",
            call.id,
            skip,
        )
        ids = "SELECT id FROM runs WHERE batch = ? ORDER BY id"
        return [
            (stage, json.loads(state), np.array([i for (i,) in self.query(ids, batch)], dtype=int))
            for batch, stage, state in rows
        ]

    def pending(self, call: Call) -> list[Request]:
        rows = self.query(
            "SELECT id, params, seed FROM runs WHERE status = 'pending' AND batch = "
            "(SELECT max(id) FROM batches WHERE call = ?) ORDER BY id",
            call.id,
        )
        return [Request(i, json.loads(params), seed) for i, params, seed in rows]

    def count(self, call: Call) -> tuple[int, int]:
        """How many runs the call has planned, and how many of them have finished."""
        planned, finished = self.query(
            "SELECT count(*), total(status != 'pending') FROM runs "
            "WHERE batch IN (SELECT id FROM batches WHERE call = ?)",
            call.id,
        )[0]
        return planned, int(finished)

    def record(self, outcome: Outcome) -> None:
        outputs = None if outcome.outputs is None else dumps(outcome.outputs)
        error = outcome.error and outcome.error.encode(errors="backslashreplace").decode()
        with self._transaction() as db:
            db.execute(
                "UPDATE runs SET status = ?, seconds = ?, error = ?, outputs = ? "
                "WHERE id = ? AND status = 'pending'",
                (outcome.status, outcome.seconds, error, outputs, outcome.id),
            )

    def add_verdicts(self, problem: int, verdicts: dict[int, Any]) -> None:
        rows = [(problem, run, dumps(columns)) for run, columns in verdicts.items()]
        with self._transaction() as db:
            db.executemany("INSERT OR IGNORE INTO verdicts VALUES (?, ?, ?)", rows)

    def add_result(self, call: Call, header: Header) -> None:
        row = (dumps(call.options, canonical=True), *header[:3], dumps(header[3]))
        with self._transaction() as db:
            db.execute("REPLACE INTO results VALUES (?, ?, ?, ?, ?, ?)", (call.id, *row))

    def has_result(self, call: Call) -> bool:
        options = dumps(call.options, canonical=True)
        return bool(
            self.query("SELECT 1 FROM results WHERE call = ? AND options = ?", call.id, options)
        )

    def result(self, call: Call) -> dict[str, Any] | None:
        rows = self.query(
            "SELECT state FROM results WHERE call = ? AND options = ?",
            call.id,
            dumps(call.options, canonical=True),
        )
        return json.loads(rows[0][0]) if rows else None

    def progress(self, call: Call) -> tuple[str, float | None, float | None]:
        """The call's stage, region volume and effective sample size, as last stored."""
        rows = self.query(
            "SELECT stage, volume, ess FROM results WHERE call = ? AND options = ?",
            call.id,
            dumps(call.options, canonical=True),
        ) or self.query(
            "SELECT stage, volume, ess FROM batches WHERE call = ? ORDER BY id DESC LIMIT 1",
            call.id,
        )
        return rows[0] if rows else ("starting", None, None)
