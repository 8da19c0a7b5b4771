"""`provenance.json`: what a result folder holds, what it was made from, and its format version."""

import hashlib
import json
import platform
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from tmsnet._version import __version__
from tmsnet.errors import InputError

FORMAT_VERSION = 1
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
    return provenance
