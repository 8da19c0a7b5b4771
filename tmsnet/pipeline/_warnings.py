"""Collect what a step warns of, so that the log and the report both show it."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tmsnet._core.threads import worker_names
from tmsnet._core.warning_kinds import logged_warning, warn

_logger = logging.getLogger("tmsnet")

# These speak to programmers, not to the reader of a report.
_ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


class _Collector(logging.Handler):
    def __init__(self, messages: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._messages = messages
        self._thread, self._workers = threading.get_ident(), worker_names()

    def emit(self, record: logging.LogRecord) -> None:
        is_ours = record.thread == self._thread or str(record.threadName).startswith(self._workers)
        if not is_ours or record.getMessage() in self._messages:
            return
        self._messages.append(logged_warning(record))
        # Having any handler turns off logging's default of printing warnings.
        handlers = _logger.handlers + logging.getLogger().handlers
        only_collectors = all(isinstance(handler, _Collector) for handler in handlers)
        if logging.lastResort and only_collectors and self is handlers[-1]:
            logging.lastResort.handle(record)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that receives each distinct warning, from tmsnet's log or from any library."""
    import mne

    messages: list[str] = []
    collector = _Collector(messages)
    _logger.addHandler(collector)
    try:
        with warnings.catch_warnings(), mne.use_log_level("warning"):
            show_as_before = warnings.showwarning

            def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
                if issubclass(category, _ABOUT_CODE):
                    show_as_before(message, category, *rest)
                elif str(message) not in messages:
                    warn("other", str(message))

            warnings.showwarning = show  # type: ignore[assignment]
            warnings.simplefilter("always", RuntimeWarning)
            warnings.simplefilter("always", UserWarning)
            yield messages
    finally:
        _logger.removeHandler(collector)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back warnings from work that another step does again, and reports."""
    level = _logger.level
    _logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        _logger.setLevel(level)
