"""The report of a study that is being served."""

import asyncio

from starlette.concurrency import run_in_threadpool

from emucal.engine.desk import Desk
from emucal.report import page
from emucal.report.snapshot import snapshot


class LiveReport:
    """Drawn on request, and kept until a run is planned or stored, or the study ends."""

    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._drawn: tuple[object, str] | None = None
        # Readers queue here and not in the pool of threads, which the workers' requests need.
        self._turn = asyncio.Lock()

    async def html(self) -> str:
        async with self._turn:
            return await run_in_threadpool(self._current)

    def _current(self) -> str:
        desk = self._desk
        # Read before the snapshot, so that a run that arrives meanwhile makes the page stale.
        state = (desk.engine.ledger.count(desk.call), desk.finished)
        if self._drawn is None or self._drawn[0] != state:
            self._drawn = state, page.report_html(snapshot(desk.engine))
        return self._drawn[1]
