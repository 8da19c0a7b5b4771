"""Threads for work that releases the interpreter lock, and one thread for linear algebra.

NumPy and SciPy each ship a BLAS whose idle threads spin. Code that alternates between the two on
matrices the size of an EEG cap ran over ten times slower on two threads than on one. One thread
also makes results the same whatever the number of cores.
"""

import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from tmsnet._core.progress import track

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_WORKER = "tmsnet-worker"
_lent: list[None] = []  # an entry for each core that a helper process is using


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # only loaded libraries can be found

    return ThreadpoolController()


class _ProcessLimit:
    """Holds BLAS to one thread from the first of overlapping blocks to the last.

    OpenBLAS has one limit for all threads, so a block that began second would restore the first
    one's limit for good. MKL has one for each thread, which this leaves alone by working from
    threads of its own.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blocks = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._blocks:
                self._aside(self._limit, _libraries())
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            if not self._blocks:
                self._aside(self._limiter.restore_original_limits)

    def _limit(self, libraries: ThreadpoolController) -> None:
        self._limiter = libraries.select(user_api="blas").limit(limits=1)

    @staticmethod
    def _aside(function: Callable[..., None], *arguments: object) -> None:
        thread = threading.Thread(target=function, args=arguments)
        thread.start()
        thread.join()


_process_limit = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context manager, and as `@one_blas_thread()` a decorator."""
    with _process_limit, _libraries().limit(limits=1, user_api="blas"):
        yield


def usable_cores() -> int:
    """`NUMBA_NUM_THREADS` if it is set, or else the cores that this process may use."""
    if (asked := os.environ.get("NUMBA_NUM_THREADS", "")).isdecimal():
        return max(1, int(asked))
    return machine_cores()


@cache
def machine_cores() -> int:
    from joblib import cpu_count  # it knows the limits of containers and batch systems

    return int(cpu_count())


@contextmanager
def lending_a_core() -> Iterator[None]:
    """While another process works for this one."""
    _lent.append(None)
    try:
        yield
    finally:
        _lent.pop()


def worker_names() -> str:
    """How the names of the threads that work for the calling one begin."""
    return f"{_WORKER}-{threading.get_ident()}-"


def thread_count() -> int:
    """The usable cores; one inside `thread_map`, so pools never nest."""
    if threading.current_thread().name.startswith(_WORKER):
        return 1
    return usable_cores()


def thread_map(
    function: Callable[[_Item], _Value], items: Sequence[_Item], description: str | None = None
) -> list[_Value]:
    """`function` of each item, in order. With a `description`, its progress is shown."""
    return list(in_threads(function, items, description))


def in_threads(
    function: Callable[[_Item], _Value], items: Sequence[_Item], description: str | None = None
) -> Generator[_Value, None, None]:
    """As `thread_map`, and closing it drops the items that have not begun.

    BLAS gets one thread a worker: the matrices are small.
    """
    workers = min(thread_count(), len(items))
    with ExitStack() as stack:
        values: Iterable[_Value] = map(function, items)
        if workers > 1:
            stack.enter_context(one_blas_thread())
            pool = ThreadPoolExecutor(workers, thread_name_prefix=worker_names())
            stack.callback(pool.shutdown, cancel_futures=True)
            values = _once_a_core_is_free(pool, function, items)
        yield from track(values, description, len(items)) if description else values


def _once_a_core_is_free(
    pool: ThreadPoolExecutor, function: Callable[[_Item], _Value], items: Sequence[_Item]
) -> Iterator[_Value]:
    """Threads that must share one core are slower than one alone, by up to a half."""
    done = 0
    while done < len(items) and usable_cores() - len(_lent) < 2:
        yield function(items[done])
        done += 1
    yield from pool.map(function, items[done:])
