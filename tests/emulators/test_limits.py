import numpy as np

import emucal as ec
from emucal.emulators.likelihood import fit_likelihood
from emucal.problem.problem import MeasuredRuns, Problem
from emucal.problem.space import Space


def test_a_run_near_a_limit_is_no_outlier():
    """Most runs lie well inside the limit, where their noise does not show."""
    rng = np.random.default_rng(0)
    target = ec.Series([1.0, 1.0], sd=0.25, above=[True, False])
    problem = Problem(Space({"a": ec.Real(0, 1), "b": ec.Real(0, 1)}), {"y": target})
    positions = rng.random((150, 2))
    outputs = [0.8, 0.5] + [3, 1] * positions + rng.normal(0, 0.25, (150, 2))
    values = np.array([problem.measure({"y": y}) for y in outputs])
    runs = MeasuredRuns(np.arange(150), positions, values)
    assert not len(fit_likelihood(problem, runs, None, most=150).excluded)
