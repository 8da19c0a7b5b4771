"""`tmsnet mep`: the MEPs of one file, with the threshold, curves and map that they allow."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tmsnet import emg, io
from tmsnet._core.files import StrPath, file_sha256
from tmsnet._core.simulated import is_simulated
from tmsnet._core.warning_kinds import warn
from tmsnet.clean import epoch_emg
from tmsnet.emg._internal import POSITION_COLUMNS
from tmsnet.errors import InputError
from tmsnet.io._internal import check_recording_size, check_text_size
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.provenance import step_key
from tmsnet.pipeline._folder.store import Notes, ResultStore
from tmsnet.pipeline._inputs import input_name
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._settings_text import settings_toml
from tmsnet.pipeline._warnings import collect_warnings
from tmsnet.report._internal import write_mep_report
from tmsnet.viz._internal import heading

_FIRST_COLUMNS = ["trial", "onset_s", "kept", "reason", "condition", "mep_uv", "mep_latency_ms"]
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_PLACES = ("centre_of_gravity", "hot_spot")


@dataclass(frozen=True)
class MepSummary:
    """What `tmsnet mep` found. `str` gives it as lines for the terminal."""

    sentence: str
    trials: pd.DataFrame
    measures: pd.DataFrame

    def __str__(self) -> str:
        values = self.measures.query("condition == 'all'").set_index("measure")["value"]
        lines = [self.sentence]
        for name, value in values.items():
            place = next((place for place in _PLACES if str(name).startswith(place)), None)
            if place is None:
                lines.append(f"  {heading(name)}: {value:.4g}")
            elif name == f"{place}_x_mm":
                xyz = ", ".join(f"{values[f'{place}_{axis}']:.1f}" for axis in POSITION_COLUMNS)
                lines.append(f"  {heading(f'{place}_mm')}: {xyz}")
        return "\n".join(lines)


def run_mep(file: StrPath, out: StrPath, settings: Settings) -> MepSummary:
    """Write the trials, measures, figures and report of a recording with EMG, or of a table."""
    hashes, name = _hash_files(Path(file), settings), input_name(file)
    used = settings.model_dump(mode="json", include={"input", "emg", "figures"})
    key = step_key(list(hashes.values()), used, settings.clean.pulses.model_dump(mode="json"), name)
    with ResultStore(
        out,
        kind="mep",
        plan={"mep": key},
        inputs=hashes,
        summaries={"settings.toml": lambda _: settings_toml(settings)},
        about={"name": name},
    ) as store:
        store.step("mep", lambda folder: _compute(Path(file), settings, folder))
        return MepSummary(
            store.steps["mep"]["details"]["summary"],
            io.read_written_table(store.folder / "trials.tsv"),
            io.read_written_table(store.folder / "measures.tsv"),
        )


def _hash_files(file: Path, settings: Settings) -> dict[str, str]:
    """Hash the files that are read, which are not those for the EEG in a shared settings file."""
    is_table = file.suffix.lower() in _TABLE_SUFFIXES
    paths = [file] if is_table else io.recording_files(file)
    others = [Path(path) for path in (settings.files.trials, settings.files.navigation) if path]
    try:
        if not is_table:
            check_recording_size(file, settings.input)
        for path in [file, *others] if is_table else others:
            check_text_size(path)
        return {str(path.absolute()): file_sha256(path) for path in [*paths, *others]}
    except OSError as error:
        raise InputError(f"Cannot read '{error.filename}': {error.strerror}.") from error


def _compute(file: Path, settings: Settings, folder: Path) -> Notes:
    notes, meps, simulated = Notes[dict[str, Any]]({}), None, False
    with collect_warnings() as warnings:
        if file.suffix.lower() in _TABLE_SUFFIXES:
            trials = _read_amplitudes(file, settings, notes)
        else:
            recording = io.read_recording(file, settings.input)
            simulated = is_simulated(recording.info)
            sweeps = epoch_emg(recording, settings.clean)
            meps = emg.measure_meps(sweeps, settings.emg)
            notes.details = {"channel": meps.channel, **meps.details}
            trials = _with_columns_of(meps.trials, sweeps.metadata)
        trials = _add_coil_positions(_add_table(trials, settings, notes), settings, notes)
        found = emg.measure_excitability(trials, settings.emg)
        for what, reason in found.omitted.items():
            notes.omit(f"the {what}", reason)
        measures = file_formats.by_condition({"all": found.measures, **_by_label(trials, settings)})

    notes.details["simulated"] = simulated
    trials = _as_written(trials)
    file_formats.write_tables({"trials": trials, "measures": measures, **found.tables}, folder)
    write_mep_report(
        folder,
        input_name(file),
        summary=notes.details["summary"],
        trials=trials,
        measures=measures,
        meps=meps,
        found=found,
        emg_options=settings.emg,
        options=settings.figures,
        warnings=warnings,
        simulated=simulated,
    )
    return notes


def _read_amplitudes(file: Path, settings: Settings, notes: Notes) -> pd.DataFrame:
    table = io.read_trial_table(file).rename(columns={"condition": "label"})
    trials = emg.label_trials(table, settings.emg)
    notes.details["summary"] = (
        f"Amplitudes were read from {file.name}; {(trials['condition'] == 'mep').sum()} of "
        f"{trials['mep_uv'].count()} trials reached {settings.emg.threshold_uv:g} µV."
    )
    return trials if "trial" in trials else trials.assign(trial=np.arange(len(trials)))


def _with_columns_of(trials: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Add the columns that `trials` lacks from a table of the same rows, in the same order."""
    other = other.rename(columns={"condition": "label"}).set_axis(trials.index)
    return trials.join(other.drop(columns=trials.columns, errors="ignore"))


def _add_table(trials: pd.DataFrame, settings: Settings, notes: Notes) -> pd.DataFrame:
    if not settings.files.trials:
        return trials
    table = emg.align_trials(trials, io.read_trial_table(settings.files.trials), settings.emg)
    notes.details["alignment"] = table.attrs["alignment"]
    if "mep_uv" in table:
        warn(
            "table-reading",
            "The amplitudes in files.trials were not used; those of the input were.",
        )
    table = table.drop(columns=["trial", "onset_s", "mep_uv", "mep_latency_ms"], errors="ignore")
    replaced = table.rename(columns={"condition": "label"}).columns
    return _with_columns_of(trials.drop(columns=replaced, errors="ignore"), table)


def _add_coil_positions(trials: pd.DataFrame, settings: Settings, notes: Notes) -> pd.DataFrame:
    if not settings.files.navigation or POSITION_COLUMNS[0] in trials:
        return trials
    positions = io.read_navigation(settings.files.navigation).positions
    if len(positions) != len(trials):
        notes.omit(
            "the motor map",
            f"files.navigation has {len(positions)} tracked coil positions for {len(trials)} "
            "pulses, so they cannot be paired.",
        )
        return trials
    return _with_columns_of(trials, pd.DataFrame(positions, columns=POSITION_COLUMNS))


def _by_label(trials: pd.DataFrame, settings: Settings) -> dict[str, pd.DataFrame]:
    """The measures of each of the user's own conditions."""
    if "label" not in trials:
        return {}
    measures = {}
    for label, rows in trials[~trials["label"].isin(["", "all"])].groupby("label", sort=False):
        found = emg.measure_excitability(rows, settings.emg)
        measures[str(label)] = found.measures
        for what, reason in found.omitted.items():
            warn("left-out", "Left out the %s of '%s': %s", what, label, reason)
    return measures


def _as_written(trials: pd.DataFrame) -> pd.DataFrame:
    """The columns of `trials.tsv`. The user's label, if there is one, is the condition."""
    kept = trials["condition"] != ""
    reason = np.select([trials["mep_uv"].isna(), ~kept], ["no amplitude", "pre-activated"], "")
    condition = trials.get("label", trials["condition"]).fillna("").replace("", "all")
    trials = trials.assign(kept=kept, reason=reason, condition=condition)
    rest = trials.columns.drop([*_FIRST_COLUMNS, "label"], errors="ignore")
    return trials.reindex(columns=[*_FIRST_COLUMNS, *rest])
