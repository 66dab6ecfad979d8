"""What replicates show of how the simulator uses its seed, and the runs that find it out."""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from itertools import islice
from math import isclose, isfinite
from typing import Any

import numpy as np

from emucal.problem.problem import MeasuredRuns, Problem
from emucal.runs.records import Outcome, Request
from emucal.store.ledger import Ledger
from emucal.store.queries import seeded_runs
from emucal.store.text import dumps

SEED_IGNORED = (
    "The seed changed nothing: the same parameters gave the same outputs under another seed. That "
    "is right for a deterministic model. A stochastic one must use the seed that it is given, or "
    "its noise is left out and the intervals are too narrow."
)
LEAST_BUDGET = 50  # for a seed check, which takes about two runs
_ROUNDING = 1e-6  # threads may add the same numbers in another order
_BESIDE_CHANGE = 1e-4  # the same, as a share of what other parameters change
_FOR_COUNTS = 4  # replicates that must agree where two runs can do so by chance
_TO_REUSE = 12  # the same, before a stored run stands in for a new one


class Replicates:
    """Compares each run's targeted outputs with those of the first run at its parameters."""

    def __init__(self, ledger: Ledger, problem: Problem) -> None:
        self._ledger, self._problem, self._read = ledger, problem, 0
        self._first: dict[str, int] = {}
        # By their outputs, the first run of each replicate that agreed under another seed.
        self._agreed: defaultdict[str, list[int]] = defaultdict(list)
        self._coarse = False
        self.checks = 0  # runs that were made for this purpose
        self.repeated = False  # whether any run was made again with its own seed
        self.seed_matters = False
        self.unrepeatable: tuple[int, int] | None = None  # two runs with one seed that differ

    def updated(self) -> "Replicates":
        for run, params, seed, is_check, has_outputs in seeded_runs(self._ledger, after=self._read):
            self._read, self.checks = run, self.checks + is_check
            # Even if it failed, as where a model makes a new folder that is named by the seed.
            self.repeated |= bool(is_check) and self.seed_matters
            if not has_outputs or (first := self._first.setdefault(params, run)) == run:
                continue
            if is_check or not self.seed_matters:
                self._compare(first, run, seed)
        return self

    @property
    def seed_ignored(self) -> bool:
        enough = _FOR_COUNTS if self._coarse else 1
        agreed = sum(map(len, self._agreed.values()))
        return not self.seed_matters and not self.unrepeatable and agreed >= enough

    def next_check(self, runs: MeasuredRuns) -> tuple[int, int | None] | None:
        """One of `runs` to make again, and the seed for it: None is a new one."""
        if self.seed_ignored or self.repeated or self.checks > _FOR_COUNTS or not runs.ok.any():
            return None
        # Far from the targets a model often has no noise, as when an epidemic never starts.
        gaps = self._problem.gap(runs.values[runs.ok])
        nearest = np.abs(gaps / (gaps.std(axis=0) + 1e-300)).sum(axis=1).argmin()
        params = dumps(self._ledger.run(int(runs.ids[runs.ok][nearest])).params)
        first = self._first[params]
        return first, self._ledger.run(first).seed if self.seed_matters else None

    def known(self, request: Request) -> Outcome | None:
        """The outcome of a run that need not be made, since the model is deterministic."""
        first = self._first.get(dumps(request.params))
        if first is None or self._still_to_agree() > 0 or not self.seed_ignored:
            return None
        outputs = self._ledger.run(first).outcome.outputs or {}
        if not self._problem.targets.keys() <= outputs.keys():
            return None
        return Outcome(request.id, "ok", outputs, 0.0, None)

    def needed(self, requests: list[Request]) -> list[Request]:
        """Those to make first: new points, and the replicates that may spare the rest."""
        if self.seed_matters or self.unrepeatable:
            return requests
        chosen, seen, replicates = [], set(self._first), self._still_to_agree()
        for request in requests:
            point = dumps(request.params)
            if point not in seen or replicates > 0:
                chosen.append(request)
                replicates -= point in seen
                seen.add(point)
        return chosen or requests

    def _still_to_agree(self) -> int:
        # Where an event is rare, most points give one outcome again and again.
        points = sum(len(set(runs)) for runs in self._agreed.values())
        agreed = sum(len(runs) for runs in self._agreed.values() if len(set(runs)) <= points / 2)
        return _TO_REUSE - agreed

    def _compare(self, first: int, other: int, seed: int) -> None:
        runs = self._ledger.run(first), self._ledger.run(other)
        a, b = (run.outcome.outputs or {} for run in runs)
        if not (names := sorted(self._problem.targets.keys() & a.keys() & b.keys())):
            return
        x, y = (numbers([outputs[name] for name in names]) for outputs in (a, b))
        if seed == runs[0].seed:
            self.repeated = True
            self.unrepeatable = self.unrepeatable or (None if agree(x, y) else (first, other))
        elif agree(x, y, self._elsewhere(names)):
            self._agreed[dumps(x)].append(first)
            self._coarse |= len(set(x)) < 10 and all(map(_is_ratio_of_counts, x))
        else:
            self.seed_matters = True

    def _elsewhere(self, names: list[str]) -> list[list[float]]:
        runs = (self._ledger.run(run) for run in islice(self._first.values(), 5))
        return [numbers([(run.outcome.outputs or {}).get(name) for name in names]) for run in runs]


def agree(x: list[float], y: list[float], elsewhere: Sequence[list[float]] = ()) -> bool:
    """Whether two runs differ by rounding alone.

    On a large offset, as on a date, more than that shows only beside what runs `elsewhere` give.
    """
    if len(x) != len(y) or not np.allclose(x, y, _ROUNDING, 0, equal_nan=True):
        return False
    changes = [np.abs(np.subtract(z, x)) for z in elsewhere if len(z) == len(x) and z != x]
    limit = _BESIDE_CHANGE * np.max(changes, axis=0) + 1e-12 * np.abs(x) if changes else np.inf
    return not (np.abs(np.subtract(x, y)) > limit).any()


def _is_ratio_of_counts(value: float) -> bool:
    return not isfinite(value) or isclose(Fraction(value).limit_denominator(1000), value)


def numbers(value: Any) -> list[float]:
    """Those of encoded outputs, without their labels."""
    if isinstance(value, dict | list):
        parts = (
            [value[k] for k in sorted(value) if k != "index"] if isinstance(value, dict) else value
        )
        return [number for part in parts for number in numbers(part)]
    return [float(value)] if isinstance(value, int | float) else []
