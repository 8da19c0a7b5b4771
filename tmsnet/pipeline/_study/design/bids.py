"""A BIDS dataset as the contents of a study file, and a result folder as a BIDS derivative."""

import logging
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from tmsnet import io
from tmsnet._core.factors import KEYS
from tmsnet._core.label_words import TIME
from tmsnet._core.warning_kinds import warn
from tmsnet._version import __version__
from tmsnet.errors import InputError
from tmsnet.pipeline._folder.provenance import to_json
from tmsnet.pipeline._study.design.bids_entities import (
    entities,
    label_recordings,
    settle_times,
    split_arms,
)
from tmsnet.pipeline._warnings import silenced

logger = logging.getLogger(__name__)

DESCRIPTION_FILE = "dataset_description.json"

_EXTENSIONS = (".vhdr", ".edf", ".bdf", ".set", ".fif")
_AT_REST = re.compile(r"(?!.*tms)(rest|eyes?(open|closed))", re.IGNORECASE)
_WITH_PULSES = re.compile(
    r"(?!no|without|pre(?!motor)|post|before|after).*(tms(?!i)|sham|pulse)", re.I
)
_ARM_COLUMNS = ("arm", "treatment", "drug", "intervention")
_NOT_ANATOMICAL = re.compile(
    r"_part-(imag|real|phase)|_(acq|rec)-[a-z0-9]*(locali[sz]er|scout|survey|setter|vnav|phase)",
    re.IGNORECASE,
)
_WHOLE_HEAD = re.compile(r"mpr|spgr|bravo|tfe|3d|hi(gh)?res", re.IGNORECASE)


def is_bids(folder: Path) -> bool:
    return (folder / DESCRIPTION_FILE).is_file() or any(_eeg_files(folder))


def describe_bids(root: Path, chosen: Mapping[Any, str] | None = None) -> dict[str, Any]:
    """What a study file for the dataset would hold, with paths relative to `root`.

    `chosen` is the setting `group.bids`.
    """
    found = _without_rest({path: entities(path.name) for path in _eeg_files(root)})
    if not found:
        raise InputError(
            f"'{root}' holds no BIDS EEG files, such as sub-01/eeg/sub-01_task-tms_eeg.vhdr. "
            "For a plain folder of recordings, write a study file with `tmsnet init`."
        )
    names = list(found.values())
    labels = label_recordings(names, chosen or {})
    tables = _tables(root, names)
    _label_from_tables(labels, names, tables, sessions_chosen="ses" in (chosen or {}))
    settle_times(labels, [named["sub"] for named in names])
    visits = dict.fromkeys((named["sub"], named.get("ses")) for named in found.values())
    images = {visit: _t1(root, *visit) for visit in visits}
    recordings = []
    for (path, named), own in zip(found.items(), labels, strict=True):
        mri = images[named["sub"], named.get("ses")]
        values = {
            "subject": named["sub"],
            **{key: own.get(key) for key in (*KEYS[1:], "run")},
            "file": path.relative_to(root).as_posix(),
            "mri": mri and mri.relative_to(root).as_posix(),
        }
        recordings.append({key: value for key, value in values.items() if value})
    runs = Counter(tuple(map(r.get, KEYS)) for r in recordings)
    if max(runs.values()) > 1:
        warn(
            "study-labels",
            "The runs of a session count as repeats, and are averaged at the group level. If they "
            "differ in site or treatment, label them in a study file (`tmsnet init`).",
        )
    files = [name for name, table in tables.items() if not table.columns.difference(KEYS).empty]
    covariates = {"covariates": files if files[1:] else files[0]} if files else {}
    return {"recording": recordings} | covariates


def derivative_description(name: str) -> str:
    """The text of `dataset_description.json` for the results of the study `name`."""
    return to_json(
        {
            "Name": f"tmsnet results of {name}",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [
                {
                    "Name": "tmsnet",
                    "Version": __version__,
                    "Description": "TMS-EEG cleaning, source imaging and directed connectivity",
                }
            ],
        }
    )


def _eeg_files(root: Path) -> list[Path]:
    patterns = ("sub-*/eeg/sub-*_eeg.*", "sub-*/ses-*/eeg/sub-*_eeg.*")
    return sorted(
        path
        for pattern in patterns
        for path in root.glob(pattern)
        if path.suffix.lower() in _EXTENSIONS
        and entities(path.name).get("split", "1").lstrip("0") == "1"
    )


def _without_rest(found: dict[Path, dict[str, str]]) -> dict[Path, dict[str, str]]:
    """People are often at rest while they are stimulated, as in `task-rest_acq-tms`."""
    resting = {
        path: named["task"]
        for path, named in found.items()
        if _AT_REST.match(named.get("task", "")) and not _WITH_PULSES.match(named.get("acq", ""))
    }
    if not resting or len(resting) == len(found):
        return found
    warn(
        "study-labels",
        "Skipped the resting-state tasks (%s) whose names say nothing of TMS. To analyse them, "
        "list them in a study file.",
        ", ".join(sorted(set(resting.values()))),
    )
    return {path: named for path, named in found.items() if path not in resting}


def _tables(root: Path, names: list[dict[str, str]]) -> dict[str, pd.DataFrame]:
    """`participants.tsv` and the people's `sessions.tsv`, by their paths from `root`."""
    people = dict.fromkeys(f"sub-{named['sub']}" for named in names)
    tables = {}
    for name in ("participants.tsv", *(f"{sub}/{sub}_sessions.tsv" for sub in people)):
        if not (root / name).is_file():
            continue
        try:
            with silenced():  # they are read again as the study's covariates
                tables[name] = io.read_covariates(root / name, strict=False)
        except InputError as error:  # nobody asked for them, so they must not stop the study
            warn("study-labels", "No labels or covariates are taken from %s. %s", name, error)
    return tables


def _label_from_tables(
    labels: list[dict[str, str]],
    names: list[dict[str, str]],
    tables: Mapping[str, pd.DataFrame],
    *,
    sessions_chosen: bool,
) -> None:
    """Add the `group` of a person or session, and the arm and time that `sessions.tsv` gives."""
    rows: list[dict[Any, Any]] = [{} for _ in names]
    by_session: set[str] = set()
    for table in tables.values():
        by_session |= set(table) if "session" in table else set()
        for row in table.select_dtypes(exclude="number").to_dict("records"):
            cells = {key: text for key, text in row.items() if isinstance(text, str)}
            subject, session = cells.pop("subject"), cells.pop("session", None)
            for own, named in zip(rows, names, strict=True):
                same_visit = session is None or session.removeprefix("ses-") == named.get("ses")
                if same_visit and subject.removeprefix("sub-") == named["sub"]:
                    own |= cells
    texts = pd.DataFrame(rows)
    levels = {key: list(texts[key].dropna().unique()) for key in texts if key != "group"}
    columns = {"group": "group"} if "group" in texts else {}
    of_visits = [key for key in levels if key in by_session and len(levels[key]) > 1]
    arms = [key for key in of_visits if key in _ARM_COLUMNS]
    arms += [key for key in of_visits if split_arms(levels[key]) and texts[key].notna().all()]
    if arms and not any("arm" in own for own in labels):
        columns["arm"] = arms[0]
        times = [key for key in of_visits if all(map(TIME.fullmatch, levels[key]))]
        if times and not sessions_chosen:
            columns["time"] = times[0]
    for role, column in columns.items():
        logger.info("BIDS: the column '%s' gives the %s.", column, role)
        for own, row in zip(labels, rows, strict=True):
            if column in row:
                own.setdefault(role, row[column])


def _t1(root: Path, subject: str, session: str | None) -> Path | None:
    """The person's best T1 image, from this session if it has one that is fit for a head model."""
    folders = (f"ses-{session}/anat", "anat", "ses-*/anat")
    patterns = (f"sub-{subject}/{folder}/sub-*_T1w.nii*" for folder in folders)
    found = dict.fromkeys(path for pattern in patterns for path in sorted(root.glob(pattern)))
    images = [path for path in found if path.is_file()]  # a partly fetched dataset has broken links
    usable = [path for path in images if not _NOT_ANATOMICAL.search(path.name)]
    if not usable:
        if images:
            warn(
                "study-labels",
                "sub-%s has only localizers or images that are not magnitudes (%s), so the "
                "template head is used.",
                subject,
                ", ".join(path.name for path in images),
            )
        return None
    largest = max(path.stat().st_size for path in usable)

    def drawbacks(path: Path) -> tuple[bool, ...]:
        named = entities(path.name)
        return (
            path.stat().st_size < largest / 4,  # a few slices, or thick ones
            "ce" in named,  # a contrast agent brightens the dura and the vessels
            named.get("ses") != session,
            not _WHOLE_HEAD.search(named.get("acq", "mprage")),
        )

    best = min(usable, key=drawbacks)
    if sum(path.parent == best.parent for path in images) > 1 or best != images[0]:
        warn(
            "study-labels",
            "Of the %d T1 images of sub-%s, %s is used. To choose another, write a study file "
            "(`tmsnet init`).",
            len(images),
            subject,
            best.name,
        )
    return best
