"""What a call asks of a Dask scheduler. It is imported only where Dask is in use.

Nothing here waits for a worker, which cannot answer while its run holds the interpreter lock.
"""

import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from distributed import SchedulerPlugin, get_worker
from distributed.utils import sync

from emucal.errors import EmucalError

_TTL_ADVICE = (
    "A compiled model keeps its worker from sending heartbeats until the run ends, so start the "
    "scheduler with DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL=None."
)


@contextmanager
def on_scheduler(
    client: Any, packed: bytes, holds_lock: bool
) -> Iterator[Callable[[], bytes] | None]:
    """Keep the simulator on the scheduler, and yield what fetches it; None if that is refused."""
    plugin, fetch = _SimulatorPlugin(client.id, packed, holds_lock), None
    try:
        try:
            client.register_plugin(plugin)
            fetch = partial(_fetch, plugin.name)
        except Exception as error:
            if client.status == "running":  # otherwise the first run reports the loss
                warnings.warn(
                    f"The Dask scheduler refused emucal's plugin ({error!r}), so the simulator is "
                    f"sent with every run, and `worker-ttl` stays in force. {_TTL_ADVICE}",
                    stacklevel=1,
                )
        yield fetch
    finally:
        if client.status == "running":
            with suppress(Exception):
                client.run_on_scheduler(_release, plugin.name)


def warn_if_jobs_end(cluster: Any) -> None:
    """dask-jobqueue replaces a job only if the cluster adapts and the job has one process."""
    if not hasattr(cluster, "job_cls"):
        return
    # Only a job knows its processes: unless given, they come from Dask's config or from `cores`.
    if getattr(cluster, "_adaptive", None) is None or cluster._dummy_job.worker_processes > 1:
        warnings.warn(
            "No job of this cluster is replaced when it reaches its wall time, and the study would "
            "then wait for ever. If it may last that long, give the cluster processes=1, and call "
            "cluster.adapt(minimum_jobs=n, maximum_jobs=n) instead of cluster.scale.",
            stacklevel=1,
        )


def check_not_timed_out(client: Any, killed: Any) -> None:
    """Stop the call if it was the scheduler that killed the worker, which is no fault of a run."""
    events = []
    with suppress(Exception):
        events = [event for _, event in client.get_events("scheduler") if isinstance(event, dict)]
    for event in events:
        timed_out = event.get("action") == "worker-ttl-timed-out"
        if timed_out and killed.last_worker.address in event["workers"]:
            raise EmucalError(
                f"Dask killed a worker that was silent for {event['ttl']:g} s, its `worker-ttl`. "
                f"{_TTL_ADVICE} The finished runs are kept; repeat the call to resume."
            )


class _SimulatorPlugin(SchedulerPlugin):
    """Holds the simulator and suspends `worker-ttl`, until the call ends or its client is lost."""

    def __init__(self, client: str, packed: bytes, holds_lock: bool) -> None:
        self.name = f"emucal-{uuid.uuid4().hex}"
        self.client, self.packed, self.holds_lock = client, packed, holds_lock

    async def start(self, scheduler: Any) -> None:
        scheduler.set_metadata([self.name], self.packed)
        if self.holds_lock and (check := scheduler.periodic_callbacks.get("worker-ttl")):
            check.stop()

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            _release(self.name, scheduler)


def _release(name: str, dask_scheduler: Any) -> None:
    dask_scheduler.task_metadata.pop(name, None)
    dask_scheduler.remove_plugin(name)
    plugins = dask_scheduler.plugins.values()
    needed = any(isinstance(each, _SimulatorPlugin) and each.holds_lock for each in plugins)
    check = dask_scheduler.periodic_callbacks.get("worker-ttl")
    if check and not needed and not check.is_running():
        check.start()


def _fetch(name: str) -> bytes:
    worker = get_worker()
    return sync(worker.loop, worker.scheduler.get_metadata, keys=[name])
