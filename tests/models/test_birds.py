"""The birds model against figures from an independent implementation of the same rules."""

import inspect
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from models.birds.model import simulate

RUNS = 400
# The figures do not say how many runs they rest on, so they get the error of a modest number.
REFERENCE_RUNS = 200
ROUNDING = 0.05
# (scouting, survival): the means and the sds of abundance, variation and vacancy
FIGURES = {
    (0.1, 0.978): ([122.1, 12.7, 15.1], [8.5, 3.6, 4.9]),
    (0.3, 0.97): ([43.9, 18.3, 69.5], [13.0, 4.8, 11.2]),
    (0.3, 0.99): ([162.5, 8.7, 2.3], [2.4, 1.7, 0.7]),
}


def replicates(scouting, survival):
    params = {"scouting": scouting, "survival": survival}
    runs = pd.DataFrame([simulate(params, seed) for seed in range(RUNS)])
    return runs[["abundance", "variation", "vacancy"]]


def largest_gap(runs, means, sds):
    """The worst disagreement in a mean or an sd, in standard errors."""
    mean_error = np.array(sds) * np.sqrt(1 / RUNS + 1 / REFERENCE_RUNS)
    sd_error = mean_error * np.sqrt((runs.kurt() + 2) / 4)
    return max(
        ((abs(runs.mean() - means) - ROUNDING) / mean_error).max(),
        ((abs(runs.std() - sds) - ROUNDING) / sd_error).max(),
    )


@pytest.mark.parametrize("point", FIGURES)
def test_means_and_spreads_agree_with_the_independent_figures(point):
    assert largest_gap(replicates(*point), *FIGURES[point]) < 4


@pytest.mark.parametrize("nearby", [(0.1, 0.979), (0.05, 0.978)])
def test_the_comparison_rejects_a_slightly_different_model(nearby):
    assert largest_gap(replicates(*nearby), *FIGURES[0.1, 0.978]) > 4


def test_the_seed_alone_decides_a_run():
    params = {"scouting": 0.1, "survival": 0.978}
    first, other, again = (simulate(params, seed) for seed in (2**31 - 1, 0, 2**31 - 1))
    assert first == again != other


def test_without_deaths_every_territory_gains_two_birds_a_year():
    counts = 100 + 50 * np.arange(2, 22)
    expected = {"abundance": counts.mean(), "variation": counts.std(ddof=1), "vacancy": 0}
    assert simulate({"scouting": 0, "survival": 1}, 0) == pytest.approx(expected)


def test_an_extinct_population_gives_finite_outputs():
    outputs = simulate({"scouting": 0.5, "survival": 0}, 0)
    assert outputs == {"abundance": 0, "variation": 0, "vacancy": 100}


def test_a_copy_of_the_folder_runs_despite_the_compiled_cache(tmp_path):
    params = {"scouting": 0.1, "survival": 0.978}
    expected = simulate(params, 0)
    copy = shutil.copytree(Path(inspect.getfile(simulate)).parent, tmp_path / "copy")
    script = f"import model; print(model.simulate({params}, 0))"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=copy, text=True)
    assert printed.strip() == str(expected)
