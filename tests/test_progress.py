import io
import re
import sys
from types import SimpleNamespace

import pytest

from emucal.progress import Status, describe, show_progress


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("emucal.progress.monotonic", lambda: clock.now)
    return clock


def test_describe():
    assert describe(Status("wave 1", 0, 100)) == "wave 1: 0/100 runs"
    assert describe(Status("abc", 7, 9, 0.01234, 3)) == "abc: 7/9 runs, region left 1.23%, ESS 3.0"


def test_piped_lines_are_throttled_and_timed_from_the_resume(clock, capsys):
    with show_progress(True) as update:
        for used in range(900, 951):
            update(Status("wave 3" if used < 940 else "abc", used, 1000))
            clock.now += 1
    assert capsys.readouterr() == (
        "",
        "wave 3: 900/1000 runs\n"
        "wave 3: 930/1000 runs, 0:01:10 left\n"
        "abc: 940/1000 runs, 0:01:00 left\n"
        "abc: 950/1000 runs\n",
    )


def test_disabled_is_silent(capsys):
    with show_progress(False) as update:
        update(Status("abc", 1, 2))
    assert capsys.readouterr() == ("", "")


def test_a_closed_stream_does_not_stop_the_study(monkeypatch):
    stream = io.StringIO()
    monkeypatch.setattr(sys, "stderr", stream)
    with pytest.raises(KeyError), show_progress(True) as update:
        stream.close()
        update(Status("abc", 1, 2))
        raise KeyError


@pytest.mark.parametrize("width", [12, 80])
def test_the_terminal_bar_fills_one_row_and_leaves_streams_alone(monkeypatch, width):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    terminal, stdout = Terminal(), sys.stdout
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", str(width))
    with show_progress(True) as update:
        update(Status("abc", 1, 4))
        assert sys.stdout is stdout and sys.stderr is terminal
        update(Status("abc", 4, 4))
    rows = re.sub(r"\x1b\[[\d;]*m", "", terminal.getvalue()).split("\r")[1:]
    assert [len(row) for row in rows] == [width, width + 1]
    assert rows[1].startswith("abc: 4/4") and rows[1].endswith("\n")


def test_a_notebook_gets_one_display_updated_in_place(monkeypatch, capsys):
    shown, updated = [], []

    def display(bundle, raw, display_id):
        shown.append(bundle)
        return SimpleNamespace(update=lambda bundle, raw: updated.append(bundle))

    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object()))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    with show_progress(True) as update:
        update(Status("wave 1", 0, 4))
        update(Status("abc", 4, 4))
    assert [bundle["text/plain"] for bundle in shown] == ["wave 1: 0/4 runs"]
    assert [bundle["text/plain"] for bundle in updated] == ["abc: 4/4 runs"]
    assert capsys.readouterr() == ("", "")
