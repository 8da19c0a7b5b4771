"""The order of the steps, and what each depends on."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tmsnet._core.options import suggest
from tmsnet._result import Result
from tmsnet.errors import SettingsError
from tmsnet.pipeline._folder.provenance import step_key
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._inputs import Fingerprints
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._steps import (
    clean,
    conditions,
    connectivity,
    contrast,
    coregistration,
    field,
    head,
    report,
    sources,
    tep,
)
from tmsnet.pipeline._steps.context import Context

STAGES = ("clean", "tep", "sources", "connectivity", "report")


@dataclass(frozen=True)
class Step:
    """A step runs again only if one of `after`, `files` or `settings` has changed."""

    name: str
    stage: str
    compute: Callable[[Context, Path], Notes]
    restore: Callable[[Result], None]
    after: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()


STEPS = (
    Step(
        "clean", "clean", clean.compute, clean.restore,
        files=("recording", "electrodes", "template"),
        settings=("input", "clean", "seed"),
    ),
    Step(
        "conditions", "clean", conditions.compute, conditions.restore,
        after=("clean",),
        files=("emg", "trials", "navigation"),
        settings=(
            "emg", "conditions", "tep.averaging", "tep.baseline_ms", "contrast.min_trials",
            "field.moved_mm", "field.moved_deg",
        ),
    ),
    Step(
        "tep", "tep", tep.compute, tep.restore,
        after=("conditions",),
        settings=("tep",),
    ),
    Step(
        "head", "sources", head.compute, head.restore,
        files=("mri", "subject"),
        settings=("head.mri_series",),
    ),
    Step(
        "coregistration", "sources", coregistration.compute, coregistration.restore,
        after=("clean", "head"),
        files=("trans", "navigation"),
        settings=("head", "rois.stimulated_mni"),
    ),
    Step(
        "field", "sources", field.compute, field.restore,
        after=("coregistration",),
        files=("coil",),
        settings=("field",),
    ),
    Step(
        "sources", "sources", sources.compute, sources.restore,
        after=("tep", "field"),
        settings=("sources",),
    ),
    Step(
        "connectivity", "connectivity", connectivity.compute, connectivity.restore,
        after=("sources",),
        files=("rois",),
        settings=("rois", "connectivity"),
    ),
    Step(
        "contrast", "connectivity", contrast.compute, contrast.restore,
        after=("connectivity",),
        settings=("contrast",),
    ),
    Step(
        "report", "report", report.compute, report.restore,
        after=("contrast",),
        settings=("figures", "preset", "files"),
    ),
)  # fmt: skip


def steps_until(stage: str) -> list[Step]:
    if stage not in STAGES:
        raise SettingsError(f"--until cannot be '{stage}'. {suggest(str(stage), STAGES)}")
    return [step for step in STEPS if STAGES.index(step.stage) <= STAGES.index(stage)]


def plan_keys(settings: Settings, fingerprints: Fingerprints, name: str) -> dict[str, str]:
    """The cache key of every step. Only the report shows the recording's name."""
    keys: dict[str, str] = {}
    for step in STEPS:
        keys[step.name] = step_key(
            [keys[earlier] for earlier in step.after],
            fingerprints.of(*step.files),
            [_plain(attrgetter(key)(settings)) for key in step.settings],
            name if step.name == "report" else None,
        )
    return keys


def _plain(value: Any) -> Any:
    return value.model_dump(mode="json") if isinstance(value, BaseModel) else value
