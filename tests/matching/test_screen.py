import numpy as np
import pytest

import emucal as ec
from emucal.emulators.emulator_set import fit_emulators
from emucal.matching.implausibility import Screen
from emucal.problem.problem import MeasuredRuns, Problem
from emucal.problem.space import Space


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("n", "inputs"), [(40, 2), (120, 5), (200, 12)])
def test_passes_is_the_worst_score_below_the_bound(n, inputs, noise):
    rng = np.random.default_rng(n)
    x = rng.random((n, inputs))
    values = np.column_stack([np.sin(2 * x).mean(axis=1), np.exp(2 * x[:, 0] - x[:, 1])])
    values *= np.exp(noise * (0.3 + x[:, :1]) * rng.normal(size=values.shape))
    space = Space({f"x{i}": ec.Real(0, 1) for i in range(inputs)})
    problem = Problem(space, {"a": ec.Value(0.7, sd=0.01), "b": ec.Interval(1.5, 2)})
    screen = Screen.of(fit_emulators(problem, MeasuredRuns(np.arange(n), x, values)), 3)
    assert any(c.emulator.log_noise is None for c in screen.emulators.components) == (noise == 0)

    candidates = np.vstack([x, rng.uniform(-0.2, 1.2, (3000, inputs))])
    worst = screen.worst(candidates)
    close = np.outer(rng.choice(worst[worst < 10], 5), [1 - 1e-5, 1 + 1e-5])
    for bound in (0, 1, 3, 8, np.inf, *close.flat):
        np.testing.assert_array_equal(screen.passes(candidates, bound), worst < bound)
    for few in (0, 1, 50):
        np.testing.assert_array_equal(screen.passes(candidates[:few], 3), worst[:few] < 3)
