"""The posterior as a table for R, pandas or a spreadsheet."""

import csv
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

RESERVED = ("weight", "run")


def write_posterior(path: Path, particles: pd.DataFrame, weights: Iterable[float]) -> None:
    """One row a particle: its parameters, its weight and the id of the run that confirmed it."""
    # Written aside and moved, so that an interruption leaves no half of a posterior.
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(_cell, [*particles.columns, *RESERVED]))
            rows = particles.itertuples(name=None)
            for (run, *values), weight in zip(rows, weights, strict=True):
                writer.writerow(map(_cell, [*values, float(weight), run]))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from evaluating text that starts like a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
