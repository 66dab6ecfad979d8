"""A series with normal errors of unknown size: its target, and its likelihood computed apart."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

import emucal as ec

_GRID = 4000  # sizes; 1,461 points fix one to 2%


@dataclass(frozen=True)
class Observed:
    """`size` is a log-flat Real or a scipy distribution. `correlation` is in steps."""

    values: np.ndarray
    size: Any
    log: bool = False
    correlation: float | None = None

    def target(self) -> "ec.Series":
        if self.correlation is None:
            return ec.Series(self.values, sd=self.size, log=self.log)
        return ec.Series(
            self.values, discrepancy=self.size, correlation=self.correlation, log=self.log
        )

    def log_likelihood(self, output: np.ndarray, noise: float = 0.0) -> float:
        """Up to a constant, with the size integrated out.

        `noise` is the sd of independent noise that a run would add to `output`, on the errors'
        scale. It is only for errors with no correlation.
        """
        variances = self._sizes**2 + noise**2
        logs = -(self._squares(output) / variances + len(self.values) * np.log(variances)) / 2
        return float(special.logsumexp(logs))

    def misfit(self, output: np.ndarray) -> float:
        """The negative log likelihood of independent errors, at the size that fits best."""
        n = len(self.values)
        return n / 2 * (1 + np.log(2 * np.pi * self._squares(output) / n))

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Equally likely under the prior."""
        flat = isinstance(self.size, ec.Real)
        law = stats.loguniform(self.size.low, self.size.high) if flat else self.size
        return law.ppf((np.arange(_GRID) + 0.5) / _GRID)

    def _squares(self, output: np.ndarray) -> float:
        """The sum of squares of the residuals, once they are made independent."""
        gaps = (
            np.log(np.maximum(output, 1e-300) / self.values) if self.log else output - self.values
        )
        rho = np.exp(-1 / self.correlation) if self.correlation else 0.0
        return gaps[0] ** 2 + np.sum((gaps[1:] - rho * gaps[:-1]) ** 2) / (1 - rho**2)
