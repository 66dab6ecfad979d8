import gpytorch
import numpy as np
import pytest
import torch
from linear_operator import to_linear_operator
from scipy.optimize import approx_fprime

from emucal.emulators.fitting import Estimate, estimate, marginal
from emucal.emulators.regression import Kernel, Regression

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 3))
Y = np.sin(X[:, 0]) + 0.5 * X[:, 1] + RNG.normal(0, 0.1, 40)
NOISE = RNG.uniform(0.01, 0.05, 40)
KERNEL = Kernel(np.array([1.0, 2.0, 5.0]), np.array([0.1, 0.5, 0.01]), 0.7)


def gpytorch_covariance(a, b):
    matern = gpytorch.kernels.MaternKernel(nu=2.5, ard_num_dims=3).double()
    matern.lengthscale = torch.tensor(KERNEL.lengthscales)
    a, b = torch.tensor(a), torch.tensor(b)
    linear = a * torch.tensor(KERNEL.slopes) @ b.T
    return (0.7 * matern(a, b).to_dense() + linear + 1).detach().numpy()


class Reference(gpytorch.models.ExactGP):
    def __init__(self, x, y, noise, kernel, nu=2.5):
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.tensor(noise))
        super().__init__(torch.tensor(x), torch.tensor(y), likelihood)
        self.matern = gpytorch.kernels.MaternKernel(nu=nu, ard_num_dims=x.shape[1]).double()
        self.matern.lengthscale = torch.tensor(kernel.lengthscales)
        self.variance, self.slopes = kernel.variance, torch.tensor(kernel.slopes)

    def forward(self, x):
        covariance = self.variance * self.matern(x).to_dense() + (x * self.slopes) @ x.T + 1
        lazy = to_linear_operator(covariance)
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), lazy)

    def predict(self, x):
        with torch.no_grad():
            prediction = self.eval()(torch.tensor(x))
            return np.array([prediction.mean.numpy(), prediction.variance.numpy()])


@pytest.mark.parametrize(("n", "inputs"), [(2, 1), (40, 3), (150, 10)])
def test_predictions_are_those_of_gpytorchs_exact_gp(n, inputs):
    rng = np.random.default_rng(n)
    x, new = rng.normal(size=(n, inputs)), rng.normal(size=(700, inputs))
    kernel = Kernel(rng.uniform(1, 6, inputs), rng.uniform(0, 0.5, inputs), 1.7)
    y, noise = rng.normal(size=n), rng.uniform(0.01, 0.25, n)
    found = np.array(Regression(kernel, x, y, noise).predict(new, with_variance=True))
    np.testing.assert_allclose(found, Reference(x, y, noise, kernel).predict(new), atol=1e-6)
    assert np.abs(found - Reference(x, y, noise, kernel, nu=1.5).predict(new)).max() > 0.01


@pytest.mark.parametrize("lengthscale", [1e-3, 0.05, 1])
@pytest.mark.parametrize("inputs", [1, 10, 50])
def test_rounding_spoils_no_prediction_at_a_training_point(lengthscale, inputs):
    x = np.random.default_rng(0).random((60, inputs))
    x = np.vstack([x, x[:5]])
    y, kernel = np.sin(3 * x).mean(axis=1), Kernel(np.full(inputs, lengthscale), 0 * x[0], 1.0)
    mean, variance = Regression(kernel, x, y, np.full(65, 1e-10)).predict(x, with_variance=True)
    np.testing.assert_allclose(mean, y, atol=1e-5)
    assert variance.max() < 1e-5


def test_leave_one_out_is_a_fit_to_the_others():
    residuals, variance = Regression(KERNEL, X, Y, NOISE).leave_one_out()
    mean, doubt = Regression(KERNEL, X[1:], Y[1:], NOISE[1:]).predict(X[:1], with_variance=True)
    assert (residuals[0], variance[0]) == pytest.approx((Y[0] - mean[0], doubt[0]), abs=1e-7)


def test_the_marginal_likelihood_and_its_gradient():
    data = (X, Y[:, None], NOISE[None], np.zeros(40))
    at = Estimate(KERNEL, np.ones(1))
    value, gradient, information = marginal(at, *data)
    covariance = torch.tensor(gpytorch_covariance(X, X) + np.diag(NOISE))
    normal = gpytorch.distributions.MultivariateNormal(torch.zeros(40).double(), covariance)
    assert -value - 20 * np.log(2 * np.pi) == pytest.approx(normal.log_prob(torch.tensor(Y)).item())
    numeric = approx_fprime(at.logs, lambda t: marginal(Estimate.from_logs(t, 3), *data)[0], 1e-6)
    np.testing.assert_allclose(gradient, numeric, atol=1e-4)
    assert np.linalg.eigvalsh(information).min() > -1e-9


def test_the_noise_and_an_idle_input_are_found():
    x = np.random.default_rng(1).normal(size=(200, 2))
    y = np.sin(2 * x[:, 0]) + np.random.default_rng(2).normal(0, 0.2, 200)
    fit = estimate(x, y, np.ones(200))
    assert fit.levels[0] == pytest.approx(0.04, rel=3 * np.sqrt(2 / 200))
    assert fit.kernel.lengthscales[1] > 5 * fit.kernel.lengthscales[0]


def test_fitting_leaves_torch_as_it_was():
    def state():
        settings = torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()
        return settings, torch.get_rng_state().tolist()

    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before = state()
        estimate(X, Y, NOISE)
        assert state() == before
    finally:
        torch.set_num_threads(threads)


def test_a_single_row_can_be_fitted():
    assert np.isfinite(estimate(X[:1], Y[:1], NOISE[:1]).loss)
