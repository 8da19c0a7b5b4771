"""`provenance.json`: what a result folder holds, what it was made from, and its format version."""

import hashlib
import json
import platform
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from tmsnet._core.files import file_sha256
from tmsnet._core.warning_kinds import with_kinds
from tmsnet._version import __version__
from tmsnet.errors import InputError

FORMAT_VERSION = 2  # 1 had no hashes of stored files, and no list of true names in FIF files
PROVENANCE_FILE = "provenance.json"

_PACKAGES = (
    "mne", "mne-denoise", "networkx", "nibabel", "numba", "numpy", "pandas", "pyvista",
    "scikit-learn", "scipy", "SimpleITK", "xarray",
)  # fmt: skip


def to_json(value: Any) -> str:
    """Strict JSON: arrays become lists, paths text, and NaN null."""

    def plain(item: Any) -> Any:
        if hasattr(item, "tolist"):
            return item.tolist()
        if isinstance(item, Path):
            return str(item)
        raise TypeError(f"{type(item).__name__} cannot be stored as JSON")

    strict = json.loads(json.dumps(value, default=plain), parse_constant=lambda _: None)
    return json.dumps(strict, indent=1, ensure_ascii=False) + "\n"


def step_key(*dependencies: Any) -> str:
    """A fingerprint of all that a step depends on: earlier keys, file hashes and settings."""
    return hashlib.sha256(to_json([__version__, *dependencies]).encode()).hexdigest()


@cache
def package_versions() -> dict[str, str]:
    versions = {"tmsnet": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _PACKAGES}


def altered_files(folder: Path, step: Mapping[str, Any]) -> list[str]:
    """The files of a stored step that are missing, or no longer what it wrote."""

    def is_intact(file: str, size: int) -> bool:
        path = folder / file
        if not path.is_file() or path.stat().st_size != size:
            return False
        return "sha256" not in step or file_sha256(path) == step["sha256"].get(file)

    return [file for file, size in step["files"].items() if not is_intact(file, size)]


def check_stored(folder: Path, provenance: Mapping[str, Any], also: Iterable[str]) -> None:
    """Refuse a result that is not whole. Figures may have been redrawn, and are not loaded."""
    steps = (step for name, step in provenance["steps"].items() if name != "report")
    faulty = [file for file in also if not (folder / file).is_file()]
    for file in faulty + [file for step in steps for file in altered_files(folder, step)]:
        fault = (
            f"'{folder / file}' is damaged, or was changed after tmsnet wrote it"
            if (folder / file).is_file()
            else f"The result in '{folder}' has lost '{file}'"
        )
        raise InputError(f"{fault}. Run the same command again to rebuild it.")


def read_provenance(folder: Path) -> dict[str, Any]:
    """The provenance of a result folder that this release can open."""
    path = folder / PROVENANCE_FILE
    if not path.is_file():
        raise InputError(
            f"'{folder}' is not a tmsnet result folder: it has no {PROVENANCE_FILE}. "
            "Give the folder that was passed to --out."
        )
    try:
        provenance = json.loads(path.read_text(encoding="utf-8"))
        version = int(provenance["format_version"])
        provenance["kind"], provenance["steps"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"'{path}' is damaged or was not written by tmsnet ({error!r}). "
            "Run the analysis into another folder."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{folder}' has format version {version}, and this tmsnet ({__version__}) reads up to "
            f"{FORMAT_VERSION}. Upgrade tmsnet."
        )
    for part in (provenance, *provenance["steps"].values()):
        part["warnings"] = with_kinds(part.get("warnings", ()), provenance.get("warning_kinds", {}))
    return provenance
