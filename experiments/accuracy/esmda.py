"""The ensemble smoother with multiple data assimilation, given the true size of the noise.

    pip install iterative_ensemble_smoother

It works in the priors' normal scores, on outputs whose errors have been made standard normal. The
budget is spent in five equal steps.
"""

import numpy as np
import pandas as pd
from iterative_ensemble_smoother import ESMDA
from scipy.special import ndtr

from experiments.accuracy.many import ManyProblem
from experiments.accuracy.problem import from_unit

STEPS = 5


def draws(problem: ManyProblem, budget: int, seed: int) -> pd.DataFrame:
    rng, model = np.random.default_rng(seed), problem.simulate
    observed = model.normalised(problem.observed)
    smoother = ESMDA(np.ones(len(observed)), observed, alpha=STEPS, seed=rng)
    z = rng.standard_normal((len(problem.parameters), budget // STEPS))
    for _ in range(STEPS):
        members = from_unit(problem.parameters, ndtr(z.T)).to_dict("records")
        runs = [np.hstack([*model(p, int(rng.integers(2**31))).values()]) for p in members]
        smoother.prepare_assimilation(Y=model.normalised(np.transpose(runs)))
        z = smoother.assimilate_batch(X=z)
    return from_unit(problem.parameters, ndtr(z.T))
