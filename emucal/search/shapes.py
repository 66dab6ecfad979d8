"""The curve of each mode: a level plus multiples of one or two columns, on times from 0 to 1.

The bounds make a mode show its mark within the data: a bend, a whole cycle, a fall from a peak.
Without them the richer modes would imitate the simpler ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from emucal.search.peaks import COLLAPSE, OVERSHOOT, Peaked

_MOST_CYCLES = 100


@dataclass(frozen=True)
class Shape:
    """`theta` holds the parameters on which the curve depends non-linearly."""

    # From the number of points, the values of each to try first. Their ends are its bounds.
    grid: Callable[[int], list[np.ndarray]]
    columns: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]  # from theta and times
    # The user's parameters, from theta, the level and multiples, and the span of the real times.
    named: Callable[[np.ndarray, np.ndarray, float], dict[str, float]]

    def basis(self, theta: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(times)), *self.columns(theta, times)])


def _logs(low: float, high: float, n: int) -> np.ndarray:
    return np.linspace(np.log(low), np.log(high), n)


def _oscillation_grid(points: int) -> list[np.ndarray]:
    cycles = min(points / 3, _MOST_CYCLES)
    return [np.linspace(1, cycles, int(4 * cycles)), np.array([-0.2, 0, 0.3, 1.5])]


def _oscillation(theta: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    cycles, decay = theta  # the decay is a cycle's
    # The envelope is at most 1 over the data, or a growing one would swamp the level's column.
    envelope = np.exp(cycles * (min(decay, 0) - decay * times))
    return [envelope * wave(2 * np.pi * cycles * times) for wave in (np.cos, np.sin)]


def _oscillation_named(theta: np.ndarray, linear: np.ndarray, span: float) -> dict[str, float]:
    cycles, decay = theta
    return {
        "level": linear[0],
        "amplitude": np.hypot(*linear[1:]) * np.exp(cycles * min(decay, 0)),
        "period": span / cycles,
        "damping": decay * cycles / span,
    }


def _peaked_grid(system: Peaked, _: int) -> list[np.ndarray]:
    """The ratio, the time of the peak, and the fall's share of the time that is left after it."""
    return [_logs(*system.ratios, 4), np.linspace(0.03, 0.95, 20), _logs(0.02, 1, 7)]


def _fall(theta: np.ndarray) -> float:
    return np.exp(theta[2]) * (1 - theta[1])


def _peaked(system: Peaked, theta: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    return [system.stock(theta[0], (times - theta[1]) / _fall(theta))]


def _peaked_named(
    system: Peaked, theta: np.ndarray, linear: np.ndarray, span: float
) -> dict[str, float]:
    floor, size = linear
    rate, ratio = system.fall(theta[0]) / (_fall(theta) * span), np.exp(theta[0])
    peak = floor + size * _peaked(system, theta, theta[1:2])[0][0]
    shared = {"rate": rate, "floor": floor, "peak": peak, "time_to_peak": theta[1] * span}
    if system is OVERSHOOT:
        return {**shared, "plateau": floor + size, "delay": ratio / rate}
    return {**shared, "loss_rate": ratio * rate}


def _peaked_shape(system: Peaked) -> Shape:
    return Shape(
        partial(_peaked_grid, system), partial(_peaked, system), partial(_peaked_named, system)
    )


SHAPES = {
    "exponential_growth": Shape(
        grid=lambda _: [_logs(0.01, 100, 20)],
        columns=lambda theta, times: [np.exp(np.exp(theta[0]) * (times - 1))],
        named=lambda theta, linear, span: {"rate": np.exp(theta[0]) / span, "floor": linear[0]},
    ),
    "goal_seeking": Shape(
        grid=lambda _: [_logs(0.01, 300, 20)],
        columns=lambda theta, times: [np.exp(-np.exp(theta[0]) * times)],
        named=lambda theta, linear, span: {"rate": np.exp(theta[0]) / span, "goal": linear[0]},
    ),
    "s_shaped": Shape(
        grid=lambda _: [_logs(1, 300, 10), np.linspace(0, 1, 21)],
        columns=lambda theta, times: [expit(np.exp(theta[0]) * (times - theta[1]))],
        named=lambda theta, linear, span: {
            "rate": np.exp(theta[0]) / span,
            "plateau": linear.sum(),
            "floor": linear[0],
        },
    ),
    "oscillation": Shape(_oscillation_grid, _oscillation, _oscillation_named),
    "overshoot": _peaked_shape(OVERSHOOT),
    "collapse": _peaked_shape(COLLAPSE),
}
