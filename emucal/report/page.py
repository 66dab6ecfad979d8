"""The report: one HTML file that needs no script and no network."""

import base64
import io
import os
import secrets
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from emucal.engine.seeds import SEED_IGNORED
from emucal.errors import ProblemError
from emucal.formatting import size_cells, summary_cells
from emucal.report import settings
from emucal.report.cloud import FEWEST, MOST_MARGINALS
from emucal.report.diagnosis import diagnose, is_blurred
from emucal.report.finding import Finding
from emucal.report.informed import Informed, informed
from emucal.report.markup import breakable
from emucal.report.methods import methods, volume_text
from emucal.report.sensitivity import variance_terms
from emucal.report.snapshot import Snapshot
from emucal.report.unreliable import provisional_note
from emucal.report.verdict import title, verdict

POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; "
    "form-action 'none'"
)
_SQLITE = b"SQLite format 3\0"
_TEMPLATES = Environment(
    loader=PackageLoader("emucal.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["breakable"] = breakable

_MOST_ROWS, _WORST = 30, 12  # of a table; a longer one is folded away, or cut to its worst

_SCREEN_DPI = 96
_DPI = 144  # sharp enough to print, and to zoom into on a phone

# By the name of the function in `plots`: the title, what is drawn, and how to read it.
_CAPTIONS = {
    "posterior": (
        "What values are likely?",
        "Each parameter's posterior over its prior, alone and in pairs.",
        "A peak that is narrow beside the prior is a parameter that the targets pin down; a "
        "slanted or curved cloud is a trade-off.",
    ),
    "search": (
        "The search",
        "The error of each run of the search for one parameter set.",
        "A best error that is still falling at the end calls for a larger budget. Under noise the "
        "winner's own error lies above the best run's, which was lucky.",
    ),
    "fit": (
        "Does the model fit?",
        "The outputs of the best runs, against the targets.",
        "They should sit on or around each target; runs that keep to one side show a target that "
        "the model strains to reach.",
    ),
    "check": (
        "Does it predict unseen data?",
        "Held-out data, against what the posterior's runs predict, with the stated errors.",
        "About 95% should lie in the band. Points of one series tend to miss together, so look "
        "for a drift to one side.",
    ),
    "scenarios": (
        "What would each scenario bring?",
        "Each scenario's outputs over the posterior, beside its difference from the first.",
        "Judge a policy by the difference: it can be clear of zero where the scenarios' own bands "
        "overlap, since the doubt that they share cancels.",
    ),
    "outputs": (
        "Did the runs close in?",
        "What the runs gave at each stage, against the targets.",
        "Later stages should close in on each target; one that no run reaches is beyond the model "
        "or the priors.",
    ),
    "region": (
        "What was ruled out?",
        "The region that history matching left.",
        "Blue can still match: implausibility is the least over all settings of the other "
        "parameters, and depth is the share of those settings that pass. A later wave may "
        "take back what an earlier one ruled out.",
    ),
    "validation": (
        "Can the emulators be trusted?",
        "Each run against its prediction by an emulator that had not seen it.",
        "Misses should be as large as the emulator expects, and few should exceed three sd.",
    ),
    "sensitivity": (
        "Which parameters matter?",
        "Sobol indices of each target's expected output, over the prior and not the posterior.",
        "The first-order index is what a parameter explains alone, and the total includes its "
        "interactions.",
    ),
    "budget": (
        "What did it cost?",
        "The runs of each stage.",
        "In a calibration, waves narrow the region and ABC collects the matches, so most runs in "
        "the posterior come from the later stages.",
    ),
}
_INTERVALS = (
    "Each parameter's interval against its prior, then the most dependent pairs.",
    "A short bar is a parameter that the targets pin down, and one that matches the grey is a "
    "parameter that they leave as it was.",
)
_SLOW = ("region", "sensitivity")  # among many parameters, of which they show only a few


def report_html(study: Snapshot) -> str:
    findings, shown = diagnose(study), study.posterior or study.provisional()
    html = _TEMPLATES.get_template("report.html").render(
        policy=POLICY,
        verdict=verdict(study, findings),
        facts=_facts(study),
        seed_note=SEED_IGNORED * study.seed_ignored,
        findings=[(title(finding), finding) for finding in findings],
        informed=_informed(study, findings),
        blurred=study.posterior is not None and is_blurred(study.posterior, findings),
        most_rows=_MOST_ROWS,
        worst=_WORST,
        left_out=_is_crowded(study),
        summary=summary_cells(shown.summary()) if shown else None,
        sizes=size_cells(shown.errors()) if shown else None,
        provisional=provisional_note(shown) if shown and shown.provisional else "",
        fit=study.search.fit if study.search else None,
        pictures=pictures(study),
        terms=_terms(study),
        methods=methods(study),
        priors=settings.prior_table(study.problem),
        targets=settings.target_table(study.problem),
        settings=settings.settings(study),
    )
    # A name or an error may hold text that UTF-8 cannot encode.
    return html.encode(errors="backslashreplace").decode()


def write_report(study: Snapshot, path: str | os.PathLike[str]) -> None:
    path = Path(path).expanduser()
    _check_destination(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    html = report_html(study)
    # Written aside and moved, so that neither an interruption nor a second writer leaves a half.
    partial = path.with_name(f".report-{secrets.token_hex(4)}.partial")
    try:
        partial.write_text(html, encoding="utf-8")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _check_destination(path: Path) -> None:
    if not path.exists():
        return
    if not path.is_file():
        raise ProblemError(f"{path} is not a file. Name one for the report, such as report.html.")
    with path.open("rb") as file:
        if file.read(len(_SQLITE)) == _SQLITE:
            raise ProblemError(f"The report would overwrite the stored study {path}. Use .html.")


def _facts(study: Snapshot) -> dict[str, str]:
    info = study.runs.info
    facts = {"Runs": f"{len(info):,}", "Failed": f"{(info['status'] != 'ok').sum():,}"}
    if study.region is not None:
        facts["Prior not ruled out"] = volume_text(study.region)
    if study.posterior is not None:
        facts["Effective sample size"] = f"{study.posterior.ess:.1f}"
        word, figure = study.posterior._leeway
        facts[word.capitalize()] = figure
    return facts


def _informed(study: Snapshot, findings: list[Finding]) -> Informed | None:
    """With few parameters, the plot and the findings say it all."""
    if study.posterior is None or not study.problem.space.large or study.cloud.ess < FEWEST:
        return None
    return informed(study.cloud, [n for f in findings if f.kind == "trade_off" for n in f.names])


def _is_crowded(study: Snapshot) -> bool:
    return len(study.problem.space.columns) > MOST_MARGINALS


def _terms(study: Snapshot) -> pd.DataFrame | None:
    # The terms are those near the match, so without one they mean nothing.
    if study.no_match or not len(terms := variance_terms(study)):
        return None
    if len(terms) > _MOST_ROWS:
        terms = terms.sort_values("emulator", ascending=False, kind="stable")
    shares = terms[["observation", "discrepancy", "ensemble", "emulator"]].map("{:.0%}".format)
    shares["more runs help"] = terms["more runs help"].map({True: "yes", False: "no"})
    return shares


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    reading: str
    alt: str = ""
    png: str = ""  # in base 64; empty if the drawing failed
    width: int = 0  # in CSS pixels


def pictures(study: Snapshot) -> list[Picture]:
    """Those of the plots for which the study has something to draw."""
    names = [name for name in _CAPTIONS if not (name in _SLOW and _is_crowded(study))]
    return [picture for name in names if (picture := _picture(study, name))]


def _picture(study: Snapshot, name: str) -> Picture | None:
    from emucal.report import plots  # matplotlib is slow to import

    title, shown, reading = _CAPTIONS[name]
    if name == "posterior" and _is_crowded(study):
        shown, reading = _INTERVALS
    png = io.BytesIO()
    try:
        figure = getattr(plots, name)(study)
        figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    except ProblemError:
        return None
    except Exception as error:  # one plot must not cost the reader the verdict
        fault = f"The plot '{name}' could not be drawn: {type(error).__name__}: {error}"
        warnings.warn(fault, stacklevel=2)
        return Picture(name, title, fault)
    encoded = base64.b64encode(png.getvalue()).decode()
    width = round(figure.get_figwidth() * _SCREEN_DPI)
    return Picture(name, title, f"{shown} {reading}", shown, encoded, width)
