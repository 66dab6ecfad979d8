import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import emucal as ec
from emucal.problem.parameters import prior_from_spec
from emucal.problem.space import Space

N = 20_000
RARE = 1e-4  # the p-value below which a distribution is wrong
HISTOGRAM = stats.rv_histogram(([1, 3, 2], [0.0, 1.0, 2.0, 3.0]))()
LOADED_DIE = stats.rv_discrete(values=([1, 2, 6], [0.2, 0.3, 0.5]))()

widths = st.floats(0.01, 1e3)
priors = st.one_of(
    st.builds(lambda low, width: ec.Real(low, low + width), st.floats(-1e3, 1e3), widths),
    st.builds(lambda low, width: ec.Real(low, low + width, log=True), st.floats(1e-9, 9), widths),
    st.builds(lambda low, n: ec.Integer(low, low + n), st.integers(-99, 99), st.integers(1, 10**9)),
    st.builds(
        ec.Choice,
        st.lists(st.text("abc") | st.integers(2, 99) | st.booleans(), min_size=2, unique=True),
    ),
    st.builds(lambda n: ec.Shares(list("abcdef"[:n])), st.integers(2, 6)),
    st.builds(stats.norm, st.floats(-10, 10), widths),
    st.builds(stats.gamma, st.floats(0.5, 10)),
    st.builds(stats.poisson, st.floats(0.1, 100)),
    st.sampled_from([HISTOGRAM, LOADED_DIE]),
)
spaces = st.dictionaries(st.sampled_from("zyxw"), priors, min_size=2).map(Space)


def draws(prior):
    space = Space({"x": prior})
    return space.frame(space.draw(N, np.random.default_rng(0)))


@given(spaces)
def test_positions_come_back_from_values(space):
    u = np.random.default_rng(0).random((50, space.dimension))
    frame = space.frame(u)
    back = space.positions(frame)
    np.testing.assert_allclose(back[:, ~space.discrete], u[:, ~space.discrete], atol=1e-8)
    discrete = [name for name, at in space.coordinates.items() if space.discrete[at].all()]
    assert space.frame(back)[discrete].equals(frame[discrete])


@given(spaces)
def test_the_simulator_gets_the_values_of_the_table(space):
    u = np.random.default_rng(0).random((10, space.dimension))
    assert space.table(space.params(u))[space.columns].equals(space.frame(u))


@given(spaces)
def test_the_corners_of_the_cube_are_in_the_support(space):
    corners = np.repeat([[0.0], [1.0]], space.dimension, axis=1)
    assert np.isfinite(space.positions(space.frame(corners))).all()
    assert np.isfinite(space.features(corners)).all()


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (ec.Real(-2, 3), stats.uniform(-2, 5)),
        (ec.Real(0.01, 100, log=True), stats.loguniform(0.01, 100)),
        (stats.gamma(2, scale=3), stats.gamma(2, scale=3)),
        (HISTOGRAM, HISTOGRAM),
    ],
)
def test_a_continuous_prior_has_its_distribution_also_once_stored(prior, expected):
    stored = json.loads(json.dumps(Space({"x": prior}).spec()["x"]))
    for each in (prior, prior_from_spec(stored)):
        assert stats.kstest(draws(each)["x"], expected.cdf).pvalue > RARE


@pytest.mark.parametrize(
    ("prior", "odds"),
    [
        (ec.Integer(-1, 2), dict.fromkeys([-1, 0, 1, 2], 1 / 4)),
        (ec.Choice(["a", True, 2.5]), dict.fromkeys(["a", True, 2.5], 1 / 3)),
        (stats.binom(2, 0.3), {0: 0.49, 1: 0.42, 2: 0.09}),
        (LOADED_DIE, {1: 0.2, 2: 0.3, 6: 0.5}),
    ],
)
def test_a_discrete_prior_has_its_odds_also_once_stored(prior, odds):
    stored = json.loads(json.dumps(Space({"x": prior}).spec()["x"]))
    for each in (prior, prior_from_spec(stored)):
        counts = draws(each)["x"].value_counts().to_dict()
        assert counts.keys() == odds.keys()
        assert stats.chisquare([counts[k] for k in odds], [N * p for p in odds.values()])[1] > RARE


def test_shares_are_uniform_on_the_simplex():
    frame = draws(ec.Shares(["a", "b", "c", "d"]))
    np.testing.assert_allclose(frame.sum(axis=1), 1)
    for share in "abcd":
        assert stats.kstest(frame[f"x.{share}"], stats.beta(1, 3).cdf).pvalue > RARE
    assert stats.kstest(frame["x.a"] + frame["x.c"], stats.beta(2, 2).cdf).pvalue > RARE


@pytest.mark.parametrize(
    ("prior", "kind"),
    [
        (ec.Real(0, 1), float),
        (ec.Integer(0, 5), int),
        (ec.Choice([False, True]), bool),
        (ec.Choice(np.array(["a", "b"])), str),
        (stats.norm(), float),
        (stats.poisson(3), int),
        (ec.Shares(["a", "b"]), dict),
    ],
)
def test_the_simulator_gets_plain_python_values(prior, kind):
    assert type(Space({"x": prior}).params(np.array([[0.3]]))[0]["x"]) is kind


@pytest.mark.parametrize(
    ("prior", "value"),
    [
        (ec.Real(0, 1), 1.1),
        (ec.Real(1, 2, log=True), -1),
        (ec.Integer(0, 5), 6),
        (ec.Integer(0, 5), 2.5),
        (ec.Choice(["a", "b"]), "c"),
        (stats.expon(), -1),
        (stats.poisson(3), 0.5),
        (ec.Shares(["a", "b"]), {"a": 0.5, "b": 0.6}),
    ],
)
def test_a_value_outside_the_support_has_no_position(prior, value):
    space = Space({"x": prior})
    assert np.isnan(space.positions(space.table({"x": value}))).all()


def test_a_constraint_is_part_of_the_prior():
    space = Space({"a": ec.Real(0, 1), "b": ec.Real(0, 1)}, lambda p: p["a"] < p["b"])
    frame = space.frame(space.draw(5000, np.random.default_rng(1)))
    assert stats.kstest(frame["a"], stats.beta(1, 2).cdf).pvalue > RARE
    assert space.allowed_share == pytest.approx(0.5, abs=4 * 0.5 / 100)
