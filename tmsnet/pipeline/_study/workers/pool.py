"""Run tasks in worker processes, on this machine or on a dask cluster.

Either way each task runs in a process of its own making, which takes one task at a time on one
thread. So a crash costs only that task, and no result depends on how the work was shared out.
"""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, as_completed
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from tmsnet._core.threads import machine_cores
from tmsnet._core.warning_kinds import warn
from tmsnet._version import __version__
from tmsnet.errors import InputError, SettingsError, TmsnetError
from tmsnet.pipeline._memory import usable_memory_gib
from tmsnet.pipeline._processes import Pool, WorkerError
from tmsnet.pipeline._study.workers.process import perform

Task = dict[str, Any]
Runner = Callable[[Mapping[str, Task]], Iterator[tuple[str, str]]]
"""Runs named tasks, and yields each name as it ends with why it failed, or with ""."""

_WORKER_GIB = 3  # an analysis with its figures
_CONNECT_TIMEOUT_S = 15


def _run(pool: Pool, task: Task) -> str:
    """Why the task failed, or "". If its worker dies, it gets one more try."""
    with suppress(WorkerError):
        return pool.call(perform, task)
    try:
        return pool.call(perform, task)
    except WorkerError as error:
        return (
            f"Its worker process died twice ({error}). If memory ran out, use fewer --jobs or a "
            "machine with more."
        )


def default_jobs() -> int:
    """A worker for each usable core, as far as memory allows."""
    return max(1, min(machine_cores(), int(usable_memory_gib() // _WORKER_GIB)))


@contextmanager
def local_runner(jobs: int) -> Iterator[Runner]:
    """Up to `jobs` workers on this machine."""

    def run(tasks: Mapping[str, Task]) -> Iterator[tuple[str, str]]:
        names = {pool.threads.submit(_run, pool, task): name for name, task in tasks.items()}
        for future in as_completed(names):
            yield names[future], future.result()

    with closing(Pool(jobs)) as pool:
        yield run


_cluster_pool = Pool()  # in a dask worker: a process for each of its threads


def _run_on_cluster(task: Task, version: str) -> str:
    if version != __version__:
        return f"The cluster has tmsnet {__version__}, and this machine {version}. Install one."
    if not Path(task["study_folder"]).is_dir():
        return (
            f"A worker of the cluster cannot see '{task['study_folder']}'. The recordings and the "
            "result folder must be on a shared file system, at the same paths."
        )
    return _run(_cluster_pool, task)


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
