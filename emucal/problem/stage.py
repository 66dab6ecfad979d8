"""The contract between an algorithm and the rest: read the history, and plan a batch or finish.

A stage is a pure function. It never calls the simulator, and what it must remember goes in the
JSON `state` of its plan, so that a study resumes from the ledger alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from emucal.problem.problem import Evidence, Problem

State = dict[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Batch:
    """A plan whose runs have all finished."""

    stage: str
    state: State
    ids: np.ndarray


@dataclass(frozen=True)
class History:
    problem: Problem
    evidence: Evidence  # every finished run of the study, whichever call made it
    batches: Sequence[Batch]  # of this call
    budget: int
    rng: np.random.Generator
    outputs: Callable[[int], dict[str, Any]]  # all that a good run returned, by its id
    batch_size: int = 1
    cache: dict[Any, Any] = field(default_factory=dict)  # saves time; never changes a result

    @property
    def used(self) -> int:
        return sum(len(batch.ids) for batch in self.batches)

    @property
    def left(self) -> int:
        return self.budget - self.used

    def filled(self, n: int) -> int:
        """`n` runs, rounded up to whole batches so that no worker idles."""
        return -(-n // self.batch_size) * self.batch_size

    def remember(self, key: Any, build: Callable[..., T], *arguments: Any) -> T:
        if key not in self.cache:
            self.cache[key] = build(*arguments)
        return self.cache[key]

    def staged(self, prefix: str) -> list[Batch]:
        return [batch for batch in self.batches if batch.stage.startswith(prefix)]


@dataclass(frozen=True)
class Plan:
    stage: str
    positions: np.ndarray
    state: State
    volume: float | None = None  # this and `ess` are for the progress display
    ess: float | None = None


@dataclass(frozen=True)
class Done:
    state: State
    volume: float | None = None
    ess: float | None = None


Stage = Callable[[History], Plan | Done]
