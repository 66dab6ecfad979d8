"""Ways in which people configure a model.

`WAYS[name](tmp_path, monkeypatch)` gives `(simulator, set)`. The simulator returns
`expected(scale, x, seed)`, with a scale of 1 at first. `set(scale=..., label=...)` reconfigures it
as its user would, and returns the simulator to use. The code reaches `label`, to no effect.
"""

import importlib
import linecache
import random
import sys
import textwrap
import uuid
from functools import partial

HEADER = """\
import argparse, dataclasses, functools, os, random, sqlite3, threading

def output(scale, label, params, seed):
    return {"y": scale * params["x"] + random.Random(seed).gauss(0, 0.1)}
"""

# The text of model.py, the script's first cell, and the cell that applies `scale` and `label`.
GLOBALS = """
    SCALE, LABEL = 1.0, "a"
    def simulate(params, seed):
        return output(SCALE, LABEL, params, seed)
"""
CLASS = """
    class Herd:
        scale, label = 1.0, "a"
        def run(self, params, seed):
            return output(self.scale, self.label, params, seed)
    def simulate(params, seed):
        return Herd().run(params, seed)
"""
CACHE = """
    SCALE, LABEL = 1.0, "a"
    @functools.cache
    def load(depth=1):
        return load(0) if depth else SCALE
    def simulate(params, seed):
        return output(load(), LABEL, params, seed)
"""
IMPORT = "from MODEL import simulate"
SET_GLOBALS = "SCALE, LABEL = scale, label"
SET_MODULE = "model.SCALE, model.LABEL = scale, label"
TEXTS = {
    "globals": ("", GLOBALS, SET_GLOBALS),
    "module attribute": (GLOBALS, IMPORT, SET_MODULE),
    "class attribute": (CLASS, IMPORT, "model.Herd.scale, model.Herd.label = scale, label"),
    "class attribute in the script": ("", CLASS, "Herd.scale, Herd.label = scale, label"),
    "cache": (CACHE, IMPORT, f"{SET_MODULE}; model.load.cache_clear()"),
    "cache in the script": ("", CACHE, f"{SET_GLOBALS}; load.cache_clear()"),
    "parameter set on the module": (
        """
        SCALE, LABEL, X = 1.0, "a", 0.0
        def run(seed):
            return output(SCALE, LABEL, {"x": X}, seed)
        """,
        """
        def simulate(params, seed):
            model.X = params["x"]
            return model.run(seed)
        """,
        SET_MODULE,
    ),
    "config dict that the model updates": (
        """
        CONFIG = {"scale": 1.0, "label": "a", "x": 0.0}
        def run(seed):
            return output(CONFIG["scale"], CONFIG["label"], CONFIG, seed)
        """,
        """
        from MODEL import CONFIG, run
        def simulate(params, seed):
            CONFIG.update(params)
            return run(seed)
        """,
        "CONFIG.update(scale=scale, label=label)",
    ),
    "closure": (
        """
        def build(scale, label):
            return lambda params, seed: output(scale, label, params, seed)
        """,
        "simulate = model.build(1.0, 'a')",
        "simulate = model.build(scale, label)",
    ),
    "partial": (
        """
        def run(params, seed, scale, label):
            return output(scale, label, params, seed)
        """,
        "simulate = functools.partial(model.run, scale=1.0, label='a')",
        "simulate = functools.partial(model.run, scale=scale, label=label)",
    ),
    "argparse": (
        "",
        """
        parser = argparse.ArgumentParser()
        parser.add_argument("--scale", type=float, default=1.0)
        parser.add_argument("--label", default="a")
        args = parser.parse_args([])
        def simulate(params, seed):
            return output(args.scale, args.label, params, seed)
        """,
        "args = parser.parse_args(['--scale', str(scale), '--label', label])",
    ),
    "counter": (
        """
        SCALE, LABEL, calls = 1.0, "a", 0
        def simulate(params, seed):
            global calls
            calls += 1
            return output(SCALE, LABEL, params, seed)
        """,
        IMPORT,
        SET_MODULE,
    ),
    "notebook cell": (
        "",
        """
        def settings(scale=1.0, label="a"):
            return scale, label
        def simulate(params, seed):
            return output(*settings(), params, seed)
        """,
        """
        def settings(scale=scale, label=label):
            return scale, label
        """,
    ),
    "environment variable": (
        """
        def simulate(params, seed):
            scale = float(os.environ.get("HERD_SCALE", 1.0))
            return output(scale, os.getenv("HERD_LABEL"), params, seed)
        """,
        IMPORT,
        "setenv('HERD_SCALE', str(scale)); setenv('HERD_LABEL', label)",
    ),
    "callable object": (
        """
        @dataclasses.dataclass
        class Herd:
            scale: float = 1.0
            label: str = "a"
            def __call__(self, params, seed):
                return output(self.scale, self.label, params, seed)
        """,
        "simulate = model.Herd()",
        "simulate.scale, simulate.label = scale, label",
    ),
    "patched function": (
        """
        def settings():
            return 1.0, "a"
        def simulate(params, seed):
            return output(*settings(), params, seed)
        """,
        """
        from MODEL import simulate
        def patch(scale, label):
            model.settings = lambda: (scale, label)
        patch(1.0, "a")
        """,
        "patch(scale, label)",
    ),
    "import inside the simulator": (
        "SCALE, LABEL = 1.0, 'a'",
        """
        def simulate(params, seed):
            from MODEL import LABEL, SCALE
            return output(SCALE, LABEL, params, seed)
        """,
        SET_MODULE,
    ),
    "object with a lock and a connection": (
        """
        class Herd:
            def __init__(self):
                self.scale, self.label, self.lock = 1.0, "a", threading.Lock()
        HERD, DATABASE = Herd(), sqlite3.connect(":memory:", check_same_thread=False)
        def simulate(params, seed):
            with HERD.lock:
                (one,) = DATABASE.execute("select 1").fetchone()
                return output(HERD.scale * one, HERD.label, params, seed)
        """,
        IMPORT,
        "model.HERD.scale, model.HERD.label = scale, label",
    ),
}


def expected(scale, x, seed):
    return {"y": scale * x + random.Random(seed).gauss(0, 0.1)}


def make(module, script, change, tmp_path, monkeypatch):
    name = f"model_{uuid.uuid5(uuid.NAMESPACE_URL, str(tmp_path) + module).hex[:8]}"
    (tmp_path / f"{name}.py").write_text(HEADER + textwrap.dedent(module))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.setitem(sys.modules, name, importlib.import_module(name))
    names = {"__name__": "__main__", "model": sys.modules[name], "setenv": monkeypatch.setenv}

    def cell(text):
        text, file = textwrap.dedent(text).replace("MODEL", name), f"<cell {uuid.uuid4().hex}>"
        linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
        exec(compile(text, file, "exec"), names)
        return names.get("simulate")

    def configure(scale=1.0, label="a"):
        names.update(scale=scale, label=label)
        return cell(change)

    cell(HEADER)
    return cell(script), configure


WAYS = {name: partial(make, *texts) for name, texts in TEXTS.items()}
