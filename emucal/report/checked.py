"""What `check` found, kept for the report of the posterior that it tested."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from emucal.errors import EmucalError
from emucal.problem.state import Array, from_state, to_state
from emucal.store.ledger import Ledger

_SETTING = "held_out"
# Checks that could not be stored last as long as the Study that made them.
_UNSTORED: WeakKeyDictionary[Ledger, dict[str, Any]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Checked:
    """One held-out target. Each array has a column a point."""

    labels: list[str] | None  # None for one number
    ends: Array  # of what was observed; they differ only for an interval
    band: Array  # the 2.5%, 50% and 97.5% points of what might have been
    fitted: int  # points that the calibration had too
    relative: bool
    clock: Array
    timed: bool
    dated: bool
    limits: bool = False  # whether a point that is open on one side is a detection limit

    @property
    def observed(self) -> np.ndarray:
        """Of an interval, the value nearest the median. Of a detection limit, that limit."""
        if self.limits:
            return np.where(np.isfinite(self.ends[0]), *self.ends)
        return np.clip(self.band[1], *self.ends)

    @property
    def inside(self) -> np.ndarray:
        return (self.band[0] <= self.ends[1]) & (self.ends[0] <= self.band[2])


def kept_checks(ledger: Ledger, origin: Any) -> dict[str, Checked]:
    """The latest check of each output, against the posterior of this `origin`."""
    return {
        name: from_state(Checked, state)
        for kept in (ledger.setting(_SETTING), _UNSTORED.get(ledger))
        if kept and kept["origin"] == origin
        for name, state in kept["targets"].items()
    }


def keep_checks(ledger: Ledger, origin: Any, checks: dict[str, Checked]) -> None:
    """They cost no run, so storing them is worth neither an error nor a change of format."""
    targets = {name: to_state(c) for name, c in (kept_checks(ledger, origin) | checks).items()}
    _UNSTORED[ledger] = {"origin": origin, "targets": targets}
    if ledger.db._older is None:
        with suppress(EmucalError), ledger.writing():
            ledger.set(**{_SETTING: _UNSTORED[ledger]})
            del _UNSTORED[ledger]
