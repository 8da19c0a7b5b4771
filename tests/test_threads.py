import os
import subprocess
import sys
import threading
from contextlib import ExitStack

import pytest

from tmsnet._core.threads import lending_a_core, thread_map


def test_threads_wait_for_the_core_that_a_helper_is_using(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    with ExitStack() as helper:
        helper.enter_context(lending_a_core())

        def work(item):
            if item == 2:
                helper.close()
            return item, threading.current_thread() is threading.main_thread()

        assert thread_map(work, range(6)) == [(item, item <= 2) for item in range(6)]


OVERLAPPING = """
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg, threadpoolctl
from tmsnet._core.threads import one_blas_thread

def limit():
    return max(each["num_threads"] for each in threadpoolctl.threadpool_info())

first, second = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
a, b = one_blas_thread(), one_blas_thread()
print(limit())
first.submit(a.__enter__).result()
second.submit(b.__enter__).result()
first.submit(a.__exit__, None, None, None).result()
print(second.submit(limit).result())
second.submit(b.__exit__, None, None, None).result()
print(limit(), first.submit(limit).result(), second.submit(limit).result())
"""


def test_blas_gets_its_threads_back_after_calls_from_two_threads():
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    printed = subprocess.check_output([sys.executable, "-c", OVERLAPPING], env=environment)
    before, while_one_goes_on, *after = map(int, printed.split())
    if before == 1:
        pytest.skip("BLAS has one thread here anyway")
    assert (while_one_goes_on, after) == (1, [before] * 3)


def test_a_program_that_runs_a_command_and_draws_keeps_its_garbage_collector(tmp_path):
    code = """if True:
        import gc, mne, numpy, pathlib, tmsnet, tmsnet.cli
        def refuse(*_):
            raise SystemExit("the collector was tuned")
        info = mne.create_info(["C3", "C4", "Fz", "Pz"], 100, "eeg").set_montage("colin27_1020")
        evoked = mne.EvokedArray(1e-6 * numpy.eye(4, 60), info, tmin=-0.2)
        result = tmsnet.Result(path=pathlib.Path(), name="a", evokeds=dict(all=evoked))
        gc.freeze = gc.set_threshold = refuse
        tmsnet.viz.save_figures(result, ".", tmsnet.viz.FigureOptions(dpi=50), names=["channels"])
        tmsnet.cli.main(["--version"])
    """
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.splitlines()[-1].startswith("tmsnet ")
    assert (tmp_path / "channels.png").exists()
