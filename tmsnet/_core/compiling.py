"""Saying why a first run waits: numba compiles each kernel once, and keeps it on disk."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

logger = logging.getLogger(__name__)


class _Announcer(event.Listener):
    def __init__(self) -> None:
        self._announced: set[str] = set()

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if (
            module.startswith("tmsnet.")
            and (package := module.split(".")[1]) not in self._announced
        ):
            self._announced.add(package)
            logger.info("Compiling the %s kernels. Only the first run waits for this.", package)

    def on_end(self, _: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _Announcer())


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for a function that is compiled, cached, and runs beside other threads."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", **options)
