"""Recognises the failures that look like the machine's, and not the model's.

Running out of memory is not one of them: that usually depends on the parameters.
"""

import errno
import os
import re
import subprocess
import tempfile
import traceback
from collections.abc import Iterator
from dataclasses import dataclass

from emucal.formatting import printable

# The system's own words, which C, Python, R and Java all pass on, and a few programs' own.
_WORDS = {
    "a full disk": (
        r"no space left on device|not enough space on the disk|dis[kc] quota exceeded"
        r"|database or disk is full|OSError: .*\d requested and \d+ written"
    ),
    "a limit on file size": r"file too large$|\] file too large|file size limit exceeded|SIGXFSZ",
    "too many open files": r"too many open files",
    "a read-only file system": r"read-only file system",
    "a failing file system": (
        r"stale (nfs )?file handle|input/output error|(disk|remote) I/O error"
        r"|transport endpoint is not connected"
    ),
    "no room for another process": (
        r"resource temporarily unavailable|cannot fork|can't start new thread"
        r"|unable to create (new )?native thread"
        r"|(fork|popen|run program|errno 12\]).{0,200}cannot allocate memory"
    ),
    "no temporary folder": r"no usable temporary directory|cannot create 'R_TempDir'",
    "a program that cannot be started": (
        r"text file busy|error while loading shared libraries|unable to access jarfile"
        r"|(: can't open file|fatal error: cannot open file|sh: \d+: cannot open).{0,999}no such"
    ),
}
_PATTERNS = {cause: re.compile(words, re.IGNORECASE) for cause, words in _WORDS.items()}
_NOT_FOUND = re.compile(r"not found$|no such file or directory$", re.IGNORECASE)
_SHELL_NOT_FOUND = re.compile(r"(exited with code|exit status) 127\b")
# A path that these modules cannot reach is not one of the model's data files.
_UNREACHABLE = {"subprocess": "a program that cannot be started", "tempfile": "no temporary folder"}
# These may be the model's own too: a file that it failed to write is also not found.
_OUT_OF_REACH = re.compile(
    r"no such (file|device)|not ?found|does not exist|cannot find|(cannot|unable to) open"
    r"|NotADirectory|permission|denied|connect|unreachable|no route|host is down|broken ?pipe"
    r"|name or service|name resolution|gaierror|URLError|HTTP ?Error|licen[sc]e",
    re.IGNORECASE,
)
_SEARCHED = 20_000  # characters, from the end of each text


@dataclass(frozen=True)
class Fault:
    """`cause` is the kind of fault, and `quote` is the line that shows it."""

    cause: str
    quote: str


def machine_fault(error: BaseException, outer: BaseException | None = None) -> Fault | None:
    """The fault behind this error. `outer` was being handled already, and is no part of it."""
    for fault in filter(None, map(_fault, _chain(error, outer))):
        return Fault(fault.cause, fault.quote[-500:])
    return None


def is_out_of_reach(error: str) -> bool:
    """Whether it speaks of a file, folder or server that the model could not get at."""
    return bool(_OUT_OF_REACH.search(error))


def temporary_folder_fault() -> Fault | None:
    """Many programs ignore a failed write, and so never say that the disk is full."""
    try:
        with tempfile.TemporaryFile() as file:
            file.write(bytes(4096))  # a whole block: less may fit in the file's own record
    except OSError as error:
        if fault := _fault(error):
            return Fault(fault.cause, f"The temporary folder cannot be written: {error}")
    return None


def _chain(error: BaseException, outer: BaseException | None) -> Iterator[BaseException]:
    waiting: list[BaseException | None] = [error]
    seen = {id(outer)}
    while waiting:
        if (each := waiting.pop()) is not None and id(each) not in seen:
            seen.add(id(each))
            yield each
            waiting += [each.__context__, each.__cause__]
            if isinstance(each, BaseExceptionGroup):
                waiting += each.exceptions


def _fault(error: BaseException) -> Fault | None:
    lines = _lines(error)
    for line in reversed(lines):
        for cause, pattern in _PATTERNS.items():
            if pattern.search(line):
                return Fault(cause, line)
    if any(map(_SHELL_NOT_FOUND.search, lines)):
        for line in filter(_NOT_FOUND.search, lines):
            return Fault(_UNREACHABLE["subprocess"], line)
    if isinstance(error, FileNotFoundError | NotADirectoryError | PermissionError):
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        if frames and (module := frames[-1].f_globals.get("__name__")) in _UNREACHABLE:
            return Fault(_UNREACHABLE[module], lines[-1])
        if error.errno == errno.ENOENT and _working_folder_has_gone():
            return Fault("a working folder that has gone", lines[-1])
    return None


def _lines(error: BaseException) -> list[str]:
    """What the error says, without the command line, which may hold any words."""
    texts: list[str | bytes | None]
    if isinstance(error, subprocess.CalledProcessError):
        texts = [str(subprocess.CalledProcessError(error.returncode or 0, "")), error.stdout]
        texts.append(error.stderr)
    else:
        texts = ["".join(traceback.format_exception_only(error))]
        if isinstance(error, OSError) and error.errno in errno.errorcode:
            texts.insert(0, f"[Errno {error.errno}] {os.strerror(error.errno or 0)}")
    ends = [text[-_SEARCHED:] for text in texts if isinstance(text, str | bytes)]
    text = "\n".join(e.decode(errors="replace") if isinstance(e, bytes) else e for e in ends)
    lines = printable(text).splitlines()
    return [line.strip() for line in lines if not line.startswith("Command: ")]


def _working_folder_has_gone() -> bool:
    try:
        os.getcwd()
    except FileNotFoundError:
        return True
    return False
