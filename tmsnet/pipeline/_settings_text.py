"""Settings as text: the file in a result folder, and the commented one of `tmsnet init`."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from tmsnet.head import _internal as heads
from tmsnet.pipeline._settings import SETTINGS_VERSION, Settings


def settings_toml(settings: Settings) -> str:
    """Every setting in force, as a file that `--config` accepts."""
    values = settings.model_dump(mode="json", exclude_none=True)
    if settings.files.mri:
        values["files"]["mri"] = heads.recorded_path(Path(settings.files.mri))
    return tomli_w.dumps({"format_version": SETTINGS_VERSION} | values)


def settings_template() -> str:
    """Every setting with its explanation, commented out at its default."""
    lines = []
    for section, group in sections(Settings()):
        if section:
            lines += ["", f"[{section}]"]
        for name, field, default in plain_fields(group):
            lines += ["", *(f"## {line}" for line in textwrap.wrap(describe(field), 95))]
            lines.append(f"# {name} = {toml_value(default)}")
    return "\n".join(lines) + "\n"


def settings_file_template() -> str:
    """A whole settings file that changes nothing yet."""
    return (
        "## Settings for `tmsnet run INPUT --out DIR --config THIS_FILE`.\n"
        "## Each is shown at its default. To change one, remove the # before it.\n"
        f"format_version = {SETTINGS_VERSION}\n{settings_template()}"
    )


def sections(group: BaseModel, name: str = "") -> Iterator[tuple[str, BaseModel]]:
    """A group of settings and all those nested in it, with their dotted names."""
    yield name, group
    for key, value in group:
        if isinstance(value, BaseModel):
            yield from sections(value, f"{name}.{key}".lstrip("."))


def plain_fields(group: BaseModel) -> Iterator[tuple[str, FieldInfo, Any]]:
    """The name, definition and JSON value of each setting that is not itself a group."""
    values = group.model_dump(mode="json")
    for name, field in type(group).model_fields.items():
        if not isinstance(getattr(group, name), BaseModel):
            yield name, field, values[name]


def describe(field: FieldInfo) -> str:
    return " ".join((field.description or "").split())


def toml_value(value: Any) -> str:
    """One value on one line. TOML has no null, so an unset value shows as dots."""
    if value is None:
        return "..."
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):
        pairs = (f"{toml_value(key)} = {toml_value(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    return tomli_w.dumps({"value": value}).partition("=")[2].strip()
