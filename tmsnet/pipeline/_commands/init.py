"""`tmsnet init`: a commented file to start from."""

from pathlib import Path

from tmsnet.errors import InputError
from tmsnet.pipeline import _study
from tmsnet.pipeline._folder.store import write_if_changed
from tmsnet.pipeline._settings_text import settings_file_template


def write_starter_file(target: Path | None, out: Path | None) -> Path:
    """A study file if `target` is a folder of recordings, and otherwise a settings file."""
    if target is not None and target.suffix == ".toml" and out is None:
        target, out = None, target
    if target is not None and not target.is_dir():
        raise InputError(f"'{target}' is not a folder. Give the folder that holds the recordings.")
    path = out or (Path("tmsnet.toml") if target is None else target / "study.toml")
    if path.exists():
        raise InputError(f"'{path}' exists. Remove it, or choose another file with --out.")
    text = settings_file_template() if target is None else _study.study_template(target, path)
    write_if_changed(path, text)
    return path
