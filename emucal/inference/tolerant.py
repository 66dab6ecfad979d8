"""Rounds of guided ABC that aim at the posterior of a tolerance, for weights with no correction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp

from emucal.emulators.bank import Bank, fit_bank
from emucal.emulators.scale import tolerance_scale
from emucal.inference.guide import Guide, earned_power, make_guide
from emucal.inference.kernel import Tolerance, ess_goal, log_kernel, normalised
from emucal.inference.pool import LogIntensity, Pool, extended_total, round_size
from emucal.inference.proposal import EDGE_OF_BOUND, Thinning, adapt, thin
from emucal.matching.envelope import Envelope
from emucal.matching.region import Match
from emucal.matching.rules import AnyRule, Emulated
from emucal.matching.waves import training_runs
from emucal.problem.covariance import Scale
from emucal.problem.problem import Evidence
from emucal.problem.space import Space
from emucal.problem.stage import Batch, History, Plan, State
from emucal.problem.state import from_state, to_state

_DEFENSIVE = 0.03  # of each round goes to the plain prior-in-region, which bounds the weights
_WIDEST_AIM = 2.0  # the largest tolerance that a round aims at, under "auto"
_WORTH_A_FENCE = 0.15  # the share of the training runs that a bank must rule out to become one
_MOST_REFITS = 3


@dataclass(frozen=True)
class Round:
    """The proposal f = a × promise within reach + b within the region, and how it was drawn."""

    guide: Guide
    fences: list[int]  # the earlier rounds whose banks bind as older waves do
    slack: float
    log_a: float
    log_b: float
    thinning: Thinning
    focus: Envelope  # where the next round starts its search
    scale: Scale
    tolerance: float


@dataclass(frozen=True)
class Reach:
    """Where neither the region's waves nor the fences firmly object."""

    space: Space
    region: AnyRule
    fences: Emulated
    slack: float = 1.0

    def score(self, positions: np.ndarray) -> np.ndarray:
        """The least slack that reaches each position."""
        return np.maximum(
            *(r.firm_score(self.space, positions) for r in (self.region, self.fences))
        )

    def log_parts(self, guide: Guide, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In logs: the promise within reach, and the region's indicator."""
        inside = self.region.passes(self.space, positions, self.region.cutoff)
        inside[inside] = self.space.allowed(positions[inside])
        return self.log_promise(guide, positions), np.where(inside, 0, -np.inf)

    def log_promise(self, guide: Guide, positions: np.ndarray) -> np.ndarray:
        near = self.fences.near(self.space, positions, self.slack)
        near[near] = self.region.near(self.space, positions[near], self.slack)
        near[near] = self.space.allowed(positions[near])
        promise = np.full(len(positions), -np.inf)
        promise[near] = guide.log_promise(self.space.features(positions[near]))
        return promise


def tolerant_round(
    history: History, match: Match, tolerance: Tolerance, old: Callable[[Batch], LogIntensity]
) -> Plan:
    """`old` gives the intensity of an earlier round."""
    problem, space, runs = history.problem, history.problem.space, history.evidence
    rounds = tolerant_rounds(history)
    bank, fences, firm = _refit(history, match, rounds)
    pool, region = Pool.of(history), space.features(match.population.points[:300])
    scale, between = tolerance_scale(problem, bank, runs, region)
    aim = _aim(history, pool, runs.of(bank.ids), scale) if tolerance == "auto" else tolerance
    guide = make_guide(bank, between, aim, earned_power(_track_record(history, scale, aim)))
    reach = _reach(history, match, fences, _slack(history, firm, guide, scale, aim))

    base = history.remember("base", match.envelope, space)
    start = rounds[-1].focus if rounds else base
    focus = adapt(partial(reach.log_promise, guide), start, base, history.rng)
    envelope, n = Envelope.blend((0.8, focus), (0.2, base)), round_size(history)
    candidates = envelope.draw(max(5000, 20 * n), history.rng)
    log_g = envelope.log_density(candidates)
    promise, inside = reach.log_parts(guide, candidates)
    log_a = np.log(1 - _DEFENSIVE) - _log_mass(promise - log_g)
    log_b = np.log(_DEFENSIVE) - _log_mass(inside - log_g)
    chosen, log_c = thin(np.logaddexp(log_a + promise, log_b + inside) - log_g, n, history.rng)
    thinning = Thinning(envelope, len(candidates), log_c)
    new = Round(guide, fences, reach.slack, log_a, log_b, thinning, focus, scale, aim)

    intensity = partial(_log_intensity, history, match, new)
    log_total = extended_total(history, candidates[chosen], intensity, old)
    foretold = 2 * promise[chosen] / guide.power
    state: State = {"round": to_state(new), "log_total": log_total, "foretold": foretold}
    state["bank"] = state["round"]["guide"].pop("bank")  # where the report finds it
    stage = f"abc {history.count('abc') + 1}"
    return Plan(stage, candidates[chosen], state, ess=pool.ess(scale, aim))


def tolerant_rounds(history: History) -> list[Round]:
    return [_load(history, batch) for batch in _batches(history)]


def tolerant_intensity(history: History, match: Match, batch: Batch) -> LogIntensity:
    return partial(_log_intensity, history, match, _load(history, batch))


def last_banks(history: History, match: Match) -> list[Bank]:
    """Emulators for the region and the tolerance's unit, each fitted within those before it."""
    if history.batches and "round" in history.batches[-1].state:
        rounds = tolerant_rounds(history)
        return [rounds[i].guide.bank for i in [*rounds[-1].fences, -1]]
    space, runs, banks = history.problem.space, history.evidence, list[Bank]()
    firm = np.minimum(match.rule.firm_score(space, runs.positions), 1e300)
    for _ in range(_MOST_REFITS):
        training = training_runs(space, runs, firm)
        banks.append(fit_bank(history.problem, training).with_floor(runs))
        fence = Emulated.of(banks[-1:]).firm_score(space, runs.positions)
        if np.mean(fence[np.searchsorted(runs.ids, training.ids)] > 1) <= _WORTH_A_FENCE:
            break
        firm = np.maximum(firm, fence)
    return banks


def _batches(history: History) -> list[Batch]:
    return [batch for batch in history.batches if "round" in batch.state]


def _refit(
    history: History, match: Match, rounds: list[Round]
) -> tuple[Bank, list[int], np.ndarray]:
    """New emulators, the fences that they are fitted within, and each run's firm score.

    Runs far from the match spoil the fit near it. So when the last round's emulators firmly rule
    many of them out, those emulators become a fence, and the fit starts afresh inside it.
    """
    space, runs = history.problem.space, history.evidence
    fences, slack = (rounds[-1].fences, rounds[-1].slack) if rounds else ([], 1.0)
    warm = rounds[-1].guide.bank if len(rounds) not in (0, 2) else None
    if rounds and len(rounds[-1].guide.bank.ids):
        trained = runs.of(rounds[-1].guide.bank.ids).positions
        fence = _reach(history, match, [len(rounds) - 1]).fences
        if np.mean(fence.firm_score(space, trained) > slack) > _WORTH_A_FENCE:
            fences, warm = [*fences, len(rounds) - 1], None
    firm = _reach(history, match, fences).score(runs.positions)
    training = training_runs(space, runs, firm / slack) if len(runs) else runs
    return fit_bank(history.problem, training, warm).with_floor(runs), fences, firm


def _reach(history: History, match: Match, fences: list[int], slack: float = 1.0) -> Reach:
    banks = [_load(history, _batches(history)[i]).guide.bank for i in fences]
    rule = history.remember(("fences", *fences), Emulated.of, banks)
    return Reach(history.problem.space, match.rule, rule, slack)


def _log_intensity(
    history: History, match: Match, made: Round, positions: np.ndarray
) -> np.ndarray:
    promise, inside = _reach(history, match, made.fences, made.slack).log_parts(
        made.guide, positions
    )
    log_f = np.logaddexp(made.log_a + promise, made.log_b + inside)
    return made.thinning.log_intensity(positions, log_f)


def _aim(history: History, pool: Pool, training: Evidence, scale: Scale) -> float:
    """A guess at the final tolerance: the one at which the runs so far keep pace with the goal."""
    total = len(pool.runs) + history.left
    goal = max(4, 0.7 * ess_goal(total) * len(pool.runs) / total)
    unweighted = Pool(pool.problem, training, np.zeros(len(training)))
    guesses = [each.tolerance_for(scale, goal) for each in (pool, unweighted) if len(each.runs)]
    return min([_WIDEST_AIM, *guesses])


def _slack(history: History, firm: np.ndarray, guide: Guide, scale: Scale, aim: float) -> float:
    """How far to push the firm bound out, so that no match, real or likely, is at its edge."""
    runs = history.evidence
    real = normalised(log_kernel(history.problem, runs.values, scale, aim))
    good = real > 0.1 * real.max(initial=0)
    if guide.bank.components:
        trained = np.searchsorted(runs.ids, guide.bank.ids)
        promise = guide.log_promise(history.problem.space.features(runs.positions[trained]))
        good[trained[2 * promise / guide.power > 2 * promise.max() / guide.power - 3]] = True
    good &= np.isfinite(firm)  # a plain region does not reopen
    return max(1.0, firm[good].max(initial=0) / EDGE_OF_BOUND)


def _track_record(
    history: History, scale: Scale, aim: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each earlier round, the log E[K²] that it foretold and the log K² that came."""
    return [
        (
            np.array(batch.state["foretold"]),
            2 * log_kernel(history.problem, history.evidence.of(batch.ids).values, scale, aim),
        )
        for batch in _batches(history)
    ]


def _log_mass(log_ratio: np.ndarray) -> float:
    return float(logsumexp(log_ratio)) if np.isfinite(log_ratio).any() else 0.0


def _load(history: History, batch: Batch) -> Round:
    stored = batch.state["round"]
    stored = stored | {"guide": stored["guide"] | {"bank": batch.state["bank"]}}
    return history.remember(batch.stage, from_state, Round, stored)
