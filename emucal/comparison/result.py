"""The result of `compare`, as tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from emucal.comparison.agreement import agreement
from emucal.comparison.arms import Trial
from emucal.inference.posterior import Posterior
from emucal.matching.region import Region
from emucal.numerics import with_own_settings
from emucal.problem.space import Space
from emucal.report.diagnosis import THIN_ESS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = {
    "runs": ",.0f",
    "wave_runs": ",.0f",
    "volume": ".3g",
    "ess": ".1f",
    "ess_per_1000": ".1f",
    "tolerance": ".3g",
    "gap": ".2f",
    "gap_limit": ".2f",
    "gap_to_corrected": ".2f",
}
CORRECTED = (
    "The emulated arm is corrected for the tolerance and the others are not, so its ess counts\n"
    "draws from a sharper posterior. For sizes that compare, give a number as the tolerance.\n"
    "gap is taken without the correction, and gap_to_corrected with it."
)


@with_own_settings
class Comparison:
    """Emulated matching, plain matching and ABC alone, at one budget and tolerance."""

    def __init__(self, space: Space, trials: Sequence[Trial], budget: int, method: str) -> None:
        self._space, self._trials, self._budget, self._method = space, trials, budget, method

    @property
    def table(self) -> pd.DataFrame:
        """A row for each arm and seed."""
        emulated = {t.seed: t for t in self._trials if t.arm == "emulated"}
        return pd.DataFrame([self._row(trial, emulated[trial.seed]) for trial in self._trials])

    @property
    def posteriors(self) -> dict[tuple[str, int], Posterior]:
        """By (arm, seed). An arm that found no match is absent."""
        return {(t.arm, t.seed): t.posterior for t in self._trials if t.posterior}

    @property
    def regions(self) -> dict[tuple[str, int], Region]:
        """By (arm, seed), for the arms whose waves gave one."""
        return {(t.arm, t.seed): t.region for t in self._trials if t.region}

    def summary(self) -> pd.DataFrame:
        """Each arm's medians over the seeds, and on how many it was ok, agreed, and so on."""
        table = self.table
        counts = {
            "ok": table["outcome"] == "ok",
            "agrees": table["agreement"] == "agrees",
            "differs": table["agreement"] == "differs",
            "corrected": table["corrected"],
        }
        by_arm = table.assign(**counts).groupby("arm", sort=False)
        return by_arm[list(_FORMATS)].median().join(by_arm[list(counts)].sum())

    def plot(self) -> "Figure":
        """Region volume against runs, each arm's effective sample size, and the posteriors."""
        from emucal.comparison.plot import draw  # matplotlib is slow to import

        return draw(self._space, self._trials, self._budget, self._method)

    def _row(self, trial: Trial, emulated: Trial) -> dict[str, Any]:
        row = {
            "arm": trial.arm,
            "seed": trial.seed,
            "outcome": trial.outcome,
            "runs": trial.runs,
            "wave_runs": trial.wave_runs,
            "volume": trial.volume,
            "ess": trial.ess,
            "ess_per_1000": 1000 * trial.ess / trial.runs,
            "tolerance": trial.tolerance,
            "gap": np.nan,
            "gap_limit": np.nan,
            "agreement": "reference" if trial is emulated else "unknown",
            "note": trial.note,
            "corrected": trial.corrected,
            "gap_to_corrected": np.nan,
        }
        if trial is emulated or not trial.posterior or not emulated.posterior:
            return row
        if emulated.corrected:
            row["gap_to_corrected"] = agreement(
                self._space, emulated.posterior, trial.posterior
            ).gap
        # Against the corrected posterior, a sound baseline would differ by its tolerance alone.
        if reference := emulated.uncorrected:
            found = agreement(self._space, reference, trial.posterior)
            row |= {"gap": found.gap, "gap_limit": found.limit}
            # A handful of draws agrees with anything, and their ESS is itself unreliable.
            if min(trial.ess, reference.ess) >= THIN_ESS:
                row["agreement"] = "differs" if found.differing else "agrees"
                if found.differing:
                    differs = f"Differs in {', '.join(map(repr, found.differing))}."
                    row["note"] = f"{differs} {trial.note}".strip()
        return row

    def __repr__(self) -> str:
        seeds = len({trial.seed for trial in self._trials})
        return (
            f"<Comparison: budget {self._budget:,}, baselines by {self._method}, medians of "
            f"{seeds} seed{'s' * (seeds > 1)}>\n{as_text(self.summary().reset_index())}"
        ) + f"\n{CORRECTED}" * any(trial.corrected for trial in self._trials)


def as_text(table: pd.DataFrame) -> str:
    """The table or its summary, rounded for reading."""
    cells = {
        name: ["-" if np.isnan(value) else format(value, spec) for value in table[name]]
        for name, spec in _FORMATS.items()
    }
    unused = [] if table["corrected"].any() else ["corrected", "gap_to_corrected"]
    return table.assign(**cells).drop(columns=unused).to_string(index=False)
