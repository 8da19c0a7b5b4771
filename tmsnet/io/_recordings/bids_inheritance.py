"""Which BIDS sidecars apply to a file."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tmsnet.errors import InputError
from tmsnet.io._tables.text import read_text


def inherited(path: Path, kind: str, *, any_space: bool = False) -> list[Path]:
    """The files such as `*_channels.tsv` that apply to `path`, from the most general to its own.

    A file applies if `path` has all its entities, and lies in its folder or below it.
    """
    own = set(_entities(path))
    in_dataset = any(entity.startswith("sub-") for entity in own)
    folders = [path.absolute().parent]
    while folders[0].name in ("eeg", "emg", *own) or folders[0].name.startswith(("sub-", "ses-")):
        folders.insert(0, folders[0].parent)
        if folders[1].name.startswith("sub-"):
            break
    found = []
    for folder in folders:
        files = list(folder.glob(f"*_{kind}"))
        # A bare channels.tsv may also be that of a tmsnet result.
        if in_dataset and not (folder / "provenance.json").exists():
            files += folder.glob(kind)
        fitting = [
            file
            for file in files
            if all(e in own or (any_space and e.startswith("space-")) for e in _entities(file))
        ]
        # Of several spaces, the digitiser's own has not been warped to a template.
        found += sorted(
            fitting,
            key=lambda f: (-len(own & {*_entities(f)}), "CapTrak" not in f.name, len(f.name), f),
            reverse=True,
        )
    return found


def coordinate_system_files(electrodes: Path) -> list[Path]:
    """The coordsystem.json files that describe an electrodes.tsv."""
    if not electrodes.stem.endswith("electrodes"):
        return []
    twin = electrodes.with_name(electrodes.stem.removesuffix("electrodes") + "coordsystem.json")
    found = [*inherited(electrodes, "coordsystem.json"), twin.absolute()]
    return [file for file in dict.fromkeys(found) if file.exists()]


def merged_json(paths: Iterable[Path]) -> dict[str, Any]:
    """The keys of all the files. Where they repeat one, the later file's value holds."""
    merged: dict[str, Any] = {}
    for path in paths:
        try:
            content = json.loads(read_text(path))
        except json.JSONDecodeError as error:
            raise InputError(f"{path.name} is not valid JSON ({error}). Correct it.") from error
        if not isinstance(content, dict):
            raise InputError(f"{path.name} does not hold a JSON object. Correct it.")
        merged |= content
    return merged


def _entities(path: Path) -> list[str]:
    return path.name.split("_")[:-1]
