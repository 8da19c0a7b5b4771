"""Compiled kernels: numba compiles each once, which a first run waits for, and keeps it on disk."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
from numba.core import event

from tmsnet._core.files import cache_dir
from tmsnet._core.warning_kinds import warn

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
    return partial(_cached, partial(numba.njit, nogil=True, error_model="numpy", **options))


def _cached(njit: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Cached where numba would put it, or else in tmsnet's cache, or else not at all."""
    with suppress(RuntimeError):  # numba's error when it finds no folder to write in
        return njit(function, cache=True)
    # numba reads this setting only as it decorates, so the user's own code never sees ours.
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_dir() / "kernels")
    try:
        return njit(function, cache=True)
    except RuntimeError:
        _warn_uncached()
        return njit(function)
    finally:
        numba.config.CACHE_DIR = users_folder


@cache
def _warn_uncached() -> None:
    warn(
        "housekeeping",
        "The compiled kernels cannot be cached, so each run compiles them again. "
        "Set TMSNET_CACHE to a folder that can be written.",
    )
