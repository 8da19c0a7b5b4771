"""`tmsnet field`: the electric field of one coil pose, without a recording."""

from pathlib import Path
from typing import Any

import pandas as pd

from tmsnet import io
from tmsnet._core.details import FieldDetails
from tmsnet._core.files import StrPath
from tmsnet.errors import SettingsError
from tmsnet.head import coil_field
from tmsnet.pipeline._folder.provenance import step_key
from tmsnet.pipeline._folder.store import Notes, ResultStore
from tmsnet.pipeline._inputs import hash_inputs
from tmsnet.pipeline._settings import Assignments, Files, Settings, build_settings, settings_layers
from tmsnet.pipeline._settings_text import settings_toml
from tmsnet.pipeline._steps.field import write_field
from tmsnet.pipeline._steps.head import choose_head
from tmsnet.pipeline._warnings import collect_warnings
from tmsnet.report._internal import write_field_report

_READ = {"mri", "subject", "subjects_dir", "navigation", "coil"}


def field_settings(
    config: StrPath | None, assignments: Assignments | None, flags: dict[str, Any], coil: str | None
) -> Settings:
    """The settings from the command's flags. `coil` is a name or a file."""
    if coil is not None:
        is_file = "." in coil
        flags = flags | (
            {"files.coil": coil} if is_file else {"field.coil": coil.lower(), "files.coil": ""}
        )
    return build_settings(*settings_layers(config, assignments, flags))


def run_field(out: StrPath, settings: Settings) -> pd.DataFrame:
    """Write the field, its figure and a report, and return the table of `field.tsv`."""
    files = Files(**settings.files.model_dump(include=_READ))  # a shared file also names the EEG's
    if bool(settings.field.at) == bool(files.navigation):
        raise SettingsError("Give the coil's pose by either --at ELECTRODE or --navigation FILE.")
    settings = settings.model_copy(update={"files": files})
    fingerprints = hash_inputs(None, settings)
    used = settings.model_dump(mode="json", include={"field", "figures"})

    def compute(folder: Path) -> Notes[FieldDetails]:
        with collect_warnings() as warnings:
            pose = io.read_navigation(files.navigation) if files.navigation else None
            head = choose_head(settings, folder / "head")
            field = coil_field(head, settings.field, pose=pose, coil_file=files.coil)
        write_field(field, folder)
        write_field_report(field, folder, settings.figures, warnings)
        return Notes(field.details)

    with ResultStore(
        out,
        kind="field",
        plan={"field": step_key(fingerprints.by_role, used)},
        inputs=fingerprints.by_path,
        summaries={"settings.toml": lambda _: settings_toml(settings)},
    ) as store:
        store.step("field", compute)
        return io.read_written_table(store.folder / "field.tsv")
