"""The housing market against its rules, and against the series that its study is fitted to."""

import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from emucal.metrics import rmse
from emucal.search import fit_modes
from models.housing import model

STUDY = tomllib.loads(Path(model.__file__).with_name("study.toml").read_text(encoding="utf-8"))
SERIES = np.array(STUDY["targets"]["price"]["values"])
TRUTH = dict(zip(STUDY["parameters"], [60, 0.02, 200, 0.2, 0.5, 6], strict=True))


def prices(seed=1, **changes):
    return model.simulate(TRUTH | changes, seed)["price"]


def test_the_series_is_a_run_at_the_truth():
    np.testing.assert_allclose(prices(), SERIES, atol=0.051)
    assert 0.5 < rmse(prices(seed=2), SERIES) < 10


def test_prices_grow_at_the_willingness_to_pay_until_savings_bind():
    free = prices(savings=1e6)
    assert free[0] == 60
    assert np.diff(np.log(free)).mean() == pytest.approx(0.02, rel=0.1)
    for savings in (120, 200):
        assert prices(savings=savings)[-20:].mean() == pytest.approx(savings, rel=0.1)


def test_the_price_stands_until_sellers_come_down_to_the_bids():
    assert prices(wtp=0.001, profit_margin=0.9, lower_price=0, price0=200, savings=20)[1] == 200
    assert prices(savings=20, no_sell=1)[20] < prices(savings=20, no_sell=500)[20]


def test_the_mode_of_the_series_gives_a_start_near_the_truth():
    start = model.start_from(fit_modes(SERIES)[0])
    assert start.keys() == STUDY["parameters"].keys()
    for name, prior in STUDY["parameters"].items():
        assert prior["low"] < start[name] < prior["high"]
    assert start["price0"] == pytest.approx(60, rel=0.2)
    assert start["savings"] == pytest.approx(200, rel=0.1)
    assert start["wtp"] == pytest.approx(0.02, rel=0.3)
    with pytest.raises(ValueError, match="not collapse"):
        model.start_from(SimpleNamespace(name="collapse"))
