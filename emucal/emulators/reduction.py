"""From many columns to the few combinations of them that tell of the parameters.

The combinations are estimated from few runs, and their error passes straight into the posterior.
So a series is first held to smooth curves, as far as its runs show nothing else.
"""

import numpy as np
from scipy import linalg
from scipy.fft import dct, idct

from emucal.emulators.basis import MOST_UNREDUCED
from emucal.emulators.steadying import pilot_residuals
from emucal.problem.covariance import stated_solve
from emucal.problem.problem import Problem

_MOST_AXES = 10
_FEWEST_CURVES, _MOST_CURVES = 6, 48
_A_CURVE = 4.0  # the log likelihood that a further one has to gain
# A direction is kept if its variance is this many times what chance would give. Every direction
# costs accuracy, since its emulator has errors of its own, but less so with more runs.
_BY_SPREAD, _BY_REGRESSION = 1.5, 0.6


def informative(
    problem: Problem, x: np.ndarray, t: np.ndarray, slope: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """The combinations of the `chosen` columns, as (all columns, combinations).

    `t` are the near runs' steadied columns, and `slope` that of each column's transform.
    """
    t, stated = t[:, chosen] - t[:, chosen].mean(axis=0), (slope * problem.stated)[chosen] ** 2
    most = min(_MOST_AXES, max(len(t) // 4, 2))
    counts = [chosen[at].sum() for at in problem.columns.values()]
    parts = [at for at in np.split(np.arange(t.shape[1]), np.cumsum(counts)[:-1]) if len(at)]
    own = _own_noise(x, t, most // 2)
    for at in (at for at in parts if len(at) > MOST_UNREDUCED):
        own[at] = np.exp(_smoothed(np.log(own[at]), variance=4 / len(t)))
    unit = np.sqrt(stated + own)

    z, smooth, free = t / unit, t / unit, t.shape[1]
    for at in parts:
        if (curves := _curves(z[:, at], unit[at])) is not None:
            smooth[:, at] = z[:, at] @ curves @ curves.T
            free -= len(at) - curves.shape[1]
    # What the curves leave is noise, and shows how large noise is.
    level = (z - smooth).var(axis=0).sum() / (t.shape[1] - free) if free < t.shape[1] else None
    # With fewer axes than parameters, a ridge would run on where only the weakest one ends it.
    least = max(min(problem.space.dimension, most, free - 1), 1)
    axes = _principal_axes(smooth, most, least, None if level is None else (level, free))

    # A regression finds weaker effects of the parameters than the columns' spread alone shows.
    rest, design = smooth - smooth @ axes @ axes.T, linalg.orth(x - x.mean(axis=0))
    _, singular, rows = np.linalg.svd(design.T @ rest, full_matrices=False)
    free = max(free - axes.shape[1], 1)
    level = rest.var(axis=0).sum() / free if level is None else level
    chance = level * (np.sqrt(design.shape[1]) + np.sqrt(free)) ** 2
    weak = rows[(singular**2 > _margin(_BY_REGRESSION, len(z)) * chance) & (singular > 1e-6)]
    axes = np.hstack([axes, weak[: min(most, _MOST_AXES + 2 - axes.shape[1])].T])

    # Generalised least squares, since the stated errors may be correlated.
    loadings, extra = np.zeros((len(chosen), axes.shape[1])), np.ones(len(chosen))
    loadings[chosen] = (unit / slope[chosen])[:, None] * axes
    extra[chosen] = own / slope[chosen] ** 2
    return chosen[:, None] * stated_solve(problem, extra, loadings) / slope[:, None]


def _own_noise(x: np.ndarray, t: np.ndarray, most: int) -> np.ndarray:
    """Each column's variance that neither the parameters nor `most` shared factors explain."""
    noise = pilot_residuals(x, t)
    size = noise.std(axis=0) + 1e-300
    shared = _principal_axes(noise / size, most, least=0)
    share = (noise / size - noise / size @ shared @ shared.T).var(axis=0)
    share /= np.maximum(1 - (shared**2).sum(axis=1), 0.1)
    return size**2 * np.minimum(share, 1) + 1e-6 * t.var(axis=0)


def _smoothed(y: np.ndarray, variance: float) -> np.ndarray:
    """A smoothing spline, by Stein's estimate of its risk. Values that are not smooth stay."""
    spectrum, frequency = dct(y, norm="ortho"), np.arange(len(y)) / len(y)
    gains = 1 / (1 + np.r_[0, np.geomspace(1, 1e10, 30)][:, None] * frequency**4)
    risk = (1 - gains) ** 2 @ spectrum**2 + 2 * variance * gains.sum(axis=1)
    return idct(spectrum * gains[risk.argmin()], norm="ortho")


def _curves(z: np.ndarray, unit: np.ndarray) -> np.ndarray | None:
    """The fewest smooth curves that leave only noise, as orthonormal columns; None if none do."""
    if len(unit) <= MOST_UNREDUCED:
        return None
    along, count = np.linspace(0, 1, len(unit)), min(len(unit), _MOST_CURVES)
    curves = np.column_stack([along, np.cos(np.pi * np.outer(along, np.arange(count - 1)))])
    curves = np.linalg.qr(curves / unit[:, None])[0]
    spread = (z @ curves).var(axis=0)
    excess = np.maximum(spread / (np.median(spread[count // 2 :]) + 1e-300), 1)
    gain = np.cumsum(len(z) / 2 * (excess - 1 - np.log(excess)) - _A_CURVE)
    keep = max(int(gain.argmax()) + 2, _FEWEST_CURVES)
    while keep <= min(count, len(unit) - 4):
        rest, free = z - z @ curves[:, :keep] @ curves[:, :keep].T, len(unit) - keep
        if not _principal_axes(rest, 1, 0, (1.2 * rest.var(axis=0).sum() / free, free)).size:
            return curves[:, :keep]
        keep += max(keep // 3, 2)
    return None


def _principal_axes(
    z: np.ndarray, most: int, least: int, noise: tuple[float, int] | None = None
) -> np.ndarray:
    """Those, as columns, that stand above the Marchenko-Pastur edge of pure noise.

    `noise` is its variance and its dimension, where they are known.
    """
    from sklearn.utils.extmath import randomized_svd

    _, singular, rows = randomized_svd(z, most, random_state=0)
    n, p = np.subtract.outer(z.shape, np.arange(len(singular)) + 1.0)
    level, p = noise or (np.maximum((z**2).sum() - np.cumsum(singular**2), 0) / (n * p), p)
    edge = _margin(_BY_SPREAD, len(z)) * level * (np.sqrt(n) + np.sqrt(p)) ** 2
    useful = (singular**2 > edge) & (singular > 1e-5 * singular[0])
    least = min(least, int((singular > 1e-5 * singular[0]).sum()))
    return rows[: max(np.cumprod(useful).sum(), least)].T


def _margin(with_few: float, runs: int) -> float:
    return with_few * float(np.clip((120 / runs) ** 0.25, 0.7, 1))
