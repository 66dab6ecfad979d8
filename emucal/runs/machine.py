"""Knows a fault of the machine by its OSError's number. A program may print any words and go on."""

import errno

FAULTS = {
    errno.ENOSPC: "a full disk",
    errno.EDQUOT: "a full disk",
    errno.EFBIG: "a limit on file size",
    errno.EMFILE: "too many open files",
    errno.ENFILE: "too many open files",
    errno.EROFS: "a read-only file system",
    errno.ESTALE: "a failing file system",
    errno.EIO: "a failing file system",
    errno.EAGAIN: "no room for another process",
    errno.ENOMEM: "no room for another process",  # a model that runs out has a MemoryError
}


def machine_fault(error: BaseException, outer: BaseException | None = None) -> int | None:
    """The number of the fault behind this error, leaving out `outer`, which was being handled."""
    waiting: list[BaseException | None] = [error]
    seen = {id(outer)}
    while waiting:
        if (each := waiting.pop()) is None or id(each) in seen:
            continue
        if isinstance(each, OSError) and isinstance(each.errno, int) and each.errno in FAULTS:
            return each.errno
        seen.add(id(each))
        waiting += [each.__context__, each.__cause__]
        if isinstance(each, BaseExceptionGroup):
            waiting += each.exceptions
    return None
