"""A BIDS dataset as the contents of a study file, and a result folder as a BIDS derivative."""

import logging
import re
from collections import Counter
from pathlib import Path
from typing import Any

from tmsnet import io
from tmsnet._version import __version__
from tmsnet.errors import InputError
from tmsnet.pipeline._folder.provenance import to_json

logger = logging.getLogger(__name__)

DESCRIPTION_FILE = "dataset_description.json"

_EXTENSIONS = (".vhdr", ".edf", ".bdf", ".set", ".fif")
_AT_REST = re.compile(r"(?!.*tms)(rest|eyes?(open|closed))", re.IGNORECASE)
_NOT_ANATOMICAL = re.compile(
    r"_part-(imag|real|phase)|_(acq|rec)-[a-z0-9]*(locali[sz]er|scout|survey|setter|vnav|phase)",
    re.IGNORECASE,
)
_WHOLE_HEAD = re.compile(r"mpr|spgr|bravo|tfe|3d|hi(gh)?res", re.IGNORECASE)


def is_bids(folder: Path) -> bool:
    return (folder / DESCRIPTION_FILE).is_file() or any(_eeg_files(folder))


def entities(name: str) -> dict[str, str]:
    """The `key-value` parts of a BIDS name."""
    return dict(re.findall(r"(?:^|[_/])([a-z]+)-([A-Za-z0-9+]+)", name))


def describe_bids(root: Path) -> dict[str, Any]:
    """What a study file for the dataset would hold, with paths relative to `root`."""
    found = _without_rest({path: entities(path.name) for path in _eeg_files(root)})
    if not found:
        raise InputError(
            f"'{root}' holds no BIDS EEG files, such as sub-01/eeg/sub-01_task-tms_eeg.vhdr. "
            "For a plain folder of recordings, write a study file with `tmsnet init`."
        )
    groups, has_numbers = _participants(root)
    site_keys = [key for key in ("task", "acq") if len({e.get(key) for e in found.values()}) > 1]
    visits = dict.fromkeys((named["sub"], named.get("ses")) for named in found.values())
    images = {visit: _t1(root, *visit) for visit in visits}
    recordings = []
    for path, named in found.items():
        mri = images[named["sub"], named.get("ses")]
        values = {
            "subject": named["sub"],
            "session": named.get("ses"),
            "site": "-".join(named[key] for key in site_keys if key in named),
            "group": groups.get(named["sub"]),
            "run": named.get("run"),
            "file": path.relative_to(root).as_posix(),
            "mri": mri and mri.relative_to(root).as_posix(),
        }
        recordings.append({key: value for key, value in values.items() if value})
    runs = Counter((r["subject"], r.get("session"), r.get("site")) for r in recordings)
    if max(runs.values()) > 1:
        logger.warning(
            "The runs of a session count as repeats, and are averaged at the group level. If they "
            "differ in site or treatment, label them in a study file (`tmsnet init`)."
        )
    return {"recording": recordings} | ({"covariates": "participants.tsv"} if has_numbers else {})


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
    tasks = {named.get("task", "") for named in found.values()}
    resting = {task for task in tasks if _AT_REST.match(task)}
    if not resting or resting == tasks:
        return found
    logger.warning(
        "Skipped the resting-state tasks (%s). To analyse them, list them in a study file.",
        ", ".join(sorted(resting)),
    )
    return {path: named for path, named in found.items() if named.get("task") not in resting}


def _participants(root: Path) -> tuple[dict[str, str], bool]:
    """Each subject's group, and whether `participants.tsv` has numbers to correlate with."""
    path = root / "participants.tsv"
    if not path.is_file():
        return {}, False
    table = io.read_table(path, required=("participant_id",))
    subjects = table["participant_id"].str.removeprefix("sub-")
    groups = table["group"].set_axis(subjects).dropna().to_dict() if "group" in table else {}
    try:
        covariates = io.read_covariates(path).drop(columns="group", errors="ignore")
    except InputError as error:  # nobody asked for them, so they must not stop the study
        logger.warning("Nothing is correlated with participants.tsv. %s", error)
        return groups, False
    return groups, not covariates.select_dtypes("number").columns.empty


def _t1(root: Path, subject: str, session: str | None) -> Path | None:
    """The person's best T1 image, from this session if it has one that is fit for a head model."""
    folders = (f"ses-{session}/anat", "anat", "ses-*/anat")
    patterns = (f"sub-{subject}/{folder}/sub-*_T1w.nii*" for folder in folders)
    found = dict.fromkeys(path for pattern in patterns for path in sorted(root.glob(pattern)))
    images = [path for path in found if path.is_file()]  # a partly fetched dataset has broken links
    usable = [path for path in images if not _NOT_ANATOMICAL.search(path.name)]
    if not usable:
        if images:
            logger.warning(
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
        logger.warning(
            "Of the %d T1 images of sub-%s, %s is used. To choose another, write a study file "
            "(`tmsnet init`).",
            len(images),
            subject,
            best.name,
        )
    return best
