"""Many devices, many hosts, and jobs that are killed."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpic
from jaxpic.methods.pic.run import PICRun
from tests import jobs
from tests.support import regression


def start(*arguments):
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, "-m", "tests.jobs", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2], env=direct
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes)
    return [
        json.loads(next(ln for ln in out.splitlines() if ln.startswith(b"{"))) for out in outputs
    ]


@pytest.mark.slow
def test_three_and_four_devices_give_what_one_does():
    (spread,) = finish(start("devices"))
    assert spread == {case: jobs.run(case) for case in jobs.CASES} | {"discover": jobs.discover()}
    assert 30 in spread["linear"][0]


@pytest.mark.slow
def test_two_hosts_read_their_own_columns_and_resume_together(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    first, second = finish(*(start("host", port, i, tmp_path / "job.json") for i in range(2)))
    assert first["linear"] == second["linear"] == jobs.run("linear")
    # Both read the model, a kept column, a grouped one, and the copy of a column in the model.
    assert set(first["read"]) & set(second["read"]) <= {*first["linear"][0][:2], 20, 59, 50}


@pytest.mark.slow
def test_a_killed_job_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, expected = tmp_path / "job.json", jobs.run("linear")
    with start("killed", path) as job:
        assert job.wait(300) == -signal.SIGKILL
    taken, step = [], PICRun.step
    monkeypatch.setattr(PICRun, "step", lambda *arguments: taken.append(1) or step(*arguments))
    assert jobs.run("linear", jobs.X.astype(np.float32), checkpoint=path) == expected
    assert len(taken) == len(expected[0]) - 2


X, y = regression()


@pytest.mark.parametrize(
    "options", [{"reference": "rotation", "exhaustive": True}, {"family": "poisson"}]
)
def test_a_run_can_be_taken_in_parts(options, tmp_path):
    def run(**more):
        return jaxpic.pic(X, np.exp(y / 2), n_permutations=40, **options, **more)

    for steps in (1, 3, None, None, 2):
        resumed, whole = run(max_steps=steps, checkpoint=tmp_path / "c"), run(max_steps=steps)
        assert resumed.summary() == whole.summary()
    if options.get("exhaustive"):
        assert_allclose(resumed.fake_statistics, whole.fake_statistics)


def swapped(X):
    X = X.copy()
    X[[0, 1], 11] = X[[1, 0], 11]
    return X


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 1}, r"key = \[0, 0\], not \[0, 1\]"),
        ({"n_permutations": 41}, "n_permutations = 40, not 41"),
        ({"keep": [2]}, "keep = "),
        ({"y": y[::-1]}, "its y differs"),
        ({"X": swapped(X)}, "its X differs"),
        ({"weights": y**2}, "its weights differs"),
    ],
)
def test_a_checkpoint_of_another_job_is_refused_and_kept(change, message, tmp_path):
    job = {"X": X, "y": y, "n_permutations": 40, "checkpoint": tmp_path / "c"}
    jaxpic.pic(**job, max_steps=1)
    before = job["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=message):
        jaxpic.pic(**job | change)
    assert job["checkpoint"].read_bytes() == before


def test_a_failed_write_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    job = {"X": X, "y": y, "n_permutations": 40, "checkpoint": tmp_path / "c"}
    jaxpic.pic(**job, max_steps=2)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: os.close(-1))
        with pytest.raises(OSError, match="last good one is whole"):
            jaxpic.pic(**job)
    assert jaxpic.pic(**job).summary() == jaxpic.pic(X, y, n_permutations=40).summary()


@pytest.mark.parametrize("devices", [0, 99, "gpu", [], [1]])
def test_unknown_devices_are_refused(devices):
    with pytest.raises(ValueError, match='devices must be "all", a number from 1 to'):
        jaxpic.pic(X, y, devices=devices)
