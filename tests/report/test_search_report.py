import pytest

import emucal as ec
from emucal.report.page import report_html


def test_the_report_shows_the_fit_and_its_progress():
    priors, targets = {"<x>": ec.Real(0, 1)}, {"y": ec.Series([0.0, 0.25, 0.5])}
    study = ec.Study(
        lambda p, s: {"y": [0, p["<x>"], 2 * p["<x>"]]}, priors, targets, progress=False
    )
    fit = study.optimize(60)
    html = report_html(study._snapshot())
    assert "The search gave its best parameter set" in html
    assert f"&lt;x&gt;</th><td>{fit.params['<x>']}</td>" in html
    assert 'id="search"' in html
    assert "could not be drawn" not in html
    errors, best, winner = ec.plots.search(study).axes[0].lines
    assert len(errors.get_ydata()) == len(study.runs)
    assert best.get_ydata()[-1] == pytest.approx(winner.get_ydata()[0])
