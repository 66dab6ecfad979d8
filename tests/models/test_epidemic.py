"""The epidemic model against theory, and against the table that its study is fitted to."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from models.epidemic import model

STUDY = tomllib.loads(Path(model.__file__).with_name("study.toml").read_text(encoding="utf-8"))
TABLE = STUDY["targets"]["infectious"]


def curve(contacts, probability, seed):
    params = {"contact_rate": contacts, "infection_probability": probability}
    return model.simulate(params, seed)["infectious"]


def curves(contacts, probability, runs):
    return np.array([curve(contacts, probability, seed) for seed in range(runs)])[:, TABLE["times"]]


def test_one_outbreak_in_nine_dies_out_at_the_truth():
    # A branching process dies out with the chance 1 / R0, and R0 = 0.6 × 15.
    runs, expected = 2000, 1 / 9
    died = (curves(1.5, 0.4, runs)[:, -1] == 0).mean()
    assert died == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / runs))


def test_only_the_product_and_the_seed_decide_a_run():
    first = curve(1.5, 0.4, 0)
    assert first[0] == 1 and first.max() > 1000
    assert first.equals(curve(3, 0.2, 0))
    assert not first.equals(curve(3, 0.21, 0))
    assert not first.equals(curve(1.5, 0.4, 2))


def test_without_contacts_an_illness_lasts_15_days_on_average():
    still_ill = curves(0, 0.4, 1000).mean(axis=0)
    np.testing.assert_allclose(still_ill, np.exp(-np.array(TABLE["times"]) / 15), atol=0.06)


@pytest.mark.parametrize(("contacts", "typical"), [(1.5, True), (1.25, False), (1.75, False)])
def test_the_table_is_a_typical_outbreak_only_at_the_truth(contacts, typical):
    runs = curves(contacts, 0.4, 400)
    low, high = np.quantile(runs[runs[:, -1] > 0], [0.25, 0.75], axis=0)
    # Day 22 is the table's peak, which a run that comes any earlier or later falls short of.
    inside = (low <= TABLE["values"]) & (TABLE["values"] <= 1.02 * high)
    assert inside.all() == typical


def test_the_exact_posterior_of_the_product_is_narrow():
    products = np.linspace(0.45, 0.75, 6000)
    runs = np.array([curve(2 * product, 0.5, seed) for seed, product in enumerate(products)])
    gaps = (runs[:, TABLE["times"]] - TABLE["values"]) / 100  # a kernel of 1% of the population
    weights = np.exp(-0.5 * (gaps**2).sum(axis=1))
    interval = np.quantile(products, [0.025, 0.975], weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(interval, [0.57, 0.63], atol=0.02)
