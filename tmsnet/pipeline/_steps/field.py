"""The coil's electric field, if its pose is known."""

from pathlib import Path

import numpy as np

from tmsnet import io
from tmsnet._core.details import FieldDetails
from tmsnet._result import Result
from tmsnet.errors import InputError, SettingsError
from tmsnet.head import CoilField, FieldOptions, coil_field
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context


def compute(context: Context, folder: Path) -> Notes[FieldDetails]:
    settings, notes = context.settings, Notes(FieldDetails())
    navigation = None if settings.field.at else settings.files.navigation
    if not (settings.field.at or navigation):
        if settings.field != FieldOptions() or settings.files.coil:
            notes.omit("the coil's field", "It needs a pose: field.at or files.navigation.")
        return notes
    try:
        field = coil_field(
            context.head,
            settings.field,
            pose=io.read_navigation(navigation) if navigation else None,
            coil_file=settings.files.coil,
            coregistration=context.result.coregistration,
        )
    except InputError as error:
        if not navigation or isinstance(error, SettingsError):
            raise
        notes.omit("the coil's field", error)  # the export still gives the stimulated point
        return notes
    write_field(field, folder)
    return Notes(field.details)


def write_field(field: CoilField, folder: Path) -> None:
    io.write_table(field.table, folder / "field.tsv")
    field.to_stc().save(folder / "field", ftype="stc")
    if field.head.reliable_normals:
        field.to_stc(normal=True).save(folder / "field-normal", ftype="stc")
    np.savez(folder / "field.npz", vectors=field.vectors, pose=field.pose, outline=field.outline)


def restore(result: Result) -> None:
    if not (details := result.details["field"]):
        return
    assert result.head is not None
    with np.load(result.path / "field.npz") as arrays:
        result.coil_field = CoilField(**arrays, head=result.head, details=details)
    if result.stimulated_point is None:
        result.stimulated_point = result.head.mni[result.coil_field.peak_vertex].copy()
