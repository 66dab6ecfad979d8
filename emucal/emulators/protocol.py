"""All that matching, inference and the report know of an emulator, and how one is stored."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from emucal.problem.state import from_state, to_state


class Prediction(NamedTuple):
    mean: np.ndarray
    ensemble: np.ndarray  # the variance of one run about the mean
    emulator: np.ndarray  # the variance of the mean itself


class LeftOut(NamedTuple):
    """Each training run, against a fit to the others."""

    values: np.ndarray
    predicted: np.ndarray
    residuals: np.ndarray  # in predicted sds


class Emulator(Protocol):
    """Of one number: a frozen dataclass that holds everything its predictions depend on."""

    kind: ClassVar[str]  # its name in a stored study; see `storable`

    def predict(self, x: np.ndarray) -> Prediction: ...

    def leave_one_out(self) -> LeftOut: ...

    @property
    def idle(self) -> np.ndarray:
        """For each input, whether it is ignored."""


# Takes the inputs, the values, and an earlier fit of its own to start from, or None.
Fitter = Callable[[np.ndarray, np.ndarray, Any], Emulator]
# Takes a floor and a ceiling on each part of a prediction as two rows, or its value as one.
# Returns two rows: where a verdict is surely true, and where it may be.
Judge = Callable[[Prediction], np.ndarray]

E = TypeVar("E", bound=Emulator)
_KINDS: dict[str, type[Emulator]] = {}


def decide(emulator: Emulator, x: np.ndarray, judge: Judge) -> np.ndarray:
    """The verdict on `predict(x)`, by the emulator's own quicker `decide` if it has one."""
    if quicker := getattr(emulator, "decide", None):
        return quicker(x, judge)
    return judge(Prediction(*np.array(emulator.predict(x))[:, None]))[0]


def storable(emulator: type[E]) -> type[E]:
    """Let a stored study hold emulators of this class."""
    _KINDS[emulator.kind] = emulator
    return emulator


def _load(state: dict[str, Any]) -> Emulator:
    return from_state(_KINDS[state["kind"]], state)


def _dump(emulator: Emulator) -> dict[str, Any]:
    return {"kind": emulator.kind, **to_state(emulator)}


Stored = Annotated[Emulator, PlainValidator(_load), PlainSerializer(_dump)]
