"""A posterior as it is stored."""

from dataclasses import dataclass

from emucal.inference.quantiles import HEAVIEST, TAIL
from emucal.problem.covariance import Scale
from emucal.problem.state import Array


@dataclass(frozen=True)
class Sample:
    """A posterior, as data: run `ids[i]` weighs exp(log_ratio[i]) × K.

    Every field is stored, so a changed default changes only new results.
    """

    ids: Array
    log_ratio: Array  # log(prior / proposal), up to a constant
    scale: Scale
    tolerance: float
    mixing: float = 1.0  # the share of the weights' effective size that autocorrelation leaves
    chained: bool = False  # the runs were kept by K, so they say nothing of a wider kernel
    threshold: list[float] | None = None  # see `Problem.within`
    negligible: float = 0.01  # the floor on a weight, as a share of a typical one; see `weigh`
    tail: float = TAIL  # this and `heaviest` are the tail rule of `quantiles`
    heaviest: float = HEAVIEST
