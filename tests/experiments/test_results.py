import numpy as np
import pandas as pd
import pytest

import emucal as ec
from experiments.accuracy import releases, results, tables, trial

PAGE = "a\n<!-- table: real -->\nold\n<!-- end -->\nb\n<!-- table: wide -->\nkept\n<!-- end -->\n"


def row(problem, budget, seed, **scores):
    named = {"method": "current", "problem": problem, "budget": budget, "seed": seed}
    blank = dict.fromkeys(trial.SCORES, 1.0) | dict.fromkeys(trial.WORDS, "")
    return named | {"key": trial.PROBLEMS[problem].key()} | blank | scores


def test_only_the_named_table_is_rewritten():
    assert tables.placed(PAGE, "real", r"\1") == PAGE.replace("old", "\n\\1\n")
    with pytest.raises(LookupError):
        tables.placed(PAGE.replace("<!-- end -->", "", 1), "real", "new")


def test_a_table_is_made_of_the_trials_there_are(tmp_path):
    rows = [
        row("rare", 200, 1, error=0.1),
        row("rare", 200, 2, error=0.3, held=0.9),
        row("rare", 200, 4, error=np.inf),
        row("rare", 200, 5, error=9, key="stale"),
        row("rare", 70, 1, error=9),
    ]
    assert results.table("wide", tmp_path) is None
    pd.DataFrame(rows).to_csv(tmp_path / "trials.csv", index=False)
    line = "| `rare` | 200 | 1–2, 4 | **0.30** (failed) | 100% | 90.0% |"
    assert line in results.table("wide", tmp_path)


def test_verdicts_are_counted_among_the_wrong_and_the_right():
    rows = [
        row("rare", 70, 1, error=2, tone="bad", findings="poor_fit"),
        row("rare", 70, 2, error=3),
        row("rare", 70, 3, error=0.1, ess=60),
        row("rare", 70, 4, error=0.1, ess=10, tone="bad"),
    ]
    table = tables.verdicts(pd.DataFrame(rows))
    assert "| Error above 1 | 2 | 1 (50%) | 1 |" in table
    assert "ESS above 50 | 1 | 0 (0%) | 0 |" in table


def test_an_edit_gives_another_copy_and_leaves_the_first(tmp_path):
    package, cache = tmp_path / "emucal", tmp_path / "cache"
    package.mkdir()
    (package / "a.py").write_text("1")
    first = releases.freeze(package, cache)
    assert releases.freeze(package, cache) == first
    (package / "a.py").write_text("2")
    assert releases.freeze(package, cache) != first
    assert (first / "emucal" / "a.py").read_text() == "1"


def test_no_match_is_a_bad_verdict(monkeypatch):
    def refuse(study, budget):
        raise ec.NoMatch("Nothing fits.")

    monkeypatch.setattr(ec.Study, "calibrate", refuse)
    monkeypatch.setattr(trial.Problem, "exact", lambda problem: None)
    scores = trial._calibrate(trial.PROBLEMS["rare"], trial.Trial("current", "rare", 70, 1))
    assert (scores["tone"], scores["error"], scores["findings"]) == ("bad", np.inf, "NoMatch")
