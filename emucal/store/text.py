"""Data as the JSON text that is stored."""

import json
from typing import Any

import numpy as np


def dumps(data: Any, *, canonical: bool = False) -> str:
    return json.dumps(data, separators=(",", ":"), sort_keys=canonical, default=_as_list)


def _as_list(value: np.ndarray | np.generic) -> Any:
    return value.tolist()
