import importlib
import itertools
import linecache
import runpy
import sys
from functools import partial

import pytest

from emucal.runs.fingerprint import fingerprint

HELPERS = """
OFFSET = 11
LIMIT = 12
def shift(x):
    return x + OFFSET
def unused():
    return 13
"""

SCRIPT = '''
import functools
from dataclasses import dataclass
import bird_helpers
from bird_helpers import LIMIT

BASE = 21
RATE = BASE * 2
TABLE = {}
TABLE["a"] = 22
calls = 0

def logged(function):
    def wrapper(*args):
        return function(*args)
    return wrapper

@functools.cache
def cached(x):
    return x * 23

@dataclass
class Flock:
    size: int = 24
    def grow(self):
        return [cached(self.size) + 25 for budget in range(2)]

@logged
def simulate(params, seed, scale=26):
    """Birds."""
    global calls
    calls += 1  # a counter
    result = bird_helpers.shift(RATE) + LIMIT + TABLE["a"]
    return {f"x{seed:>{scale}}'s": result, "y": Flock().grow()}

one, two = (lambda p, s: 31), (lambda p, s: RATE + 32)
grow = Flock().grow
budget = 1000
result = dict(budget=budget)
'''


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Runs the script from a new folder, after one edit to it or to its helpers."""
    folders = (tmp_path / str(i) for i in itertools.count())

    def load(old="", new=""):
        assert old in SCRIPT + HELPERS
        folder = next(folders)
        folder.mkdir()
        (folder / "bird_helpers.py").write_text(HELPERS.replace(old, new))
        (folder / "script.py").write_text(SCRIPT.replace(old, new))
        monkeypatch.syspath_prepend(folder)
        sys.modules.pop("bird_helpers", None)
        return runpy.run_path(str(folder / "script.py"))

    yield load
    sys.modules.pop("bird_helpers", None)


@pytest.mark.parametrize(
    "edit",
    [
        ("", ""),
        ("1000", "2000"),
        ("dict(budget=budget)", "dict(budget=5)"),
        ("a counter", "a tally"),
        ('"""Birds."""', ""),
        ("BASE * 2", "(\n\n  BASE*2)"),
        ("13", "99"),
        ("31", "99"),
    ],
)
def test_edits_that_do_not_count(load, edit):
    assert fingerprint(load()["simulate"]) == fingerprint(load(*edit)["simulate"])


@pytest.mark.parametrize("old", ["11", "12", "21", "22", "23", "24", "25", "26"])
def test_edits_that_count(load, old):
    assert fingerprint(load()["simulate"]) != fingerprint(load(old, "99")["simulate"])


def test_the_hash_is_the_same_on_every_python(load):
    assert fingerprint(load()["simulate"])[:16] == "09bf3957d2ddb061"


def test_running_the_model_changes_nothing(load):
    simulate = load()["simulate"]
    before = fingerprint(simulate)
    simulate({}, 1)
    assert fingerprint(simulate) == before


def test_lambdas_on_one_line_are_told_apart(load):
    before, after = load(), load("32", "99")
    assert fingerprint(before["one"]) == fingerprint(after["one"])
    assert fingerprint(before["two"]) != fingerprint(after["two"])


def test_a_bound_method_brings_its_class(load):
    assert fingerprint(load()["grow"]) != fingerprint(load("24", "99")["grow"])


def test_partials_count_plain_arguments_and_closures_do_not():
    def make(count):
        def simulate(params, seed, **options):
            nonlocal count
            count += 1

        return simulate

    assert fingerprint(make(1)) == fingerprint(make(2))
    same = [fingerprint(partial(make(1), n=1, log=object())) for _ in range(2)]
    assert same[0] == same[1] != fingerprint(partial(make(1), n=2, log=object()))


def in_cell(text, name, *, keep_source):
    if keep_source:
        linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)
    namespace = {"__name__": "notebook"}
    exec(compile(text, name, "exec"), namespace)
    return fingerprint(namespace["model"])


@pytest.mark.parametrize("keep_source", [True, False])
@pytest.mark.parametrize(
    "text",
    [
        "def helper():\n    return 1\ndef model(p, s):\n    return helper()\n",
        "class Model:\n    def __call__(self, p, s):\n        return 1\nmodel = Model()\n",
    ],
)
def test_notebook_cells_and_code_without_source(text, keep_source):
    a, b, c = (
        in_cell(cell, f"<cell {keep_source} {i}>", keep_source=keep_source)
        for i, cell in enumerate([text, "# moved\n" + text, text.replace("1", "2")])
    )
    assert a == b != c


def test_numba_dispatchers_are_followed():
    pytest.importorskip("numba")
    text = "import numba\n@numba.njit\ndef step():\n    return 1\nmodel = lambda p, s: step()\n"
    before = in_cell(text, "<numba 1>", keep_source=True)
    assert before != in_cell(text.replace("1", "2"), "<numba 2>", keep_source=True)


def test_an_object_can_name_its_source():
    class Wrapper:
        def __init__(self, inner):
            self.inner = inner

        def __emucal_source__(self):
            return self.inner

    assert fingerprint(Wrapper(in_cell)) == fingerprint(in_cell)
    assert fingerprint(Wrapper("Rscript a.R")) != fingerprint(Wrapper("Rscript b.R"))


def test_it_never_raises():
    class Awkward:
        def __getattribute__(self, name):
            raise RuntimeError(name)

    hashes = [fingerprint(obj) for obj in (Awkward(), None, len, abs, importlib.reload)]
    assert len(set(hashes)) == len(hashes)
