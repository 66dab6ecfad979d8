"""The routes. They translate between HTTP and the dispatcher, and decide nothing."""

from importlib.metadata import version
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool

from emucal.engine.ask_tell import Conflict, UnknownRun
from emucal.errors import EmucalError, NoMatch, ProblemError, suggestion
from emucal.interface.service import messages
from emucal.interface.service.access import Access
from emucal.interface.service.dispatcher import Dispatcher, explained
from emucal.interface.service.guard import Guard, refusal
from emucal.interface.service.live_report import LiveReport
from emucal.report.page import POLICY

_RETRY = {"Retry-After": "1"}
_PAGE = {
    "Content-Security-Policy": f"{POLICY}; frame-ancestors 'none'",
    "Cache-Control": "no-store",
}
_STOPPED = "The study has stopped on an error."
_UNKNOWN = "There is no such run."
_INVALID = "The request is wrong as stated, and nothing was stored."


def create_app(dispatcher: Dispatcher, access: Access, live: LiveReport) -> FastAPI:
    limits = dispatcher.limits
    app = FastAPI(
        title="emucal",
        version=version("emucal"),
        description=(
            "Lease a run, make it, and post its result. Every POST needs the content type "
            f"application/json. A body may have {limits.body_bytes:,} bytes, nested "
            f"{limits.nesting} deep. A lease lasts {limits.lease_seconds:g} seconds."
        ),
        # Both pages load their scripts from the network.
        docs_url=None,
        redoc_url=None,
        # This only describes the token. The guard checks it, for /openapi.json too.
        dependencies=[Depends(HTTPBearer(auto_error=False))] if access.token else [],
        generate_unique_id_function=lambda route: route.name,
    )
    app.add_middleware(Guard, access=access, max_body=limits.body_bytes)
    app.exception_handler(EmucalError)(_refuse)
    app.exception_handler(RequestValidationError)(_refuse_invalid)

    @app.post(
        "/leases",
        response_model=messages.Lease,
        responses={204: {"description": "No run is free. Ask again after Retry-After seconds."}}
        | _refusals({409: _STOPPED, 410: "The study has finished."}),
    )
    def lease() -> messages.Lease | Response:
        """Lease a run to make."""
        if granted := dispatcher.lease():
            return granted
        ending = dispatcher.ending
        if ending is None:
            return Response(status_code=204, headers=_RETRY)
        if isinstance(ending, Exception) and not isinstance(ending, NoMatch):
            return refusal(409, f"{_STOPPED} {explained(ending)}")
        return refusal(410, "The study has finished, and needs no more runs.")

    @app.post(
        "/runs/{run_id}/renew",
        responses=_refusals({404: _UNKNOWN, 409: "The lease is lost.", 422: _INVALID}),
    )
    def renew(run_id: int, renewal: messages.Renewal) -> messages.Term:
        """Keep a run for another term."""
        return dispatcher.renew(run_id, renewal.lease)

    @app.post(
        "/runs/{run_id}/result",
        responses=_refusals({404: _UNKNOWN, 409: "The run has another result.", 422: _INVALID}),
    )
    def result(run_id: int, result: messages.Result) -> messages.Receipt:
        """Store a run's result. It needs no live lease, and is safe to repeat."""
        return dispatcher.record(run_id, result)

    @app.get("/status")
    def status() -> messages.Progress:
        """Where the study stands."""
        return dispatcher.progress()

    @app.get(
        "/posterior",
        response_model=messages.PosteriorTable,
        responses=_refusals({202: "The study has not finished.", 409: _STOPPED})
        | {410: {"description": "Nothing matched.", "model": messages.Mismatch}},
    )
    async def posterior(provisional: bool = False) -> Response:
        """The posterior, once the study has finished. With `provisional`, the best so far."""
        ending = dispatcher.ending or (await live.provisional() if provisional else None)
        if ending is None:
            hint = " For the best so far, add ?provisional=true." * (not provisional)
            return refusal(202, f"The study has not finished. See /status.{hint}", _RETRY)
        if isinstance(ending, NoMatch):
            return refusal(410, str(ending), targets=ending.targets)
        if isinstance(ending, Exception):
            return refusal(409, f"{_STOPPED} {explained(ending)}")
        # Pydantic writes a NaN, such as a Choice's sd, as null. Older FastAPIs fail on it.
        table = await run_in_threadpool(messages.PosteriorTable.of, ending)
        return Response(table.model_dump_json(), media_type="application/json")

    @app.get("/report", response_class=HTMLResponse)
    async def report() -> HTMLResponse:
        """The report on the study as it stands. Drawing it may take some seconds."""
        return HTMLResponse(await live.html(), headers=_PAGE)

    return app


def _refusals(meanings: dict[int, str]) -> dict[int | str, dict[str, Any]]:
    return {
        code: {"description": text, "model": messages.Refusal} for code, text in meanings.items()
    }


def _refuse(_: Request, error: EmucalError) -> Response:
    for kind, status in [(UnknownRun, 404), (Conflict, 409), (ProblemError, 422)]:
        if isinstance(error, kind):
            return refusal(status, str(error))
    return refusal(503, str(error), _RETRY)  # the stored study cannot be written


def _refuse_invalid(_: Request, error: RequestValidationError) -> Response:
    """FastAPI's own reply would echo the whole body."""
    faults = []
    for fault in error.errors()[: messages.MAX_FAULTS]:
        source, *place = map(str, fault["loc"])
        text = f"`{'.'.join(place) or source:.200}`: {fault['msg']}."
        if fault["type"] == "extra_forbidden":
            text += suggestion(place[-1][:100], messages.Result.model_fields)
        faults.append(text)
    return refusal(422, " ".join(faults))
