"""One call of the simulator, made the same way in every runner."""

import copy
import time
import traceback
from bdb import BdbQuit
from collections.abc import Callable
from pathlib import Path
from typing import Any

from emucal.runs.records import Outcome, Request, encode_outputs

Simulator = Callable[[dict[str, Any], int], Any]

MAX_ERROR_LENGTH = 20_000

_PACKAGE = Path(__file__).parents[1]


def execute(simulator: Simulator, request: Request) -> Outcome:
    """Make one run. A failure of the simulator is an outcome, not an exception."""
    params = copy.deepcopy(request.params)
    start = time.perf_counter()
    try:
        returned = simulator(params, request.seed)
        seconds = time.perf_counter() - start
        return Outcome(request.id, "ok", encode_outputs(returned), seconds, None)
    except BdbQuit:
        raise  # quitting the debugger means stop, like Ctrl-C
    except (Exception, SystemExit) as error:
        seconds = time.perf_counter() - start
        return Outcome(request.id, "error", None, seconds, user_traceback(error))


def user_traceback(error: BaseException) -> str:
    """The traceback without emucal's own frames, as text that is safe to store."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [f for f in report.stack if not Path(f.filename).is_relative_to(_PACKAGE)]
    # A message can hold lone surrogates, from a file name say, which SQLite refuses.
    text = "".join(report.format()).rstrip().encode(errors="backslashreplace").decode()
    if len(text) > MAX_ERROR_LENGTH:
        half = MAX_ERROR_LENGTH // 2
        return f"{text[:half]}\n[...]\n{text[-half:]}"
    return text
