"""A methods paragraph that says what this study did, and no more."""

from emucal.formatting import counted, percent
from emucal.matching.rules import Emulated
from emucal.report.snapshot import Snapshot

_SAMPLERS = {
    "guided": "importance sampling, with proposals shaped by Gaussian-process emulators",
    "rejection": "rejection sampling",
    "smc": "sequential Monte Carlo",
    "mcmc": "Markov chain Monte Carlo, started by sequential Monte Carlo",
}
_SEARCHES = {
    "cma-es": "CMA-ES",
    "annealing": "simulated annealing",
    "metropolis": "Metropolis search",
}


def methods(study: Snapshot) -> str:
    if study.status is None:
        return (
            f"{_scope(study)} {_search(study)}"
            if study.search
            else "No calibration has been started."
        )
    parts = [_scope(study), _matching(study), _sampling(study), _outcome(study), _cost(study)]
    return " ".join(filter(None, [*parts, _search(study)]))


def _scope(study: Snapshot) -> str:
    problem, version = study.problem, study.settings["versions"].get("emucal", "")
    return (
        f"We compared a simulator with {counted(len(problem.targets), 'target')}, varying "
        f"{counted(len(problem.space.priors), 'parameter')} under the priors listed below, with "
        f"{f'emucal {version}'.strip()}."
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


def _matching(study: Snapshot) -> str:
    if study.region is None or not len(waves := study.region.waves):
        return ""
    rule = study.region._match.rule
    if isinstance(rule, Emulated):
        how = (
            "Gaussian-process emulators (Matérn 5/2 kernel, checked by leave-one-out) and an "
            f"implausibility cutoff of {rule.cutoff:g}, adjusted for the number of outputs"
        )
    elif study.settings.get("published"):
        how = "real runs alone, by the procedure of McCulloch et al. (2022)"
    else:
        how = "real runs alone, with the ensemble variance estimated from replicates"
    last, final = waves["volume"].iloc[-1], study.region.volume
    left = f"{percent(last)} of the prior's mass" if last else "none of the prior"
    text = f"History matching used {how}. After {counted(len(waves), 'wave')}, it left {left}"
    if percent(final) != percent(last):
        text += f" ({percent(final)} once refined by the runs that followed)"
    return f"{text}."


def _sampling(study: Snapshot) -> str:
    settings = study.settings
    assert study.status is not None
    # Only ABC can end in no match while a region is left.
    ended = study.finished and study.region is not None and study.region.volume > 0
    began = settings["call"] == "abc" or study.status.stage.startswith("abc") or ended
    if settings["call"] == "history_match" or not began:
        return ""
    start = "the whole prior" if study.region is None else "that region"
    text = (
        f"Approximate Bayesian computation (ABC) started from {start}, and used "
        f"{_SAMPLERS[settings.get('method', 'guided')]}."
    )
    if settings.get("threshold") is not None:
        return f"{text} A run was accepted if it missed no target by more than a fixed threshold."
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
    if posterior.tolerance == 0:
        return f"{text} The tolerance was 0, which allows nothing beyond the stated errors."
    chosen = ", chosen automatically," if study.settings["tolerance"] == "auto" else ""
    return (
        f"{text} The tolerance{chosen} was {posterior.tolerance:.3g} times each output's "
        "run-to-run standard deviation (for an output with no noise, its spread over the region)."
    )


def _cost(study: Snapshot) -> str:
    assert study.status is not None
    info, used = study.runs.info, study.status.used
    text = f"The call made {counted(used, 'run')} of a budget of {study.status.budget:,}."
    if len(info) > used:
        text += f" The study also holds {counted(len(info) - used, 'run')} from other calls."
    if failed := int((info["status"] != "ok").sum()):
        text += f" In all, {counted(failed, 'run')} failed; a failed run counts as no match."
    return text
