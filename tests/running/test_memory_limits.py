"""The memory that a job may use, read from mock trees of control groups and from mock devices."""

from types import SimpleNamespace

import jax
import psutil
import pytest

from jaxpic.problem.running import cgroups, memory

GB = 10**9
V1 = "sys/fs/cgroup/memory"
V2 = "sys/fs/cgroup"
NO_LIMIT = 9223372036854771712  # as version 1 writes it
# name: (the files, the GB that are free)
TREES = {
    "no groups": ({}, 400),
    "Slurm, version 2": (
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
            f"{V2}/slurm/job_7/memory.max": 8 * GB,
            f"{V2}/slurm/job_7/memory.current": 7 * GB,
            f"{V2}/slurm/job_7/memory.stat": f"anon 5\nactive_file {GB}\ninactive_file {3 * GB}",
            f"{V2}/slurm/job_7/step_0/task_0/memory.max": "max",
            f"{V2}/slurm/job_8/memory.max": GB,
        },
        5,
    ),
    "Slurm, version 1": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            f"{V1}/memory.limit_in_bytes": NO_LIMIT,
            f"{V1}/other/memory.limit_in_bytes": GB,
            f"{V1}/slurm/job_7/memory.limit_in_bytes": 8 * GB,
            f"{V1}/slurm/job_7/memory.usage_in_bytes": 4 * GB,
            f"{V1}/slurm/job_7/memory.stat": f"inactive_file 7\ntotal_inactive_file {2 * GB}",
            f"{V1}/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT,
        },
        6,
    ),
    "a parent that its other children have filled": (
        {
            "proc/self/cgroup": "0::/user/job",
            f"{V2}/user/memory.high": 20 * GB,
            f"{V2}/user/memory.current": 18 * GB,
            f"{V2}/user/job/memory.max": 8 * GB,
            f"{V2}/user/job/memory.current": GB,
        },
        2,
    ),
    "a container that sees only its own group": (
        {
            "proc/self/cgroup": "4:memory:/docker/abc",
            f"{V1}/memory.limit_in_bytes": 4 * GB,
            f"{V1}/memory.usage_in_bytes": GB,
        },
        3,
    ),
    "a group below an unusual mount": (
        {
            "proc/self/cgroup": "4:cpu,memory:/docker/abc/job",
            "proc/self/mountinfo": "36 25 0:31 /docker/abc /groups rw - cgroup cgroup rw,memory",
            "groups/job/memory.limit_in_bytes": 9 * GB,
            "groups/job/memory.usage_in_bytes": 2 * GB,
        },
        7,
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A function that lays out files on a machine of 500 GB."""
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    installed = SimpleNamespace(total=500 * GB, available=400 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: installed)

    def lay_out(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return lay_out


def device(platform, statistics=None):
    return SimpleNamespace(platform=platform, memory_stats=lambda: statistics)


@pytest.mark.parametrize("name", TREES)
def test_the_tightest_group_sets_the_free_memory(name, machine):
    files, free = TREES[name]
    machine(files)
    assert memory.available_bytes(device("cpu")) == free * GB


def test_a_job_beyond_its_limit_is_refused(machine):
    machine(TREES["Slurm, version 2"][0])
    memory.require_of_host(7 * GB, "X", "")
    with pytest.raises(MemoryError, match=r"8\.0 GB is the limit of this job"):
        memory.require_of_host(9 * GB, "X", "")


@pytest.mark.parametrize("statistics", [None, {}, {"bytes_limit": 0}])
def test_a_gpu_without_statistics_is_not_given_the_memory_of_the_host(
    statistics, machine, monkeypatch
):
    gpu = device("gpu", statistics)
    assert memory.available_bytes(gpu) == 2**33
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    with pytest.raises(MemoryError, match="does not report its memory"):
        memory.require(20 * GB, "X", "")


def test_a_gpu_with_statistics_has_its_own_free_memory(machine):
    gpu = device("gpu", {"bytes_limit": 40 * GB, "bytes_in_use": 10 * GB})
    assert memory.available_bytes(gpu) == 30 * GB
