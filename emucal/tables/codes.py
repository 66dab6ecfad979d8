"""Codes for a missing value: those given as `missing`, and numbers that look like one."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from emucal.errors import ProblemError
from emucal.tables import numerals
from emucal.tables.cells import MissingText

# Nines, as in -99.99 and 9999.9, and the fill values of binary formats.
_USUAL = re.compile(r"-9\.?9[9.]*|9\.?9\.?9[9.]*|-(888+|777+|9998|3276[78])|.*e\+[2-9]\d")
_FAR = 3  # times the largest other value


@dataclass(frozen=True)
class Codes:
    words: frozenset[str] = frozenset()
    numbers: frozenset[float] = frozenset()

    @classmethod
    def of(cls, missing: Any, decimal: str | None) -> "Codes":
        """Text that spells a number stands for that number."""
        several = isinstance(missing, Iterable) and not isinstance(missing, str | bytes | Mapping)
        words, numbers = set(), set()
        for code in missing if several else [missing]:
            if isinstance(code, bool) or not isinstance(code, str | Real):
                raise ProblemError(
                    f'`missing` takes texts and numbers, like ["***", -99.99], not {code!r:.60}.'
                )
            text, mark = str(code).strip(), decimal or "."
            marks = mark + numerals.OTHER[mark] if isinstance(code, str) else "."
            if found := [x for m in marks if (x := numerals.parse(text, m)) is not None]:
                numbers.add(float(found[0]))
            else:
                words.add(text.casefold())
        return cls(frozenset(words), frozenset(numbers))

    def listed(self) -> list[str | float]:
        return [*sorted(self.words), *sorted(self.numbers)]

    def marked(self, cells: list[Any]) -> list[Any]:
        """The cells, with each of the `words` marked as missing."""
        if not self.words:
            return cells
        return [
            MissingText(c) if isinstance(c, str) and c.strip().casefold() in self.words else c
            for c in cells
        ]

    def has_number(self, cell: Any, marks: str = ".,") -> bool:
        """Whether the cell is one of the `numbers`, with one of these decimal marks."""
        if isinstance(cell, str):
            return any(numerals.parse(cell, mark) in self.numbers for mark in marks)
        if isinstance(cell, bool) or not isinstance(cell, Real | Decimal):
            return False
        if isinstance(cell, float) and abs(cell) < 3e38 and float(np.float32(cell)) == cell:
            # In single precision, -99.99 is -99.98999786.
            return cell in self.numbers or float(str(np.float32(cell))) in self.numbers
        return float(cell) in self.numbers


def likely_codes(values: np.ndarray) -> np.ndarray:
    """Which values are spelt like a code, and lie apart from the rest in sign or size."""
    usual = np.array([bool(_USUAL.fullmatch(f"{value:.10g}")) for value in values])
    rest = values[~usual & ~np.isnan(values)]
    far = np.abs(values) / _FAR > np.abs(rest).max() if len(rest) else False
    return usual & (far | ((values < 0) & (rest >= 0).all()))
