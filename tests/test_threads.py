import threading
from contextlib import ExitStack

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
