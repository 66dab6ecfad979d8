"""Exact draws in many dimensions, by Hamiltonian Monte Carlo on a likelihood written for torch."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import ndtr

from experiments.accuracy.problem import DRAWS

_CHAINS, _MOST_LEAPS = 500, 60
_WARMING, _SPACING = 80, 8  # iterations


def draws(log_likelihood: Callable[[torch.Tensor], torch.Tensor], dimension: int) -> np.ndarray:
    """Points of the unit cube. The chains start from the prior, and must end up agreeing."""
    rng = np.random.default_rng(0)

    def energy(z: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
        """In normal scores, with its gradient."""
        scores = torch.tensor(z, requires_grad=True)
        value = (scores**2).sum(1) / 2 - power * log_likelihood(torch.special.ndtr(scores))
        value.sum().backward()
        return value.detach().numpy(), scores.grad.numpy()

    z, size, kept = rng.standard_normal((_CHAINS, dimension)), 0.1, []
    for i in range(_WARMING + _SPACING * DRAWS // _CHAINS):
        power = min(1e-4 ** (1 - i / (0.6 * _WARMING)), 1)
        before, gradient = energy(z, power)
        if i < _WARMING:
            root = np.linalg.cholesky(np.cov(z.T))
            if i < 0.7 * _WARMING:  # a chain that is stuck far below the others starts afresh
                stuck = before > np.median(before) + 6 * np.ptp(np.quantile(before, [0.25, 0.75]))
                rows = np.where(stuck, rng.choice(np.flatnonzero(~stuck), _CHAINS), range(_CHAINS))
                z, before, gradient = z[rows], before[rows], gradient[rows]
        step = size * rng.uniform(0.1, 1, (_CHAINS, 1))
        moved, momentum = z, rng.standard_normal(z.shape)
        before = before + (momentum**2).sum(axis=1) / 2
        with np.errstate(all="ignore"):
            for _ in range(min(int(3 / size) + 1, _MOST_LEAPS if power == 1 else 12)):
                momentum = momentum - step / 2 * gradient @ root
                moved = moved + step * momentum @ root.T
                after, gradient = energy(moved, power)
                momentum = momentum - step / 2 * gradient @ root
            accept = np.log(rng.random(_CHAINS)) < before - after - (momentum**2).sum(axis=1) / 2
        z = np.where(accept[:, None], moved, z)
        if i < _WARMING:
            size *= np.exp(accept.mean() - 0.8)
        elif (i - _WARMING + 1) % _SPACING == 0:
            kept.append(z)
    r_hat = np.sqrt(np.var(kept, axis=(0, 1)) / np.var(kept, axis=0, ddof=1).mean(axis=0))
    if r_hat.max() > 1.2:
        raise RuntimeError(f"The chains disagree: R-hat is {r_hat.max():.2f}.")
    return ndtr(np.vstack(kept))
