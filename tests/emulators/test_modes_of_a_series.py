import numpy as np

import emucal as ec
from emucal.emulators.bimodal import in_matching_mode
from emucal.problem.problem import Problem
from emucal.problem.space import Space


def test_lumps_are_no_mode_but_extinction_is():
    rng = np.random.default_rng(0)
    problem = Problem(Space({"a": ec.Real(0, 1)}), {"y": ec.Series(np.full(80, 20))})
    x, lumps = rng.random((120, 1)), rng.poisson(0.8, (120, 80)) * rng.uniform(20, 30, (120, 1))
    assert in_matching_mode(problem, x, lumps).all()
    extinct = rng.random(120) < 0.3
    lumps[extinct, 10:] = 0
    kept = in_matching_mode(problem, x, lumps)
    assert not kept[extinct].any() and kept[~extinct].mean() > 0.95
