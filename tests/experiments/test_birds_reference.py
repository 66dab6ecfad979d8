import pandas as pd

from experiments import birds_reference
from models.birds.model import simulate


def test_the_reference_holds_real_matches_and_is_cached(tmp_path, monkeypatch):
    matches = birds_reference.reference(runs=2000, cache=tmp_path)
    assert list(matches) == ["scouting", "survival"]
    assert 1 <= len(matches) <= 16  # 0.27% of prior runs match, so 5.4 are expected
    for seed, params in matches.iterrows():
        outputs = simulate(dict(params), seed)
        assert 115 <= outputs["abundance"] <= 135
        assert 10 <= outputs["variation"] <= 15
        assert 15 <= outputs["vacancy"] <= 30

    monkeypatch.delattr(birds_reference, "_matches")
    pd.testing.assert_frame_equal(birds_reference.reference(runs=2000, cache=tmp_path), matches)
