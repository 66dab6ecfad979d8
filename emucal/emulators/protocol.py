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
        """For each input, whether it has no effect that shows."""


Fitter = Callable[[np.ndarray, np.ndarray], Emulator]  # of the inputs and the values

E = TypeVar("E", bound=Emulator)
_KINDS: dict[str, type[Emulator]] = {}


def storable(emulator: type[E]) -> type[E]:
    """Let a stored study hold emulators of this class."""
    _KINDS[emulator.kind] = emulator
    return emulator


def _load(state: dict[str, Any]) -> Emulator:
    # Earlier releases stored the emulator of viability with no kind.
    return from_state(_KINDS[state.get("kind", "gp")], state)


def _dump(emulator: Emulator) -> dict[str, Any]:
    return {"kind": emulator.kind, **to_state(emulator)}


Stored = Annotated[Emulator, PlainValidator(_load), PlainSerializer(_dump)]
