from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from emucal.emulators.fitting import Estimate, marginal
from emucal.emulators.gaussian import log_hit
from emucal.emulators.quadratic import fit_quadratics
from emucal.emulators.regression import Kernel
from emucal.problem.state import from_state, to_state

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 3))
KERNEL = Kernel(np.array([1.0, 2.0, 5.0]), np.array([0.1, 0.5, 0.01]), 0.7, quadratic=True)


def test_the_kernel_is_gpytorchs_polynomial_one():
    square = gpytorch.kernels.PolynomialKernel(2).double()
    square.offset = 1e-14
    scaled = torch.tensor(X / KERNEL.lengthscales)
    expected = 0.7 * square(scaled).to_dense().detach().numpy() + (X * KERNEL.slopes) @ X.T + 1
    np.testing.assert_allclose(KERNEL(X, X), expected, atol=1e-9)
    np.testing.assert_allclose(KERNEL.diagonal(X), expected.diagonal(), atol=1e-9)


def test_the_gradient_of_the_marginal_likelihood():
    data = (X, (X[:, :1] * X[:, 1:2] + X[:, 2:]), np.full((1, 40), 0.1), np.zeros(40))
    at = Estimate(KERNEL, np.ones(1))
    numeric = approx_fprime(at.logs, lambda t: marginal(Estimate.from_logs(t, 3, True), *data)[0])
    np.testing.assert_allclose(marginal(at, *data)[1], numeric, atol=1e-3)


def test_it_learns_which_of_forty_inputs_matter():
    rng = np.random.default_rng(1)
    x, new = rng.normal(size=(2, 150, 40))

    def mean(x):
        return np.array([x[:, 0] * x[:, 1] + x[:, 2], x[:, 7] ** 2 - x[:, 30]])

    y = mean(x).T + rng.normal(0, 0.2, (150, 2))
    moments, _ = fit_quadratics(x, y, np.zeros(150), 150)
    predicted = moments.predict(new).mean
    # A quadratic in all the inputs has 861 terms, so without relevances it would miss by about 1.
    assert np.sqrt(np.mean((predicted - mean(new)) ** 2)) < 0.2
    assert np.sqrt(moments.noise) == pytest.approx(0.2, rel=0.3)
    regressions = [curve.offset + curve.on(x).predict(new)[0] for curve in moments.means]
    np.testing.assert_allclose(predicted, regressions, atol=1e-5)


def test_a_shared_matern_joins_where_outputs_bend_along_a_combination():
    rng = np.random.default_rng(2)
    shape = np.eye(14) * 0.3 + np.outer(np.ones(14), np.ones(14)) / 14  # a ridge
    x, new = rng.normal(size=(2, 250, 14)) @ shape

    def mean(x):
        return np.sin(np.outer([1.5, 2, 2.5], x.sum(axis=1) / 4) + np.arange(3)[:, None])

    moments, _ = fit_quadratics(x, mean(x).T + rng.normal(0, 0.2, (250, 3)), np.zeros(250), 250)
    stored = from_state(type(moments), to_state(moments))
    errors = [
        np.sqrt(np.mean((each.predict(new).mean - mean(new)) ** 2))
        for each in (moments, stored, replace(moments, shared=None))
    ]
    assert errors[0] == errors[1] < 0.2 < 0.5 < errors[2]


@given(st.integers(0, 1000), st.integers(0, 3))
def test_one_covariance_for_all_gives_what_each_alone_does(seed, intervals):
    rng = np.random.default_rng(seed)
    correlation, added = np.corrcoef(rng.normal(size=(5, 12))), np.cov(rng.normal(size=(5, 9)))
    mean, sd = rng.normal(size=(5, 4)), np.tile(rng.uniform(0.5, 2, (5, 1)), 4)
    low = rng.normal(size=5)
    rest = (correlation, added, low, low + rng.permutation(np.arange(5) < intervals))
    alone = [log_hit(mean[:, [i]], sd[:, [i]], *rest, sd[:, [i]] / 9) for i in range(4)]
    np.testing.assert_allclose(log_hit(mean, sd, *rest, sd / 9), np.hstack(alone), atol=1e-6)
