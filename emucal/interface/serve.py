"""`emucal serve`: hand a study's runs to workers over HTTP."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from emucal.errors import EmucalError
from emucal.inference.posterior import Posterior
from emucal.interface.options import LEDGER, Budget, Out, Seed, StudyPath
from emucal.interface.output import conclude
from emucal.interface.plain_errors import resumable
from emucal.interface.service.access import TOKEN_VARIABLE, checked_access
from emucal.interface.study_file import read_study_file
from emucal.problem.validation import number


def serve(
    study_file: StudyPath,
    out: Out = None,
    budget: Budget = None,
    seed: Seed = None,
    host: Annotated[str, typer.Option(help="Any but loopback needs a token.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8000,
    allow_host: Annotated[
        list[str] | None, typer.Option(help="A name by which workers call this machine.")
    ] = None,
    token_file: Annotated[
        Path | None, typer.Option(help=f"Holds the token; or set {TOKEN_VARIABLE}.")
    ] = None,
    lease_seconds: Annotated[float, typer.Option(help="How long a worker holds a run.")] = 600,
    max_body_mb: Annotated[int, typer.Option(min=1, max=256, help="The largest request.")] = 8,
) -> None:
    """Hand out a study's runs over HTTP, to workers in any language."""
    with resumable(study_file, out) as (out, folder):
        _require_extra()
        from emucal.interface.service import server
        from emucal.interface.service.dispatcher import Dispatcher
        from emucal.interface.service.guard import MAX_NESTING
        from emucal.interface.service.live_report import LiveReport
        from emucal.interface.service.messages import Limits
        from emucal.interface.service.routes import create_app

        access = checked_access(host, allow_host or [], token_file)
        limits = Limits(
            lease_seconds=number(lease_seconds, "--lease-seconds", least=1),
            body_bytes=max_body_mb * 1_000_000,
            nesting=MAX_NESTING,
        )
        stated = read_study_file(study_file, model=False)
        budget, start = stated.budget(budget), stated.start(folder / LEDGER)
        study = stated.study(folder / LEDGER, seed=seed, progress=False)
        tolerance, summaries = stated.calibrate.tolerance, stated.calibrate.summaries

        def finish() -> Posterior:
            # The call has finished, so this only reads it back, with the warnings of `run`.
            read = partial(study.calibrate, budget, tolerance=tolerance, summaries=summaries)
            posterior = conclude(study, read, folder, out, typer.echo)
            typer.echo("Ctrl-C ends the service.")
            return posterior

        with (
            server.listen(access.host, port) as listener,
            study._ask_tell(budget, tolerance, summaries, start) as ask_tell,
            # The planner and the report each set this process-wide limit and then restore it. Held
            # throughout, it cannot be lifted by one in the middle of the other's fit.
            threadpool_limits(1),
        ):
            dispatcher = Dispatcher(ask_tell, limits, finish, _announce_stop)
            app = create_app(dispatcher, access, LiveReport(ask_tell))
            typer.echo(f"Serving {study_file} at {server.address(listener)}")
            try:
                with dispatcher.planning():
                    server.web_server(app).run([listener])
            except KeyboardInterrupt:
                if dispatcher.ending is None:
                    raise
        if isinstance(dispatcher.ending, Exception):
            raise typer.Exit(1)


def _require_extra() -> None:
    if not all(map(find_spec, ("fastapi", "uvicorn"))):
        raise EmucalError(
            "`emucal serve` needs the extra 'service'. Install it: pip install 'emucal[service]'"
        )


def _announce_stop(why: str) -> None:
    typer.echo(f"Error: {why}\nNo more runs will be leased. Ctrl-C ends the service.", err=True)
