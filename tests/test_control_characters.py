"""Whatever a failed run says is shown as plain text."""

import sqlite3
from contextlib import closing

import pytest

import emucal as ec
from emucal.formatting import printable

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PARAMETERS, TARGETS = {"x": ec.Real(0, 1)}, {"y": ec.Value(0.4, sd=0.3)}
RAW, SHOWN = "\x1b[1;31mno\x00 food\u202e\x1b[0m\n\x1b[0m", r"no\x00 food\u202e"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("\x1b[38;5;9mred\x1b(B\x1b[m\x1b[2K", "red"),
        ("\x1b]0;title\x07\x1b]8;;file:a\x1b\\link\x1b]8;;\x1b\\", "link"),
        ("10%\r20%\r\nend", "10%\n20%\nend"),
        ("\x07\x08\x1b\x7f\x9b\u2066\u200f\udc80", r"\x07\x08\x1b\x7f\x9b\u2066\u200f\udc80"),
        ("São\t[31m 人 a\u200cb\n", "São\t[31m 人 a\u200cb\n"),
    ],
)
def test_printable(text, shown):
    assert printable(text) == printable(shown) == shown


def failing(params, seed):
    if params["x"] > 0.7:
        raise ValueError(RAW)
    return {"y": params["x"]}


@pytest.mark.parametrize("stored_raw", [False, True])
def test_the_report_and_the_findings(tmp_path, stored_raw):
    path = tmp_path / "study.emucal"
    ec.Study(failing, PARAMETERS, TARGETS, path=path, progress=False).abc(40, method="rejection")
    if stored_raw:  # as by an earlier release
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("UPDATE runs SET error = ? WHERE status = 'error'", [RAW])
    study = ec.Study.open(path)
    study.report(tmp_path / "report.html")
    findings = " ".join(map(str, study.diagnose()))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (page, findings, study.runs.info["error"].dropna().iloc[0]):
        assert SHOWN in text
        assert not set(text) & set("\x1b\x00\u202e")


def test_a_failure_that_is_told():
    study = ec.Study(None, PARAMETERS, TARGETS, progress=False)
    with pytest.raises(ec.SimulatorError) as caught:
        for request in study.ask(40):
            study.tell(request.id, failed=RAW)
    assert f":\n{SHOWN}\n" in str(caught.value)
