"""Arrays and heads kept between runs, named by what they were computed from."""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from tmsnet._core.files import atomic_path, cache_dir
from tmsnet._core.warning_kinds import warn

_MAX_BYTES = 2 * 1024**3


def content_key(*parts: np.ndarray | str | float) -> str:
    digest = hashlib.sha256()
    for part in parts:
        array = np.ascontiguousarray(part)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()[:24]


def cached_array(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Read the array `name`, or compute and store it. Of several processes, only one computes."""
    path = cache_dir() / "forward" / f"{name}.npy"
    lock = FileLock(path.with_suffix(".lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError as error:
        array = _read(path) if os.access(path, os.R_OK) else None  # a cache may be read-only
        if array is not None:
            return array
        _warn_unwritable(error)
        return compute()
    try:
        array = _read(path)
        if array is None:
            array = compute()
            _store(path, array)
        return array
    finally:
        lock.release()


def cached_folder(key: str, name: str, write: Callable[[Path], None]) -> Path:
    """The subject folder `name`, which `write` fills unless it is there from an earlier run.

    If the cache cannot be written, the folder lasts as long as this process.
    """
    folder = cache_dir() / "heads" / key / name
    try:
        if folder.is_dir():  # it appears only when whole, and the cache may be read-only
            return folder
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.parent / ".lock"):
            if not folder.is_dir():
                with atomic_path(folder) as scratch:
                    write(scratch)
    except OSError as error:
        _warn_unwritable(error)
        folder = Path(tempfile.mkdtemp(prefix="tmsnet-")) / name
        atexit.register(shutil.rmtree, folder.parent, ignore_errors=True)
        write(folder)
    return folder


def _read(path: Path) -> np.ndarray | None:
    try:
        array = np.load(path)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, EOFError):
        warn("housekeeping", "A cached head model was damaged, so it was computed again.")
        return None
    with suppress(OSError):  # another user's file only looks older than it is
        path.touch()
    return array


def _store(path: Path, array: np.ndarray) -> None:
    try:
        with atomic_path(path) as scratch:
            np.save(scratch, array)
        _drop_least_used(path.parent)
    except OSError as error:
        _warn_unwritable(error)


def _drop_least_used(folder: Path) -> None:
    files = []
    for path in folder.glob("*.npy"):
        with suppress(FileNotFoundError):  # another process dropped it
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MAX_BYTES:
            path.unlink(missing_ok=True)


def _warn_unwritable(error: OSError) -> None:
    warn(
        "housekeeping",
        "The head model cannot be cached (%s), so each run computes it again. "
        "Set TMSNET_CACHE to a folder that can be written.",
        error,
    )
