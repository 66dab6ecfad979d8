import numpy as np
import pytest
from scipy import special

import emucal as ec
from emucal.matching.population import survey
from emucal.problem.space import Space

SPACE = Space({f"x{i}": ec.Real(0, 1) for i in range(6)})
RADII = np.array([0.03, 0.024])


class TwoBalls:
    cutoff = 3.0

    def __init__(self, floor=0.0):
        self.floor = floor

    def score(self, space, positions):
        distances = [np.linalg.norm(positions - centre, axis=1) for centre in (0.3, 0.7)]
        return self.floor + 3 * (np.array(distances).T / RADII).min(axis=1)

    def passes(self, space, positions, bound):
        return self.score(space, positions) < bound


def test_the_ladder_measures_a_tiny_region_and_shares_its_parts_rightly():
    volumes = np.pi**3 / special.gamma(4) * RADII**6
    found = [survey(SPACE, TwoBalls(), np.random.default_rng(seed)) for seed in range(8)]
    errors = np.log([each.volume / volumes.sum() for each in found])
    shares = np.array([(each.points[:, 0] < 0.5).mean() for each in found])
    assert np.abs(errors).max() < 0.6
    stated = np.mean([each.volume_error / each.volume for each in found])
    assert 0.5 < stated / errors.std(ddof=1) < 2
    assert errors.mean() == pytest.approx(0, abs=4 * errors.std(ddof=1) / np.sqrt(8))
    error = 4 * shares.std(ddof=1) / np.sqrt(8)
    assert shares.mean() == pytest.approx(volumes[0] / volumes.sum(), abs=error)
    assert error < 0.1


def test_an_empty_region_gives_its_least_implausible_points():
    rule = TwoBalls(floor=4)
    empty = survey(SPACE, rule, np.random.default_rng(0))
    assert empty.volume == 0
    assert rule.score(SPACE, empty.points).min() < 4.5


def test_a_narrow_well_is_found_from_a_hint():
    class Well(TwoBalls):
        def score(self, space, positions):
            inside = np.linalg.norm(positions - 0.2, axis=1) < 0.03
            return np.where(inside, 1, 5 - positions[:, 0])

    rng = np.random.default_rng(0)
    assert survey(SPACE, Well(), rng).volume == 0
    found = survey(SPACE, Well(), rng, np.vstack([rng.random((50, 6)), np.full(6, 0.205)]))
    assert found.volume == pytest.approx(np.pi**3 / 6 * 0.03**6, abs=4 * found.volume_error)
    assert found.volume_error < 0.1 * found.volume
