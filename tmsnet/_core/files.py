"""Atomic writes, file names, content hashes and the user's cache folder."""

import errno
import hashlib
import os
import re
import secrets
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from tmsnet.errors import TmsnetError

StrPath = str | os.PathLike[str]

_SCRATCH_NAME = re.compile(r"\.~[0-9a-f]{4}|\.partial-\w{8}")  # the second, of releases to 0.3.0
_WAITS_S = (0.1, 0.2, 0.4, 0.8, 1.6)  # a virus scanner or sync client lets go; Excel does not
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NEXT_TO_NO_ROOM = 2**16  # bytes; a full disk may keep a few blocks free


class DiskFullError(TmsnetError, OSError):
    """There is no room for a file."""

    def __str__(self) -> str:
        return str(self.strerror)


class FileInUseError(TmsnetError, PermissionError):
    """Windows lets nobody move, replace or remove a file that a program has open."""


def cache_dir() -> Path:
    """`TMSNET_CACHE` if set, or else the platform's cache folder for tmsnet."""
    return Path(os.environ.get("TMSNET_CACHE") or platformdirs.user_cache_dir("tmsnet"))


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A new folder in `parent`, for files that are then moved into place. It is removed after.

    On Windows, what is made in a folder of `tempfile` stays its owner's alone after a move.
    """
    while True:
        folder = parent / f".~{secrets.token_hex(2)}"  # short, as Windows ends paths at 260 letters
        with suppress(FileExistsError), explaining_full_disk(parent):
            folder.mkdir()
            break
    try:
        with explaining_full_disk(parent):
            yield folder
    finally:
        when_closed(folder, shutil.rmtree)


@contextmanager
def explaining_full_disk(folder: Path) -> Iterator[None]:
    """Name the folder and the remedy if writing there fails for lack of room."""
    try:
        yield
    except TmsnetError:
        raise
    except OSError as error:
        number = _why_no_room(error, folder)
        if number is None:
            raise
        names = [part for part in folder.parts if not _SCRATCH_NAME.fullmatch(part)]
        raise DiskFullError(
            number,
            f"The disk of '{Path(*names)}' is full, or a quota is used up ({os.strerror(number)}). "
            "Make room and run the same command again: finished steps are kept.",
        ) from error


def _why_no_room(error: OSError, folder: Path) -> int | None:
    """FFmpeg gives the system's error only as text, and NumPy reports only a short write."""
    for number in _NO_ROOM:
        if error.errno == number or os.strerror(number) in str(error):
            return number
    if (
        error.errno is None
        and folder.is_dir()
        and shutil.disk_usage(folder).free < _NEXT_TO_NO_ROOM
    ):
        return errno.ENOSPC
    return None


def remove_scratch(parent: Path) -> None:
    """Remove the scratch folders that a killed run left in `parent`."""
    for path in parent.glob(".*"):
        if _SCRATCH_NAME.fullmatch(path.name) and path.is_dir():
            when_closed(path, shutil.rmtree)


def when_closed(path: Path, change: Callable[[Path], object]) -> None:
    """Call `change(path)`, and again for a while if another program has the file open."""
    for wait_s in _WAITS_S:
        with suppress(PermissionError):
            change(path)
            return
        time.sleep(wait_s)
    try:
        change(path)
    except PermissionError as error:
        raise FileInUseError(
            f"'{path}' is open in another program, or is protected ({error.strerror}). "
            "Close it, and run the same command again."
        ) from error


@contextmanager
def atomic_path(target: StrPath) -> Iterator[Path]:
    """Yield a scratch path with the target's name; move it into place if the block succeeds.

    The block may create a file or a folder there. A folder replaces an existing one whole.
    """
    target = Path(target)
    with explaining_full_disk(target.parent):
        target.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(target.parent) as folder:
        scratch, old = folder / target.name, folder / f"~{target.name}"
        yield scratch
        try:
            if scratch.is_dir() and target.is_dir():
                when_closed(target, lambda path: path.replace(old))
            when_closed(target, scratch.replace)
        finally:
            if old.exists() and not target.exists():
                old.replace(target)


def file_sha256(path: StrPath) -> str:
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def safe_name(text: str) -> str:
    """Users' text as a harmless end of a file's name. Different texts give different names.

    Put a word before it: Windows keeps `con`, `aux` and others for devices.
    """
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_")[:60]
    if plain and plain == text:
        return plain
    return f"{plain or 'name'}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def safe_names(texts: Iterable[str]) -> dict[str, str]:
    """A `safe_name` for each text. They differ in more than case, which many disks ignore."""
    names: dict[str, str] = {}
    for number, text in enumerate(dict.fromkeys(texts)):
        name = safe_name(text)
        while name.lower() in map(str.lower, names.values()):
            name += f"-{number}"
        names[text] = name
    return names
