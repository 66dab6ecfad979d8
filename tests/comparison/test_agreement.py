from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emucal as ec
from emucal.comparison.agreement import agreement
from emucal.problem.space import Space

ITEMS = ["a", "b", 3]
SPACE = Space({"x": stats.norm(), "n": ec.Integer(0, 2), "kind": ec.Choice(ITEMS)})


def posterior(rng, n=300, mean=0.0, odds=(0.5, 0.3, 0.2)):
    """An importance sample of x ~ N(mean, 1), from a wider proposal."""
    x = rng.normal(0, 2, n)
    weights = np.exp(x**2 / 8 - (x - mean) ** 2 / 2)
    weights /= weights.sum()
    kind = rng.choice(np.array(ITEMS, dtype=object), n, p=odds)
    particles = pd.DataFrame({"x": x, "n": rng.integers(0, 3, n), "kind": kind})
    return SimpleNamespace(particles=particles, weights=weights, ess=1 / (weights**2).sum())


def test_gaps_with_equal_weights_are_the_textbook_ones():
    rng = np.random.default_rng(0)
    a, b = posterior(rng, 50), posterior(rng, 80)
    a.weights, b.weights = np.full(50, 1 / 50), np.full(80, 1 / 80)
    gaps = agreement(SPACE, a, b).gaps
    for name in ("x", "n"):
        assert gaps[name] == pytest.approx(stats.ks_2samp(a.particles[name], b.particles[name])[0])
    shares = [each.particles["kind"].value_counts(normalize=True) for each in (a, b)]
    assert gaps["kind"] == pytest.approx(max(abs(shares[0][i] - shares[1][i]) for i in ITEMS))


def test_monte_carlo_error_alone_rarely_differs():
    rng = np.random.default_rng(1)
    alarms = [agreement(SPACE, posterior(rng), posterior(rng, 60)).differing for _ in range(300)]
    assert sum(map(bool, alarms)) <= stats.binom.ppf(0.999, 300, 0.01)


@pytest.mark.parametrize(
    ("change", "name"), [({"mean": 0.8}, "x"), ({"odds": (0.15, 0.65, 0.2)}, "kind")]
)
def test_a_real_difference_is_named(change, name):
    rng = np.random.default_rng(2)
    assert agreement(SPACE, posterior(rng), posterior(rng, **change)).differing == [name]
