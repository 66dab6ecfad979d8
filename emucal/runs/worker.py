"""What happens inside a worker process.

The worker sends STARTED, receives the packed simulator, and sends READY or an error. It then
answers each Request with an Outcome until the pipe closes.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection

import psutil

from emucal.errors import ProblemError
from emucal.runs.execute import execute
from emucal.runs.unpacking import unpack

STARTED = "started"
READY = "ready"


def serve(pipe: Connection, lifeline: Connection, parent: int) -> None:
    """The life of a worker."""
    _detach()
    _die_with(parent, lifeline)
    # A model that starts processes of its own should get the platform's method, not loky's.
    multiprocessing.set_start_method(None, force=True)
    with suppress(EOFError, ConnectionError):
        pipe.send(STARTED)
        try:
            simulator = unpack(pipe.recv_bytes(), as_script=True)
        except ProblemError as error:
            pipe.send(error)
            return
        pipe.send(READY)
        while True:
            outcome = execute(simulator, pipe.recv())
            # A worker may be killed at any time, and its buffers with it.
            for stream in (sys.stdout, sys.stderr):
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            pipe.send(outcome)


def kill_tree(pid: int) -> None:
    """Kill a process and its descendants, whatever their process groups."""
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        # The root goes first: if it saw a child die, it would report that as the run's error.
        for process in [root, *root.children(recursive=True)]:
            if process.pid != os.getpid():
                with suppress(psutil.Error):
                    process.kill()
                # A group that it leads may hold orphans, which are nobody's descendants.
                kill_group(process.pid)


def kill_group(pid: int) -> None:
    """Kill a worker's process group, which still holds the children of a dead worker."""
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


def _detach() -> None:
    """Leave Ctrl-C to the parent, or it would be recorded as a failure of the run."""
    # Not SIG_IGN, which the programs that the simulator starts would inherit.
    signal.signal(signal.SIGINT, lambda number, frame: None)
    if sys.platform != "win32":
        os.setsid()


def _die_with(parent: int, lifeline: Connection) -> None:
    if sys.platform == "linux":
        import fcntl

        # The kernel kills our group when the parent's end of the lifeline closes. Unlike the
        # thread below, that works while compiled code holds the GIL.
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, fcntl.fcntl(lifeline, fcntl.F_GETFL) | os.O_ASYNC)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        kill_tree(os.getpid())
        kill_group(os.getpid())
        os._exit(1)

    threading.Thread(target=watch, name="emucal-parent-watch", daemon=True).start()
