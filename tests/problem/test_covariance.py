"""The banded forms against dense linear algebra."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import emucal as ec
from emucal.problem.covariance import LowRank, Scale, stated_solve, stated_times
from emucal.problem.problem import Problem
from emucal.problem.space import Space


@st.composite
def cases(draw):
    """A series with gaps and uneven times between two scalars, and the dense covariance."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    n, length = draw(st.integers(1, 12)), draw(st.sampled_from([3.0, 0.1, 100.0, 0.0]))
    times = np.cumsum(rng.uniform(0.1, 2, n))
    sd, d = rng.uniform(0.1, 2, (2, n)) * (rng.random((2, n)) < 0.8)
    present = np.r_[True, rng.random(n - 1) < 0.8]
    series = ec.Series(np.where(present, 1, np.nan), sd, d, correlation=length, times=times)
    targets = {"z": ec.Interval(0, 1, discrepancy=2), "s": series, "a": ec.Value(0, 3, 4)}
    correlation = np.exp(-np.abs(times[:, None] - times) / length) if length else np.eye(n)
    block = (np.diag(sd**2) + np.outer(d, d) * correlation)[np.ix_(present, present)]
    dense = block_diag(25, block, 4)
    return Problem(Space({"x": ec.Real(0, 1)}), targets), dense, rng.normal(size=(len(dense), 3))


@given(cases())
def test_product(case):
    problem, dense, vectors = case
    np.testing.assert_allclose(stated_times(problem, vectors), dense @ vectors, atol=1e-8)


@given(cases())
def test_solve(case):
    problem, dense, vectors = case
    extra = np.linspace(0.1, 1, len(dense))
    expected = np.linalg.solve(dense + np.diag(extra), vectors)
    # A discrepancy of zero is raised to a millionth of the total, which bounds the accuracy.
    np.testing.assert_allclose(stated_solve(problem, extra, vectors), expected, atol=1e-4)


def test_the_sd_of_a_scale_includes_its_low_rank_terms():
    vectors, middle = np.array([[1.0, 2], [3, -1]]), np.array([[2.0, 0.5], [0.5, 1]])
    scale = Scale(np.array([1, 2, 3]), [LowRank(np.array([1, 2]), vectors, middle)])
    dense = np.diag([1, 2, 3]) + block_diag(0, vectors @ middle @ vectors.T)
    np.testing.assert_allclose(scale.sd**2, dense.diagonal())
