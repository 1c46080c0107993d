"""A scan on many devices and hosts, and one that is killed."""

import signal
import socket

import numpy as np
import pytest

import jaxpic
from jaxpic.methods.scan import job
from jaxpic.methods.scan.worker import Worker
from tests import jobs
from tests.running.test_jobs import finish, start


@pytest.fixture
def analysed(monkeypatch):
    """The responses that are analysed from now on, one to a batch."""
    seen, analyse = [], Worker.analyse
    monkeypatch.setattr(job, "_BATCH_BYTES", 1)
    monkeypatch.setattr(
        Worker, "analyse", lambda self, batch: seen.extend(batch) or analyse(self, batch)
    )
    return seen


@pytest.mark.slow
def test_three_devices_give_what_one_does():
    (spread,) = finish(start("scan_on_devices"))
    results = [jobs.scan(jobs.MIXED, draws=draws) for draws in ("independent", "structured")]
    assert spread == {"results": results, "devices": [0, 1, 2]}


@pytest.mark.slow
def test_two_hosts_share_the_responses_and_a_checkpoint(tmp_path, analysed):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    path = tmp_path / "job"
    first, second = finish(*(start("scan_on_host", port, i, path) for i in range(2)))
    assert first["result"] == second["result"] == jobs.scan(checkpoint=path)
    assert not analysed
    assert first["result"] == jobs.scan()
    assert (first["analysed"], second["analysed"]) == ([0, 1, 2], [3, 4, 5])
    assert first["error"] == second["error"]
    assert "On process 1: X holds values so large" in first["error"]


@pytest.mark.slow
def test_a_killed_scan_resumes_to_the_same_result(tmp_path, analysed):
    path, expected = tmp_path / "job", jobs.scan()
    with start("scan_killed", path) as killed:
        assert killed.wait(300) == -signal.SIGKILL
    assert not path.read_bytes().endswith(b"\n")
    for left in [2, 3, 4, 5], []:
        analysed.clear()
        assert jobs.scan(checkpoint=path) == expected
        assert sorted(analysed) == left


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": jobs.Y[::-1]}, "its Y differs"),
        ({"matrix": jobs.X[::-1]}, "its X or a covariate differs"),
        ({"covariates": jobs.y}, "keep"),
        ({"windows": None}, "its windows differs"),
        ({"fdr": 0.1}, "fdr = 0.05, not 0.1"),
        ({"key": 1}, "key"),
        ({"family": jaxpic.Family.negative_binomial(2)}, "family"),
    ],
)
def test_the_checkpoint_of_another_job_is_refused_and_kept(change, message, tmp_path):
    jobs.scan(checkpoint=(path := tmp_path / "job"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        jobs.scan(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_damaged_checkpoint_or_another_file_is_refused(tmp_path):
    jobs.scan(checkpoint=(path := tmp_path / "job"))
    damaged = path.read_bytes().replace(b'"position":3', b'"position":4')
    for content, message in (damaged, "damaged"), (b"notes", "not a jaxpic scan checkpoint"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            jobs.scan(checkpoint=path)
        assert path.read_bytes() == content


def test_an_empty_file_becomes_the_checkpoint(tmp_path):
    (path := tmp_path / "job").touch()
    assert jobs.scan(checkpoint=path) == jobs.scan()


def test_progress_counts_the_responses(capsys):
    jaxpic.scan(jobs.X, np.asarray(jobs.Y), n_permutations=40, progress=True)
    assert "responses: 6 of 6" in capsys.readouterr().err
