"""A pool of worker processes, for a study's recordings and for a recording's figures.

A worker is a new interpreter that makes one call at a time on one thread, and ends with its parent.
Unlike `multiprocessing`, that neither forks nor imports the user's script again, so it is the same
on every system and in a notebook.
"""

import faulthandler
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from tmsnet._core.own_process import tune_memory

_Value = TypeVar("_Value")
_Call = tuple[bytes, list[pickle.PickleBuffer]]

_SERVE = "from tmsnet.pipeline._processes import serve; serve()"
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS", "LP_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)  # fmt: skip


class WorkerError(Exception):
    """A worker could not start, or a call raised an error in it or killed it."""


class Pool:
    """Workers, started when needed and kept for the next call. Safe across threads.

    Each thread that waits in `call` has a worker, so `size` of them are at work through `threads`.
    """

    def __init__(self, size: int = 1) -> None:
        self.threads = ThreadPoolExecutor(size)
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._busy: set[_Worker] = set()
        self._shared: list[_Call] = []
        self._closed = False

    def share(self, function: Callable[..., None], *arguments: Any) -> None:
        """Have every worker, present or future, make this call before its next one."""
        self._shared.append(_packed(function, arguments))

    def call(self, function: Callable[..., _Value], *arguments: Any) -> _Value:
        """`function(*arguments)` in a worker, which must be able to import it."""
        with self._lock:
            if self._closed:
                raise WorkerError("the run was interrupted")
            worker = self._idle.pop() if self._idle else _Worker()
            self._busy.add(worker)
        try:
            for shared in self._shared[worker.n_shared :]:
                worker.ask(shared)
                worker.n_shared += 1
            value = worker.ask(_packed(function, arguments))
        except BaseException:
            with self._lock:
                self._busy.remove(worker)
            worker.end()
            raise
        with self._lock:
            self._busy.remove(worker)
            self._idle.append(worker)
        return value

    def release_idle(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        for worker in idle:
            worker.end()

    def close(self) -> None:
        """End every worker. Their writes are atomic, so nothing is damaged."""
        with self._lock:
            self._closed = True
            for worker in self._busy:
                worker.process.kill()
        self.threads.shutdown(cancel_futures=True)
        self.release_idle()


def _packed(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Call:
    """Arrays are not copied, so they must not change until they are sent."""
    arrays: list[pickle.PickleBuffer] = []
    return pickle.dumps((function, arguments), 5, buffer_callback=arrays.append), arrays


class _Worker:
    def __init__(self) -> None:
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
        environment["PYTHONPATH"] = os.pathsep.join(str(Path(path).absolute()) for path in sys.path)
        environment["MPLBACKEND"] = "Agg"
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SERVE],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=environment,
            )
        except OSError as error:
            raise WorkerError(str(error)) from error
        self.n_shared = 0

    def ask(self, call: _Call) -> Any:
        assert self.process.stdin is not None and self.process.stdout is not None
        try:
            pickle.dump(call, self.process.stdin, 5)
            self.process.stdin.flush()
            succeeded, value = pickle.load(self.process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            self.end()
            status = self.process.returncode
            how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            raise WorkerError(how) from error
        if not succeeded:
            raise WorkerError(value)
        return value

    def end(self) -> None:
        """A worker leaves when its input closes."""
        assert self.process.stdin is not None and self.process.stdout is not None
        with suppress(OSError):  # it has died already
            self.process.stdin.close()
        self.process.wait()
        self.process.stdout.close()


def serve() -> NoReturn:
    """In a worker: make each call that comes in, and reply with its value or what went wrong."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    faulthandler.enable()
    tune_memory()
    # Warnings go back with each result. From many workers they would only flood the terminal.
    logging.getLogger("tmsnet").addHandler(logging.NullHandler())
    # Keep the two pipes from libraries and child processes that read or print.
    incoming, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open(os.devnull, os.O_WRONLY) if sys.stderr is None else sys.stderr.fileno(), 1)
    calls: queue.SimpleQueue[_Call] = queue.SimpleQueue()

    def listen() -> None:
        """Input closes when the parent ends, even by a kill. No worker may outlive it."""
        try:
            while True:
                calls.put(pickle.load(incoming))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        content, arrays = calls.get()
        try:
            function, arguments = pickle.loads(content, buffers=arrays)
            reply = pickle.dumps((True, function(*arguments)))
        except Exception as error:  # noqa: BLE001  # the parent raises it
            reply = pickle.dumps((False, f"{type(error).__name__}: {error}"))
        try:
            replies.write(reply)
            replies.flush()
        except OSError:  # the parent has just gone
            os._exit(0)
