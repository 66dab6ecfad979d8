"""The `emucal` command: a thin layer over `Study`."""

import io
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer

from emucal.errors import EmucalError, NoMatch, ProblemError
from emucal.interface import display
from emucal.interface.comparison_output import FIGURE, TABLE, comparison_text, write_comparison
from emucal.interface.posterior_csv import write_posterior
from emucal.interface.starter import write_starter
from emucal.interface.study_file import StudyFile, read_study_file
from emucal.progress import describe
from emucal.report.contest import Contest
from emucal.study import Study

DEFAULT_OUT = "out"
LEDGER = "study.emucal"
POSTERIOR = "posterior.csv"
INTERRUPTED = 130  # what a shell reports for Ctrl-C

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


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="Made if it is missing.")]) -> None:
    """Write a small working study to edit. Overwrites nothing."""
    with _plain_errors():
        write_starter(folder)
    typer.echo(f"Wrote study.toml and model.py in {folder}. Try them with:")
    typer.echo(f"  emucal run {shlex.quote(str(folder / 'study.toml'))}")


@app.command()
def run(
    study_file: Annotated[Path, typer.Argument(help="The study, as a TOML file.")],
    out: Annotated[
        Path | None,
        typer.Option(help="Folder for the results.", show_default="'out' beside the study file"),
    ] = None,
    budget: Annotated[int | None, typer.Option(min=1, help="The most runs to spend.")] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Runs to make at once.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Decides every random draw.")] = None,
    trust_runs: Annotated[
        bool, typer.Option("--trust-runs", help="Keep using stored runs after the model changed.")
    ] = False,
) -> None:
    """Calibrate a study, or resume it. Options take precedence over the file."""
    out = study_file.parent / DEFAULT_OUT if out is None else out
    # Fixed now, because a model may change the working directory when it is imported or run.
    folder = out.absolute()
    with _plain_errors(), _plain_warnings(), _resume_advice(out):
        stated = read_study_file(study_file)
        budget = _budget(budget, stated, study_file)
        folder.mkdir(parents=True, exist_ok=True)
        study = Study(
            stated.simulator,
            stated.parameters,
            stated.targets,
            path=folder / LEDGER,
            seed=stated.calibrate.seed if seed is None else seed,
            workers=workers or stated.calibrate.workers,
            timeout=stated.timeout,
            constraint=stated.constraint,
            requirement=stated.requirement,
            trust_runs=trust_runs,
        )
        posterior = study.calibrate(budget, tolerance=stated.calibrate.tolerance).posterior
        typer.echo(f"\n{display.posterior_text(posterior)}\n{display.runs_text(study.runs.info)}")
        write_posterior(folder / POSTERIOR, posterior.particles, posterior.weights)
        typer.echo(f"The posterior is in {out / POSTERIOR}, and every run in {out / LEDGER}.")


@app.command()
def compare(
    study_file: Annotated[Path, typer.Argument(help="The study, as a TOML file.")],
    out: Annotated[
        Path | None,
        typer.Option(help="Folder for the results.", show_default="'out' beside the study file"),
    ] = None,
    budget: Annotated[int | None, typer.Option(min=1, help="Runs for each arm and seed.")] = None,
    seeds: Annotated[int, typer.Option(min=1, help="How often to repeat each arm.")] = 3,
    workers: Annotated[int | None, typer.Option(min=1, help="Runs to make at once.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say the cost, and stop.")] = False,
    trust_runs: Annotated[
        bool, typer.Option("--trust-runs", help="Keep using stored runs after the model changed.")
    ] = False,
) -> None:
    """Compare emulated matching, plain matching and ABC alone at the same budget."""
    out = study_file.parent / DEFAULT_OUT if out is None else out
    folder = out.absolute()  # before the model can change the working directory
    with _plain_errors():
        stated = read_study_file(study_file)
        contest = Contest.checked(
            stated.simulator,
            stated.parameters,
            stated.targets,
            _budget(budget, stated, study_file),
            seeds=range(stated.calibrate.seed, stated.calibrate.seed + seeds),
            tolerance=stated.calibrate.tolerance,
            method="smc",
            path=folder,
            workers=workers or stated.calibrate.workers,
            timeout=stated.timeout,
            constraint=stated.constraint,
            requirement=stated.requirement,
            trust_runs=trust_runs,
        )
        typer.echo(contest.cost())
        if dry_run:
            return
        try:
            comparison = contest.run(announce=True)
        except KeyboardInterrupt:
            kept = f"Every finished run is kept in {out}. Give the same command to resume."
            typer.echo(f"\nInterrupted. {kept}", err=True)
            raise typer.Exit(INTERRUPTED) from None
        typer.echo(f"\n{comparison_text(comparison)}\n")
        write_comparison(folder, comparison)
        typer.echo(f"The table is in {out / TABLE}, and the figure in {out / FIGURE}.")


@app.command()
def status(
    path: Annotated[Path, typer.Argument(help="A .emucal file, its folder or a study file.")],
) -> None:
    """Show how far a study has come. Works while it is running."""
    with _plain_errors():
        ledger = _find_ledger(path)
        study = Study.open(ledger)
        typer.echo(f"{ledger}: {'finished' if study.finished else 'not finished'}")
        if study.status is not None:
            typer.echo(describe(study.status))
        try:
            if result := study.result:
                typer.echo(f"\n{display.posterior_text(result.posterior)}")
        except NoMatch as outcome:
            typer.echo(f"\n{outcome}")
        typer.echo(display.runs_text(study.runs.info))


def _budget(option: int | None, stated: StudyFile, study_file: Path) -> int:
    budget = option or stated.calibrate.budget
    if budget is None:
        raise ProblemError(f"{study_file}: no budget. Add one under [calibrate], or pass --budget.")
    return budget


def _find_ledger(path: Path) -> Path:
    if not path.exists():
        raise ProblemError(f"There is no file or folder {path}.")
    if path.is_dir():
        places = [path / LEDGER, path / DEFAULT_OUT / LEDGER]
    elif path.suffix.lower() == ".toml":
        places = [path.parent / DEFAULT_OUT / LEDGER]
    else:
        return path
    for place in places:
        if place.is_file():
            return place
    raise ProblemError(
        f"There is no {places[0]}. Start the study with `emucal run`, or, if it was run with "
        "--out, name that folder."
    )


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Faults that the user can mend end in a message. Anything else keeps its traceback."""
    try:
        yield
    except EmucalError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(1) from None
    except OSError as error:
        if isinstance(error, BrokenPipeError):
            raise  # typer ends quietly on it, as `emucal status out | head` expects
        file = error.filename2 or error.filename
        cause = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        typer.echo(f"Error: cannot use {file}: {cause}." if file else f"Error: {error}", err=True)
        raise typer.Exit(1) from None


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """The library's warnings point at its caller, which here is not the user's code."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], filename: str, *rest: Any) -> None:
        if filename == __file__:
            typer.echo(f"Warning: {message}", err=True)
        else:
            usual(message, category, filename, *rest)

    warnings.showwarning = show  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = usual


@contextmanager
def _resume_advice(out: Path) -> Iterator[None]:
    """When a run ends early, say what is left in the output folder."""
    folder = out.absolute()
    try:
        yield
    except KeyboardInterrupt:
        kept = f"Every finished run is kept in {out / LEDGER}. Give the same command to resume."
        started = (folder / LEDGER).exists()
        typer.echo(f"\nInterrupted. {kept if started else 'No run was made.'}", err=True)
        raise typer.Exit(INTERRUPTED) from None
    except EmucalError:
        if (folder / POSTERIOR).exists():
            typer.echo(f"Note: {out / POSTERIOR} is from an earlier calibration.", err=True)
        raise
