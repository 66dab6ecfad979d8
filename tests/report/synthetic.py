"""Posteriors of many parameters that are made up, and so cost no run."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

import emucal as ec
from emucal.inference.posterior import Posterior
from emucal.inference.sample import Sample
from emucal.problem.covariance import Scale
from emucal.problem.problem import MeasuredRuns, Problem
from emucal.problem.space import Space
from emucal.progress import Status
from emucal.report.cloud import Cloud
from emucal.report.snapshot import Snapshot


def unit_priors(count):
    return {f"x{i:03}": ec.Real(0, 1) for i in range(count)}


def made_up(draw, priors, ess=100, seed=0, *, dense=False, targets=("y",)):
    """`draw(u, rng)` turns positions from the prior into the posterior's, in place.

    The particles have uneven weights. If `dense`, `draw` stands in for the emulators too.
    """
    space, rng = Space(priors), np.random.default_rng(seed)

    def positions(n, rng):
        draw(u := rng.random((n, space.dimension)), rng)
        return u.clip(1e-9, 1 - 1e-9)

    n = int(1.8 * ess)
    runs = MeasuredRuns(np.arange(n), positions(n, rng), rng.normal(0, 0.01, (n, len(targets))))
    sample = Sample(runs.ids, rng.normal(0, 0.77, n), Scale(np.ones(len(targets))), 0)

    density = SimpleNamespace(summaries=SimpleNamespace(low=targets))

    class MadeUp(Posterior):
        _smoothed_by_emulators, draws = dense, 0
        _emulators = SimpleNamespace(likelihood=SimpleNamespace(density=density))

        def _draw(self, n, _):
            self.draws += 1
            return positions(n, rng)

    return MadeUp(Problem(space, dict.fromkeys(targets, ec.Value(0, 1))), runs, sample)


def cloud(draw, count, *args, **options):
    return Cloud(made_up(draw, unit_priors(count), *args, **options))


def planted(u, rng):
    """0 and 1 are pinned down, 2 - 3 and 4 + 5 + 6 are fixed, and 7 and 8 are against a bound."""
    e = rng.standard_normal((10, len(u)))
    u[:, 0], u[:, 1] = 0.3 + 0.02 * e[0], 0.6 + 0.1 * e[1]
    u[:, 2] = 0.02 + 0.96 * u[:, 3] + 0.02 * e[2]
    u[:, 4:7] = 0.5 + 0.22 * (e[3:6] - e[3:6].mean(axis=0)).T + 0.01 * e[6, :, None]
    u[:, 7], u[:, 8] = 0.08 * np.abs(e[7]), 1 - 0.08 * np.abs(e[8])


def crowded(count):
    """A study of `planted`, with every kind of prior, long names and 100 targets."""
    rates = ("contact_rate", "transmission_probability_in_schools", "recovery")
    priors = {f"{rates[i * 3 // count]}_region_{i:03}": ec.Real(0, 1) for i in range(count - 5)}
    priors |= {
        "vaccine": ec.Choice(["none", "<b>two_doses</b>"]),
        "ward_mix": ec.Shares(["a", "b", "c"]),
        "wards": ec.Integer(1, 9),
        "z <i>$x^$": stats.lognorm(1),
    }
    targets = [f"weekly_hospital_admissions_age_group_{i:02}" for i in range(100)]
    return snapshot_of(made_up(planted, priors, dense=True, targets=targets))


def snapshot_of(posterior):
    """A finished study with nothing but this posterior."""
    info = pd.DataFrame({"status": "ok", "stage": "abc 1", "seconds": 1.0}, posterior._measured.ids)
    settings = {"seed": 0, "batch_size": 1, "versions": {}, "call": "abc", "tolerance": 0}
    status, runs = Status("abc 1", len(info), len(info), None, None), _Runs(info)
    return Snapshot(
        posterior._problem, posterior._measured, runs, settings, status, True, posterior=posterior
    )


class _Runs:
    def __init__(self, info):
        self.info = info

    def __len__(self):
        return len(self.info)
