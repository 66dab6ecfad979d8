"""Rounds of guided ABC that aim at the posterior of a tolerance, for weights with no correction.

    proposal(x) = prior(x) × (a × E[K²]^power + b × [x is in the region])

The first term is limited to the waves' outer cutoff. The second bounds the weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp

from emucal.emulators.emulator_set import EmulatorSet, fit_emulators
from emucal.emulators.scale import tolerance_scale
from emucal.inference.expected_kernel import ExpectedKernel
from emucal.inference.kernel import Tolerance, ess_goal, log_kernel, normalised
from emucal.inference.proposal import Thinning, adapt, slack_for, thin, within_outer_cutoff
from emucal.inference.weights import LogIntensity, PooledRuns, extended_total, round_size
from emucal.matching.envelope import Envelope
from emucal.matching.population import within
from emucal.matching.region import NROY
from emucal.matching.waves import training_runs
from emucal.problem.covariance import Scale
from emucal.problem.problem import MeasuredRuns
from emucal.problem.space import Space
from emucal.problem.stage import Batch, History, Plan, State
from emucal.problem.state import from_state, to_state

# A power of 1/2 gives the most effective samples a run. But every error of the emulators widens
# their predictions, so they are sharpened a little.
_POWER = 0.625
_DEFENSIVE = 0.03  # the second term's share of a round
_WIDEST_AIM = 2.0  # the largest tolerance that a round aims at, under "auto"


@dataclass(frozen=True)
class ToleranceRound:
    expected: ExpectedKernel
    slack: float
    log_a: float
    log_b: float
    thinning: Thinning
    focus: Envelope  # where the next round starts its search
    scale: Scale

    def log_intensity(self, space: Space, nroy: NROY, positions: np.ndarray) -> np.ndarray:
        guided = self.log_a + _log_guided(space, nroy, self.expected, self.slack, positions)
        flat = self.log_b + _log_inside(space, nroy, positions)
        return self.thinning.log_intensity(positions, np.logaddexp(guided, flat))


def tolerance_round(
    history: History, nroy: NROY, tolerance: Tolerance, old: Callable[[Batch], LogIntensity]
) -> Plan:
    """`old` gives the intensity of an earlier round."""
    problem, space, runs = history.problem, history.problem.space, history.measured
    rounds = [load_tolerance_round(history, b) for b in history.batches if "round" in b.state]

    # Fit
    outer = nroy.rule.outer_score(space, runs.positions)
    emulators = _refit(history, outer, rounds)
    pool, region = PooledRuns.of(history), space.features(nroy.population.points[:300])
    scale, between = tolerance_scale(problem, emulators, runs, region)
    aim = _aim(history, pool, runs.of(emulators.ids), scale) if tolerance == "auto" else tolerance
    expected = ExpectedKernel.of(emulators, between, aim)
    slack = slack_for(outer[_matching(history, expected, scale, aim)])

    # Propose
    log_guided = partial(_log_guided, space, nroy, expected, slack)
    base = history.remember("base", nroy.envelope, space)
    focus = adapt(log_guided, rounds[-1].focus if rounds else base, base, history.rng)
    envelope, n = Envelope.blend((0.8, focus), (0.2, base)), round_size(history)
    candidates = envelope.draw(max(5000, 20 * n), history.rng)
    log_g = envelope.log_density(candidates)
    guided, flat = log_guided(candidates) - log_g, _log_inside(space, nroy, candidates) - log_g
    log_a, log_b = np.log(1 - _DEFENSIVE) - _log_mass(guided), np.log(_DEFENSIVE) - _log_mass(flat)
    chosen, log_c = thin(np.logaddexp(log_a + guided, log_b + flat), n, history.rng)
    thinning = Thinning(envelope, len(candidates), log_c)
    new = ToleranceRound(expected, slack, log_a, log_b, thinning, focus, scale)

    # Weigh
    intensity = partial(new.log_intensity, space, nroy)
    log_total = extended_total(history, candidates[chosen], intensity, old)
    state: State = {"round": to_state(new), "log_total": log_total}
    state["bank"] = state["round"]["expected"].pop("emulators")  # where the report finds them
    stage = f"abc {history.count('abc') + 1}"
    return Plan(stage, candidates[chosen], state, ess=pool.ess(scale, aim))


def load_tolerance_round(history: History, batch: Batch) -> ToleranceRound:
    stored = batch.state["round"]
    stored = stored | {"expected": stored["expected"] | {"emulators": batch.state["bank"]}}
    return history.remember(batch.stage, from_state, ToleranceRound, stored)


def _log_guided(
    space: Space, nroy: NROY, expected: ExpectedKernel, slack: float, positions: np.ndarray
) -> np.ndarray:
    near = within_outer_cutoff(space, nroy, slack, positions)
    log_f = np.full(len(positions), -np.inf)
    log_f[near] = _POWER * expected(space.features(positions[near]))
    return log_f


def _log_inside(space: Space, nroy: NROY, positions: np.ndarray) -> np.ndarray:
    return np.where(within(space, nroy.rule, positions, nroy.rule.cutoff), 0, -np.inf)


def _refit(history: History, outer: np.ndarray, rounds: list[ToleranceRound]) -> EmulatorSet:
    runs, slack = history.measured, rounds[-1].slack if rounds else 1.0
    training = training_runs(history.problem.space, runs, outer / slack) if len(runs) else runs
    return fit_emulators(history.problem, training).with_floor(runs)


def _aim(history: History, pool: PooledRuns, training: MeasuredRuns, scale: Scale) -> float:
    """A guess at the final tolerance: the one at which the runs so far keep pace with the goal."""
    total = len(pool.runs) + history.left
    goal = max(4, 0.7 * ess_goal(total) * len(pool.runs) / total)
    unweighted = PooledRuns(pool.problem, training, np.zeros(len(training)))
    guesses = [each.tolerance_for(scale, goal) for each in (pool, unweighted) if len(each.runs)]
    return min([_WIDEST_AIM, *guesses])


def _matching(history: History, expected: ExpectedKernel, scale: Scale, aim: float) -> np.ndarray:
    """The runs that matched, or were likely to."""
    runs = history.measured
    real = normalised(log_kernel(history.problem, runs.values, scale, aim))
    matching = real > 0.1 * real.max(initial=0)
    if expected.emulators.components:
        trained = np.searchsorted(runs.ids, expected.emulators.ids)
        log_k2 = expected(history.problem.space.features(runs.positions[trained]))
        matching[trained[log_k2 > log_k2.max() - 3]] = True
    return matching


def _log_mass(log_ratio: np.ndarray) -> float:
    return float(logsumexp(log_ratio)) if np.isfinite(log_ratio).any() else 0.0
