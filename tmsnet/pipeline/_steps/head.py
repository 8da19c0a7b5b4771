"""The person's own head, from an MRI or a subject folder. A copy stays with the result."""

from pathlib import Path

from tmsnet import head as heads
from tmsnet._core.details import HeadDetails
from tmsnet._core.warning_kinds import repeat_warning
from tmsnet._result import Result
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._inputs import subjects_dir
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._steps.context import Context


def compute(context: Context, folder: Path) -> Notes[HeadDetails]:
    head = choose_head(context.settings, folder / "head")
    return Notes({"kind": head.kind, "subject": head.subject})


def choose_head(settings: Settings, folder: Path) -> heads.Head:
    files = settings.files
    if files.mri:
        head = heads.make_head(files.mri, "personal", folder, series=settings.head.mri_series)
    elif files.subject:
        head = heads.load_head(files.subject, subjects_dir(settings)).save(folder)
    else:
        head = heads.template_head()
    for message in head.warnings:
        repeat_warning(message)
    return head


def restore(result: Result) -> None:
    details = result.details["head"]
    if details["kind"] == "template":
        result.head = heads.template_head()
    else:
        result.head = heads.load_head(details["subject"], result.path / "head")
