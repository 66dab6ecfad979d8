"""Frozen dataclasses to JSON-able data and back, so that the ledger needs no pickle."""

from functools import cache
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import PlainSerializer, PlainValidator, TypeAdapter

T = TypeVar("T")

Array = Annotated[np.ndarray, PlainValidator(np.asarray), PlainSerializer(lambda a: a.tolist())]

_adapter = cache(TypeAdapter)


def to_state(value: Any) -> dict[str, Any]:
    return _adapter(type(value)).dump_python(value)  # type: ignore[arg-type]


def from_state(kind: type[T], state: dict[str, Any]) -> T:
    return _adapter(kind).validate_python(state)  # type: ignore[arg-type]
