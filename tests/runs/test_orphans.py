"""A pool that outlives its killed study must not hold the study's lock."""

import subprocess
import sys

import pytest

import emucal as ec

SCRIPT = """
import multiprocessing, os, signal, sys
import emucal as ec

def simulate(params, seed):
    started, child = multiprocessing.Pipe()
    if os.fork() == 0:
        child.send(True)
        os.read(0, 1)  # until the test closes the pipe
        os._exit(0)
    started.recv()
    os.kill(os.getpid(), signal.SIGKILL)

targets = {"y": ec.Value(0.5, sd=0.3)}
ec.Study(simulate, {"x": ec.Real(0, 1)}, targets, path=sys.argv[1]).calibrate(40)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_orphan_does_not_block_resuming(tmp_path):
    path = tmp_path / "study.emucal"
    with subprocess.Popen([sys.executable, "-c", SCRIPT, path], stdin=subprocess.PIPE) as killed:
        assert killed.wait(120) == -9
        assert ec.Study.open(path).ask(40)[0].id == 1
