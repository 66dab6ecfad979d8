"""`emucal optimize`: one good parameter set."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from emucal.errors import ProblemError
from emucal.interface.conclusion import report
from emucal.interface.conventions import (
    LEDGER,
    Budget,
    Out,
    Seed,
    StudyPath,
    TrustRuns,
    Workers,
    budget_for,
    out_for,
    plain_errors,
    plain_warnings,
    resume_advice,
)
from emucal.interface.study_file import read_study_file

FIT = "fit.json"


def optimize(
    study_file: StudyPath,
    method: Annotated[str, typer.Option(help="cma-es, annealing or metropolis.")] = "cma-es",
    replicates: Annotated[int, typer.Option(min=1, help="Runs at each point.")] = 1,
    start: Annotated[
        Path | None, typer.Option(help=f"An earlier {FIT}, or a JSON of values.")
    ] = None,
    out: Out = None,
    budget: Budget = None,
    workers: Workers = None,
    seed: Seed = None,
    trust_runs: TrustRuns = False,
) -> None:
    """Search for one good parameter set, or resume the search."""
    out = out_for(out, study_file)
    folder = out.absolute()  # before the model can change the working directory
    with plain_errors(), plain_warnings(), resume_advice(out):
        values = None if start is None else _read_start(start)
        stated = read_study_file(study_file)
        budget = budget_for(budget, stated, study_file)
        running = stated.running(folder / LEDGER, seed=seed, workers=workers, trust_runs=trust_runs)
        with running as study:
            fit = study.optimize(budget, method=method, start=values, replicates=replicates)
        errors = {"error": fit.error, "standard_error": fit.standard_error}
        stored = {"params": fit.params} | {
            k: e if math.isfinite(e) else None for k, e in errors.items()
        }
        (folder / FIT).write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")
        typer.echo("".join(f"\n{name} = {value!r}" for name, value in fit.params.items()))
        typer.echo(
            f"\nError {fit.error:.4g} ± {fit.standard_error:.2g}, from {len(fit.runs)} fresh runs. "
            f"The search stopped as {fit.stop_reason}.\nThe fit is in {out / FIT}."
        )
        report(study, folder, out, typer.echo)


def _read_start(path: Path) -> Any:
    if path.stat().st_size > 1_000_000:
        raise ProblemError(f"{path} is over 1,000,000 bytes, so it is no set of parameter values.")
    try:
        values = json.loads(path.read_bytes())  # which recognises UTF-8, -16 and -32, and marks
    except (ValueError, RecursionError) as error:
        raise ProblemError(f"{path} is not JSON: {error}.") from None
    return values["params"] if isinstance(values, dict) and "standard_error" in values else values
