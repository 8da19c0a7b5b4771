"""The record of the user's files that readers open, on which stored results depend."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_records: ContextVar[tuple[list[Path], ...]] = ContextVar("opened", default=())


def note_opened(path: Path) -> Path:
    """Add a file to every record that is being kept, and return it."""
    for record in _records.get():
        if path.absolute() not in record:
            record.append(path.absolute())
    return path


@contextmanager
def opened_files() -> Iterator[list[Path]]:
    """Yield a list that receives each file that a reader opens, in order."""
    record: list[Path] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)
