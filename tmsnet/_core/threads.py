"""Threads for work that releases the interpreter lock, and one thread for linear algebra.

NumPy and SciPy each ship a BLAS whose idle threads spin. Code that alternates between the two on
matrices the size of an EEG cap ran over ten times slower on two threads than on one. One thread
also makes results the same whatever the number of cores.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_WORKER = "tmsnet-worker"


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # only loaded libraries can be found

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context manager, and as `@one_blas_thread()` a decorator."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def thread_count() -> int:
    """The usable cores, or `NUMBA_NUM_THREADS`; one inside `thread_map`, so pools never nest."""
    import numba  # slow, and cleaning does without it

    if threading.current_thread().name.startswith(_WORKER):
        return 1
    return int(numba.config.NUMBA_NUM_THREADS)


def thread_map(function: Callable[[_Item], _Value], items: Sequence[_Item]) -> list[_Value]:
    """`function` of each item, in order. BLAS gets one thread a worker: the matrices are small."""
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    with one_blas_thread():
        pool = ThreadPoolExecutor(workers, thread_name_prefix=_WORKER)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)
