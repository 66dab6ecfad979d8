"""Targets. Each turns one output of a run into *columns*: numbers with a range that matches."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emucal.errors import ProblemError
from emucal.problem.checks import number, settle


@dataclass(frozen=True)
class Columns:
    """A target's columns: where each matches, and the stated errors as standard deviations."""

    low: np.ndarray
    high: np.ndarray
    sd: np.ndarray
    discrepancy: np.ndarray

    @classmethod
    def single(cls, low: float, high: float, sd: float, discrepancy: float) -> "Columns":
        return cls(*(np.array([value]) for value in (low, high, sd, discrepancy)))


class Target:
    @property
    def _has_code(self) -> bool:
        return False

    @property
    def _asks_for_nearest(self) -> bool:
        return False

    def _columns(self) -> Columns:
        raise NotImplementedError

    def _measure(self, output: Any) -> np.ndarray:
        """The output's columns. Raises ValueError, saying what is wrong with the output."""
        values = as_numbers(output)
        if values.size != 1:
            raise ValueError(f"has {values.size} values where the target has one")
        return values.reshape(1)

    def _spec(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **vars(self)}


@dataclass(frozen=True)
class Value(Target):
    """One observed number. `sd` (observation error) and `discrepancy` (model error) are sds."""

    value: float
    sd: float = 0
    discrepancy: float = 0

    def __post_init__(self) -> None:
        settle(
            self,
            value=number(self.value, "The target Value"),
            sd=number(self.sd, "A Value's sd", least=0),
            discrepancy=number(self.discrepancy, "A Value's discrepancy", least=0),
        )

    def _columns(self) -> Columns:
        return Columns.single(self.value, self.value, self.sd, self.discrepancy)


@dataclass(frozen=True)
class Interval(Target):
    """A pattern: anything from `low` to `high` matches. One end may be infinite."""

    low: float
    high: float
    discrepancy: float = 0

    def __post_init__(self) -> None:
        low = number(self.low, "The target Interval's low", infinite=True)
        high = number(self.high, "The target Interval's high", infinite=True)
        if low > high:
            raise ProblemError(f"Interval({low:g}, {high:g}) has reversed bounds: low comes first.")
        if math.isinf(low) and math.isinf(high):
            raise ProblemError(f"Interval({low:g}, {high:g}) needs at least one finite end.")
        discrepancy = number(self.discrepancy, "An Interval's discrepancy", least=0)
        settle(self, low=low, high=high, discrepancy=discrepancy)

    def _columns(self) -> Columns:
        return Columns.single(self.low, self.high, 0.0, self.discrepancy)


def as_numbers(output: Any) -> np.ndarray:
    if output is None or isinstance(output, str | Mapping):
        raise ValueError(f"is {output!r:.60}, not a number")
    try:
        return np.asarray(output, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"is {output!r:.60}, not numbers") from None
