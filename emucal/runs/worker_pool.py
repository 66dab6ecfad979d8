"""Runs in local processes.

Each worker has its own pipe and one run at a time, so a death or a timeout is blamed on exactly
that run. loky starts the processes, because it does so without running the user's script again.
"""

import os
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import wait

from loky import cpu_count
from loky.backend import get_context

from emucal.errors import ProblemError
from emucal.runs import worker
from emucal.runs.execute import Simulator, cause_of_death, deferred_interrupt
from emucal.runs.pickling import pack
from emucal.runs.records import More, Outcome, Record, Request, no_more
from emucal.runs.unpacking import ADVICE

_POLL_SECONDS = 0.05  # how late a timeout can be noticed; a result wakes the pool at once
_EXIT_SECONDS = 2.0  # time for the model's own clean-up when the pool closes
# Before Python 3.13, Windows cannot wait on more than 63 pipes. The others are polled.
_MAX_WAITED = 60

_FOLLOW_OMP = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "BLIS_NUM_THREADS")
_OTHER_LIMITS = (
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "POLARS_MAX_THREADS",
)


def thread_limits(workers: int) -> dict[str, str]:
    """Environment variables that share the cores out, leaving the user's own settings in force."""
    names = _OTHER_LIMITS if "OMP_NUM_THREADS" in os.environ else _FOLLOW_OMP + _OTHER_LIMITS
    share = str(max(1, cpu_count() // workers))
    return {name: share for name in names if name not in os.environ}


class WorkerPool:
    """A Runner whose workers start when first needed and last until `close`."""

    def __init__(self, simulator: Simulator, workers: int, timeout: float | None) -> None:
        self._packed = pack(simulator)
        self.slots = workers
        self._timeout = timeout
        self._workers: list[_Worker] = []

    def run(self, requests: Sequence[Request], record: Record, more: More = no_more) -> None:
        waiting = deque(requests)
        try:
            while True:
                self._dispatch(waiting)  # first, since `more` may take as long as a fit
                if further := more(len(waiting) + self._busy()):
                    waiting.extend(further)
                    continue
                if not waiting and not self._busy():
                    return
                wait([each.pipe for each in self._workers[:_MAX_WAITED]], _POLL_SECONDS)
                for each in self._workers:
                    with deferred_interrupt():
                        if outcome := each.check(self._timeout):
                            record(outcome)
                self._workers = [each for each in self._workers if not each.stopped]
        except BaseException:
            self._abandon(record)
            raise

    def close(self) -> None:
        """Let the workers exit by themselves, then kill whatever is left."""
        try:
            for each in self._workers:
                each.pipe.close()
                if not each.ready:
                    each.stop()
            deadline = time.monotonic() + _EXIT_SECONDS
            while any(s.process.is_alive() for s in self._workers) and time.monotonic() < deadline:
                time.sleep(0.01)
        finally:
            self._stop()

    def _busy(self) -> int:
        return sum(each.request is not None for each in self._workers)

    def _dispatch(self, waiting: deque[Request]) -> None:
        for each in self._workers:
            if waiting and each.offer(waiting[0]):
                waiting.popleft()
        if len(self._workers) < min(self.slots, self._busy() + len(waiting)):
            with deferred_interrupt():
                self._workers.append(_Worker(self._packed, thread_limits(self.slots)))

    def _abandon(self, record: Record) -> None:
        """Keep the results that have arrived. The runs cut short get no outcome."""
        finished = []
        try:
            for each in self._workers:
                # The exception already on its way is the one to report.
                with suppress(Exception):
                    if each.request is not None and each.pipe.poll():
                        finished.append(each.pipe.recv())
        finally:
            self._stop()
        with deferred_interrupt():
            for outcome in finished:
                with suppress(Exception):
                    record(outcome)

    def _stop(self) -> None:
        with deferred_interrupt():
            while self._workers:
                self._workers.pop().stop()


class _Worker:
    """The parent's side of one worker."""

    def __init__(self, packed: bytes, env: dict[str, str]) -> None:
        self.ready = False
        self.stopped = False
        self.request: Request | None = None
        self._since = 0.0
        self._packed = packed
        self.pipe, far_pipe = Pipe()
        far_lifeline, self._lifeline = Pipe(duplex=False)
        self.process = get_context("loky").Process(
            target=worker.serve, args=(far_pipe, far_lifeline, os.getpid()), env=env
        )
        with far_pipe, far_lifeline:
            self.process.start()

    def offer(self, request: Request) -> bool:
        """Start the run, unless the worker is loading, busy, or died while it was idle."""
        if not self.ready or self.request is not None or not self.process.is_alive():
            return False
        try:
            self.pipe.send(request)
        except OSError:
            return False
        self.request, self._since = request, time.monotonic()
        return True

    def check(self, timeout: float | None) -> Outcome | None:
        """Deal with whatever has happened to the worker, and return its run if that has ended."""
        # Asked before the pipe is read, so that a result sent just before death is kept.
        alive = self.process.is_alive()
        try:
            if self.pipe.poll():
                return self._receive()
        except (EOFError, OSError):
            alive = False
            self.process.join(_EXIT_SECONDS)  # the pipe closes before there is an exit code
        if not alive:
            self.stop()
            cause = cause_of_death(self.process.exitcode)
            if not self.ready:
                raise ProblemError(f"A worker {cause} while loading the simulator. {ADVICE}")
            return self._fail("crashed", f"The worker {cause} during this run.")
        if self.request and timeout is not None and time.monotonic() - self._since > timeout:
            self.stop()
            return self._fail("timeout", f"The run was stopped at its timeout of {timeout:g} s.")
        return None

    def stop(self) -> None:
        """Kill the worker and everything it started."""
        if self.stopped:
            return
        self.stopped = True
        if self.process.is_alive():
            worker.kill_tree(self.process.pid)
        worker.kill_group(self.process.pid)
        self.process.join(_EXIT_SECONDS)
        self.pipe.close()
        self._lifeline.close()

    def _receive(self) -> Outcome | None:
        message = self.pipe.recv()
        if isinstance(message, Outcome):
            self.request = None
            return message
        if isinstance(message, ProblemError):
            raise message
        if message == worker.STARTED:
            self.pipe.send_bytes(self._packed)
        self.ready = message == worker.READY
        return None

    def _fail(self, status: str, error: str) -> Outcome | None:
        request, self.request = self.request, None
        if request is None:
            return None
        return Outcome(request.id, status, None, time.monotonic() - self._since, error)
