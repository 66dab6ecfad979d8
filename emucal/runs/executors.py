"""Runs on the user's executor or Dask client, which is borrowed and never shut down."""

import pickle
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache, partial
from queue import Empty, SimpleQueue
from typing import Any

from emucal.errors import EmucalError, ProblemError
from emucal.runs.execute import Simulator, execute, user_traceback
from emucal.runs.interrupts import deferred_interrupt
from emucal.runs.records import Outcome, Request
from emucal.runs.shipping import ADVICE, pack_for_cluster

Record = Callable[[Outcome], None]

_POLL_SECONDS = 0.5  # on Windows, Ctrl-C does not break an endless wait


def check_executor(executor: Any, workers: int) -> None:
    if not (isinstance(executor, Executor) or _is_dask(executor, "Client")):
        hint = " Pass Client(cluster)." if hasattr(executor, "scheduler_address") else ""
        raise ProblemError(
            "`executor` must be a concurrent.futures.Executor or a Dask Client, not "
            f"{executor!r:.60}.{hint}"
        )
    if _is_dask(executor, "Client") and executor.asynchronous:
        raise ProblemError("`executor` must be a Dask Client without asynchronous=True.")
    if workers != 1:
        raise ProblemError("Give `workers` or `executor`, not both: an executor has its own.")


class Borrowed:
    """A Runner that submits a whole batch, and takes the results as they come."""

    def __init__(self, simulator: Simulator, executor: Any) -> None:
        self._executor = executor
        self._task: Callable[[Request], Outcome]
        if isinstance(executor, ThreadPoolExecutor):
            self._task = partial(execute, simulator)
        else:
            self._task = partial(emucal_run, pack_for_cluster(simulator))

    def run(self, requests: Sequence[Request], record: Record) -> None:
        # Dask repeats a lost worker's runs by itself. When it gives up, it blames every run that
        # the worker held, started or not. Only one that also kills workers alone is at fault.
        for suspect in self._attempt(requests, record):
            start = time.monotonic()
            if self._attempt([suspect], record):
                cause = "Every worker that was given this run died, often for lack of memory."
                with deferred_interrupt():
                    record(Outcome(suspect.id, "crashed", None, time.monotonic() - start, cause))

    def _attempt(self, requests: Sequence[Request], record: Record) -> list[Request]:
        """Record the runs that end, and return those that were lost with their workers."""
        waiting: dict[Any, Request] = {}
        ended: SimpleQueue[Any] = SimpleQueue()
        lost = []
        try:
            for request in requests:
                with deferred_interrupt():
                    future = self._submit(request)
                    waiting[future] = request
                future.add_done_callback(ended.put)
            while waiting:
                try:
                    future = ended.get(timeout=_POLL_SECONDS)
                except Empty:
                    continue
                outcome = _outcome(future)
                with deferred_interrupt():
                    request = waiting.pop(future)
                    if outcome:
                        record(outcome)
                    else:
                        lost.append(request)
        except BaseException:
            self._abandon(list(waiting), record)
            raise
        return sorted(lost, key=lambda request: request.id)

    def _submit(self, request: Request) -> Any:
        # Dask would otherwise answer a second attempt with the failure of the first.
        options = {"pure": False} if _is_dask(self._executor, "Client") else {}
        try:
            return self._executor.submit(partial(self._task, request), **options)
        except Exception as error:
            raise _failure(error) from error

    def _abandon(self, futures: list[Any], record: Record) -> None:
        """Cancel what has not ended, and keep what has. The exception on its way is reported."""
        with deferred_interrupt():
            ended = {future for future in futures if future.done()}
            queued = [future for future in futures if future not in ended]
            with suppress(Exception):
                if _is_dask(self._executor, "Client"):
                    self._executor.cancel(queued)
                else:
                    for future in queued:
                        future.cancel()
            for future in filter(ended.__contains__, futures):
                with suppress(Exception):
                    if future.exception(timeout=5) is None:
                        record(future.result(timeout=5))


def emucal_run(packed: bytes, request: Request) -> Outcome:
    """One run on a worker. Dask's dashboard shows this function's name."""
    return execute(_unpack(packed), request)


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Simulator:
    try:
        return pickle.loads(packed)
    except (Exception, SystemExit) as error:
        cause = user_traceback(error)
        raise ProblemError(f"A worker cannot load the simulator:\n{cause}\n{ADVICE}") from None


def _outcome(future: Any) -> Outcome | None:
    """None if its workers died. A fault of the model arrives as an outcome, never as an error."""
    try:
        outcome = future.result()
    except ProblemError:
        raise
    except Exception as error:
        if _is_dask(error, "KilledWorker"):
            return None
        raise _failure(error) from error
    if isinstance(outcome, BaseException):  # Dask may return a cancellation
        raise _failure(outcome)
    return outcome


def _failure(error: BaseException) -> EmucalError:
    return EmucalError(
        f"The executor failed ({type(error).__name__}: {error}). The finished runs are kept; "
        "repeat the call with a working executor, whose workers have emucal installed. If the "
        "model itself kills its process, use `workers` or Dask, which outlive that."
    )


def _is_dask(thing: object, kind: str) -> bool:
    # Nothing can be Dask's unless the user has imported it, so we never have to.
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(thing, getattr(distributed, kind))
