"""What `Study.diagnose` returns."""

from collections.abc import Iterable
from dataclasses import dataclass

_MOST_LISTED = 12


@dataclass(frozen=True)
class Finding:
    """Something that the modeller should know. `message` ends with the `next_step`."""

    kind: str
    names: tuple[str, ...]  # parameters or targets
    observation: str
    next_step: str

    @property
    def message(self) -> str:
        return f"{self.observation} {self.next_step}"

    def __str__(self) -> str:
        return self.message


def listed(names: Iterable[str]) -> str:
    *most, last = (f"'{name}'" for name in names)
    if len(most) >= _MOST_LISTED:
        most, last = most[: _MOST_LISTED - 2], f"{len(most) + 3 - _MOST_LISTED} more"
    return f"{', '.join(most)} and {last}" if most else last
