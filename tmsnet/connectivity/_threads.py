"""Threads for work that releases the interpreter lock."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

from tmsnet._blas import one_blas_thread

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_WORKER = "tmsnet-connectivity"


def thread_count() -> int:
    """The usable cores, or `NUMBA_NUM_THREADS`; one inside `thread_map`, so pools never nest."""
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
