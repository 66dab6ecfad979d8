import pandas as pd


def test_a_dry_run_gives_the_cost_and_writes_nothing(emucal, write_study, tmp_path):
    result = emucal("compare", write_study(), "--dry-run")
    assert result.exit_code == 0
    assert "at most 900 runs" in result.stdout
    assert not (tmp_path / "out").exists()


def test_a_dry_run_checks_the_input(emucal, write_study):
    result = emucal("compare", write_study(), "--dry-run", "--budget", 20)
    assert result.exit_code == 1
    assert "half of the budget of 20" in result.stderr


def test_compare_prints_and_writes_its_results(emucal, write_study, tmp_path):
    study, out = write_study("budget = 100", "seed = 7\ntolerance = 0.5"), tmp_path / "results"
    result = emucal("compare", study, "--out", out, "--budget", 30, "--seeds", 2)
    assert result.stdout.startswith("This comparison costs at most 180 runs")
    table = pd.read_csv(out / "comparison.csv")
    assert table["seed"].tolist() == [7, 8] * 3
    assert (table["tolerance"] == 0.5).all()
    assert all(f"{ess:.1f}" in result.stdout for ess in table["ess"])
    assert (out / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(out.glob("*/*.emucal"))) == 6


def test_an_interruption_says_how_to_resume(emucal, write_study):
    model = "def simulate(params, seed):\n    raise KeyboardInterrupt\n"
    result = emucal("compare", write_study(model=model))
    assert result.exit_code == 130
    assert "same command to resume" in result.stderr
