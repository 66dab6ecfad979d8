import numpy as np
import pytest

import emucal as ec


class Model:
    """y = x + noise. It notes its seeds, and `trouble(n)` may raise in its n-th run."""

    def __init__(self):
        self.seeds = []
        self.trouble = None

    def __call__(self, params, seed):
        self.seeds.append(seed)
        if self.trouble:
            self.trouble(len(self.seeds))
        return {"y": params["x"] + np.random.default_rng(seed).normal(0, 0.05), "z": params["x"]}

    def interrupt(self, at):
        def trouble(n):
            if n == at:
                raise KeyboardInterrupt

        self.trouble = trouble


@pytest.fixture
def model():
    return Model()


@pytest.fixture
def make(tmp_path, model):
    """Builds a study of `model`, on the same file every time unless told otherwise."""
    given = {
        "simulator": model,
        "parameters": {"x": ec.Real(0, 1)},
        "targets": {"y": ec.Value(0.5, sd=0.1)},
        "path": tmp_path / "study.emucal",
        "progress": False,
    }
    return lambda **changes: ec.Study(**given | changes)
