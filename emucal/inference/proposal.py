"""Drawing runs from an unnormalised density, in such a way that their intensity is exact.

Many candidates are drawn from an envelope g, and each is taken with the chance min(1, c f / g).
The runs' intensity is then candidates × min(g, c f), whether or not the envelope fits well, and
no normalising constant has to be estimated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from emucal.inference.kernel import effective_size, normalised
from emucal.matching.annealing import LogDensity
from emucal.matching.envelope import Envelope

_TRIAL = 1500
_TRIAL_ESS = 200
_MOST_TRIALS = 8


@dataclass(frozen=True)
class Thinning:
    envelope: Envelope
    candidates: int
    log_c: float

    def log_intensity(self, positions: np.ndarray, log_f: np.ndarray) -> np.ndarray:
        capped = np.minimum(self.envelope.log_density(positions), self.log_c + log_f)
        return np.log(self.candidates) + capped


def adapt(
    log_f: LogDensity, start: Envelope, base: Envelope, runs: np.ndarray, rng: np.random.Generator
) -> Envelope:
    """Move an envelope towards f in tempered steps. `base`, which covers f, keeps a share.

    A narrow f would not be found from afar, so it also starts from the likeliest of the `runs`.
    """
    if len(runs):
        start = Envelope.blend((0.6, start), (0.4, around_best(log_f, runs)))
    for _ in range(_MOST_TRIALS):
        envelope = Envelope.blend((0.8, start), (0.2, base))
        points = envelope.draw(_TRIAL, rng)
        log_weights = log_f(points) - envelope.log_density(points)
        points, log_weights = (a[np.isfinite(log_weights)] for a in (points, log_weights))
        if not len(points):
            continue
        goal, power = min(_TRIAL_ESS, len(points) / 2), 1.0
        while effective_size(power * log_weights) < goal:
            power *= 0.8
        chosen = systematic(normalised(power * log_weights) * 1000, rng)
        start = Envelope.around(points[chosen], effective_size(power * log_weights))
        if power == 1:
            break
    return start


def around_best(log_f: LogDensity, runs: np.ndarray) -> Envelope:
    best = runs[np.argsort(-log_f(runs), kind="stable")[: 10 + 3 * runs.shape[1]]]
    return Envelope.around(best, len(best))


def thin(log_ratio: np.ndarray, n: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Choose `n` of the candidates, whose log(f / g) is given. Returns them, and log c."""
    finite = log_ratio[np.isfinite(log_ratio)]
    n = min(n, len(finite))

    def chances(log_c: float) -> np.ndarray:
        return np.exp(np.minimum(log_c + log_ratio, 0))

    low, high = -finite.max() - np.log(len(finite)) - 1, -np.sort(finite)[-n] + 1
    log_c = high if n == len(finite) else brentq(lambda c: chances(c).sum() - n, low, high)
    return rng.permutation(systematic(chances(log_c), rng)), float(log_c)


def systematic(expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices, each as often as `expected` says on average, and as near to that as can be."""
    edges = np.cumsum(expected)
    n = round(edges[-1])
    return np.searchsorted(edges * (n / edges[-1]), np.arange(n) + rng.uniform(1e-9, 1 - 1e-9))
