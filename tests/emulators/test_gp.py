import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from emucal.emulators.fitting import _marginal, fit
from emucal.emulators.gp import GP, Hyperparameters


def problem(n, inputs, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.random((n, inputs)), rng.normal(size=n)
    hyper = Hyperparameters(rng.uniform(0.3, 2, inputs), 1.7, 0.05)
    return x, y, hyper, rng.uniform(0.2, 5, n)


class Reference(gpytorch.models.ExactGP):
    def __init__(self, x, y, hyper, shape, nu=2.5):
        noise = torch.tensor(hyper.noise * shape)
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
        super().__init__(torch.tensor(x), torch.tensor(y), likelihood)
        matern = gpytorch.kernels.MaternKernel(nu=nu, ard_num_dims=x.shape[1])
        self.kernel = gpytorch.kernels.ScaleKernel(matern).double()
        matern.lengthscale = torch.tensor(hyper.lengthscales)
        self.kernel.outputscale = torch.tensor(hyper.variance, dtype=torch.float64)

    def forward(self, x):
        zero = torch.zeros(len(x), dtype=x.dtype)
        return gpytorch.distributions.MultivariateNormal(zero, self.kernel(x))

    def predict(self, x):
        with torch.no_grad():
            prediction = self.eval()(torch.tensor(x))
            return prediction.mean.numpy(), prediction.variance.numpy()


@given(n=st.integers(2, 150), inputs=st.integers(1, 10), seed=st.integers(0, 99))
def test_the_fast_predictor_agrees_with_gpytorch(n, inputs, seed):
    x, y, hyper, shape = problem(n, inputs, seed)
    candidates = np.random.default_rng(100).random((700, inputs))
    mean, variance = GP(x, y, hyper, shape).predict(candidates)
    expected = Reference(x, y, hyper, shape).predict(candidates)
    np.testing.assert_allclose(mean, expected[0], atol=1e-6)
    np.testing.assert_allclose(variance, expected[1], atol=1e-6)


def test_the_comparison_tells_another_kernel_apart():
    x, y, hyper, shape = problem(50, 3, 0)
    other = Reference(x, y, hyper, shape, nu=1.5).predict(x + 0.01)
    assert np.abs(GP(x, y, hyper, shape).mean(x + 0.01) - other[0]).max() > 0.01


def test_chunks_do_not_change_a_prediction():
    x, y, hyper, shape = problem(300, 2, 0)
    gp, candidates = GP(x, y, hyper, shape), np.random.default_rng(1).random((20_000, 2))
    whole = np.array(gp.predict(candidates))
    np.testing.assert_allclose(whole[:, -7:], gp.predict(candidates[-7:]), atol=1e-10)
    assert gp.predict(candidates[:0])[0].shape == (0,)


def test_closed_form_leave_one_out_equals_refitting():
    x, y, hyper, shape = problem(25, 2, 3)
    residuals, variances = GP(x, y, hyper, shape).leave_one_out()
    for i in range(25):
        rest = np.arange(25) != i
        mean, variance = GP(x[rest], y[rest], hyper, shape[rest]).predict(x[[i]])
        assert (residuals[i], variances[i]) == pytest.approx((y[i] - mean[0], variance[0]))


def test_the_likelihood_and_its_gradient_are_gpytorchs():
    x, y, hyper, shape = problem(40, 3, 5)
    reference = Reference(x, y, hyper, shape)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(reference.likelihood, reference)
    loss = -40 * likelihood(reference(*reference.train_inputs), reference.train_targets)
    matern = reference.kernel.base_kernel
    (expected,) = torch.autograd.grad(loss, matern.raw_lengthscale)

    def marginal(variance=hyper.variance, noise=hyper.noise):
        return _marginal(matern, *map(torch.tensor, (x, y, shape)), variance, noise)

    value, gradient = marginal()
    assert value + 20 * np.log(2 * np.pi) == pytest.approx(loss.item())
    np.testing.assert_allclose(gradient[:3], expected.numpy().ravel(), rtol=1e-5)
    step = 1e-6
    by_variance = (marginal(variance=hyper.variance * np.exp(step))[0] - value) / step
    by_noise = (marginal(noise=hyper.noise * np.exp(step))[0] - value) / step
    np.testing.assert_allclose(gradient[3:], [by_variance, by_noise], rtol=1e-3)


def test_fitting_leaves_torch_as_it_was():
    x, y, _, _ = problem(20, 2, 0)
    before = torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist()
    with torch.no_grad():
        fit(x, y)
    after = torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist()
    assert after == before


@pytest.mark.parametrize("lengthscale", [1e-3, 0.05, 1])
@pytest.mark.parametrize("inputs", [1, 10, 50])
def test_rounding_spoils_no_prediction_at_a_training_point(lengthscale, inputs):
    x = np.random.default_rng(0).random((60, inputs))
    x = np.vstack([x, x[:5]])
    y = np.sin(3 * x).mean(axis=1)
    mean, variance = GP(x, y, Hyperparameters(np.full(inputs, lengthscale), 1, 0)).predict(x)
    np.testing.assert_allclose(mean, y, atol=1e-5)
    assert variance.max() < 1e-5
