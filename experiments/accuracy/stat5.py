"""The dimerisation of STAT5A and STAT5B (Boehm et al. 2014): a stiff system with six rates."""

import math
import warnings

import numpy as np
from numba import njit
from scipy.integrate import ODEintWarning, odeint

import emucal as ec
from experiments.accuracy.problem import Params

MINUTES = np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240])
WIDE = ec.Real(1e-5, 1e5, log=True)
PARAMETERS = dict.fromkeys(
    ("epo_decay", "exp_hetero", "exp_homo", "imp_hetero", "imp_homo", "phos"), WIDE
)
OPTIMUM = 138.22  # the published negative log likelihood
REACHED = 3.0  # a run this near to it has found it; the other optima are 7 or more worse
_START = np.array([143.87, 63.73, 0, 0, 0, 0, 0, 0])
_NUCLEUS = 0.45 / 1.4  # its volume, over the cytoplasm's
_LABELLED = 0.107


@njit(cache=True)
def _slopes(state: np.ndarray, minute: float, rates: np.ndarray) -> np.ndarray:
    """Of the monomers, their dimers, and the dimers in the nucleus."""
    a, b, aa, ab, bb, naa, nab, nbb = state
    decay, exp_hetero, exp_homo, imp_hetero, imp_homo, phos = rates
    p, v = phos * 1.25e-7 * math.exp(-decay * minute), _NUCLEUS
    return np.array(
        [
            -2 * p * a * a - p * a * b + v * (2 * exp_homo * naa + exp_hetero * nab),
            -2 * p * b * b - p * a * b + v * (2 * exp_homo * nbb + exp_hetero * nab),
            p * a * a - imp_homo * aa,
            p * a * b - imp_hetero * ab,
            p * b * b - imp_homo * bb,
            imp_homo * aa / v - exp_homo * naa,
            imp_hetero * ab / v - exp_hetero * nab,
            imp_homo * bb / v - exp_homo * nbb,
        ]
    )


def simulate(params: Params, seed: int) -> dict[str, np.ndarray]:
    """Three percentages at each of `MINUTES`. A solve that fails raises ODEintWarning."""
    rates = np.array([params[name] for name in PARAMETERS], dtype=float)
    with warnings.catch_warnings(action="error", category=ODEintWarning):
        states = odeint(_slopes, _START, MINUTES, (rates,), rtol=1e-8, atol=1e-10, mxstep=5000)
    a, b, aa, ab, bb = states.T[:5]
    active_a, active_b = ab + 2 * _LABELLED * aa, ab + 2 * (1 - _LABELLED) * bb
    all_a, all_b = active_a + _LABELLED * a, active_b + (1 - _LABELLED) * b
    return {
        "pSTAT5A_rel": 100 * active_a / all_a,
        "pSTAT5B_rel": 100 * active_b / all_b,
        "rSTAT5A_rel": 100 * all_a / (all_a + all_b),
    }
