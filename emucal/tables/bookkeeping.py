"""The columns of a table of runs that are neither parameters nor outputs."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from emucal.problem.problem import Problem
from emucal.tables.cells import as_boolean, is_missing
from emucal.tables.output_columns import OUTPUT_PREFIX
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
        names = problem.space.columns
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
