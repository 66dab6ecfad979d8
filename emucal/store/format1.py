"""Turns format 1 into format 2. Nothing else knows format 1.

Format 1 left out whatever its code worked out on opening. That code's constants and formulas are
frozen here, and must not follow the algorithms.
"""

import hashlib
import json
import math
import sqlite3
from typing import Any

import numpy as np
from scipy import special, stats

from emucal.emulators.frozen import GPEmulator
from emucal.problem.stage import State
from emucal.problem.state import from_state
from emucal.store.text import dumps

TABLES = ("calls", "batches", "results")  # the others are the same in format 2

# The fields that a posterior did not store, with the values that it was read with.
_SAMPLE = {"negligible": 0.01, "tail": 0.05, "heaviest": 3.0, "bounded": False, "hard_edges": False}


def upgrade(db: sqlite3.Connection) -> None:
    """Rewrite `TABLES` in place, within the caller's transaction."""
    db.execute("ALTER TABLE batches ADD COLUMN version INTEGER NOT NULL DEFAULT 1")
    calls = "SELECT calls.id, key, spec FROM calls JOIN problems ON problem = problems.id"
    for call, text, spec in db.execute(calls).fetchall():
        key, problem = json.loads(text), json.loads(spec)
        if key["call"] == "calibrate" or key.get("emulator") or key.get("method") == "guided":
            _upgrade_batches(db, call, key, problem)
        for row, state in _states(db, "results", call):
            update = "UPDATE results SET state = ? WHERE rowid = ?"
            db.execute(update, (dumps(_result(state, key, problem)), row))


def scenario_key(key: State, positions: np.ndarray, weights: np.ndarray) -> State:
    """The key that a prediction had. Its posterior, as from `at`, may be stored nowhere."""
    return key | {"posterior": _digest([positions, weights.round(12)])}


def _states(db: sqlite3.Connection, table: str, call: int) -> list[tuple[int, State]]:
    rows = db.execute(f"SELECT rowid, state FROM {table} WHERE call = ? ORDER BY rowid", (call,))
    return [(row, json.loads(state)) for row, state in rows]


def _upgrade_batches(db: sqlite3.Connection, call: int, key: State, problem: State) -> None:
    """These stages' working state is dropped. What is data, or is shown in reports, stays."""
    batches, cutoff, banks = _states(db, "batches", call), key.get("cutoff", 3.0), list[State]()
    for row, old in batches:
        new: State = {name: old[name] for name in ("log_total", "start") if name in old}
        if wave := old.get("wave"):
            new["waves"] = [{"screen": _screen(wave["bank"], cutoff, problem), "row": wave["row"]}]
            rule = {"banks": [*banks, wave["bank"]], "cutoff": cutoff, "stretch": 1.0}
            new["origins"] = {"region": _name(rule | {"kind": "emulated"})}
            banks += [wave["bank"]] * (wave["row"]["volume"] > 0)
        if "region" in old:
            new |= _result({"region": old["region"]}, key, problem)
        if "round" in old and row == batches[-1][0]:
            new["bank"] = _bank(old["round"]["guide"]["bank"], problem)
        db.execute("UPDATE batches SET state = ? WHERE rowid = ?", (dumps(new), row))


def _result(old: State, key: State, problem: State) -> State:
    new, origins = dict(old), {}
    if "region" in old:
        new["region"] = _match(old["region"], problem)
        origins["region"] = _name(old["region"]["rule"])
    if "posterior" in old:
        new["posterior"] = old["posterior"] | _SAMPLE
        origins["posterior"] = _digest([key, old["posterior"]])
    return new | {"origins": origins}


def _name(rule: State) -> str:
    """What calls within a region knew it by. As its origin, it keeps their keys valid."""

    def as_loaded(value: Any, name: str = "group") -> Any:
        if isinstance(value, dict):
            return {key: as_loaded(item, key) for key, item in value.items()}
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return [as_loaded(item) for item in value]
        return float(value) if isinstance(value, int) and name != "group" else value

    return _digest(as_loaded(rule))


def _digest(data: Any) -> str:
    return hashlib.sha256(dumps(data).encode()).hexdigest()


def _match(old: State, problem: State) -> State:
    rule, population = dict(old["rule"]), old["population"]
    error = _volume_error(rule["kind"], population["volume"], problem["allowed_share"])
    if rule["kind"] == "emulated":
        rule["screens"] = [_screen(bank, rule["cutoff"], problem) for bank in rule.pop("banks")]
    return old | {"rule": rule, "population": population | {"volume_error": error}}


def _volume_error(kind: str, volume: float, allowed: float) -> float:
    """From the number of draws, or of rungs, that such a volume took."""
    share = volume * allowed
    if kind == "cells" or volume == 0:
        return 0.0
    if kind == "box":
        return volume * math.sqrt((1 - allowed) / 1500)
    if share < 0.003:
        return volume * math.sqrt(math.log(volume, 0.2) * 5 / 1500)
    draws = min(math.ceil(0.15 / share), 10) * 10_000
    return math.sqrt(share * (1 - share) / draws) / allowed


def _screen(old: State, cutoff: float, problem: State) -> State:
    bank = _bank(old, problem)
    components = bank["components"]
    valid, group = (np.array([c[name] for c in components]) for name in ("valid", "group"))
    series = [np.flatnonzero((group == g) & valid) for g in np.unique(group)]
    series = [at for at in series if len(at) > 1]
    tests = max(valid.sum() + len(series), 1)
    widening = float(-special.ndtri_exp(special.log_ndtr(-cutoff) - np.log(tests)) / cutoff)
    tail, joint = 2 * special.ndtr(-min(cutoff * widening, 30)), []
    if series:
        residuals = np.array([c["emulator"]["residuals"] for c in components])
        whole = _correlation(bank, residuals)
        for at in series:
            z, correlation = residuals[at], 0.9 * whole[np.ix_(at, at)] + 0.1 * np.eye(len(at))
            distance = (z * np.linalg.solve(correlation, z)).sum(axis=0)
            inflation = np.sqrt(max(1, distance.max() / stats.chi2.isf(0.005, len(at))))
            test = {"at": at, "correlation": correlation, "inflation": inflation}
            if inflation <= 3:
                joint.append(test | {"limit": stats.chi2.isf(tail, len(at))})
    return {
        "bank": bank,
        "cutoff": cutoff,
        "loose": 7 / 3 * (1 + 15 / max(len(bank["ids"]), 15)),
        "widening": widening,
        "joint": joint,
        "least_viable": 0.1,
    }


def _correlation(bank: State, residuals: np.ndarray) -> np.ndarray:
    """Of the components' noise, among the runs that were predicted nearest to the targets."""
    components = bank["components"]
    mean, ensemble, emulator = np.stack([_at_runs(c["emulator"]) for c in components], axis=1)
    low, high = np.array([[c["low"], c["high"]] for c in components]).T[:, :, None]
    variance = np.median(ensemble + emulator, axis=1) + np.diagonal(bank["stated"])
    distance = ((mean - np.clip(mean, low, high)) ** 2 / variance[:, None]).sum(axis=0)
    count = max(len(bank["ids"]) * 2 // 3, 40, 10 * len(components))
    near = residuals.T[np.argsort(distance, kind="stable")[:count]].clip(-8, 8)
    n, k = near.shape
    z = near / np.sqrt(np.mean(near**2, axis=0) + 1e-300)
    correlation = (1 - min(1, 0.002 + (k / n) ** 2 * 2)) * z.T @ z / n
    np.fill_diagonal(correlation, 1)
    return correlation


def _bank(old: State, problem: State) -> State:
    widths = [len(basis["columns"]) for basis in old["bases"] for _ in basis["vectors"][0]]
    components: list[State] = [
        _component(each) | {"targets": _targets(each["name"], width, problem["targets"])}
        for each, width in zip(old["components"], widths, strict=True)
    ]
    viability = old["viability"] and _emulator(old["viability"])
    return old | {
        "x": components[0]["emulator"]["x"] if components else [],
        "components": components,
        "viability": viability,
        "best_viability": np.clip(_at_runs(viability)[0].max(), 1e-3, 1) if viability else 1.0,
    }


def _targets(label: str, columns: int, targets: dict[str, State]) -> list[str]:
    """Only a component's label told of them: "y", "y[3]", or "a to z (component 1)"."""
    names = sorted(targets)
    if label in names:
        return [label]
    for first in (name for name in names if label.startswith(f"{name} to ")):
        for last in (name for name in names if label.startswith(f"{first} to {name} (")):
            between = [name for name in names if first <= name <= last]
            values = [name for name in between if targets[name]["kind"] == "Value"]
            # Under learned summaries, the series were emulated with the values.
            kinds = ("Value",) if len(values) == columns else ("Value", "Series")
            return [name for name in between if targets[name]["kind"] in kinds]
    return sorted((name for name in names if label.startswith(name)), key=len)[-1:]


def _component(old: State) -> State:
    z = np.array(old["emulator"]["residuals"])
    inflation = float(max(1, np.sqrt(np.mean(z**2)), np.abs(z).max() / 2.8))
    emulator = _emulator(old["emulator"])
    return old | {"emulator": emulator, "inflation": inflation, "valid": inflation <= 3}


def _emulator(old: State) -> State:
    def with_jitter(model: State) -> State:
        return model | {"hyper": model["hyper"] | {"jitter": 1e-10}}

    return with_jitter(old) | {
        "kind": "gp",
        "noise": old["noise"] and with_jitter(old["noise"]),
        "deterministic": old["noise"] is None and old["hyper"]["noise"] < 2e-6,
    }


def _at_runs(state: State) -> np.ndarray:
    emulator = from_state(GPEmulator, state)
    return np.array(emulator.predict(emulator.x))
