"""Twins of models in which every chance event is counted, so that the likelihood is a product.

A model is written once, as a function of its parameters and a source of events. `Dice` draws the
events, which makes it a simulator. `Replay` hands back the observed ones and adds up their log
probabilities, for arrays of parameters at once.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

import emucal as ec
from experiments.accuracy.problem import Params, Priors, Problem
from experiments.accuracy.sampler import Importance


class Dice:
    def __init__(self, seed: int) -> None:
        self.rng, self.counts = np.random.default_rng(seed), defaultdict(list)

    def among(self, name: str, agents: int, rate: Any) -> int:
        """How many of the agents an event befalls in one step, at that rate each."""
        self.counts[name].append(self.rng.binomial(agents, -np.expm1(-rate)))
        return self.counts[name][-1]

    def arrivals(self, name: str, mean: Any) -> int:
        self.counts[name].append(self.rng.poisson(mean))
        return self.counts[name][-1]


class Replay:
    """`total` is the log likelihood, up to a constant."""

    def __init__(self, observed: dict[str, np.ndarray]) -> None:
        self.counts, self.total = {name: iter(each) for name, each in observed.items()}, 0.0

    def among(self, name: str, agents: int, rate: Any) -> int:
        count = next(self.counts[name])
        self.total += special.xlogy(count, -np.expm1(-rate)) - (agents - count) * rate
        return count

    def arrivals(self, name: str, mean: Any) -> int:
        count = next(self.counts[name])
        self.total += special.xlogy(count, mean) - mean
        return count


Events = Dice | Replay


@dataclass(frozen=True)
class Chain:
    model: Callable[[Params, Events], None]

    def __call__(self, params: Params, seed: int) -> dict[str, np.ndarray]:
        dice = Dice(seed)
        self.model(params, dice)
        return {name: np.array(counts) for name, counts in dice.counts.items()}

    def log_likelihood(self, observed: dict[str, np.ndarray], params: Params) -> np.ndarray:
        replay = Replay(observed)
        self.model(params, replay)
        return replay.total

    def twin(self, name: str, parameters: Priors, truth: list[float]) -> Problem:
        observed = self(dict(zip(parameters, truth, strict=True)), 1)
        solve = Importance(lambda p: self.log_likelihood(observed, p), ess=10_000)
        targets = {output: ec.Series(counts) for output, counts in observed.items()}
        logs = tuple(parameter for parameter, prior in parameters.items() if prior.log)
        return Problem(name, parameters, self, targets, solve, logs=logs)
