"""The `{name}` placeholders in a program's arguments.

Other braces are left alone, so that a line of R, Python or JSON needs no escaping. In an argument
that holds `{{`, doubled braces stand for single ones, as in `str.format`.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from emucal.errors import ProblemError, suggestion

_SINGLE = re.compile(r"\{([^{}]+)\}")
_DOUBLED = re.compile(r"\{\{|\}\}|\{([^{}]+)\}")
# NetLogo's names hold hyphens and question marks.
_NAME = re.compile(r"[^\W\d][\w.?-]*")


def texts(params: Mapping[str, Any]) -> dict[str, str]:
    """Each parameter as an argument. JSON writes a float with every digit that it needs."""
    flat = dict(params)
    for name, value in params.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{part}": share for part, share in value.items()}
    return {name: v if isinstance(v, str) else as_json(v) for name, v in flat.items()}


def as_json(value: Any) -> str:
    return json.dumps(value, default=lambda scalar: scalar.item())  # for numpy's own types


def braced(argument: str) -> list[str]:
    """Whatever stands in single braces, placeholder or not."""
    return [inner for inner in _pattern(argument).findall(argument) if inner]


def fill(argument: str, values: Mapping[str, str]) -> str:
    def replace(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0][0]
        if match[1] in values:
            return values[match[1]]
        unusual = [name for name in values if not _NAME.fullmatch(name)]
        if _NAME.fullmatch(match[1]) or suggestion(match[1], unusual):
            raise ProblemError(
                f"The command has the unknown placeholder {match[0]}.{suggestion(match[1], values)}"
                f" The placeholders are: {', '.join(values)}. If the braces are meant for the "
                f"program, double every brace in that argument, as in {{{match[0]}}}."
            )
        return match[0]

    return _pattern(argument).sub(replace, argument)


def _pattern(argument: str) -> re.Pattern[str]:
    return _DOUBLED if "{{" in argument else _SINGLE
