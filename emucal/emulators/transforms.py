"""Increasing maps of the whole real line, under which an output may be easier to emulate.

Without them, a region loses up to seven times as much of the posterior.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Transform:
    """`log` is asinh((y - centre) / width): a log that also takes zeros and negative values."""

    kind: Literal["identity", "sqrt", "log"] = "identity"
    centre: float = 0.0
    width: float = 1.0
    of_outputs: bool = False  # y is the output as read, and not its column; see `linearising`

    def __call__(self, y: np.ndarray) -> np.ndarray:
        z = (y - self.centre) / self.width
        if self.kind == "sqrt":
            return np.sign(z) * (np.sqrt(np.abs(z) + 1) - 1)
        return np.arcsinh(z) if self.kind == "log" else z

    def inverse(self, t: np.ndarray) -> np.ndarray:
        if self.kind == "sqrt":
            t = np.sign(t) * ((np.abs(t) + 1) ** 2 - 1)
        elif self.kind == "log":
            t = np.sinh(np.clip(t, -200, 200))
        return self.centre + self.width * t

    def slope(self, y: np.ndarray, step: np.ndarray | float = 0.0) -> np.ndarray:
        """The mean slope between y - step and y + step."""
        step = np.maximum(step, 1e-6 * (self.width + np.abs(y - self.centre)))
        return (self(y + step) - self(y - step)) / (2 * step)
