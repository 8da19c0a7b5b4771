"""The order of the steps, and what each depends on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from tmsnet._core.options import suggest
from tmsnet._result import Result
from tmsnet.errors import SettingsError
from tmsnet.pipeline._folder.provenance import step_key
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._inputs import Fingerprints
from tmsnet.pipeline._settings import Settings, nest
from tmsnet.pipeline._steps.context import Context

STAGES = ("clean", "tep", "sources", "connectivity", "report")

_Group = TypeVar("_Group", bound=BaseModel)


@dataclass(frozen=True)
class Step:
    """A step runs again only if one of `after`, `files` or `settings` has changed.

    It sees only the settings that it lists, or that a step which it comes `after` sees. Its work
    is in the module of its name, which is imported only if it is needed.
    """

    name: str
    stage: str
    after: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()

    @property
    def visible(self) -> set[str]:
        """The dotted names of the settings in its key. A file is there by its content."""
        earlier = (step.visible for step in STEPS if step.name in self.after)
        return {*self.settings, *(f"files.{role}" for role in self.files)}.union(*earlier)

    def compute(self, context: Context, settings: Settings, result: Result, folder: Path) -> Notes:
        visible = _tree(self.visible)
        values = settings.model_dump(mode="json", include=visible, exclude_none=True)
        context.settings, context.result = (
            _only(settings, visible),
            replace(result, settings=values),
        )
        return import_module(f"{__package__}.{self.name}").compute(context, folder)

    def restore(self, result: Result) -> None:
        import_module(f"{__package__}.{self.name}").restore(result)


STEPS = (
    Step(
        "clean", "clean",
        files=("recording", "electrodes", "template", "steps"),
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
        files=("measures",),
        settings=("tep",),
    ),
    Step(
        "outcomes", "tep",
        after=("tep",),
        settings=("outcomes", "contrast.enabled", "contrast.pairs"),
    ),
    Step(
        "head", "sources",
        files=("mri", "subject", "subjects_dir"),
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
        "roi_outcomes", "connectivity",
        after=("outcomes", "connectivity"),
    ),
    Step(
        "propagation", "connectivity",
        after=("connectivity",),
        settings=("propagation",),
    ),
    Step(
        "contrast", "connectivity",
        after=("propagation",),
        settings=("contrast",),
    ),
    Step(
        "oscillations", "connectivity",
        after=("tep", "contrast"),
    ),
    Step(
        "report", "report",
        after=("roi_outcomes", "oscillations"),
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
            settings.model_dump(mode="json", include=_tree(step.settings)),
            name if step.name == "report" else None,
        )
    return keys


def _tree(keys: Iterable[str]) -> dict[str, Any]:
    """Dotted names as pydantic's `include`. A whole group comes last, to replace its parts."""
    return nest(dict.fromkeys(sorted(keys, reverse=True), True))


def _only(group: _Group, tree: dict[str, Any]) -> _Group:
    """A copy on which any setting outside `tree` raises `AttributeError`."""
    copy = group.model_copy()
    for name, value in group:
        if name not in tree:
            del vars(copy)[name]
        elif tree[name] is not True:
            vars(copy)[name] = _only(value, tree[name])
    return copy
