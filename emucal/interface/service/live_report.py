"""The report and the provisional posterior of a study that is being served."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from starlette.concurrency import run_in_threadpool

from emucal.engine.ask_tell import AskTell
from emucal.inference.posterior import Posterior
from emucal.report import page
from emucal.report.snapshot import Snapshot, snapshot

T = TypeVar("T")


class LiveReport:
    """Drawn on request, and kept until a run is planned or stored, or the study ends."""

    def __init__(self, ask_tell: AskTell) -> None:
        self._ask_tell = ask_tell
        self._kept: dict[Any, tuple[object, Any]] = {}
        # Readers queue here and not in the pool of threads, which the workers' requests need.
        self._lock = asyncio.Lock()

    async def html(self) -> str:
        async with self._lock:
            return await run_in_threadpool(self._current, page.report_html)

    async def provisional(self) -> Posterior | None:
        async with self._lock:
            return await run_in_threadpool(self._current, _provisional)

    def _current(self, make: Callable[[Snapshot], T]) -> T:
        ask_tell = self._ask_tell
        # Read before the snapshot, so that a run that arrives meanwhile makes the page stale.
        state = (ask_tell.engine.ledger.count(ask_tell.call), ask_tell.finished)
        if make not in self._kept or self._kept[make][0] != state:
            self._kept[make] = state, make(snapshot(ask_tell.engine))
        return self._kept[make][1]


def _provisional(study: Snapshot) -> Posterior | None:
    return study.provisional()
