"""Tell a study from a recording. Every run asks, so this imports little."""

from pathlib import Path

from tmsnet._core.files import StrPath

_RECORDING_FOLDERS = (".mff", ".ds")


def is_study(path: StrPath) -> bool:
    """Whether `path` is a study file, or a folder that can only be meant as a BIDS root."""
    path = Path(path)
    suffix = path.suffix.lower()
    return suffix not in _RECORDING_FOLDERS if path.is_dir() else suffix == ".toml"
