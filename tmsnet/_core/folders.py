"""Walking a user's folder, in which other folders may be linked."""

import os
from collections.abc import Iterator
from pathlib import Path

from tmsnet._core.files import StrPath


def walk_folders(root: StrPath) -> Iterator[tuple[Path, list[str], list[str]]]:
    """As `os.walk`, in order, without hidden names, and through links. No folder comes twice."""
    top, seen = Path(root).resolve(), set()

    def leads_back(folder: Path) -> bool:
        target = folder.resolve()
        return folder.is_symlink() and (target.is_relative_to(top) or top.is_relative_to(target))

    for name, folders, files in os.walk(root, followlinks=True):
        parent = Path(name)
        if parent.resolve() in seen:
            folders.clear()
            continue
        seen.add(parent.resolve())
        folders[:] = sorted(n for n in folders if n[0] != "." and not leads_back(parent / n))
        yield parent, folders, sorted(n for n in files if n[0] != ".")


def files_below(root: StrPath) -> list[Path]:
    paths = (parent / name for parent, _, names in walk_folders(root) for name in names)
    return [path for path in paths if path.is_file()]
