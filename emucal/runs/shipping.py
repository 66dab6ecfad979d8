"""Packs a simulator for another process. The bytes are sent, never stored."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import cloudpickle

from emucal.errors import ProblemError
from emucal.runs.execute import Simulator
from emucal.runs.source import is_user_file

ADVICE = (
    "Create open files, locks and connections inside the simulator, define it in a module that "
    "can be imported, or use workers=1 with no timeout."
)


def pack(simulator: Simulator) -> bytes:
    """Pickle the simulator, along with any of its code that a worker could not import."""
    return _pack(simulator, _cannot_be_imported)


def pack_for_cluster(simulator: Simulator) -> bytes:
    """Pickle it with all the user's code, which a worker may lack, or hold in an older version."""
    try:
        return _pack(simulator, _is_users)
    except ProblemError:
        # A module that holds a lock or a connection has to be imported by the worker.
        return pack(simulator)


def _pack(simulator: Simulator, by_value: Callable[[str, Any], bool]) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if name not in registered and by_value(name, module)
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(simulator))
    except Exception as error:
        raise ProblemError(
            f"The simulator cannot be sent to a worker: {type(error).__name__}: {error}. {ADVICE}"
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_users(name: str, module: object) -> bool:
    # Plain attribute access would set off modules that load lazily.
    if type(module) is not ModuleType or vars(module).get("__name__") != name:
        return False
    file = vars(module).get("__file__")
    return isinstance(file, str) and file.endswith(".py") and is_user_file(file)


def _cannot_be_imported(name: str, module: ModuleType) -> bool:
    if not _is_users(name, module):
        return False
    if getattr(module.__spec__, "_initializing", False):
        return True  # its import started this study, and would start another in the worker
    top = name.partition(".")[0]
    specs = (f.find_spec(top, None) for f in sys.meta_path if hasattr(f, "find_spec"))
    spec = next(filter(None, specs), None)
    return spec is None or (top == name and spec.origin != module.__file__)
