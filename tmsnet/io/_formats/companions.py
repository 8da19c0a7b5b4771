"""Finding the other files of a recording."""

import unicodedata
from pathlib import Path, PureWindowsPath


def find_beside(path: Path, name: str) -> Path | None:
    """The file of this name in `path`'s folder, as Windows or macOS would find it.

    Any folder in `name` is dropped: it is that of the computer that made the recording.
    """
    name = PureWindowsPath(name).name
    entries = sorted(entry for entry in path.parent.iterdir() if not entry.is_dir())
    exact = (entry for entry in entries if entry.name == name)
    similar = (entry for entry in entries if _fold(entry.name) == _fold(name))
    return next(exact, None) or next(similar, None)


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
