"""In a study too small for group tests, each person's recordings are compared trial by trial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from tmsnet import io
from tmsnet._core.factors import led_by
from tmsnet._core.files import safe_names
from tmsnet._core.warning_kinds import warn
from tmsnet.clean import CleanResult
from tmsnet.errors import InsufficientDataError
from tmsnet.group._internal import describe, planned_contrasts, resolve
from tmsnet.pipeline._folder.provenance import read_provenance, step_key
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._inputs import CleanedFile, CleanedFiles
from tmsnet.pipeline._recording import load_recording, run_recording
from tmsnet.pipeline._settings import Settings, merge
from tmsnet.pipeline._study.design.recordings import label_table
from tmsnet.pipeline._study.group.finished_recordings import Member

FOLDER = "group/by-person"

# These belong to one recording, and the joined trials are of several.
_ALONE = dict.fromkeys(("emg", "trials", "navigation", "template"))


@dataclass(frozen=True)
class PersonPlan:
    """One person's recordings, and the pairs of them to compare."""

    subject: str
    members: list[Member]
    labels: list[str]
    """Of each member. Repeated runs share one."""
    pairs: list[tuple[str, str]]
    name: str

    def arguments(self, study_folder: Path, until: str) -> dict[str, Any]:
        """Those of `compare_person`, as JSON."""
        values = self.members[0].entry.settings.model_dump(mode="json")
        own: dict[str, Any] = {
            "files": _ALONE,
            "conditions": {"by": "file"},
            "contrast": {"pairs": self.pairs, "relate": "none"},
        }
        if values["rois"]["choice"] == "field" and not values["field"]["at"]:
            own["rois"] = {"choice": "peaks"}
        return {
            "folders": [str(member.folder) for member in self.members],
            "labels": self.labels,
            "out": str(study_folder / FOLDER / self.name),
            "settings": merge(values, own),
            "until": until,
        }


def plan_people(
    members: Sequence[Member], settings: Settings
) -> tuple[list[PersonPlan], list[str]]:
    """Who is compared with themselves, and the contrasts that have too few people for a test."""
    members = [member for member in members if member.counts]  # an average has no trials
    if not members or not settings.group.enabled or not settings.contrast.enabled:
        return [], []
    rows = label_table([member.entry for member in members]).assign(condition="all")
    varying = [f for f in led_by("group", "arm") if rows.groupby("subject")[f].nunique().max() > 1]
    cells = pd.Series(
        ["/".join(filter(None, row)) or "unlabelled" for row in rows[varying].to_numpy()],
        rows.index,
    ).replace("all", "all-labelled")
    pairs: dict[str, dict[tuple[str, str], None]] = {}
    too_small = []
    for contrast in planned_contrasts(rows, settings.group):
        if "condition" in (contrast.factor, *contrast.where):
            continue
        try:
            comparison = resolve(contrast, rows)
        except InsufficientDataError:
            continue  # the group level says why
        testable = len(comparison.people[0]) >= 3 and comparison.smallest_p <= settings.group.alpha
        if testable or not comparison.paired or not comparison.people[0]:
            continue
        # An interaction falls back on each of its changes.
        first, second = comparison.sides
        sides = zip(comparison.sides, comparison.subtracted or (), strict=False)
        others = [factor for factor in varying if factor != contrast.factor]
        for one, other in list(sides) or [(first, second)]:
            for subject in comparison.people[0]:
                found = list(product(one.index[one == subject], other.index[other == subject]))
                alike = [p for p in found if rows.loc[list(p), others].nunique().le(1).all()]
                named = ((cells[i], cells[j]) for i, j in alike or found)
                pairs.setdefault(subject, {}).update(dict.fromkeys(named))
        too_small.append(describe(contrast.model_copy(update={"adjust": ()})))
    plans, names = [], safe_names(subject.removeprefix("sub-") for subject in pairs)
    for subject, own in pairs.items():
        used = rows.index[(rows["subject"] == subject) & cells.isin([c for p in own for c in p])]
        theirs, name = [members[i] for i in used], f"sub-{names[subject.removeprefix('sub-')]}"
        plans.append(PersonPlan(subject, theirs, list(cells[used]), list(own), name))
    return plans, too_small


def compare_person(
    folders: list[str], labels: list[str], out: str, settings: Settings, until: str, force: bool
) -> None:
    """A worker's task: what `conditions.by = "file"` does, from recordings that are cleaned."""
    parts, keys = [], []
    for folder, label in zip(map(Path, folders), labels, strict=True):
        provenance = read_provenance(folder)
        step = provenance["steps"]["clean"]
        result = load_recording(folder, provenance | {"steps": {"clean": step}})
        assert result.epochs is not None and result.trials is not None
        assert result.channels is not None
        details = result.details["clean"]
        fill = details["fill_window_s"]
        cleaned = CleanResult(
            epochs=result.epochs,
            evoked=result.epochs.average(),
            emg=None,
            trials=result.trials,
            channels=result.channels,
            rank=details["rank"],
            fill_window=(fill[0], fill[1]) if fill else None,
            steps=result.cleaning,
        )
        parts.append(CleanedFile(label, cleaned, details["input_sfreq"], details["simulated"]))
        keys.append(step["key"])
    joined = CleanedFiles(parts, step_key(keys, labels))
    run_recording(joined, out, settings, until=until, name=Path(out).name, force=force)


def write_person_contrasts(
    plans: Sequence[PersonPlan],
    too_small: Sequence[str],
    failures: Mapping[str, str],
    study_folder: Path,
    folder: Path,
) -> Notes:
    """`person-contrasts.tsv`: each person's `contrast.tsv`, end to end."""
    notes, tables = Notes[dict[str, object]]({}), {}
    warn(
        "study-too-small",
        f"The study is too small for group tests of {'; '.join(too_small)}. So each person's "
        f"recordings were compared trial by trial, in {FOLDER}/. Such a difference holds for that "
        "person, and says nothing of people in general.",
    )
    for plan in plans:
        own = study_folder / FOLDER / plan.name
        if plan.name in failures:
            notes.omit(f"the contrasts within {plan.name}", failures[plan.name])
        elif not (own / "contrast.tsv").is_file():
            reason = f"No pair of recordings could be tested: see {FOLDER}/{plan.name}."
            notes.omit(f"the contrasts within {plan.name}", reason)
        else:
            tables[plan.subject] = io.read_written_table(own / "contrast.tsv")
    if tables:
        rows = pd.concat(tables, names=["subject"]).reset_index("subject")
        io.write_table(rows, folder / "person-contrasts.tsv")
    return notes
