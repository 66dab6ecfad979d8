"""`emucal export`: a study's runs or posterior as a table."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from emucal.errors import ProblemError
from emucal.inference.posterior import Posterior
from emucal.interface.options import StoredPath, find_ledger
from emucal.interface.output import write_posterior
from emucal.interface.plain_errors import plain_errors
from emucal.report.unreliable import provisional_note, reliability_findings
from emucal.runs.records import decode_outputs
from emucal.store.queries import real_runs
from emucal.study import Study
from emucal.tables.outputs import OUTPUT_PREFIX
from emucal.tables.run_columns import flattened, own_name
from emucal.tables.writer import cells_of, check_format, write_table

_INFO = ("run", "stage", "seed", "status", "seconds", "error")


class Part(StrEnum):
    runs = "runs"
    posterior = "posterior"


def export(
    path: StoredPath,
    to: Annotated[Path, typer.Option(help="The .csv or .xlsx file to write.")],
    part: Annotated[Part, typer.Argument(help="What to write.")] = Part.runs,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a study's runs or posterior as CSV or xlsx. Works while it is running."""
    with plain_errors():
        check_format(to)
        if to.exists() and not force:
            raise ProblemError(f"{to} exists already. Give another name, or --force to replace it.")
        study = Study.open(find_ledger(path))
        if part is Part.runs:
            typer.echo(f"Wrote {write_runs(to, study):,} runs to {to}.")
        elif posterior := _posterior(study):
            write_posterior(to, posterior.particles, posterior.weights, posterior.confirmed)
            typer.echo(f"Wrote {len(posterior.weights):,} weighted particles to {to}.")
            if posterior.provisional:
                typer.echo(f"Warning: {provisional_note(posterior)}", err=True)
            for finding in reliability_findings(posterior):
                typer.echo(f"Warning: {finding.message}", err=True)
        else:
            raise ProblemError(f"{path} has no posterior, as its calibration has not finished.")


def _posterior(study: Study) -> Posterior | None:
    if result := study.result:
        return result.posterior
    return study.posterior or study._snapshot().provisional()


def write_runs(path: Path, study: Study) -> int:
    """A row for each finished run: its bookkeeping, its parameters and its outputs."""
    problem = study._engine.problem
    parameters = [*problem.space.columns, *problem.space.fixed]
    info = [own_name(name, [*parameters, *problem.targets]) for name in _INFO]
    used, rows = {*info, *parameters}, []
    # One query, so that the columns agree although runs are still being added.
    for *known, params, outputs in real_runs(study._engine.ledger, *_INFO[1:], "params", "outputs"):
        row = dict(zip(info, known, strict=True)) | flattened(json.loads(params))
        for name, value in decode_outputs(json.loads(outputs or "{}")).items():
            row.update(cells_of(OUTPUT_PREFIX + name if name in used else name, value))
        rows.append(row)
    header = list(dict.fromkeys([*info, *parameters, *(name for row in rows for name in row)]))
    write_table(path, header, ([row.get(name) for name in header] for row in rows))
    return len(rows)
