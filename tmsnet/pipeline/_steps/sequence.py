"""The order of the steps, and what each depends on."""

from dataclasses import dataclass
from importlib import import_module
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
from tmsnet.pipeline._steps.context import Context

STAGES = ("clean", "tep", "sources", "connectivity", "report")


@dataclass(frozen=True)
class Step:
    """A step runs again only if one of `after`, `files` or `settings` has changed.

    Its work is in the module of its name, which is imported only if it is needed.
    """

    name: str
    stage: str
    after: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()

    def compute(self, context: Context, folder: Path) -> Notes:
        return import_module(f"{__package__}.{self.name}").compute(context, folder)

    def restore(self, result: Result) -> None:
        import_module(f"{__package__}.{self.name}").restore(result)


STEPS = (
    Step(
        "clean", "clean",
        files=("recording", "electrodes", "template"),
        settings=("input", "clean", "seed"),
    ),
    Step(
        "conditions", "clean",
        after=("clean",),
        files=("emg", "trials", "navigation"),
        settings=(
            "emg", "conditions", "tep.averaging", "tep.baseline_ms", "contrast.min_trials",
            "field.moved_mm", "field.moved_deg",
        ),
    ),
    Step(
        "tep", "tep",
        after=("conditions",),
        settings=("tep",),
    ),
    Step(
        "head", "sources",
        files=("mri", "subject"),
        settings=("head.mri_series",),
    ),
    Step(
        "coregistration", "sources",
        after=("clean", "head"),
        files=("trans", "navigation"),
        settings=("head", "rois.stimulated_mni"),
    ),
    Step(
        "field", "sources",
        after=("coregistration",),
        files=("coil",),
        settings=("field",),
    ),
    Step(
        "sources", "sources",
        after=("conditions", "field"),
        settings=("sources", "tep.peaks", "tep.site", "tep.channels", "tep.groups"),
    ),
    Step(
        "connectivity", "connectivity",
        after=("sources",),
        files=("rois",),
        settings=("rois", "connectivity"),
    ),
    Step(
        "contrast", "connectivity",
        after=("connectivity",),
        settings=("contrast",),
    ),
    Step(
        "report", "report",
        after=("tep", "contrast"),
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
