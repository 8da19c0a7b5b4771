"""The log and the progress bars on the terminal. Both go to standard error."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from tmsnet._core.progress import reporting
from tmsnet._core.warning_kinds import kind_of, logged_warning
from tmsnet.errors import TmsnetError


class _ConsoleLog(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = logged_warning(record)
        if record.levelno < logging.WARNING:
            self._console.print(message, style="dim")
        elif message not in self._warned:
            self._warned.add(message)
            kind = kind_of(message)
            style = "bold red" if kind.rank == "serious" else "yellow"
            self._console.print(f"{record.levelname.title()}: {message} [{kind.name}]", style=style)


@contextmanager
def terminal() -> Iterator[None]:
    """Show tmsnet's log, and a bar for each long loop, while a command works."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )

    def report(items: Iterable[Any], description: str, total: int | None) -> Iterator[Any]:
        task = bars.add_task(description, total=total)
        try:
            for item in items:
                yield item
                bars.advance(task)
        finally:
            bars.remove_task(task)

    logger, handler = logging.getLogger("tmsnet"), _ConsoleLog(console)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with bars, reporting(report):
            yield
    except KeyboardInterrupt:
        raise TmsnetError(
            "Interrupted. Finished steps are kept: run the same command to go on."
        ) from None
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
