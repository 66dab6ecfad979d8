"""The results of runs that were asked for, from a file."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from math import isnan
from typing import Any

import numpy as np
import pandas as pd

from emucal.problem.parameters import Choice
from emucal.problem.problem import Problem
from emucal.problem.space import Space
from emucal.tables.cells import shown
from emucal.tables.outputs import Outputs
from emucal.tables.reader import read_table
from emucal.tables.run_columns import Bookkeeping, expected_names, flattened, parameter_values


@dataclass(frozen=True)
class Result:
    """With neither `outputs` nor `failed`, the run has not been made yet."""

    run: int
    rows: list[int]
    outputs: dict[str, Any] | None
    failed: str | None


class Results:
    def __init__(self, path: Any, problem: Problem, **options: Any) -> None:
        unfilled = [*problem.targets, "failed"]
        self.table = table = read_table(path, expected_names(problem), unfilled=unfilled, **options)
        self._book = book = Bookkeeping.of(table, problem)
        if "run" not in book.columns:
            raise table.lacks("run", " Keep that column of the file that `emucal ask` wrote.")
        self._outputs = Outputs(table, problem.targets, book.taken)
        absent = self._outputs.columns.absent
        only_failures = "failed" in book.columns and not self._outputs.columns.targeted
        if absent and not (only_failures and all(map(book.failure, range(len(table))))):
            raise table.lacks(absent[0], f' Add it, or give --column "{absent[0]}=its header".')
        self._stated = {
            column: (name, parameter_values(table, column, name, problem.space))
            for name, column in book.parameters.items()
        }
        self._seeds = table.numbers(book.columns["seed"]) if "seed" in book.columns else None
        self._slack = _slack(problem.space)

    def __iter__(self) -> Iterator[Result]:
        table, column, groups = self.table, self._book.columns["run"], defaultdict(list)
        for row, run in enumerate(table.numbers(column)):
            if not float(run).is_integer():
                raise table.fault(row, column, f"{shown(table.columns[column][row])} is no run.")
            groups[int(run)].append(row)
        for run, rows in groups.items():
            failed = next(filter(None, map(self._book.failure, rows)), None) or self._outputs.error(
                rows
            )
            if failed or self._outputs.are_empty(rows):
                yield Result(run, rows, None, failed)
            else:
                yield Result(run, rows, self._outputs.of(self._counted(rows)), None)

    def check_inputs(self, result: Result, params: Mapping[str, Any], seed: int | None) -> None:
        """Refuse a result that was made with other parameters or another seed than were asked."""
        flat = flattened(params)
        for row in result.rows:
            for column, (name, values) in self._stated.items():
                if values[row] is not None and not _agree(
                    values[row], flat[name], self._slack[name]
                ):
                    raise self._contradiction(result, row, column, flat[name])
            if seed is not None and self._seeds is not None and not isnan(self._seeds[row]):
                # In a narrow column, a spreadsheet saves a seed as 1.23457E+09.
                cell = self._book.cell("seed", row)
                slack = seed / 100 if isinstance(cell, str) and "e" in cell.lower() else 0
                if not _agree(self._seeds[row], seed, slack):
                    raise self._contradiction(result, row, self._book.columns["seed"], seed)

    def _counted(self, rows: list[int]) -> list[int]:
        """Without steps, a run's other rows can only be repeats, or the request left empty."""
        outputs = self._outputs
        if len(rows) == 1:
            return rows
        if outputs.columns.time is not None:
            return [r for r in rows if not (np.isnan(outputs.clock[r]) and outputs.are_empty([r]))]
        if outputs.needs_rows:
            return rows
        first, *others = (row for row in rows if not outputs.are_empty([row]))
        for row in others:
            outputs.refuse_differences(first, row, "for the same run.")
        return [first]

    def _contradiction(self, result: Result, row: int, column: int, asked: Any) -> Exception:
        return self.table.fault(
            row,
            column,
            f"{shown(self.table.columns[column][row])}, but run {result.run} was asked for with "
            f"{asked!r}. Is the file from another study, or was only part of it sorted?",
        )


def same_but_for_rounding(a: Any, b: Any) -> bool:
    """Whether one output is the other after a spreadsheet has saved it, with 6 digits or more."""
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(same_but_for_rounding(a[k], b[k]) for k in a)
    if isinstance(a, pd.Series) and isinstance(b, pd.Series) and list(a.index) != list(b.index):
        return False
    try:
        pairs = list(zip(*(np.ravel(np.asarray(x, float)).tolist() for x in (a, b)), strict=True))
    except (TypeError, ValueError):
        return False
    return all(
        (x != x and y != y) or _agree(x, y, 1e-5 * abs(y)) or _agree(y, x, 1e-5 * abs(x))
        for x, y in pairs
    )


def _slack(space: Space) -> dict[str, float]:
    """How coarse a rounding may be: about a hundredth of each prior's width."""
    quartiles = space.frame(np.repeat([[0.25], [0.75]], space.dimension, axis=1))
    slack = dict.fromkeys(space.columns, 0.01)  # which suits shares
    for name in space.priors.keys() & slack.keys():
        exact = isinstance(space.priors[name], Choice) or space.discrete[space.coordinates[name]][0]
        slack[name] = 0 if exact else float(np.ptp(quartiles[name])) / 50
    return slack | {n: abs(x) / 1e4 if type(x) is float else 0 for n, x in space.fixed.items()}


def _agree(stated: Any, true: Any, slack: float) -> bool:
    """Whether `stated` is `true`, rounded to the digits that it shows and by at most `slack`."""
    if stated == true:
        return True
    if isinstance(stated, str) or isinstance(true, str) or not np.isfinite(float(stated)):
        return False
    digit = 10.0 ** int(Decimal(repr(float(stated))).normalize().as_tuple().exponent)
    # A spreadsheet cuts off, and does not round, after 15 digits.
    return abs(stated - true) <= min(digit / 2, slack) + 2e-14 * abs(true) * (slack > 0)
