"""Sugarscape against figures from an independent implementation of the same rules."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from emucal.interface.study_file import read_study_file
from emucal.runs.fingerprint import fingerprint
from models.sugarscape import model

RUNS = 600
REFERENCE_RUNS = 200  # the figures do not say, so they get the error of a modest number
# (metabolism, vision): the mean and the variance of the population
FIGURES = {(1, 1): (84.6, 12.6), (2, 10): (85.3, 12.3), (4, 7): (68.6, 17.3), (4, 6): (66.5, 19.1)}


@pytest.fixture
def largest_gap(reference_data):
    """The worse disagreement of the mean and the variance, in standard errors."""
    simulate = model.make_simulator(reference_data / "sugar_map.txt")

    def gap(point, mean, variance):
        params = dict(zip(("metabolism", "vision"), point, strict=True))
        alive = np.array([simulate(params, seed)["population"] for seed in range(RUNS)])
        share = 1 / RUNS + 1 / REFERENCE_RUNS
        return max(
            abs(alive.mean() - mean) / np.sqrt(variance * share),
            abs(alive.var(ddof=1) / variance - 1) / np.sqrt(2 * share),
        )

    return gap


@pytest.mark.parametrize("point", FIGURES)
def test_means_and_variances_agree_with_the_independent_figures(largest_gap, point):
    assert largest_gap(point, *FIGURES[point]) < 3


def test_the_comparison_rejects_one_cell_less_of_vision(largest_gap):
    assert largest_gap((4, 5), *FIGURES[4, 6]) > 3


def test_the_generated_map_is_close_to_the_published_one(reference_data):
    same = model.default_map() == model.read_map(reference_data / "sugar_map.txt")
    assert round(same.mean(), 2) == 0.93


def test_an_agent_picks_evenly_among_the_richest_and_nearest_free_cells():
    rng = np.random.default_rng(0)
    for _ in range(30):
        sugar, crowd = rng.integers(3, size=(6, 7)), rng.integers(2, size=(6, 7))
        row, column, vision = (int(rng.integers(1, n)) for n in (6, 7, 5))
        ranks = {
            (r, c): (-sugar[r, c], (r - row) ** 2 + (c - column) ** 2)
            for r, c in np.ndindex(sugar.shape)
            if (r, c) == (row, column)
            or (abs(r - row) + abs(c - column) <= vision and not crowd[r, c])
        }
        best = {cell for cell, rank in ranks.items() if rank == min(ranks.values())}
        arguments = sugar, crowd, row, column, vision, model._moves(5), 2, rng
        picks = Counter(model._best_cell(*arguments) for _ in range(200))
        assert set(picks) == best
        assert min(picks.values()) > 100 / len(best)


def test_the_study_file_runs_and_the_seed_alone_decides():
    stated = read_study_file(Path(model.__file__).with_name("study.toml"))
    params = dict.fromkeys(stated.parameters, 4)
    first, again = ([stated.simulator(params, seed) for seed in (0, 1, 2**31 - 1)] for _ in "12")
    assert first == again
    assert len({run["population"] for run in first}) > 1


def test_a_users_map_is_the_model(tmp_path):
    (tmp_path / "desert").write_text("0 0 0\n0 0 0\n\n")
    (tmp_path / "plenty").write_text(("4.0 " * 40 + "\r\n") * 30, encoding="utf-8-sig")
    desert, plenty = (model.make_simulator(tmp_path / name) for name in ("desert", "plenty"))
    params = {"metabolism": 1, "vision": 16}
    assert (desert(params, 0), plenty(params, 0)) == ({"population": 0}, {"population": 100})
    assert fingerprint(desert) != fingerprint(plenty)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot be read"),
        ("\n", "empty"),
        ("1 2\n3", "Line 2 .* has 1 cells"),
        ("1 -2", "Line 1 .* has '-2'"),
        ("1,2", "has '1,2'"),
        ("0.5", "has '0.5'"),
    ],
)
def test_a_bad_map_is_named(tmp_path, text, message):
    if text:
        (tmp_path / "map").write_text(text)
    with pytest.raises(ValueError, match=message):
        model.make_simulator(tmp_path / "map")
