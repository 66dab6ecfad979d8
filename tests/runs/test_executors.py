import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest

import emucal as ec
from emucal.interface.study_file import read_study_file
from emucal.runs.executors import Borrowed
from emucal.runs.records import Request

pytestmark = pytest.mark.filterwarnings("ignore:The posterior is worth only")

PARAMETERS, TARGETS = {"x": ec.Real(0, 1)}, {"y": ec.Value(0.4, sd=0.1)}
REQUESTS = [Request(i, {"x": 0.5}, i) for i in range(6)]
MODEL = """\
import json, random, sys

def simulate(params, seed):
    return {"y": params["x"] + random.Random(seed).gauss(0, 0.1)}

if __name__ == "__main__":
    print(json.dumps(simulate({"x": float(sys.argv[1])}, int(sys.argv[2]))))
"""


@pytest.fixture(scope="module")
def simulate():
    names = {"__name__": "model_in_text"}
    exec(MODEL, names)
    return names["simulate"]


def calibrated(study):
    posterior = study.calibrate(30).posterior
    assert set(study.runs.info["status"]) == {"ok"}
    return posterior.particles.assign(weight=posterior.weights)


def study_of(simulator, **options):
    return ec.Study(simulator, PARAMETERS, TARGETS, progress=False, **options)


@pytest.fixture(scope="module")
def check(simulate):
    """Asserts that a study's posterior is the one found in process, to the last bit."""
    expected = calibrated(study_of(simulate))
    return lambda study: pd.testing.assert_frame_equal(
        calibrated(study), expected, check_exact=True
    )


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    import dask

    # Dask gives up at the first death, which saves restarts and tries our own retry hardest.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_command_on_threads_gives_the_same_posterior(tmp_path, check):
    (tmp_path / "model.py").write_text(MODEL)
    command = ec.Command([sys.executable, "-S", "model.py", "{x}", "{seed}"], folder=tmp_path)
    with ThreadPoolExecutor(2) as executor:
        check(study_of(command, executor=executor, timeout=60))
        assert executor.submit(int, "1").result() == 1


def test_a_scheduler_gets_a_model_file_that_its_workers_lack(tmp_path, monkeypatch, client, check):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "far_helper.py").write_text(MODEL)
    (tmp_path / "far_model.py").write_text(
        "import far_helper\ndef run(params, seed): return far_helper.simulate(params, seed)"
    )
    (tmp_path / "study.toml").write_text(
        'simulator.function = "far_model.py:run"\n'
        "parameters.x = { low = 0, high = 1 }\ntargets.y = { value = 0.4, sd = 0.1 }\n"
        f'calibrate.scheduler = "{client.scheduler.address}"'
    )
    stated = read_study_file(tmp_path / "study.toml")
    (tmp_path / "far_model.py").unlink()
    with stated.running(tmp_path / "study.emucal", progress=False) as study:
        check(study)
    assert client.submit(int, "1").result() == 1


def test_a_killed_worker_changes_nothing(tmp_path, client, simulate, check):
    log = tmp_path / "seeds"

    def dies_once(params, seed):
        with log.open("a") as file:
            print(seed, file=file)
        if len(log.read_text().split()) == 12:
            os.kill(os.getpid(), 9)
        return simulate(params, seed)

    check(study_of(dies_once, executor=client))
    seeds = log.read_text().split()
    assert seeds.count(seeds[11]) == 2


def test_only_the_run_that_kills_its_workers_is_blamed(client):
    outcomes = []
    runner = Borrowed(lambda params, seed: os._exit(1) if seed == 2 else {"y": seed}, client)
    runner.run(REQUESTS, outcomes.append)
    statuses = [outcome.status for outcome in sorted(outcomes, key=lambda outcome: outcome.id)]
    assert statuses == ["ok", "ok", "crashed", "ok", "ok", "ok"]


def interrupt(outcome):
    raise KeyboardInterrupt


def test_ctrl_c_cancels_what_is_queued():
    started, release = [], threading.Event()

    def slow(params, seed):
        started.append(seed)
        if seed:
            release.wait(60)
        return {}

    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(KeyboardInterrupt):
            Borrowed(slow, executor).run(REQUESTS, interrupt)
        release.set()
    assert started in ([0], [0, 1])


def test_ctrl_c_cancels_what_dask_has_queued(tmp_path, client):
    def slow(params, seed):
        import time

        first = not list(tmp_path.glob("run*"))
        (tmp_path / f"run{seed}").touch()
        while not first and not (tmp_path / "release").exists():
            time.sleep(0.01)
        return {}

    try:
        with pytest.raises(KeyboardInterrupt):
            Borrowed(slow, client).run(REQUESTS, interrupt)
        for _ in range(1000):
            if not (held := sum(map(len, client.processing().values()))):
                break
        assert not held
    finally:
        (tmp_path / "release").touch()


def test_a_broken_pool_blames_no_run():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        study = study_of(lambda params, seed: os._exit(1), executor=executor)
        with pytest.raises(ec.EmucalError, match="executor failed .BrokenProcessPool"):
            study.calibrate(30)
    assert len(study.runs) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 2}, "not both"),
        ({"timeout": 5}, "`timeout` needs a Command"),
        ({"executor": "dask"}, "must be a concurrent.futures.Executor or a Dask Client"),
    ],
)
def test_refusals(simulate, options, message):
    with ThreadPoolExecutor(1) as executor, pytest.raises(ec.ProblemError, match=message):
        study_of(simulate, **{"executor": executor} | options)
