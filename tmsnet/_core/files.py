"""Atomic writes, content hashes and the user's cache folder."""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

StrPath = str | os.PathLike[str]

STAGING_PREFIX = ".partial-"


def cache_dir() -> Path:
    """`TMSNET_CACHE` if set, or else the platform's cache folder for tmsnet."""
    return Path(os.environ.get("TMSNET_CACHE") or platformdirs.user_cache_dir("tmsnet"))


@contextmanager
def atomic_path(target: StrPath) -> Iterator[Path]:
    """Yield a scratch path with the target's name; move it into place if the block succeeds.

    The block may create a file or a folder there. A folder replaces an existing one whole.
    """
    target = Path(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=target.parent))
    try:
        scratch = staging / target.name
        yield scratch
        if scratch.is_dir() and target.is_dir():
            target.replace(staging / f"replaced-{target.name}")
        scratch.replace(target)
    finally:
        shutil.rmtree(staging)


def file_sha256(path: StrPath) -> str:
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def safe_name(text: str) -> str:
    """Users' text as one harmless path component. Different texts give different names."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_")[:60]
    if plain and plain == text:
        return plain
    return f"{plain or 'name'}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"
