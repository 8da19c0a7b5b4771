"""Both ends of a worker process, which answers requests on one thread and ends with its parent.

A worker is a new interpreter that runs one module. Unlike `multiprocessing`, that neither forks
nor imports the user's script again, so it is the same on every system and in a notebook.
"""

import faulthandler
import logging
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NoReturn

from tmsnet._core.own_process import tune_memory

Worker = subprocess.Popen[bytes]

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS", "LP_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)  # fmt: skip


def start_worker(arguments: Sequence[str]) -> Worker:
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
    environment["PYTHONPATH"] = os.pathsep.join(str(Path(path).absolute()) for path in sys.path)
    environment["MPLBACKEND"] = "Agg"
    return subprocess.Popen(
        [sys.executable, "-P", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
    )


def end_worker(process: Worker) -> None:
    """A worker leaves when its input closes."""
    assert process.stdin is not None and process.stdout is not None
    with suppress(OSError):  # it has died already
        process.stdin.close()
    process.wait()
    process.stdout.close()


def how_it_ended(process: Worker) -> str:
    status = process.returncode
    return str(signal.strsignal(-status)) if status < 0 else f"exit status {status}"


def serve(
    read: Callable[[IO[bytes]], Iterator[Any]],
    answer: Callable[[Any], bytes],
    first: Callable[[], None] | None = None,
) -> NoReturn:
    """In a worker: do `first`, and then answer each request that `read` finds in the input."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    faulthandler.enable()
    tune_memory()
    # Warnings go back with each result. From many workers they would only flood the terminal.
    logging.getLogger("tmsnet").addHandler(logging.NullHandler())
    # Keep the two pipes from libraries and child processes that read or print.
    incoming, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open(os.devnull, os.O_WRONLY) if sys.stderr is None else sys.stderr.fileno(), 1)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        """Input closes when the parent ends, even by a kill. No worker may outlive it."""
        try:
            for request in read(incoming):
                requests.put(request)
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    if first:
        first()
    while True:
        reply = answer(requests.get())
        try:
            replies.write(reply)
            replies.flush()
        except OSError:  # the parent has just gone
            os._exit(0)
