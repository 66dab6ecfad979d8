"""Parameter columns, typed as the simulator would receive them."""

import math
from collections.abc import Mapping
from typing import Any

from emucal.problem.parameters import Choice, Shares
from emucal.problem.space import Space
from emucal.tables import numerals
from emucal.tables.cells import ENCODING_ADVICE, as_boolean, is_missing, is_undecoded, key, shown
from emucal.tables.table import Table


def parameter_values(table: Table, column: int, name: str, space: Space) -> list[Any]:
    """A value a row, None where it is missing. A value outside the prior is left as it is."""
    prior = space.priors.get(name)
    if isinstance(prior, Choice):
        return _items(table, column, prior)
    discrete = prior is not None and space.discrete[space.coordinates[name]].any()
    return [
        None if x != x else int(x) if discrete and float(x).is_integer() else float(x)
        for x in table.numbers(column)
    ]


def nested(flat: Mapping[str, Any], space: Space) -> dict[str, Any]:
    return {
        name: {share: flat[f"{name}.{share}"] for share in prior.names}
        if isinstance(prior, Shares)
        else flat[name]
        for name, prior in space.priors.items()
    }


def flattened(params: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{share}": fraction for share, fraction in value.items()}
        else:
            flat[name] = value
    return flat


def _items(table: Table, column: int, choice: Choice) -> list[Any]:
    cells, known = table.columns[column], {}
    numeric = not any(isinstance(item, str | bool) for item in choice.items)
    if numeric:
        cells = list(table.numbers(column))
    for row, cell in enumerate(cells):
        if repr(cell) in known:
            continue
        found = _candidates(cell, choice, table.decimal)
        if len(found) > 1:
            raise table.fault(row, column, f"{shown(cell)} could be any of {found}.")
        if not found and is_undecoded(cell):
            raise table.fault(row, column, f"{shown(cell)} cannot be read. {ENCODING_ADVICE}")
        known[repr(cell)] = found[0] if found else None if is_missing(cell) else cell
    return [known[repr(cell)] for cell in cells]


def _candidates(cell: Any, choice: Choice, decimal: str | None) -> list[Any]:
    """The items that a cell may spell, by the strictest test that any of them passes."""
    text = str(cell).strip('"')  # NetLogo quotes its strings
    words = [item for item in choice.items if isinstance(item, str)]
    amounts = [cell] if isinstance(cell, int | float) else []
    if isinstance(cell, str):
        amounts = [x for mark in decimal or ".," if (x := numerals.parse(text, mark)) is not None]

    def near(value: Any) -> bool:
        return value is not None and any(math.isclose(value, x, rel_tol=1e-9) for x in amounts)

    return (
        [item for item in choice.items if type(item) is type(cell) is not str and item == cell]
        or [item for item in choice.items if str(item).strip() in (text, str(cell))]
        or [item for item in choice.items if not isinstance(item, str) and near(item)]
        or [item for item in choice.items if item is as_boolean(cell)]
        # A spreadsheet turns the text 01 into the number 1.
        or [word for word in words if near(numerals.parse(word, "."))]
        or [word for word in words if key(word) == key(text) != "" and not amounts]
    )
