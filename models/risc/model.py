"""RISC farms (Ge et al. 2018). The model is not public, so a run looks up a recorded replicate.

The runs were published with McCulloch et al. (2022), at github.com/Urban-Analytics/uncertainty.
Merge them into one CSV file with the columns in `COLUMNS`: a row for each variant, replicate and
year, the four switches as 0 or 1, and the counts of small, medium and large farms.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from emucal.metrics import mase

SWITCHES = ("succession", "leisure", "diversification", "industrialisation")
OUTPUTS = ("small", "medium", "large")
KEYS = (*SWITCHES, "replicate", "year")
COLUMNS = (*KEYS, *OUTPUTS)
VARIANTS = [dict(zip(SWITCHES, on, strict=True)) for on in product((False, True), repeat=4)]
# The survey is not public either. The last replicate of this variant stands in for it.
TRUTH = {"succession": True, "leisure": True, "diversification": False, "industrialisation": True}
VARIABLE = "RISC_RUNS"

Outputs = dict[str, np.ndarray]
Simulator = Callable[[Mapping[str, bool], int], Outputs]


@dataclass(frozen=True, eq=False)
class Recording:
    replicates: list[int]
    counts: np.ndarray  # (2, 2, 2, 2, replicate, year, output)

    def run(self, params: Mapping[str, bool], replicate: int) -> Outputs:
        """The yearly counts in one replicate, by its number in the file, of one variant."""
        for name in SWITCHES:
            if params.get(name) not in (False, True):
                raise ValueError(f"{name!r} must be true or false, not {params.get(name)!r}.")
        variant = self.counts[tuple(int(params[name]) for name in SWITCHES)]
        return dict(zip(OUTPUTS, variant[self.position(replicate)].T.copy(), strict=True))

    def position(self, replicate: int) -> int:
        if replicate not in self.replicates:
            first, last = self.replicates[0], self.replicates[-1]
            raise ValueError(f"There is no replicate {replicate}; they go from {first} to {last}.")
        return self.replicates.index(replicate)

    def observation(self) -> Outputs:
        return self.run(TRUTH, self.replicates[-1])


@dataclass(frozen=True)
class _Lookup:
    recording: Recording
    replicates: list[int]

    def __call__(self, params: Mapping[str, bool], seed: int) -> Outputs:
        return self.recording.run(params, self.replicates[seed % len(self.replicates)])

    def __emucal_source__(self) -> str:
        """The data is the model, so this is what tells a study that its simulator has changed."""
        return f"{hashlib.sha256(self.recording.counts.tobytes()).hexdigest()} {self.replicates}"


def make_simulator(
    path: str | os.PathLike[str], replicates: Iterable[int] | None = None
) -> Simulator:
    """A simulator whose seed picks one of `replicates`.

    By default they are all but the last, so that no run is the observation itself.
    """
    recording = read_runs(path)
    chosen = recording.replicates[:-1] if replicates is None else [int(r) for r in replicates]
    if not chosen:
        raise ValueError(f"No replicate of {path} is left to pick from.")
    for replicate in chosen:
        recording.position(replicate)
    return _Lookup(recording, chosen)


def read_runs(path: str | os.PathLike[str]) -> Recording:
    """Every variant must have the same replicates and years. Any fault is a ValueError."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return _recording(_checked(pd.read_csv(file, dtype=str, keep_default_na=False)))
    except (OSError, ValueError) as error:
        raise ValueError(f"The RISC runs in {path} cannot be read: {error}") from None


def _checked(text: pd.DataFrame) -> pd.DataFrame:
    if absent := [name for name in COLUMNS if name not in text]:
        raise ValueError(f"there is no column {', '.join(absent)}.")
    if text.empty:
        raise ValueError("there are no rows.")
    table = text[list(COLUMNS)].apply(pd.to_numeric, errors="coerce")
    for name, column in table.items():
        most, rule = (1, "0 or 1") if name in SWITCHES else (2**53, "a whole number of at least 0")
        good = column.between(0, most) & (column == column.round())
        if not good.all():
            row = good.argmin()
            raise ValueError(f"{name} in row {row + 1} is {text[name].iloc[row]!r}, not {rule}.")
    if (twice := table.duplicated(list(KEYS))).any():
        raise ValueError(
            f"row {twice.argmax() + 1} repeats an earlier variant, replicate and year."
        )
    return table.astype(np.int64)


def _recording(table: pd.DataFrame) -> Recording:
    replicates, years = (np.unique(table[name]).tolist() for name in ("replicate", "year"))
    counts = table.set_index(list(KEYS)).sort_index()
    if len(counts) < len(VARIANTS) * len(replicates) * len(years):
        present = set(counts.index)
        gap = next(key for key in product(*[(0, 1)] * 4, replicates, years) if key not in present)
        raise ValueError(f"there is no row for {dict(zip(KEYS, gap, strict=True))}.")
    return Recording(replicates, counts.to_numpy().reshape(2, 2, 2, 2, len(replicates), -1, 3))


# What follows is for study.toml, which can hold neither the path nor the observed series.


def simulate(params: Mapping[str, bool], seed: int) -> Outputs:
    """A run from the file that the environment variable RISC_RUNS names."""
    recording = _from_environment()
    return _Lookup(recording, recording.replicates[:-1])(params, seed)


def _error(output: str, simulated: np.ndarray, replicate: float) -> float:
    """`mase` against the replicate of the true variant that the study file gives as observed."""
    return mase(simulated, _from_environment().run(TRUTH, int(replicate))[output])


small_error = partial(_error, "small")
medium_error = partial(_error, "medium")
large_error = partial(_error, "large")
_read_once = cache(read_runs)


def _from_environment() -> Recording:
    if not os.environ.get(VARIABLE):
        raise ValueError(f"Set the environment variable {VARIABLE} to the CSV file of RISC runs.")
    return _read_once(os.environ[VARIABLE])
