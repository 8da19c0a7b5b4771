"""Workers and helpers under the limits of containers and SLURM, as Linux presents them."""

import os

import pytest

from tmsnet.pipeline import _memory
from tmsnet.pipeline._drawing.figure_queue import helper_count
from tmsnet.pipeline._study.workers import pool

GIB = 2**30
V1 = "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/\n"
V1_UNLIMITED = 9223372036854771712


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 256 GiB. Calling it writes the process's control groups and their files."""
    sizes = {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 256 * GIB // 4096}
    monkeypatch.setattr(os, "sysconf", sizes.get, raising=False)
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    monkeypatch.setattr(pool, "machine_cores", lambda: 64)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "64")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def write(groups, files):
        files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
        for name, value in (files | {"proc/self/cgroup": groups.strip()}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{value}\n")

    return write


@pytest.mark.parametrize(
    ("groups", "files", "workers", "helpers"),
    [
        ("0::/", {"memory.max": "max"}, 64, 3),
        ("0::/", {"memory.max": 4 * GIB}, 1, 2),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 10 * GIB}, 3, 3),
        ("0::/job", {"job/memory.max": 12 * GIB, "another/memory.max": GIB}, 4, 3),
        (V1, {"memory/memory.limit_in_bytes": V1_UNLIMITED}, 64, 3),
        (V1, {"memory/memory.limit_in_bytes": 2 * GIB}, 1, 0),  # Docker shows only its own group
        (V1, {"memory/slurm/job_7/memory.limit_in_bytes": 3 * GIB}, 1, 1),
    ],
)
def test_control_groups(machine, groups, files, workers, helpers):
    machine(groups, files)
    assert (pool.default_jobs(), helper_count(25)) == (workers, helpers)


@pytest.mark.parametrize(
    ("variables", "workers", "helpers"),
    [
        ({"MEM_PER_NODE": 16384}, 5, 3),
        ({"MEM_PER_NODE": 0}, 64, 3),  # --mem=0 asks for all that there is
        ({"MEM_PER_CPU": 1024, "CPUS_ON_NODE": 8}, 2, 3),
        ({"MEM_PER_CPU": 2000}, 1, 0),
    ],
)
def test_slurm(machine, monkeypatch, variables, workers, helpers):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert (pool.default_jobs(), helper_count(25)) == (workers, helpers)


def test_a_system_that_cannot_be_asked(machine, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    assert (pool.default_jobs(), helper_count(25)) == (4, 3)
