"""Finding the other files of a recording."""

import atexit
import shutil
import tempfile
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


def with_lower_suffix(path: Path, *companions: Path) -> Path:
    """A name for the same file that ends in lower case, as some libraries insist.

    Where the disk tells the two apart, it is a link that lasts as long as this process.
    """
    lower = path.with_suffix(path.suffix.lower())
    if lower.exists() and lower.samefile(path):
        return lower
    folder = Path(tempfile.mkdtemp(prefix="tmsnet-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for file in (path, *companions):
        (folder / (path.stem + file.suffix.lower())).symlink_to(file.absolute())
    return folder / lower.name


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
