"""Hands a call's runs to its runner: as many as the time allows and, with overlap, none too few."""

import math
import warnings
from collections import deque
from collections.abc import Callable
from time import monotonic

import numpy as np

from emucal.runs.records import Outcome, Request
from emucal.runs.runners import Runner

_LONG = 0.9  # a run is started only if this share of the recent ones would have ended in time
_RECENT = 200
_WORTH_SAYING = 60.0  # seconds of running, before idle workers are worth a warning


class TimeUp(Exception):
    """Ends a runner's work. The runs that have not ended stay pending."""


class Feed:
    """`plan(n)` gives the pending runs, after planning more if there are fewer than n.

    `seconds` are the times of the stored runs, and `deadline` is on the monotonic clock.
    """

    def __init__(
        self,
        plan: Callable[[int], list[Request]],
        runner: Runner,
        seconds: list[float],
        deadline: float,
        overlap: bool,
    ) -> None:
        self._plan, self._runner, self._deadline, self._overlap = plan, runner, deadline, overlap
        self._seconds = deque(seconds, _RECENT)
        self._queue: deque[Request] = deque()
        self._taken: set[int] = set()
        self._asked: object = None
        self._began, self._planning, self._longest_plan = monotonic(), 0.0, 0.0
        self._made, self._busy = 0, 0.0

    def refill(self) -> bool:
        """Once the runner has nothing left. False if the call has ended."""
        self._taken.clear()
        self._take(1)
        return bool(self._queue)

    def more(self, unfinished: int) -> list[Request]:
        """The runs to add to the `unfinished` ones that the runner has. May raise TimeUp."""
        room = self._room()
        # It is polled, and only a run that ends or a new worker can change the answer.
        if self._overlap and room and self._asked != (self._made, self._runner.slots):
            self._asked = self._made, self._runner.slots
            if unfinished + len(self._queue) < self._wanted():
                self._take(self._wanted())
                room = self._room()
        if not room and (monotonic() > self._deadline or (self._queue and not unfinished)):
            raise TimeUp
        count = min(room - unfinished, len(self._queue))
        return [self._queue.popleft() for _ in range(int(max(count, 0)))]

    def ended(self, outcome: Outcome) -> None:
        self._made, self._busy = self._made + 1, self._busy + outcome.seconds
        if outcome.status == "ok":
            self._seconds.append(outcome.seconds)

    @property
    def pace(self) -> float | None:
        """Seconds on the clock for each run, with all workers and the planning."""
        return (monotonic() - self._began) / self._made if self._made else None

    def has_time(self) -> bool:
        """For another plan and a run."""
        return self._room(self._longest_plan) > 0

    def warn_if_idle(self) -> bool:
        running = monotonic() - self._began - self._planning
        if self._overlap or running < _WORTH_SAYING or (slots := self._runner.slots) == 1:
            return False
        if idle := (share := self._busy / (slots * running)) < 0.5:
            warnings.warn(
                f"The {slots} workers have been busy {share:.0%} of the time, since each batch "
                "waits for its slowest run. With overlap=True they need not wait. You can stop "
                "the call and repeat it so.",
                stacklevel=6,
            )
        return idle

    def _take(self, wanted: int) -> None:
        start = monotonic()
        new = [request for request in self._plan(wanted) if request.id not in self._taken]
        self._taken.update(request.id for request in new)
        self._queue.extend(new)
        self._planning += (took := monotonic() - start)
        self._longest_plan = max(self._longest_plan, took)

    def _wanted(self) -> int:
        """A run for each worker, and one more for each that will end during a plan."""
        typical = np.mean(self._seconds) if self._seconds else math.inf
        spare = min(self._longest_plan / max(typical, 1e-9), 1) * (self._runner.slots > 1)
        return round(self._runner.slots * (1 + spare))

    def _room(self, after: float = 0.0) -> float:
        """How many runs the runner may hold: up to two a worker, if those would end in time."""
        if (left := self._deadline - monotonic() - after) == math.inf or left <= 0:
            return max(left, 0)
        long = max(np.quantile(self._seconds, _LONG), 1e-9) if self._seconds else left
        return self._runner.slots * min(left // long, 2)
