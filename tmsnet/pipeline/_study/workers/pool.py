"""Run tasks in worker processes, on this machine or on a dask cluster.

Either way each task runs in a process of its own making, which takes one task at a time on one
thread. So a crash costs only that task, and no result depends on how the work was shared out.
"""

import json
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from tmsnet._core.warning_kinds import warn
from tmsnet._version import __version__
from tmsnet.errors import InputError, SettingsError, TmsnetError
from tmsnet.pipeline._processes import Worker, end_worker, how_it_ended, start_worker

Task = dict[str, Any]
Runner = Callable[[Mapping[str, Task]], Iterator[tuple[str, str]]]
"""Runs named tasks, and yields each name as it ends with why it failed, or with ""."""

_WORKER = ("-m", "tmsnet.pipeline._study.workers.process")
_BYTES_PER_WORKER = 3 * 2**30
_CONNECT_TIMEOUT_S = 15


class Pool:
    """Worker processes, started when needed and kept for the next task. Safe across threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()
        self._stopped = False

    def run(self, task: Task) -> str:
        """Why the task failed, or "". If its worker dies, it gets one more try."""
        for _ in range(2):
            with self._lock:
                if self._stopped:
                    return "The run was interrupted."
                process = self._idle.pop() if self._idle else start_worker(_WORKER)
                self._busy.add(process)
            reply = _ask(process, task)
            with self._lock:
                self._busy.remove(process)
                if reply is not None and not self._stopped:
                    self._idle.append(process)
                    return reply
            end_worker(process)
        return (
            f"Its worker process died twice ({how_it_ended(process)}). If memory ran out, use "
            "fewer --jobs or a machine with more."
        )

    def release_idle(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        for process in idle:
            end_worker(process)

    def stop(self) -> None:
        """End every worker. Their writes are atomic, so nothing is damaged."""
        with self._lock:
            self._stopped = True
            for process in self._busy:
                process.kill()
        self.release_idle()


def _ask(process: Worker, task: Task) -> str | None:
    """The worker's reply, or None if it died."""
    assert process.stdin is not None and process.stdout is not None
    try:
        process.stdin.write(json.dumps(task).encode() + b"\n")
        process.stdin.flush()
    except OSError:
        return None
    line = process.stdout.readline()
    return json.loads(line) if line.endswith(b"\n") else None


def default_jobs() -> int:
    """A worker for each usable core, as far as memory allows."""
    from joblib import cpu_count  # it knows the limits of containers and batch systems

    if not hasattr(os, "sysconf"):
        return min(cpu_count(), 4)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return max(1, min(cpu_count(), memory // _BYTES_PER_WORKER))


@contextmanager
def local_runner(jobs: int) -> Iterator[Runner]:
    """Up to `jobs` workers on this machine."""
    pool, threads = Pool(), ThreadPoolExecutor(jobs)

    def run(tasks: Mapping[str, Task]) -> Iterator[tuple[str, str]]:
        names = {threads.submit(pool.run, task): name for name, task in tasks.items()}
        for future in as_completed(names):
            yield names[future], future.result()

    try:
        yield run
    finally:
        pool.stop()
        threads.shutdown(cancel_futures=True)


_cluster_pool = Pool()  # in a dask worker: a process for each of its threads


def _run_on_cluster(task: Task, version: str) -> str:
    if version != __version__:
        return f"The cluster has tmsnet {__version__}, and this machine {version}. Install one."
    if not Path(task["study_folder"]).is_dir():
        return (
            f"A worker of the cluster cannot see '{task['study_folder']}'. The recordings and the "
            "result folder must be on a shared file system, at the same paths."
        )
    return _cluster_pool.run(task)


def _release_cluster_pool() -> None:
    _cluster_pool.release_idle()


@contextmanager
def cluster_runner(address: str) -> Iterator[Runner]:
    """The workers of the dask scheduler at `address`, which hands on the tasks of a lost one."""
    try:
        import distributed
    except ImportError as error:
        raise SettingsError('--scheduler needs dask: pip install "tmsnet[cluster]"') from error
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at '{address}' ({error}). Start one with `dask scheduler` "
            "and give the address that it prints."
        ) from error

    def run(tasks: Mapping[str, Task]) -> Iterator[tuple[str, str]]:
        if not client.nthreads():
            warn(
                "housekeeping",
                "The scheduler at '%s' has no workers yet. Waiting for one.",
                address,
            )
        submit = partial(client.submit, _run_on_cluster, version=__version__, pure=False)
        names = {submit(task): name for name, task in tasks.items()}
        for future in distributed.as_completed(names, loop=client.loop):
            try:
                yield names[future], future.result()
            except distributed.KilledWorker:
                yield names[future], "Several of the cluster's workers died while they ran it."
            except CancelledError as error:
                raise TmsnetError(
                    f"The scheduler at '{address}' was lost, or cancelled the work. Finished "
                    "steps are kept: run the same command to go on."
                ) from error

    with client:
        yield run
        client.run(_release_cluster_pool, on_error="ignore")
