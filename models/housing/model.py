"""A housing market of 50 buyers and 50 sellers (after the 2LevelCalibration paper).

A buyer bids the recent price raised by its willingness to pay, up to its savings. A seller first
asks `price0` plus its margin, and accepts down to the ask less `lower_price` × margin × ask. It
raises both by its margin after a sale, and lowers them when its patience runs out. So prices grow
while buyers can afford it, and level off as more and more bids meet their savings.

The paper leaves these open, and we chose:

- Each month every buyer visits one seller, paired at random: a house is viewed, not auctioned.
- An accepted bid is the price, even above the ask. Prices then grow at the rate `wtp` until
  savings bind, which is the sense in which the S-shaped mode's α maps to it.
- Willingness and margin have an sd of a quarter of their mean, and savings a scale of a tenth of
  their centre. Relative spreads keep the model free of units.
- A buyer stands for one month's demand, and is drawn afresh. Sellers stay, with their margin and
  patience, and always have a house to sell.
- A cut undoes one raise. The recent price is last month's mean, and stands if nothing is sold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

TRADERS = 50  # on each side
MONTHS = 123
SPREAD = 0.25
SAVINGS_SPREAD = 0.1


def simulate(params: dict[str, float], seed: int) -> dict[str, np.ndarray]:
    """The mean traded price in months 0 to 122."""
    names = ("price0", "wtp", "savings", "profit_margin", "lower_price")
    reals = [float(params[name]) for name in names]
    return {"price": _run(*reals, int(params["no_sell"]), np.random.default_rng(seed))}


def start_from(mode: Any) -> dict[str, float]:
    """A start for a search, from an S-shaped mode whose times were months.

    Overshoot will do as well: it has the same parameters, and often fits this market's sharp
    turn to its plateau better. A mode says nothing of the sellers, who start mid-prior.
    """
    if mode.name not in ("s_shaped", "overshoot"):
        raise ValueError(f"Only s_shaped and overshoot map to this market, not {mode.name}.")
    # The mode's `rate` is the growth of the distance from its floor. `wtp` is the growth of the
    # price itself while nothing holds it back, which is the curve's fastest.
    curve = mode.curve(np.arange(MONTHS))
    growth = float((np.diff(curve) / curve[:-1]).max())
    mapped = {"wtp": growth, "savings": mode.params["plateau"], "price0": mode.params["start"]}
    return {**mapped, "profit_margin": 0.5, "lower_price": 0.5, "no_sell": 6}


def _compiled(function: Callable) -> Callable:
    # Numba's cache fails to load under another module name, as when this folder is copied or the
    # file is imported as plain `model`. This gives each name a cache of its own.
    function.__qualname__ = f"{__name__}.{function.__qualname__}"
    return njit(cache=True)(function)


@_compiled
def _run(
    price0: float,
    wtp: float,
    savings: float,
    profit_margin: float,
    lower_price: float,
    no_sell: int,
    rng: np.random.Generator,
) -> np.ndarray:
    margin = np.clip(profit_margin * (1 + SPREAD * rng.standard_normal(TRADERS)), 0, 1)
    patience = 1 + np.floor(no_sell * rng.random(TRADERS))
    ask, waited = price0 * (1 + margin), np.zeros(TRADERS)
    prices = np.full(MONTHS, price0)
    for month in range(1, MONTHS):
        recent, paid, sales = prices[month - 1], 0.0, 0
        for seller in range(TRADERS):  # buyers are drawn afresh, so the pairing is random already
            willing = recent * (1 + wtp * (1 + SPREAD * rng.standard_normal()))
            bid = min(willing, savings * (1 + SAVINGS_SPREAD * rng.standard_t(3)))
            waited[seller] += 1
            if bid > ask[seller] * (1 - lower_price * margin[seller]):
                paid += bid
                sales += 1
                ask[seller] *= 1 + margin[seller]
                waited[seller] = 0
            elif waited[seller] >= patience[seller]:
                ask[seller] /= 1 + margin[seller]
                waited[seller] = 0
        prices[month] = paid / sales if sales else recent
    return prices
