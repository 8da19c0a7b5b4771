"""Kernels in a read-only installation. A file stands where each folder would go, to stop root."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import logging, numba
from tmsnet._core.compiling import kernel

logging.basicConfig()

@kernel()
def double(x):
    return 2 * x

@kernel()
def triple(x):
    return 3 * x

print(double(3), triple(3), sum(double.stats.cache_hits.values()), repr(numba.config.CACHE_DIR))
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | home

    def run(cache):
        command = [sys.executable, tmp_path / "program.py"]
        own = env | {"TMSNET_CACHE": str(tmp_path / cache)}
        return subprocess.run(command, env=own, capture_output=True, text=True, check=True)

    return run


def test_a_read_only_installation_caches_kernels_in_tmsnets_cache(run):
    first, second = run("cache"), run("cache")
    assert (first.stdout, second.stdout) == ("6 9 0 ''\n", "6 9 1 ''\n")
    assert not first.stderr


def test_kernels_run_with_one_warning_if_nothing_can_be_written(run):
    done = run("home/cache")
    assert done.stdout == "6 9 0 ''\n"
    assert done.stderr.count("TMSNET_CACHE") == 1
