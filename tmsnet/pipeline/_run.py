"""`tmsnet.run` and `tmsnet.load`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from tmsnet._core.files import StrPath
from tmsnet._core.options import suggest
from tmsnet.errors import InputError, SettingsError
from tmsnet.pipeline import _study
from tmsnet.pipeline._folder.provenance import read_provenance
from tmsnet.pipeline._inputs import Input, input_paths
from tmsnet.pipeline._recording import load_recording, run_recording
from tmsnet.pipeline._settings import Assignments, RoiSettings, build_settings, settings_layers
from tmsnet.source import SourceOptions

if TYPE_CHECKING:
    from tmsnet._result import Result


def run(
    input: Input,
    out: StrPath,
    *,
    config: StrPath | None = None,
    set: Assignments | None = None,
    until: str = "report",
    preset: str | None = None,
    recipe: str | None = None,
    method: str | None = None,
    rois: StrPath | None = None,
    mri: StrPath | None = None,
    subject: str | None = None,
    subjects_dir: StrPath | None = None,
    electrodes: StrPath | None = None,
    navigation: StrPath | None = None,
    emg: StrPath | None = None,
    trials: StrPath | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result | _study.StudyResult:
    """Analyse a recording or a study into the folder `out`, as `tmsnet run` does.

    `input` is a recording's path, a list of the paths of its runs, an MNE object, a study file or
    a BIDS root. Steps that `out` already holds from the same inputs and settings are not repeated.

    The keywords are the command's flags. `set` takes any setting, as a mapping with dotted or
    nested keys (`{"connectivity.order": 6}`) or as `KEY=VALUE` strings. The named keywords
    override `set`, which overrides `config`.

    Raises `tmsnet.errors.InputError` if the input or the settings are at fault. In a study, a
    recording that fails is listed in the result and the others go on.
    """
    flags = {
        "preset": preset,
        "seed": seed,
        "clean.recipe": recipe,
        "sources.method": method and _spelling(method, SourceOptions, "method"),
        "files.mri": mri,
        "files.subject": subject,
        "files.subjects_dir": subjects_dir,
        "files.electrodes": electrodes,
        "files.navigation": navigation,
        "files.emg": emg,
        "files.trials": trials,
        **_roi_flags(rois),
    }
    layers = settings_layers(config, set, flags)
    if jobs is not None and jobs < 1:
        raise SettingsError(f"--jobs must be at least 1, not {jobs}.")
    paths = input_paths(input)
    if len(paths) == 1 and _study.is_study(paths[0]):
        return _study.run_study(
            paths[0], out, overrides=layers, until=until, jobs=jobs, scheduler=scheduler
        )
    if scheduler:
        raise SettingsError("--scheduler shares out the recordings of a study, and this is one.")
    return run_recording(input, out, build_settings(*layers), until=until)


def load(out: StrPath) -> Result | _study.StudyResult:
    """Read a result folder of `tmsnet run` back as objects."""
    folder = Path(out)
    provenance = read_provenance(folder)
    if provenance["kind"] == "study":
        return _study.load_study(folder)
    if provenance["kind"] != "recording":
        raise InputError(
            f"'{folder}' was written by `tmsnet {provenance['kind']}`, not by `tmsnet run`. "
            "Its tables open with pandas."
        )
    return load_recording(folder, provenance)


def _choices(options: Any, key: str) -> tuple[str, ...]:
    return get_args(options.model_fields[key].annotation)


def _spelling(word: str, options: Any, key: str) -> str:
    """The choice that matches `word` in any case, or else the word itself."""
    return next((c for c in _choices(options, key) if c.lower() == word.lower()), word)


def _roi_flags(rois: StrPath | None) -> dict[str, Any]:
    if rois is None:
        return {}
    names, choice = _choices(RoiSettings, "choice"), _spelling(str(rois), RoiSettings, "choice")
    choice = "desikan" if choice == "aparc" else choice  # FreeSurfer's name for it
    if choice in names:
        return {"rois.choice": choice, "files.rois": ""}
    if not Path(rois).expanduser().exists():
        raise SettingsError(
            f"--rois '{rois}' is neither a file nor a set of ROIs. {suggest(choice, names)}"
        )
    return {"files.rois": rois}
