"""Findings from the posterior's shape. All work on the unit cube, where the prior is flat."""

from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from emucal.inference.clusters import modes
from emucal.inference.posterior import Posterior
from emucal.problem.parameters import Choice, Integer, Real, Shares
from emucal.problem.space import Space
from emucal.report.finding import Finding, listed

_FEWEST = 20  # effective particles; with fewer, any shape could be chance
_TIGHT = 0.75  # the share of one parameter's variance that the others explain, in a trade-off
_LEAST_MODE = 0.05


def shape_findings(posterior: Posterior) -> list[Finding]:
    if posterior.ess < _FEWEST:
        return []
    space, weights, particles = posterior._problem.space, posterior.weights, posterior.particles
    u = np.nan_to_num(space.positions(particles), nan=0.5)
    ordered = [n for n, prior in space.priors.items() if not isinstance(prior, Choice | Shares)]
    x = u[:, [space.coordinates[name].start for name in ordered]]
    # The steps of a small integer are no valleys, so a mode is sought among the cells' contents.
    spread = posterior._runs.positions[:, ~space.unordered]
    parts = modes(spread, weights, np.arange(len(u))) if spread.size else [np.arange(len(u))]
    parts = sorted(parts, key=lambda rows: -weights[rows].sum())

    found = _modes(posterior, [rows for rows in parts if weights[rows].sum() >= _LEAST_MODE])
    # Two modes on a diagonal would pass for a ridge, so only the main one is looked at.
    for group in _trade_offs(x[parts[0]], weights[parts[0]] / weights[parts[0]].sum()):
        names = tuple(ordered[i] for i in group)
        found.append(
            Finding(
                "trade_off",
                names,
                f"{listed(names)} trade off: the targets fix a combination of them far better "
                "than any one alone.",
                "Report them together, fix one from other data, or add a target that responds "
                "to just one of them.",
            )
        )
    explained = {name for finding in found for name in finding.names}
    for name in space.priors:
        if name not in explained:
            found += _marginal(space, name, u, posterior)
    return found


def _modes(posterior: Posterior, parts: list[np.ndarray]) -> list[Finding]:
    if len(parts) < 2:
        return []
    space, weights = posterior._problem.space, posterior.weights
    table = posterior.particles.drop(
        columns=[n for n, p in space.priors.items() if isinstance(p, Choice)]
    )
    values = table.to_numpy(dtype=float)
    means = np.array([np.average(values[rows], 0, weights[rows]) for rows in parts])
    within = np.mean(
        [
            np.average((values[r] - m) ** 2, 0, weights[r])
            for r, m in zip(parts, means, strict=True)
        ],
        axis=0,
    )
    apart = np.ptp(means, axis=0) / np.sqrt(within + 1e-300)
    which = np.flatnonzero(apart >= min(2, apart.max()))
    places = [
        f"{weights[rows].sum():.0%} near "
        + ", ".join(f"{table.columns[i]} = {mean[i]:.3g}" for i in which)
        for rows, mean in zip(parts, means, strict=True)
    ]
    return [
        Finding(
            "modes",
            tuple(table.columns[which]),
            f"The posterior has {len(parts)} separate modes: {'; '.join(places)}.",
            "A mean or an interval spans the gaps, so report each mode, or add a target that "
            "tells them apart.",
        )
    ]


def _trade_offs(x: np.ndarray, w: np.ndarray) -> list[list[int]]:
    """Groups of coordinates that are tied to each other, along straight or curved ridges."""
    ess, count = 1 / (w @ w), x.shape[1]
    if ess < _FEWEST or count < 2:
        return []
    curves = [_curves(column, w, 4 if ess > 60 else 2) for column in x.T]
    tied = np.zeros((count, count), dtype=bool)
    for i, j in combinations(range(count), 2):
        tied[i, j] = _explained(curves[i], curves[j], ess) > _TIGHT
    # A sum of several parameters can be fixed while no two of them look related.
    for i in np.flatnonzero(~(tied | tied.T).any(axis=1)).tolist():
        chosen: list[int] = []
        own, best = curves[i][:, :1], 0.0
        while len(chosen) < min(count - 1, ess / 12):
            gain, j = max(
                (_explained(own, np.hstack([curves[k][:, :2] for k in [*chosen, j]]), ess), j)
                for j in range(count)
                if j != i and j not in chosen
            )
            if gain < best + 0.04:
                break
            chosen, best = [*chosen, j], gain
        tied[i, chosen] = best > _TIGHT
    labels = connected_components(tied, directed=False)[1]
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    return [group for group in groups if len(group) > 1]


def _curves(x: np.ndarray, w: np.ndarray, degree: int) -> np.ndarray:
    """Centred polynomials of the weighted ranks, in which no stray particle stands out."""
    _, index = np.unique(x, return_inverse=True)
    mass = np.bincount(index, w)
    ranks = (np.cumsum(mass) - mass / 2)[index]
    curves = legvander(2 * ranks - 1, degree)[:, 1:]
    return np.sqrt(w)[:, None] * (curves - w @ curves)


def _explained(a: np.ndarray, b: np.ndarray, ess: float) -> float:
    """The largest squared canonical correlation, less what chance would give."""
    if min(np.abs(a).max(), np.abs(b).max()) < 1e-9:
        return 0.0
    a, b = linalg.orth(a, 1e-8), linalg.orth(b, 1e-8)
    chance = min((np.sqrt(a.shape[1]) + np.sqrt(b.shape[1])) ** 2 / ess, 0.9)
    return float((linalg.svdvals(a.T @ b)[0] ** 2 - chance) / (1 - chance))


def _marginal(space: Space, name: str, u: np.ndarray, posterior: Posterior) -> list[Finding]:
    prior, w, ess = space.priors[name], posterior.weights, posterior.ess
    ours = u[:, space.coordinates[name]]
    # Under a constraint, the prior's own margins are not flat.
    flat = space.positions(space.frame(space.draw(2000, np.random.default_rng(0))))
    flat = flat[:, space.coordinates[name]]
    levels = np.quantile(flat, np.linspace(0.02, 0.98, 25), axis=0, method="lower")[:, None]
    moved = np.abs(w @ (ours <= levels) - (flat <= levels).mean(axis=1)).max()
    sd = np.sqrt(w @ (ours - w @ ours) ** 2)
    if moved < np.clip(1.7 / np.sqrt(ess), 0.08, 0.25) and (sd > 0.8 * flat.std(axis=0)).all():
        return [
            Finding(
                "unconstrained",
                (name,),
                f"The targets say little about '{name}': its posterior is much like its prior.",
                "Do not report it as estimated. Fix it, or add a target that responds to it.",
            )
        ]
    if not isinstance(prior, Real | Integer):
        return []
    found = []
    for side, bound, away in (
        ("lower", prior.low, ours[:, 0]),
        ("upper", prior.high, 1 - ours[:, 0]),
    ):
        # A density that falls away from the bound has over 12% of its mass within a quarter of
        # an sd of it; a flat one has 7%. An integer needs most of its mass in the last cell.
        cell = 1 / prior._levels if isinstance(prior, Integer) else 0.0
        share, least = w @ (away < max(sd[0] / 4, cell)), 0.6 if cell > sd[0] / 4 else 0.12
        if share > max(least, 0.07 + 2.5 * np.sqrt(0.07 / ess)) and cell < 0.5:
            found.append(
                Finding(
                    "binding_bound",
                    (name,),
                    f"'{name}' presses against its {side} bound, {bound:g}, so the best values "
                    "may lie beyond it.",
                    "Unless that bound is a fact of the system, widen the prior in a new study, "
                    "and bring these runs along with add_runs.",
                )
            )
    return found
