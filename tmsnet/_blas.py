"""Keep linear algebra on one thread.

NumPy and SciPy each ship a BLAS whose idle threads spin. Code that alternates between the two on
matrices the size of an EEG cap ran over ten times slower on two threads than on one. One thread
also makes results the same whatever the number of cores.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # only loaded libraries can be found

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context manager, and as `@one_blas_thread()` a decorator."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
