"""The columns of a table of runs that are no outputs: its parameters and its bookkeeping."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from emucal.problem.parameters import Choice, Shares
from emucal.problem.problem import Problem
from emucal.problem.space import Space
from emucal.tables import numerals
from emucal.tables.cells import ENCODING_ADVICE, as_boolean, is_missing, is_undecoded, key, shown
from emucal.tables.outputs import OUTPUT_PREFIX
from emucal.tables.table import Table

OWN_PREFIX = "emucal."  # for a bookkeeping column whose name the problem uses
_SPELLINGS = {
    "run": ("run", "run number", "RunId"),
    "seed": ("seed", "random-seed", "rng"),
    "iteration": ("iteration", "replicate"),
    "agent": ("AgentID",),
    **{name: (name,) for name in ("failed", "status", "error", "stage", "seconds")},
}
_FAILED = ("failed", "error", "invalid", "crashed", "timeout")


def own_name(name: str, used: Collection[str]) -> str:
    return OWN_PREFIX + name if name in used else name


def expected_names(problem: Problem) -> list[str]:
    """What marks a row as the header of a table of runs."""
    return [*problem.space.columns, *problem.targets, *_SPELLINGS["run"], "seed", "failed"]


@dataclass(frozen=True)
class Bookkeeping:
    table: Table
    parameters: dict[str, int]
    columns: dict[str, int]

    @classmethod
    def of(cls, table: Table, problem: Problem) -> "Bookkeeping":
        """The problem's own names go first: a parameter may well be called `seed`."""
        names = [*problem.space.columns, *problem.space.fixed]
        targets = [OUTPUT_PREFIX + name if name in names else name for name in problem.targets]
        found = table.match([*names, *targets])
        taken, columns = set(found.values()), {}
        for role, spellings in _SPELLINGS.items():
            for name in (OWN_PREFIX + role, *spellings):
                if (column := table.find(name, taken)) is not None:
                    columns[role] = column
                    taken.add(column)
                    break
        if "status" not in columns:  # alone, they are as likely to be outputs
            for role in ("error", "stage", "seconds"):
                columns.pop(role, None)
        return cls(table, {name: found[name] for name in names if name in found}, columns)

    @property
    def taken(self) -> set[int]:
        return {*self.parameters.values(), *self.columns.values()}

    def cell(self, role: str, row: int) -> Any:
        return self.table.columns[self.columns[role]][row] if role in self.columns else None

    def failure(self, row: int) -> str | None:
        """Why the row's run failed, if it says that it did."""
        mark = self.cell("failed", row)
        if not is_missing(mark) and as_boolean(mark) is not False and str(mark).lower() != "ok":
            if isinstance(mark, str) and mark in ("0.0", "0,0"):
                return None
            return "Marked as failed." if as_boolean(mark) else str(mark)
        status, error = str(self.cell("status", row)).lower(), self.cell("error", row)
        if status in _FAILED:
            return f"Its status was {status!r}." if is_missing(error) else str(error)
        return None


def parameter_values(table: Table, column: int, name: str, space: Space) -> list[Any]:
    """A value a row, None where it is missing. A value outside the prior is left as it is."""
    prior = space.priors.get(name)
    if isinstance(prior, Choice):
        return _choice_items(table, column, prior.items)
    if name in space.fixed:
        return _choice_items(table, column, [space.fixed[name]])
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
        for name, prior in space.parameters.items()
        if name in space.priors or name in flat
    }


def flattened(params: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{share}": fraction for share, fraction in value.items()}
        else:
            flat[name] = value
    return flat


def _choice_items(table: Table, column: int, items: Sequence[Any]) -> list[Any]:
    cells, known = table.columns[column], {}
    numeric = not any(isinstance(item, str | bool) for item in items)
    if numeric:
        cells = list(table.numbers(column))
    for row, cell in enumerate(cells):
        if repr(cell) in known:
            continue
        found = _candidates(cell, items, table.decimal)
        if len(found) > 1:
            raise table.fault(row, column, f"{shown(cell)} could be any of {found}.")
        if not found and is_undecoded(cell):
            raise table.fault(row, column, f"{shown(cell)} cannot be read. {ENCODING_ADVICE}")
        known[repr(cell)] = found[0] if found else None if is_missing(cell) else cell
    return [known[repr(cell)] for cell in cells]


def _candidates(cell: Any, items: Sequence[Any], decimal: str | None) -> list[Any]:
    """The items that a cell may spell, by the strictest test that any of them passes."""
    text = str(cell).strip('"')  # NetLogo quotes its strings
    words = [item for item in items if isinstance(item, str)]
    amounts = [cell] if isinstance(cell, int | float) else []
    if isinstance(cell, str):
        amounts = [x for mark in decimal or ".," if (x := numerals.parse(text, mark)) is not None]

    def near(value: Any) -> bool:
        return value is not None and any(math.isclose(value, x, rel_tol=1e-9) for x in amounts)

    return (
        [item for item in items if type(item) is type(cell) is not str and item == cell]
        or [item for item in items if str(item).strip() in (text, str(cell))]
        or [item for item in items if not isinstance(item, str) and near(item)]
        or [item for item in items if item is as_boolean(cell)]
        # A spreadsheet turns the text 01 into the number 1.
        or [word for word in words if near(numerals.parse(word, "."))]
        or [word for word in words if key(word) == key(text) != "" and not amounts]
    )
