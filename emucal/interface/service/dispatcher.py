"""One `AskTell` shared among many workers, with a thread of its own for planning."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from emucal.engine.ask_tell import AskTell, Conflict, UnknownRun
from emucal.engine.failures import FailureStreak
from emucal.errors import EmucalError, NoMatch, ProblemError, SimulatorError
from emucal.formatting import printable
from emucal.inference.posterior import Posterior
from emucal.interface.service.messages import Lease, Limits, Progress, Receipt, Result, State, Term
from emucal.store.leases import Leases

_log = logging.getLogger(__name__)


class Dispatcher:
    """`conclude` gives the posterior of the finished call, or raises its NoMatch. `on_stop` hears
    why the study ended without one. `clock` is wall time, since a lease outlives the process.
    """

    def __init__(
        self,
        ask_tell: AskTell,
        limits: Limits,
        conclude: Callable[[], Posterior],
        on_stop: Callable[[str], None],
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.limits = limits
        self.ending: Posterior | Exception | None = None
        self._ask_tell, self._ledger = ask_tell, ask_tell.engine.ledger
        self._conclude, self._on_stop, self._clock = conclude, on_stop, clock
        self._streak = FailureStreak(self._ledger)
        # Held from a result's check to its verdict, so that neither a second result nor the next
        # plan can come between them. Never held during a fit.
        self._lock = threading.Condition()
        self._closing, self._planned_at = False, (0, 0)
        self._leases = Leases(self._ledger, ask_tell.call)

    @contextmanager
    def planning(self) -> Iterator[None]:
        """Plan in the background. Leaving waits for a fit, which needs the write lock."""
        thread = threading.Thread(target=self._plan, name="emucal planner", daemon=True)
        thread.start()
        try:
            yield
        finally:
            with self._lock:
                self._closing = True
                self._lock.notify()
            thread.join()

    def lease(self) -> Lease | None:
        """The first planned run that nobody holds, if there is one."""
        with self._lock:
            if self.ending is not None or self._ask_tell.finished:
                return None
            now, name = self._clock(), secrets.token_hex(16)
            expiry = self._expiry(now)
            run = self._leases.grant(name, now, expiry.expires)
            self._lock.notify()
        if run is None:
            return None
        return Lease(id=run.id, params=run.params, seed=run.seed, lease=name, **expiry.model_dump())

    def renew(self, run_id: int, lease: str) -> Term:
        """Extend a lease, even an expired one, unless the run has gone to another worker."""
        with self._lock:
            if not self._ledger.was_planned(run_id):
                raise UnknownRun(f"No run {run_id} was asked for in this study.")
            if self._ledger.run(run_id).outcome.status != "pending":
                raise Conflict(f"Run {run_id} has its result already. Lease another.")
            expiry = self._expiry(self._clock())
            if not self._leases.renew(run_id, lease, expiry.expires):
                raise Conflict(
                    f"That is not the lease on run {run_id}: it may have expired and gone to "
                    "another worker. The run's result is still welcome."
                )
        return expiry

    def record(self, run_id: int, result: Result) -> Receipt:
        """Returns only once the result is committed."""
        outputs = result.all_outputs()
        with self._lock:
            outcome = self._ask_tell.check(run_id, outputs, result.failed, result.seconds)
            if outcome is not None:
                try:
                    self._ask_tell.record(outcome)
                    self._streak.check(outcome)
                except (SimulatorError, ProblemError) as error:  # both come after the commit
                    self._end(error)
                self._lock.notify()
            stored = self._ledger.run(run_id).outcome
        return Receipt(id=run_id, status=stored.status, error=stored.error, repeat=outcome is None)

    def progress(self) -> Progress:
        with self._lock:
            ending = self.ending
            waiting, leased = self._leases.count(self._clock())
            status = self._ask_tell.status
        return Progress(
            state=_state(ending, waiting),
            error=explained(ending) if isinstance(ending, Exception) else None,
            stage=status.stage,
            used=status.used,
            budget=status.budget,
            volume=status.volume,
            ess=status.ess,
            leased=leased,
            available=waiting - leased if ending is None else 0,
            limits=self.limits,
        )

    def _expiry(self, now: float) -> Term:
        seconds = self.limits.lease_seconds
        return Term(expires=now + seconds, expires_in=seconds)

    def _plan(self) -> None:
        try:
            while wanted := self._wanted():
                if not self._ask_tell.plan(wanted) and self._ask_tell.finished:
                    self._end(self._conclude())
        except Exception as error:  # unreported, it would leave the workers waiting for ever
            if not isinstance(error, EmucalError | OSError):
                _log.exception("Planning failed.")
            self._end(error)

    def _wanted(self) -> int:
        """Wait until it is time to plan, and say how many runs should be pending; 0 at the end."""
        overlap = self._ask_tell.engine.overlap
        with self._lock:
            while self.ending is None and not self._closing:
                waiting, leased = self._leases.count(self._clock())
                if not waiting or self._ask_tell.finished:
                    return 1
                seen = (self._ask_tell.status.used, leased)
                if overlap and waiting == leased and seen != self._planned_at:
                    self._planned_at = seen
                    return leased + 1
                self._lock.wait()
        return 0

    def _end(self, ending: Posterior | Exception) -> None:
        with self._lock:
            if self.ending is not None:
                return
            self.ending = ending
        if isinstance(ending, Exception):
            self._on_stop(explained(ending))


def explained(error: Exception) -> str:
    text = str(error) if isinstance(error, EmucalError) else f"{type(error).__name__}: {error}"
    return printable(text)


def _state(ending: Posterior | Exception | None, waiting: int) -> State:
    if ending is None:
        return "running" if waiting else "planning"
    if isinstance(ending, Posterior):
        return "finished"
    return "no_match" if isinstance(ending, NoMatch) else "stopped"
