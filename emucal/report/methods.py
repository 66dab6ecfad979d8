"""A methods paragraph that says what this study did, and no more."""

from collections import defaultdict
from typing import Any

from emucal.emulators.emulator import RegressionEmulator
from emucal.emulators.quadratic import QuadraticMoments
from emucal.formatting import counted, percent
from emucal.inference.sample import Correction
from emucal.matching.region import Region
from emucal.matching.rules import WaveRule
from emucal.problem.problem import Problem
from emucal.problem.stage_names import stage_kind
from emucal.report.settings import prior_text
from emucal.report.snapshot import Snapshot
from emucal.report.unreliable import forecasts_failed, reliability_findings, was_tested

_SAMPLERS = {
    "guided": "importance sampling, with proposals shaped by Gaussian-process emulators",
    "rejection": "rejection sampling",
    "smc": "sequential Monte Carlo",
    "mcmc": "Markov chain Monte Carlo, started by sequential Monte Carlo",
}
_PAIRED = {
    ("sum", None): "the sum of the model's steps over its period",
    ("mean", None): "the mean of the model's steps over its period",
    ("mean", "previous"): "the model's time-weighted mean over its period",
    (None, "previous"): "the model's latest value at its time",
}
_QUADRATIC = "quadratic kernel with a relevance for each input"
_ANNEALED = (
    "importance sampling, with proposals drawn by sequential Monte Carlo from the tempered "
    f"posterior of Gaussian-process emulators ({_QUADRATIC}, stacked with a Matérn 5/2 "
    "kernel where leave-one-out favoured that)"
)
_SEARCHES = {
    "cma-es": "CMA-ES",
    "annealing": "simulated annealing",
    "metropolis": "Metropolis search",
}

_MOST_NAMES = 6  # the report's table of targets has them all
_COUNTS = {  # by whether there are trials, and a dispersion
    (False, False): "Poisson",
    (False, True): "negative binomial",
    (True, False): "binomial",
    (True, True): "beta-binomial",
}


def methods(study: Snapshot) -> str:
    if study.status is None:
        return (
            f"{_scope(study)} {_search(study)}"
            if study.search
            else "No calibration has been started."
        )
    parts = (_scope, _likelihoods, _pilot, _matching, _sampling, _outcome, _checks, _cost, _search)
    return " ".join(filter(None, (part(study) for part in parts)))


def volume_text(region: Region) -> str:
    """The share of the prior that is left, with its standard error if it has one."""
    return percent(region.volume, region.volume_error)


def _scope(study: Snapshot) -> str:
    problem, version = study.problem, study.settings["versions"].get("emucal", "")
    return (
        f"We compared a simulator with {counted(len(problem.targets), 'target')}, varying "
        f"{counted(len(problem.space.priors), 'parameter')} under the priors listed below, with "
        f"{f'emucal {version}'.strip()}."
    )


def _likelihoods(study: Snapshot) -> str:
    # A threshold takes the place of the stated errors, and history matching weighs no run.
    if study.settings["call"] == "history_match" or study.settings.get("threshold") is not None:
        return ""
    return likelihoods(study.problem)


def _pilot(study: Snapshot) -> str:
    if not (runs := study.settings.get("pilot")):
        return ""
    return (
        f"A pilot's parameter sets placed the first {counted(runs, 'run')}. They did not change "
        "the prior, and no run of the pilot is counted here or enters the posterior."
    )


def _search(study: Snapshot) -> str:
    if (search := study.search) is None:
        return ""
    method = _SEARCHES[search.arguments["method"]]
    text = f"A point estimate was sought by {method}, in {counted(len(search.errors), 'run')}."
    if search.fit is None or not search.fit.runs:
        return text
    error, runs = search.fit.error, len(search.fit.runs)
    return f"{text} Its error, {error:.4g}, is the mean of {runs} fresh runs at it."


def _is_quadratic(study: Snapshot) -> bool:
    """As among many parameters, unless the stored emulators show that an earlier release ran."""
    if study.emulators and study.emulators.components:
        emulator = study.emulators.components[0].emulator
        return isinstance(emulator, RegressionEmulator) and emulator.mean.kernel.quadratic
    correction = study.posterior._sample.correction if study.posterior else None
    if correction and correction.likelihood.density:
        return isinstance(correction.likelihood.density.moments, QuadraticMoments)
    return study.problem.space.large


def _matching(study: Snapshot) -> str:
    if study.region is None or not len(waves := study.region.waves):
        return ""
    rule = study.region._nroy.rule
    if isinstance(rule, WaveRule):
        kernel = _QUADRATIC if _is_quadratic(study) else "Matérn 5/2 kernel"
        how = (
            f"Gaussian-process emulators ({kernel}, checked by leave-one-out) and an "
            f"implausibility cutoff of {rule.cutoff:g}, adjusted for the number of outputs"
        )
    elif study.settings.get("published"):
        how = "real runs alone, by the procedure of McCulloch et al. (2022)"
    else:
        how = "real runs alone, with the ensemble variance estimated from replicates"
    if study.runs.info["stage"].str.contains(r"^wave \d+ search").any():
        how += "; a local Gauss-Newton search from several starts chose where the waves looked"
    last, final = waves["volume"].iloc[-1], study.region.volume
    refined = percent(final) != percent(last)
    share = percent(last) if refined else volume_text(study.region)
    left = f"{share} of the prior's mass" if last else "none of the prior"
    where = " in another study, whose runs are not counted here," * bool(
        study.settings.get("borrowed")
    )
    text = (
        f"History matching{where} used {how}. After {counted(len(waves), 'wave')}, it left {left}"
    )
    if refined:
        text += f" ({volume_text(study.region)} once refined by the runs that followed)"
    return f"{text}."


def _sampling(study: Snapshot) -> str:
    settings = study.settings
    assert study.status is not None
    # Only ABC can end in no match while a region is left.
    ended = study.finished and study.region is not None and study.region.volume > 0
    began = settings["call"] == "abc" or stage_kind(study.status.stage) == "abc" or ended
    if settings["call"] == "history_match" or not began:
        return ""
    start = "the whole prior" if study.region is None else "that region"
    method = settings.get("method", "guided")
    sampler = _ANNEALED if method == "guided" and _is_quadratic(study) else _SAMPLERS[method]
    text = f"Approximate Bayesian computation (ABC) started from {start}, and used {sampler}."
    if settings.get("threshold") is not None:
        return f"{text} A run was accepted if it missed no target by more than a fixed threshold."
    if study.posterior is not None and study.posterior.corrected:
        return (
            f"{text} Each run was weighed by its prior over its proposal density, and by a "
            "Gaussian kernel on the distance of its real outputs from the targets."
        )
    text += (
        " Each run was weighed by a Gaussian kernel on its distance from the targets, whose "
        "variance is that of the stated errors plus that of the tolerance."
    )
    if settings.get("learned"):
        text += " The tolerance was shaped by summaries learned by linear regression."
    return text


def _outcome(study: Snapshot) -> str:
    if not study.finished:
        return "The study has not finished."
    if study.no_match:
        return "No parameters were found that meet the targets."
    if (posterior := study.posterior) is None:
        return "No posterior was sampled."
    text = (
        f"The posterior has {counted(len(posterior.weights), 'weighted particle')}, each a real "
        f"run, and an effective sample size of {posterior.ess:.1f}."
    )
    if posterior.threshold is not None:
        return f"{text} The threshold was {posterior._leeway[1]}, in the outputs' units."
    if correction := posterior._sample.correction:
        return (
            f"{text} {_correction(correction, posterior.tolerance, not study.problem.space.large)}"
        )
    if posterior.tolerance == 0:
        return f"{text} The tolerance was 0, which allows nothing beyond the stated errors."
    chosen = ", chosen automatically," if study.settings["tolerance"] == "auto" else ""
    return (
        f"{text} The tolerance{chosen} was {posterior.tolerance:.3g} times each output's "
        "run-to-run standard deviation (for an output with no noise, its spread over the region). "
        "The weights were not corrected for it."
    )


def _correction(correction: Correction, tolerance: float, raked: bool) -> str:
    text = (
        f"The kernel's tolerance, chosen automatically, was {tolerance:.3g}. To correct for it, "
        "each weight was multiplied by the ratio of the emulated likelihoods at tolerance "
        f"{correction.left:.3g} and at that tolerance"
    )
    if correction.left:
        text += ", as too few runs lay near the emulated posterior to correct all the way to 0"
    if raked:
        text += ". Where the emulated posterior could be sampled densely, the weights were also "
        text += "adjusted towards its distribution"
    text += ". The result thus rests on the emulators as well as on the runs."
    if not was_tested(correction):
        return f"{text} Too few runs were forecast in advance to test the emulators."
    return (
        f"{text} As a test, the emulators forecast {correction.tested:,} runs of the last round "
        f"before these were made. The mean squared error was {correction.error_ratio:.2f} times "
        f"what they expected, so the test {'failed' if forecasts_failed(correction) else 'passed'}."
    )


def _checks(study: Snapshot) -> str:
    """A paragraph that is pasted into a paper must take the bad news with it."""
    findings = reliability_findings(study.posterior) if study.posterior is not None else []
    return " ".join(finding.observation for finding in findings)


def _cost(study: Snapshot) -> str:
    assert study.status is not None
    info, used = study.runs.info, study.status.used - study.copies
    text = f"The call made {counted(used, 'run')} of a budget of {study.status.budget:,}."
    if study.settings.get("overlap"):
        text += " Runs were planned while others were under way, so a repeat will differ by chance."
    if len(info) > used:
        text += f" The study also holds {counted(len(info) - used, 'run')} from other calls."
    if failed := int((info["status"] != "ok").sum()):
        text += f" In all, {counted(failed, 'run')} failed; a failed run counts as no match."
    return text


def likelihoods(problem: Problem) -> str:
    """Each target's likelihood, and the sizes that were integrated out."""
    groups = defaultdict(list)
    for name, target in problem.targets.items():
        groups[_family(target._arguments())].append(name)
    clauses = [f"{family} for {_listed(names)}" for family, names in groups.items()]
    sentences = [f"The likelihood was {'; '.join(clauses)}."]
    if any(target._arguments()["kind"] == "Counts" for target in problem.targets.values()):
        sentences.append(
            "Distances from counts were signed deviance residuals, on which a Gaussian kernel of "
            "unit variance is proportional to that likelihood."
        )
    return " ".join(sentences + _paired(problem) + _inferred(problem))


def _paired(problem: Problem) -> list[str]:
    groups = defaultdict(list)
    for name, target in problem.targets.items():
        stated = target._arguments()
        groups[stated.get("aggregate"), stated.get("interpolate")].append(name)
    return [
        f"Each point of {_listed(names)} was compared with {_PAIRED[how]}."
        for how, names in groups.items()
        if how in _PAIRED
    ]


def _family(stated: dict[str, Any]) -> str:
    kind = stated["kind"]
    if kind == "Counts":
        return _COUNTS[stated["trials"] is not None, stated["dispersion"] is not None]
    if kind not in ("Value", "Series", "Interval", "Distance"):
        return f"that of {kind}"
    if kind in ("Interval", "Distance"):
        flat = "flat within a range" if kind == "Interval" else "flat up to a metric's threshold"
        return f"{flat}, with normal tails," if stated["discrepancy"] else flat
    if not (_is_stated(stated["sd"]) or _is_stated(stated["discrepancy"])):
        return "that of an exact observation"
    family = "log-normal" if stated.get("log") else "normal"
    if stated.get("below") or stated.get("above"):
        return f"{family}, censored where only a limit was known,"
    if stated.get("correlation") and _is_stated(stated["discrepancy"]):
        return f"{family}, with a discrepancy correlated in time,"
    return family


def _is_stated(size: Any) -> bool:
    return any(size) if isinstance(size, list) else bool(size)


def _inferred(problem: Problem) -> list[str]:
    groups = defaultdict(list)
    for name, target in problem.targets.items():
        for size, prior in target._priors.items():
            groups[size, prior_text(prior._spec())].append(name)
    return [
        f"The {size} of {'each of ' * (len(names) > 1)}{_listed(names)} was unknown, and was "
        f"integrated out numerically; its prior was {prior}."
        for (size, prior), names in groups.items()
    ]


def _listed(names: list[str]) -> str:
    *others, last = map(repr, names)
    if len(names) > _MOST_NAMES:
        others = others[: _MOST_NAMES - 1]
        last = f"{len(names) - len(others):,} other targets"
    return f"{', '.join(others)} and {last}" if others else last
