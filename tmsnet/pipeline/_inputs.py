"""The inputs of one recording's run: checking, fingerprinting and opening them."""

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import mne
import numpy as np

from tmsnet import head, io
from tmsnet._core.files import StrPath, file_sha256
from tmsnet._core.folders import files_below
from tmsnet._core.opened import opened_files
from tmsnet._core.user_code import import_afresh, source_files
from tmsnet.errors import InputError, SettingsError
from tmsnet.head import _internal as heads
from tmsnet.io._internal import check_recording_size, check_text_size, is_large, read_layout
from tmsnet.pipeline._folder.provenance import step_key
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._warnings import silenced

if TYPE_CHECKING:
    from tmsnet.clean import CleanResult


@dataclass(frozen=True)
class CleanedFile:
    """One of several recordings that are joined as conditions."""

    label: str
    cleaned: "CleanResult"
    input_sfreq: float
    simulated: bool
    duration: float | None = None
    """Of a continuous recording, in s."""


@dataclass(frozen=True)
class CleanedFiles:
    """The input of a study's comparison within one person: recordings that it has cleaned."""

    parts: list[CleanedFile]
    key: str


Recording: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked
Input: TypeAlias = StrPath | Sequence[StrPath] | Recording | CleanedFiles

_SUBJECT_FILES = ("bem/*", "bem/*/*", "surf/*", "mri/T1.mgz", "mri/transforms/*", "*.json")
_RECORDING_ROLES = ("emg", "template")
_FOLDER_ROLES = (*_RECORDING_ROLES, "rois")
_READERS: dict[str, Callable[[str], object]] = {
    "electrodes": read_layout,
    "navigation": io.read_navigation,
    "coil": lambda path: heads.read_ccd(path),
    "trials": partial(io.read_trial_table, other_columns=True),
}
_SAMPLES_PER_READ = 100_000


@dataclass(frozen=True)
class Fingerprints:
    """Content hashes of the inputs."""

    by_path: dict[str, str]
    by_role: dict[str, str]
    """One hash for `recording`, the user's own `steps` and `measures`, and each of `[files]`."""

    def of(self, *roles: str) -> dict[str, str | None]:
        return {role: self.by_role.get(role) for role in roles}


def input_paths(recording: Input) -> list[Path]:
    """The runs of a recording; none if it is an object in memory."""
    if isinstance(recording, Recording | CleanedFiles):
        return []
    if isinstance(recording, str | os.PathLike):
        return [Path(recording).absolute()]
    is_list = isinstance(recording, list | tuple) and len(recording)
    if not is_list or not all(isinstance(path, str | os.PathLike) for path in recording):
        raise InputError(
            "The input must be a path, a list of paths, or an MNE Raw, Epochs or Evoked, "
            f"not {recording!r}."
        )
    return [Path(path).absolute() for path in recording]


def input_name(recording: Input) -> str:
    paths = input_paths(recording)
    return paths[0].stem if paths else "recording"


def file_labels(paths: Sequence[Path]) -> list[str]:
    """The conditions of `conditions.by = "file"`: each file's name, or else its folder's too."""
    if len(paths) < 2:
        raise SettingsError(
            'conditions.by = "file" needs two files or more, as in `tmsnet run pre.vhdr post.vhdr`.'
        )
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("One recording is listed twice, so it would be compared with itself.")
    stems = [re.sub(r"(?<=.)([-_](raw|epo|eeg))?\.[^.]+(\.gz)?$", "", path.name) for path in paths]
    folders = [path.parent.name for path in paths]
    both = [f"{folder}-{stem}" for folder, stem in zip(folders, stems, strict=True)]
    for labels in (stems, folders, both, [path.name for path in paths]):
        if len({*labels} - {"all", ""}) == len(paths):
            return labels
    return [f"{number}-{stem}" for number, stem in enumerate(stems, start=1)]


def subjects_dir(settings: Settings) -> Path:
    folder = settings.files.subjects_dir or os.environ.get("SUBJECTS_DIR")
    if not folder:
        raise SettingsError("--subject needs --subjects-dir, the folder that holds that subject.")
    return Path(folder)


def files_by_role(recording: Input | None, settings: Settings) -> dict[str, list[Path]]:
    """The files that a run will read, as their readers name them.

    Raises `InputError` for a missing file or a faulty table. Steps repeat the warnings. Whatever
    else a reader opens later is recorded by the store.
    """
    runs = [] if recording is None else input_paths(recording)
    roles = {"recording": [file for run in runs for file in io.recording_files(run)]}
    functions = {"steps": settings.clean.extra_steps, "measures": settings.tep.extra_measures}
    for role, names in functions.items():
        for function in names:
            for files in source_files(function, settings.files.code).values():
                roles.setdefault(role, []).extend(files)
    for role, name in settings.files:
        if name is None or role in ("subjects_dir", "code"):
            continue
        if role == "subject":
            roles[role] = _subject_files(subjects_dir(settings), name)
        elif role == "mri" and Path(name).name == heads.DICOM_IMAGES:
            raise InputError(
                "These settings leave out the path of the DICOM images, since it may name the "
                "patient. Give it again with --mri."
            )
        elif role == "mri":
            if not Path(name).exists():
                shown = heads.recorded_path(Path(name))
                raise InputError(f"The file or folder '{shown}' (files.mri) does not exist.")
            roles[role] = [Path(name)]
        elif not Path(name).exists() or (Path(name).is_dir() and role not in _FOLDER_ROLES):
            raise InputError(f"The file '{name}' (files.{role}) does not exist.")
        elif role in _RECORDING_ROLES:
            roles[role] = io.recording_files(name)
        elif role == "rois":
            roles[role] = roi_files(settings)
        elif role in _READERS:
            with silenced(), opened_files() as roles[role]:
                _READERS[role](name)
        else:
            roles[role] = [Path(name)]
    return roles


def roi_files(settings: Settings) -> list[Path]:
    """The files that `files.rois` stands for: an annotation has two, and a folder many."""
    if not settings.files.rois:
        return []
    from tmsnet.source._internal import own_rois  # slow to import, and seldom needed

    with silenced(), opened_files() as files:
        own_rois(Path(settings.files.rois), head.template_head(), settings.rois.radius_mm)
    return files


def _subject_files(root: Path, name: str) -> list[Path]:
    if not (root / name).is_dir():
        raise InputError(f"There is no subject '{name}' in '{root}'.")
    found = (path for pattern in _SUBJECT_FILES for path in sorted((root / name).glob(pattern)))
    return [path for path in found if path.is_file() and not path.name.startswith(".")]


def hash_inputs(recording: Input | None, settings: Settings) -> Fingerprints:
    roles = files_by_role(recording, settings)
    _refuse_oversized(recording, settings, roles)
    by_path: dict[str, str] = {}
    by_role: dict[str, str] = {}
    for role, paths in roles.items():
        names = [heads.recorded_path(path) if role == "mri" else str(path) for path in paths]
        hashes = list(map(_hash_path, paths, names))
        by_path |= dict(zip(names, hashes, strict=True))
        by_role[role] = step_key(hashes)
    if isinstance(recording, Recording):
        by_role["recording"] = by_path["<object in memory>"] = _hash_object(recording)
    if isinstance(recording, CleanedFiles):
        by_role["recording"] = recording.key
    elif recording is not None and "file" in settings.conditions.factors:
        # Such files are cleaned apart, and their names reach the results.
        by_role["recording"] = step_key(by_role["recording"], file_labels(input_paths(recording)))
    return Fingerprints(by_path, by_role)


def _refuse_oversized(
    recording: Input | None, settings: Settings, roles: dict[str, list[Path]]
) -> None:
    """Hashing a huge file takes minutes, so its reader first sees whether it is past a limit."""
    files = settings.files
    for role, paths in roles.items():
        if not any(map(is_large, paths)):
            continue
        with silenced():
            if role == "recording" and recording is not None:
                for run in input_paths(recording):
                    check_recording_size(run, settings.input)
            elif role in _RECORDING_ROLES:
                check_recording_size(Path(getattr(files, role)), io.InputOptions())
            elif role == "mri":
                heads.check_image_size(paths[0])
            elif role == "trans":
                check_text_size(paths[0])


def _hash_path(path: Path, shown: str) -> str:
    """A DICOM folder has one hash, since the names of its files may hold the patient's."""
    try:
        if path.is_dir():
            return step_key(sorted(map(file_sha256, files_below(path))))
        return file_sha256(path)
    except OSError as error:
        raise InputError(f"Cannot read '{shown}': {error.strerror}.") from None


def _hash_object(inst: Recording) -> str:
    digest = hashlib.sha256()
    if isinstance(inst, mne.io.BaseRaw):
        for start in range(0, inst.n_times, _SAMPLES_PER_READ):
            stop = min(start + _SAMPLES_PER_READ, inst.n_times)
            digest.update(np.ascontiguousarray(inst.get_data(start=start, stop=stop)).data)
        marks = inst.annotations
        labels = [inst.first_samp, marks.onset, marks.duration, list(marks.description)]
    elif isinstance(inst, mne.BaseEpochs):
        epochs = inst if inst.preload else inst.copy()  # reading may drop bad epochs
        digest.update(np.ascontiguousarray(epochs.get_data(verbose="warning")).data)
        metadata = None if epochs.metadata is None else epochs.metadata.to_csv()
        labels = [epochs.tmin, epochs.events, epochs.event_id, metadata]
    else:
        digest.update(np.ascontiguousarray(inst.data).data)
        labels = [inst.tmin, inst.nave]
    info = inst.info
    header = [info[key] for key in ("ch_names", "bads", "sfreq", "lowpass", "highpass")]
    positions = [ch["loc"] for ch in info["chs"]] + [point["r"] for point in info["dig"] or []]
    return step_key(digest.hexdigest(), labels, header, inst.get_channel_types(), positions)


def import_user_code(*every: Settings) -> None:
    """Say which of the user's functions will run, and find a faulty one before any long work."""
    named = [(one.clean.extra_steps + one.tep.extra_measures, one.files.code) for one in every]
    for names, folder in dict.fromkeys(named):
        import_afresh(names, folder)


def open_recording(recording: Input, settings: Settings) -> Recording:
    """The recording with its channels named, typed and placed. A continuous one stays on disk."""
    electrodes = settings.files.electrodes
    if isinstance(recording, Recording):
        return io.prepare_recording(recording, settings.input, electrodes=electrodes)
    paths = input_paths(recording)
    return io.read_recording(
        paths if len(paths) > 1 else paths[0], settings.input, electrodes=electrodes
    )


def check_inputs(recording: Input, settings: Settings) -> None:
    """Find a missing file or a faulty table before any long work."""
    files_by_role(recording, settings)
    if "file" in settings.conditions.factors:
        file_labels(input_paths(recording))
    files = settings.files
    if settings.rois.choice == "field" and not (
        settings.field.at or files.navigation or files.rois
    ):
        raise SettingsError(
            "--rois field needs the coil's pose. Give --navigation, or an electrode as field.at."
        )
