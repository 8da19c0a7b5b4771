"""`tmsnet.run` and `tmsnet.load`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, get_args

from tmsnet import head
from tmsnet._core.files import StrPath, atomic_path, cache_dir
from tmsnet._core.options import suggest
from tmsnet.errors import InputError, SettingsError
from tmsnet.pipeline import _study
from tmsnet.pipeline._folder.provenance import read_provenance, step_key, to_json
from tmsnet.pipeline._inputs import Input, input_paths
from tmsnet.pipeline._recording import load_recording, run_recording, summarise_recording
from tmsnet.pipeline._settings import (
    Assignments,
    Layer,
    RoiSettings,
    build_settings,
    settings_layers,
)
from tmsnet.source import SourceOptions

if TYPE_CHECKING:
    import pandas as pd

    from tmsnet._result import Result
    from tmsnet.source._internal import Parcel

    Rois: TypeAlias = Parcel | pd.DataFrame | Sequence[Parcel]

_Outcome = TypeVar("_Outcome")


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
    rois: Rois | None = None,
    mri: StrPath | None = None,
    subject: str | None = None,
    subjects_dir: StrPath | None = None,
    electrodes: StrPath | None = None,
    navigation: StrPath | None = None,
    emg: StrPath | None = None,
    trials: StrPath | pd.DataFrame | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> Result | _study.StudyResult:
    """Analyse a recording or a study into the folder `out`, as `tmsnet run` does.

    Steps that `out` already holds from the same inputs and settings are not repeated. The keywords
    are the command's flags. They override `set`, which overrides `config`.

    Parameters
    ----------
    input : path-like, list of path-like, Raw, Epochs or Evoked
        A recording, its runs in order, a study file or a BIDS root. With `conditions.by = "file"`,
        several recordings of one person to compare.
    out : path-like
        The result folder.
    config : path-like, optional
        A settings file.
    set : mapping or list of str, optional
        Any settings, with dotted or nested keys (`{"connectivity.order": 6}`) or as `KEY=VALUE`.
    until : {"clean", "tep", "sources", "connectivity", "report"}
        The last stage to run.
    preset : str, optional
        The setting `preset`: "default" or "published".
    recipe : str, optional
        The setting `clean.recipe`.
    method : str, optional
        The setting `sources.method`, in upper or lower case.
    rois : str, path-like, DataFrame or list, optional
        A set or an atlas, some of its regions ("desikan:precentral,insula-lh"), or your own ROIs
        in any form that `tmsnet.source.make_rois` takes.
    mri : path-like, optional
        A T1 image to build the head from.
    subject : str, optional
        A head from `tmsnet head` or FreeSurfer.
    subjects_dir : path-like, optional
        The folder that holds `subject`.
    electrodes : path-like, optional
        Measured electrode positions.
    navigation : path-like, optional
        A Brainsight or Localite export of the coil's positions.
    emg : path-like, optional
        EMG recorded apart from the EEG: a recording or a Brainsight export.
    trials : path-like or DataFrame, optional
        A table with a row for each pulse, as for `tmsnet.io.read_trial_table`.
    seed : int, optional
        Seeds all that is random.
    jobs : int, optional
        How many of a study's recordings run at once.
    scheduler : str, optional
        The address of a dask scheduler for a study's recordings.
    force : bool
        Run every step again, even if it is up to date.

    Returns
    -------
    Result or StudyResult
        What `load(out)` gives, with any steps past `until` that `out` holds and that are up to
        date. In a study, a recording that fails is listed and the others go on.

    Raises
    ------
    InputError
        If the input or the settings are at fault.

    Examples
    --------
    >>> import tmsnet
    >>> from tmsnet.simulate import SimulationOptions, simulate_epochs
    >>> epochs = simulate_epochs(SimulationOptions(n_trials=40, sfreq=250)).epochs
    >>> result = tmsnet.run(epochs, "out", recipe="none", until="tep")
    >>> result.peaks.query("condition == 'all' and channel == 'GMFP' and present")["peak"].tolist()
    ['P30', 'P60', 'N100', 'P180']
    """
    layers = _layers(
        config=config, set=set, preset=preset, recipe=recipe, method=method, rois=rois, seed=seed,
        mri=mri, subject=subject, subjects_dir=subjects_dir, electrodes=electrodes,
        navigation=navigation, emg=emg, trials=trials,
    )  # fmt: skip
    return _start(run_recording, input, out, layers, until, jobs, scheduler, force)


def run_for_summary(
    input: Input,
    out: StrPath,
    *,
    until: str,
    jobs: int | None,
    scheduler: str | None,
    force: bool,
    **flags: Any,
) -> list[str] | _study.StudyResult:
    """As `run`, but of one recording it gives only the lines that sum it up."""
    return _start(summarise_recording, input, out, _layers(**flags), until, jobs, scheduler, force)


def _layers(
    *,
    config: StrPath | None,
    set: Assignments | None,
    preset: str | None,
    recipe: str | None,
    method: str | None,
    rois: Rois | None,
    seed: int | None,
    trials: StrPath | pd.DataFrame | None,
    **files: StrPath | None,
) -> list[Layer]:
    files["trials"] = _trial_file(trials)
    _require_paths({"config": config} | files)
    if not isinstance(set, Mapping | Sequence | None):
        raise SettingsError(f"`set` must be a dict or a list of KEY=VALUE, not {_kind(set)}.")
    flags = {
        "preset": preset,
        "seed": seed,
        "clean.recipe": recipe,
        "sources.method": method and _spelling(method, SourceOptions, "method"),
        **{f"files.{role}": path for role, path in files.items()},
        **_roi_flags(rois, files.get("subjects_dir")),
    }
    return settings_layers(config, set, flags)


def _require_paths(arguments: Mapping[str, object]) -> None:
    """A result names its input files, so that it can be made again from them."""
    for name, value in arguments.items():
        if not isinstance(value, str | os.PathLike | None):
            advice = " Save it, and give the file's path."
            if hasattr(value, "to_csv"):
                advice = f' Save it with .to_csv("{name}.csv", index=False), and give that path.'
            elif name == "config":
                advice = " Settings in a dict go in `set`."
            raise SettingsError(f"`{name}` must be a path, not {_kind(value)}.{advice}")


def _kind(value: object) -> str:
    return f"an object of type {type(value).__name__}"


def _start(
    analyse: Callable[..., _Outcome],
    input: Input,
    out: StrPath,
    layers: list[Layer],
    until: str,
    jobs: int | None,
    scheduler: str | None,
    force: bool,
) -> _Outcome | _study.StudyResult:
    if jobs is not None and jobs < 1:
        raise SettingsError(f"--jobs must be at least 1, not {jobs}.")
    paths = input_paths(input)
    if len(paths) == 1 and _study.is_study(paths[0]):
        return _study.run_study(
            paths[0],
            out,
            overrides=layers,
            until=until,
            jobs=jobs,
            scheduler=scheduler,
            force=force,
        )
    if scheduler:
        raise SettingsError("--scheduler shares out the recordings of a study, and this is one.")
    return analyse(input, out, build_settings(*layers), until=until, force=force)


def load(out: StrPath) -> Result | _study.StudyResult:
    """Read a result folder of `tmsnet run` back as objects.

    Parameters
    ----------
    out : path-like
        The folder that was given to `run`.

    Returns
    -------
    Result or StudyResult
        Every step that the folder holds.

    Raises
    ------
    InputError
        If this is no result folder, or one of its files is lost, damaged or changed.

    Examples
    --------
    >>> import tmsnet
    >>> from tmsnet.simulate import SimulationOptions, simulate_epochs
    >>> epochs = simulate_epochs(SimulationOptions(n_trials=40, sfreq=250)).epochs
    >>> _ = tmsnet.run(epochs, "out", recipe="none", until="clean")
    >>> result = tmsnet.load("out")
    >>> len(result.epochs), result.evoked.nave
    (40, 40)
    """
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


def _roi_flags(rois: Rois | None, subjects_dir: StrPath | None) -> dict[str, Any]:
    if rois is None:
        return {}
    if not isinstance(rois, str | os.PathLike):
        return {"files.rois": _roi_file(rois, subjects_dir)}
    word, _, regions = str(rois).partition(":")
    names, choice = _choices(RoiSettings, "choice"), _spelling(word, RoiSettings, "choice")
    choice = "desikan" if choice == "aparc" else choice  # FreeSurfer's name for it
    if choice in names:
        only = [name.strip() for name in regions.split(",") if name.strip()]
        return {"rois.choice": choice, "files.rois": "", "rois.only": only or None}
    if not Path(rois).expanduser().exists():
        raise SettingsError(
            f"--rois '{rois}' is neither a file nor a set of ROIs. {suggest(choice, names)}"
        )
    return {"files.rois": rois}


def _roi_file(given: Rois, subjects_dir: StrPath | None) -> Path:
    """Settings and workers know ROIs only as files, so those in memory are kept in the cache."""
    import pandas as pd  # a run that is up to date loads neither

    from tmsnet.source._internal import own_rois

    if isinstance(given, pd.DataFrame):
        # It stays a table, since `rois.radius_mm` is not known yet.
        if not {"name", "x", "y", "z"} <= set(given):
            raise InputError("A table of ROIs needs the columns name, x, y and z.")
        columns = given.filter(["name", "x", "y", "z", "radius_mm", "n_vertices"])
        text, suffix = columns.to_csv(sep="\t", index=False, na_rep="n/a"), "tsv"
    else:
        rois = own_rois(given, head.template_head(), float("nan"), subjects_dir)
        text, suffix = to_json([vars(roi) for roi in rois]), "json"
    return _kept_in_cache("rois", text, suffix)


def _trial_file(given: StrPath | pd.DataFrame | None) -> StrPath | None:
    if given is None or isinstance(given, str | os.PathLike):
        return given
    import pandas as pd

    if not isinstance(given, pd.DataFrame):
        raise SettingsError(f"`trials` must be a path or a DataFrame, not {_kind(given)}.")
    has_keys = all(name is not None and name not in given for name in given.index.names)
    return _kept_in_cache("trials", given.to_csv(sep="\t", index=has_keys, na_rep="n/a"), "tsv")


def _kept_in_cache(role: str, text: str, suffix: str) -> Path:
    path = cache_dir() / role / f"{role}-{step_key(text)[:16]}.{suffix}"
    try:
        with atomic_path(path) as scratch:
            scratch.write_bytes(text.encode())
    except OSError as error:
        raise InputError(
            f"Cannot keep `{role}` in '{path.parent}': {error.strerror}. Set TMSNET_CACHE to a "
            "folder that can be written, or give a file."
        ) from error
    return path
