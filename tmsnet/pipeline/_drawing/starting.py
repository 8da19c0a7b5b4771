"""Starting helpers. This imports little, so a command can start one before it loads anything."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tmsnet._core.threads import usable_cores
from tmsnet.pipeline._processes import Worker, end_worker, start_worker

_HELPER = ("-m", "tmsnet.pipeline._drawing.helper")
_early: list[Worker] = []


@contextmanager
def early_helper() -> Iterator[None]:
    """A helper loads its libraries while the caller loads its own. If unused, it is ended."""
    if usable_cores() > 1:
        with suppress(OSError):  # a run that needs a helper tries again, and warns
            _early.append(_new_helper())
    try:
        yield
    finally:
        while _early:
            _early[-1].kill()
            end_worker(_early.pop())


def start_helper() -> Worker:
    return _early.pop() if _early else _new_helper()


def _new_helper() -> Worker:
    process = start_worker(_HELPER)
    if sys.platform == "linux" and process.stdin:
        import fcntl

        with suppress(OSError):  # the usual pipe works too, at a fifth of the speed
            fcntl.fcntl(process.stdin, fcntl.F_SETPIPE_SZ, 2**20)
    return process
