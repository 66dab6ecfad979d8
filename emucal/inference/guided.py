"""Guided ABC: the emulators choose where to look, and real runs alone decide what is accepted."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from emucal.emulators.bank import fit_bank
from emucal.emulators.scale import tolerance_scale
from emucal.inference.guide import Guide, earned_power, make_guide
from emucal.inference.kernel import Tolerance, ess_goal, log_kernel, normalised
from emucal.inference.pool import Pool, conclude, extended_total, round_size
from emucal.inference.proposal import Thinning, adapt, thin
from emucal.matching.envelope import Envelope
from emucal.matching.population import survey
from emucal.matching.region import Match
from emucal.matching.rules import AnyRule, Emulated
from emucal.matching.waves import training_runs
from emucal.problem.covariance import Scale
from emucal.problem.problem import Evidence
from emucal.problem.space import Space
from emucal.problem.stage import Batch, Done, History, Plan
from emucal.problem.state import from_state, to_state

_DEFENSIVE = 0.03  # of each round goes to the plain prior-in-region, which bounds the weights
_WIDEST_AIM = 2.0  # the largest tolerance that a round aims at, under "auto"
_EDGE = 0.8  # a match beyond this share of a bound moves the bound


@dataclass(frozen=True)
class Round:
    """The proposal f = a × promise near the region + b within it, and how it was drawn from."""

    guide: Guide
    slack: float
    log_a: float
    log_b: float
    thinning: Thinning
    focus: Envelope  # where the next round starts its search
    scale: Scale
    tolerance: float

    def log_intensity(self, space: Space, rule: AnyRule, positions: np.ndarray) -> np.ndarray:
        promise, inside = _parts(space, rule, self.guide, self.slack, positions)
        log_f = np.logaddexp(self.log_a + promise, self.log_b + inside)
        return self.thinning.log_intensity(positions, log_f)


def guided(history: History, match: Match, tolerance: Tolerance) -> Plan | Done:
    problem, space, rule = history.problem, history.problem.space, match.rule
    rounds = history.staged("abc")
    last = _load(history, rounds[-1]) if rounds else None
    if last is not None and history.left <= 0:
        return conclude(history, last.scale, tolerance)

    runs, pool = history.evidence, Pool.of(history)
    firm = rule.firm_score(space, runs.positions)
    training = training_runs(space, runs, firm / (last.slack if last else 1)) if len(runs) else runs
    # Now and then the fit starts afresh, as the transforms that suit the runs change with them.
    bank = fit_bank(problem, training, last.guide.bank if last and len(rounds) % 4 else None)
    region = space.features(match.population.points[:300])
    scale, between = tolerance_scale(problem, bank, runs, region)
    aim = _aim(history, pool, training, scale) if tolerance == "auto" else tolerance
    guide = make_guide(bank, between, aim, earned_power(_track_record(history, scale, aim)))
    slack = _slack(history, firm, guide, scale, aim)

    base = history.remember("base", match.envelope, space)
    focus = adapt(
        lambda positions: _parts(space, rule, guide, slack, positions)[0],
        last.focus if last else base,
        base,
        history.rng,
    )
    envelope, n = Envelope.blend((0.8, focus), (0.2, base)), round_size(history)
    candidates = envelope.draw(max(5000, 20 * n), history.rng)
    log_g = envelope.log_density(candidates)
    promise, inside = _parts(space, rule, guide, slack, candidates)
    log_a = np.log(1 - _DEFENSIVE) - _log_mass(promise - log_g)
    log_b = np.log(_DEFENSIVE) - _log_mass(inside - log_g)
    chosen, log_c = thin(np.logaddexp(log_a + promise, log_b + inside) - log_g, n, history.rng)
    thinning = Thinning(envelope, len(candidates), log_c)
    new = Round(guide, slack, log_a, log_b, thinning, focus, scale, aim)

    log_total = extended_total(
        history,
        candidates[chosen],
        partial(new.log_intensity, space, rule),
        lambda batch: partial(_load(history, batch).log_intensity, space, rule),
    )
    foretold = 2 * promise[chosen] / guide.power
    state = {"round": to_state(new), "log_total": log_total, "foretold": foretold}
    return Plan(f"abc {len(rounds) + 1}", candidates[chosen], state, ess=pool.ess(scale, aim))


def refined(history: History, match: Match, particles: np.ndarray) -> Match:
    """The region with ABC's last emulators as its newest wave, and wide enough for every match."""
    space, rule = history.problem.space, match.rule
    assert isinstance(rule, Emulated)
    rule = rule.with_wave(
        _load(history, history.batches[-1]).guide.bank.with_floor(history.evidence)
    )
    rule = replace(rule, stretch=max(1, rule.score(space, particles).max() / rule.cutoff / 0.9))
    population = survey(space, rule, history.rng)
    if population.volume == 0:  # too small for the search to find, though it holds the particles
        return match
    return Match(rule, population, match.waves, f"{match.stop_reason}; ABC's runs then refined it")


def _parts(
    space: Space, rule: AnyRule, guide: Guide, slack: float, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In logs: the promise where no wave firmly objects, and the region's indicator."""
    near = rule.near(space, positions, slack)
    near[near] = space.allowed(positions[near])
    promise, inside = np.full((2, len(positions)), -np.inf)
    promise[near] = guide.log_promise(space.features(positions[near]))
    inside[near] = np.where(rule.passes(space, positions[near], rule.cutoff), 0, -np.inf)
    return promise, inside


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
    return max(1.0, firm[good].max(initial=0) / _EDGE)


def _track_record(
    history: History, scale: Scale, aim: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each earlier round, the log E[K²] that it foretold and the log K² that came."""
    return [
        (
            np.array(batch.state["foretold"]),
            2 * log_kernel(history.problem, history.evidence.of(batch.ids).values, scale, aim),
        )
        for batch in history.staged("abc")
    ]


def _log_mass(log_ratio: np.ndarray) -> float:
    return float(logsumexp(log_ratio)) if np.isfinite(log_ratio).any() else 0.0


def _load(history: History, batch: Batch) -> Round:
    return history.remember(batch.stage, from_state, Round, batch.state["round"])
