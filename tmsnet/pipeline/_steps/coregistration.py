"""The electrodes and the stimulated point, placed on the head."""

from pathlib import Path

import numpy as np

from tmsnet import head as heads
from tmsnet import io
from tmsnet._core.details import CoregistrationDetails
from tmsnet._result import Result
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context


def compute(context: Context, folder: Path) -> Notes[CoregistrationDetails]:
    settings, head, info = context.settings, context.head, context.data.info
    scale = (
        head.kind == "template"
        and settings.head.scale_template
        and not settings.files.trans
        and io.has_measured_positions(info)
    )
    if scale:
        head = heads.scale_template(info).save(folder / "head")
    coregistration = heads.coregister(info, head, trans=settings.files.trans)
    (folder / "coregistration").mkdir()
    coregistration.save(folder / "coregistration")
    point = settings.rois.stimulated_mni
    if point is None and settings.files.navigation:
        point = tuple(heads.stimulated_point(io.read_navigation(settings.files.navigation), head))
    return Notes({"scaled_subject": head.subject if scale else None, "stimulated_mni": point})


def restore(result: Result) -> None:
    details = result.details["coregistration"]
    if details["scaled_subject"]:
        result.head = heads.load_head(details["scaled_subject"], result.path / "head")
    if details["stimulated_mni"]:
        result.stimulated_point = np.array(details["stimulated_mni"])
    result.coregistration = heads.Coregistration.load(result.path / "coregistration")
