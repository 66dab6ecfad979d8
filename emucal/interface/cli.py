"""The `emucal` command: a thin layer over `Study`."""

import io
import shlex
import sys
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from emucal.engine import results
from emucal.engine.engine import Engine
from emucal.errors import ProblemError
from emucal.interface.compare import compare
from emucal.interface.export import export
from emucal.interface.offline import ask, tell
from emucal.interface.optimize import optimize
from emucal.interface.options import (
    LEDGER,
    REPORT,
    Budget,
    Out,
    Seed,
    StoredPath,
    StudyPath,
    TrustRuns,
    Workers,
    find_ledger,
)
from emucal.interface.output import conclude, findings_text, fit_text, posterior_text, runs_text
from emucal.interface.plain_errors import plain_errors, plain_warnings, resumable
from emucal.interface.predict import predict
from emucal.interface.serve import serve
from emucal.interface.study_file import read_study_file
from emucal.progress import describe, time_left
from emucal.report.unreliable import reliability_findings
from emucal.store.ledger import Call
from emucal.study import Study

_STARTER = ("study.toml", "model.py")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def main() -> None:
    # A name that the terminal's code page lacks must not cost the user the result.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="emucal")


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"emucal {version('emucal')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Calibrate expensive stochastic simulators with few runs."""


def init(folder: Annotated[Path, typer.Argument(help="Made if it is missing.")]) -> None:
    """Write a small working study to edit. Overwrites nothing."""
    with plain_errors():
        _write_starter(folder)
    typer.echo(f"Wrote study.toml and model.py in {folder}. Try them with:")
    typer.echo(f"  emucal run {shlex.quote(str(folder / 'study.toml'))}")


def _write_starter(folder: Path) -> None:
    """Copy the example into `folder`, or write nothing if any of its files is there already."""
    taken = [name for name in _STARTER if (folder / name).exists() or (folder / name).is_symlink()]
    if taken:
        raise ProblemError(
            f"{folder} already has {' and '.join(taken)}. Nothing was written; "
            "choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name in _STARTER:
        with (folder / name).open("xb") as file:
            file.write((files("emucal.interface") / "template" / name).read_bytes())


def run(
    study_file: StudyPath,
    out: Out = None,
    budget: Budget = None,
    workers: Workers = None,
    seed: Seed = None,
    trust_runs: TrustRuns = False,
    time_limit: Annotated[
        str | None, typer.Option(help="Stop with a provisional answer: seconds, 90m or 8h.")
    ] = None,
) -> None:
    """Calibrate a study, or resume it. Options take precedence over the file."""
    with resumable(study_file, out) as (out, folder):
        stated = read_study_file(study_file)
        budget, seconds = stated.budget(budget), stated.time_limit(time_limit)
        start = stated.start(folder / LEDGER)
        folder.mkdir(parents=True, exist_ok=True)
        running = stated.running(folder / LEDGER, seed=seed, workers=workers, trust_runs=trust_runs)
        with running as study:
            options = stated.calibrate
            calibrate = partial(
                study.calibrate,
                budget,
                tolerance=options.tolerance,
                summaries=options.summaries,
                start=start,
                time_limit=seconds,
            )
            conclude(study, calibrate, folder, out, typer.echo)


def status(path: StoredPath) -> None:
    """Show how far a study has come. Works while it is running."""
    with plain_errors():
        ledger = find_ledger(path)
        study = Study.open(ledger)
        engine, calls = study._engine, study._engine.calls()
        # Not `study.finished`, which knows only of `calibrate`.
        ended = bool(calls) and engine.ledger.has_result(calls[0])
        typer.echo(f"{ledger}: {'finished' if ended else 'not finished'}")
        latest: dict[str, Call] = {}
        for call in calls:
            latest.setdefault(call.kind, call)
        for kind, call in latest.items():
            heading = "" if call is calls[0] else f"\nAn earlier call, {kind}\n"
            now = engine.status(call)
            left = (
                f", {time_left(now._pace * (now.budget - now.used))} at its last pace"
                if now._pace
                else ""
            )
            typer.echo(heading + describe(now) + left)
            _show_result(engine, call)
        other = next((c for c in engine.ledger.calls() if c.kind == "calibrate"), None)
        if other and "calibrate" not in latest:
            typer.echo("\nAn earlier call, calibrate, under other targets (repeat it to see it)")
            typer.echo(describe(engine.status(other)))
        typer.echo(runs_text(study.runs.info))


def _show_result(engine: Engine, call: Call) -> None:
    state = engine.ledger.result(call) or {}
    if "posterior" in state:
        posterior = results.posterior(engine, state)
        typer.echo(f"\n{posterior_text(posterior)}")
        if findings := reliability_findings(posterior):
            typer.echo(f"\n{findings_text(findings)}\n")
    if not state and (so_far := results.provisional(engine, call)):
        typer.echo(f"\n{posterior_text(so_far)}\n")
    if "fit" in state:
        fit = results.fit(engine, state)
        typer.echo(f"\n{fit_text(fit)}")
    if no_match := results.no_match(state):
        typer.echo(f"\n{no_match}")


def report(
    path: StoredPath,
    to: Annotated[
        Path | None,
        typer.Option(help="The HTML file.", show_default=f"{REPORT} beside the stored study"),
    ] = None,
) -> None:
    """Write the verdict, findings and plots as one HTML file. Works while the study is running."""
    with plain_errors(), plain_warnings():
        ledger = find_ledger(path)
        study, to = Study.open(ledger), to or ledger.with_name(REPORT)
        study.report(to)
        typer.echo(f"The report is in {to}.")


for command in (init, run, compare, status, report, optimize, predict, export, ask, tell, serve):
    app.command()(command)
