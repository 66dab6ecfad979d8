import numpy as np
import pytest
from scipy import stats

from emucal.matching.annealing import anneal
from emucal.matching.envelope import Envelope

D = 20


def test_it_finds_1e_minus_30_of_the_prior_and_leaves_idle_coordinates_flat():
    sd, narrow = 0.004, 15

    def log_f(u):
        return -(((u[:, :narrow] - 0.3) / sd) ** 2).sum(axis=1) / 2

    points, log_mass = anneal(log_f, Envelope.prior(D), np.random.default_rng(0))
    assert log_mass / np.log(10) == pytest.approx(narrow * np.log10(sd * np.sqrt(2 * np.pi)), abs=1)
    # An sd from 500 independent points has an error of 3%.
    assert points[:, :narrow].std(axis=0) == pytest.approx(sd, rel=0.15)
    assert stats.kstest(points[:, narrow:].ravel(), "uniform").statistic < 0.04


def test_it_follows_a_thin_ridge_to_both_ends():
    def log_f(u):
        return -((np.diff(u[:, :8], axis=1) / 0.003) ** 2).sum(axis=1) / 2

    points, _ = anneal(log_f, Envelope.prior(D), np.random.default_rng(0))
    assert stats.kstest(points[:, 0], "uniform").statistic < 0.1


def test_a_density_that_is_0_everywhere_has_no_draws():
    rng = np.random.default_rng(0)
    points, log_mass = anneal(lambda u: np.full(len(u), -np.inf), Envelope.prior(D), rng)
    assert (len(points), log_mass) == (0, -np.inf)
