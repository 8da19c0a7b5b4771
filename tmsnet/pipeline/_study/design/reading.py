"""Read a study file or a BIDS root, and report all of its faults before any long work."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from tmsnet import io
from tmsnet._core.factors import FACTORS, KEYS, LABELS
from tmsnet._core.files import StrPath, safe_name
from tmsnet._core.options import suggest
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, InsufficientDataError, SettingsError
from tmsnet.group._internal import between_factor, hemisphere_of
from tmsnet.pipeline._copies import warn_of_copies
from tmsnet.pipeline._inputs import check_inputs
from tmsnet.pipeline._settings import (
    Layer,
    Settings,
    anchor_path,
    anchor_paths,
    build_settings,
    merge,
    read_toml,
)
from tmsnet.pipeline._study.design.bids import describe_bids
from tmsnet.pipeline._study.design.covariates import read_study_covariates
from tmsnet.pipeline._study.design.recordings import Entry, Study, label_table
from tmsnet.pipeline._study.design.sites import with_local_sites

_FILE_KEYS = ("mri", "electrodes", "emg", "navigation", "trials", "trans", "template")
_RECORDING_KEYS = (*LABELS, "hemisphere", "file", *_FILE_KEYS, "settings")
_STUDY_KEYS = ("recording", "covariates", *Settings.model_fields)
_PREFIXES = {"subject": "sub", "session": "ses"}  # as in BIDS
_MOST_FAULTS = 20


def read_study(path: StrPath, overrides: Sequence[Layer] = (), *, of_eeg: bool = True) -> Study:
    """The study at `path`. `overrides` go over its settings, and a recording's own over those.

    Unless it is `of_eeg`, its files may be tables of MEPs.
    """
    path = Path(path).absolute()
    folder = path if path.is_dir() else path.parent
    no_head = {"files": {"subject": "", "subjects_dir": ""}}
    if path.is_dir():
        values = describe_bids(path, build_settings(*overrides, no_head).group.bids)
    else:
        values = read_toml(path)
    _check_keys(values, _STUDY_KEYS, f"in '{path.name}'")
    tables, covariates_file = values.pop("recording", None), values.pop("covariates", None)
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise InputError(
            f"'{path}' lists no [[recording]] tables, each with `subject` and `file`. "
            "`tmsnet init FOLDER` writes a study file; a file of settings goes after --config."
        )
    layers = [anchor_paths(values, folder), *overrides]
    settings = build_settings(*layers, no_head)

    faults: dict[str, list[str]] = defaultdict(list)
    entries, covariates = [], None
    for number, table in enumerate(tables, start=1):
        with _noting(faults, f"Recording {number} ({table.get('subject', 'no subject')})"):
            entry = _entry(table, folder, layers, mirror=settings.group.mirror)
            if of_eeg and _is_whole(entry.files):
                check_inputs(list(entry.files), entry.settings)
            entries.append(entry)
    entries = _with_groups_named(entries)
    if not faults:
        with _noting(faults, "Covariates"):
            options = settings.group
            adjusted_for = [*options.adjust, *(n for c in options.contrasts for n in c.adjust)]
            covariates = read_study_covariates(
                covariates_file, folder, entries, adjusted_for, named_by_user=not path.is_dir()
            )
        with _noting(faults, "Study"):
            _check_group_settings(entries, settings)
    with _noting(faults, "Study"):
        _check_names(entries)
    if faults:
        raise InputError(_fault_list(path, faults))
    _warn_of_oddities(entries)
    entries = with_local_sites(entries, [_label(table, "hemisphere") for table in tables])
    return Study(tuple(entries), settings, covariates)


@contextmanager
def _noting(faults: dict[str, list[str]], where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        faults[str(error)].append(where)


def _fault_list(path: Path, faults: dict[str, list[str]]) -> str:
    lines = [
        f"- {places[0]}{f' and {len(places) - 1} more' if places[1:] else ''}: {message}"
        for message, places in faults.items()
    ]
    if lines[_MOST_FAULTS:]:
        lines[_MOST_FAULTS:] = [f"- and {len(lines) - _MOST_FAULTS} more"]
    return "\n".join([f"Nothing was run, because of these faults in '{path}':", *lines])


def _check_keys(table: Mapping[str, Any], known: Sequence[str], where: str) -> None:
    for key in table.keys() - known:
        if key in Settings.model_fields:
            hint = f"A recording's own settings go under `settings`, as in settings.{key}."
        else:
            hint = suggest(key, known)
        raise SettingsError(f"Unknown key '{key}' {where}. {hint}")


def _entry(table: dict[str, Any], folder: Path, layers: list[Layer], *, mirror: bool) -> Entry:
    _check_keys(table, _RECORDING_KEYS, "in [[recording]]")
    labels = {key: _label(table, key) for key in LABELS}
    if (side := _label(table, "hemisphere")) not in ("left", "right", "midline", ""):
        raise SettingsError(f"`hemisphere` must be 'left', 'right' or 'midline', not '{side}'.")
    names: list[Any] = table["file"] if isinstance(table.get("file"), list) else [table.get("file")]
    if not labels["subject"] or not names or not all(isinstance(n, str) and n for n in names):
        raise InputError("It needs a `subject`, and a `file`: a path, or a list of those of runs.")
    files = tuple(anchor_path(name, folder) for name in names)
    for file in files:
        if not file.exists():
            raise InputError(f"The file '{file}' does not exist.")
    settings = _own_settings(table, labels["subject"], folder, layers)
    mirrored = mirror and (side or hemisphere_of(labels["site"])) == "right"
    return Entry(_folder_name(labels | {"group": ""}), labels, files, settings, mirrored)


def _folder_name(labels: Mapping[str, str]) -> str:
    parts = [(_PREFIXES.get(key, key), labels[key]) for key in (*KEYS, "run") if labels[key]]
    return "_".join(f"{key}-{safe_name(label.removeprefix(f'{key}-'))}" for key, label in parts)


def _with_groups_named(entries: list[Entry]) -> list[Entry]:
    """Folders name the group only in a study where nothing else tells two recordings apart."""
    names = {entry.name for entry in entries}
    if len({(entry.name, entry.labels["group"]) for entry in entries}) == len(names):
        return entries
    return [replace(entry, name=_folder_name(entry.labels)) for entry in entries]


def _is_whole(files: tuple[Path, ...]) -> bool:
    """A damaged recording is to fail alone, in its turn, and not to stop the study."""
    try:
        for file in files:
            io.recording_files(file)
    except InputError as error:
        warn("recording-failed", "This recording will fail: %s", error)
        return False
    return True


def _label(table: dict[str, Any], key: str) -> str:
    value = table.get(key, "")
    if isinstance(value, bool | list | dict):
        raise InputError(f"`{key}` must be a text in quotes, not {value!r}.")
    return str(value).strip()


def _own_settings(
    table: dict[str, Any], subject: str, folder: Path, layers: list[Layer]
) -> Settings:
    own = table.get("settings", {})
    if not isinstance(own, dict) or "group" in own:
        raise SettingsError(
            '`settings` takes keys such as settings.clean.recipe = "basic". '
            "Those of [group] hold for the whole study."
        )
    named = {"files": {key: table[key] for key in _FILE_KEYS if key in table}}
    layers = [*layers, anchor_paths(merge(named, own), folder)]
    files = merge(*layers)["files"]
    if isinstance(files, dict) and files.get("subjects_dir") and not files.get("subject"):
        if not (Path(files["subjects_dir"]) / subject).is_dir():
            prefixed = Path(files["subjects_dir"]) / f"sub-{subject}"
            subject = prefixed.name if prefixed.is_dir() else subject
        layers.append({"files": {"subjects_dir": ""} if files.get("mri") else {"subject": subject}})
    return build_settings(*layers)


def _check_names(entries: list[Entry]) -> None:
    seen: set[str] = set()
    for entry in entries:
        if entry.name.lower() in seen:  # some file systems ignore case
            raise InputError(
                f"Two recordings are both '{entry.name}'. Give each its own `session`, `arm`, "
                "`site` or `run`, or join them as one with file = [first, second]."
            )
        seen.add(entry.name.lower())


def _check_group_settings(entries: list[Entry], settings: Settings) -> None:
    bands = ["broadband", *settings.connectivity.bands_hz]
    if (band := settings.group.band) not in bands:
        raise SettingsError(f"group.band cannot be '{band}'. {suggest(band, bands)}")
    table = label_table(entries)
    for contrast in settings.group.contrasts:
        named = [(contrast.factor, level) for level in contrast.levels]
        named += contrast.where.items()
        for factor, label in named:
            if factor != "condition" and label not in (known := sorted(set(table[factor]) - {""})):
                hint = suggest(label, known) if known else f"No recording has a `{factor}`."
                raise SettingsError(f"group.contrasts names the unknown {factor} '{label}'. {hint}")
        if contrast.between:
            try:
                between_factor(contrast, table)
            except InsufficientDataError as error:
                raise SettingsError(f"In group.contrasts, {error}") from error


def _plain(label: str) -> str:
    """Without what a slip of the hand changes: case, spacing, stops and leading zeros."""
    text = unicodedata.normalize("NFKC", label).casefold()
    text = re.sub(r"(?<![\d.,])0+(?=\d)", "", text)
    # A sign between digits, or a dash at the end, has a meaning: "1.5" is not "15", nor "A-" "A".
    return re.sub(r"(?<!\d)[\s_.,;:'\"]|[\s_.,;:'\"](?!\d)|(?<=[^\W\d])-(?=\w)", "", text)


def _warn_of_oddities(entries: list[Entry]) -> None:
    users = defaultdict(list)
    for entry in entries:
        users[entry.files].append(entry.name)
    for files, names in users.items():
        if names[1:]:
            warn(
                "study-labels",
                "'%s' is the file of several recordings: %s.",
                files[0],
                ", ".join(names),
            )
    warn_of_copies(file for files in users for file in files)
    table = label_table(entries)
    for factor in ("subject", *FACTORS):
        labels = table[factor].drop_duplicates()
        if (alike := labels[labels.map(_plain).duplicated(keep=False)]).size:
            warn("study-labels", "These count as different %ss: %s.", factor, ", ".join(alike))
        if (labels == "").any() and labels.size > 1:
            warn(
                "study-labels",
                "Only some recordings have a `%s`; the others take no part in comparing %ss.",
                factor,
                factor,
            )
