"""Each trial's MEP and condition, and the average of each condition."""

import logging
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tmsnet import emg, io, tep
from tmsnet._core.details import ConditionsDetails
from tmsnet._result import Result
from tmsnet.clean import epoch_emg
from tmsnet.errors import InputError, InsufficientDataError, SettingsError, WindowError
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.coil_movement import with_coil_movement
from tmsnet.pipeline._steps.context import Context

logger = logging.getLogger(__name__)

_FIRST_COLUMNS = ["trial", "onset_s", "kept", "reason", "condition", "mep_uv", "mep_latency_ms"]
_MOST_CONDITIONS = 12
_LABEL_SOURCES = {
    "table": "a `condition` column in files.trials",
    "mep": "EMG, or a `mep_uv` column in files.trials",
    "marker": "markers on the pulses",
    "intensity": "an `intensity` column in files.trials",
    "isi": "an `isi_ms` column in files.trials",
}


def compute(context: Context, folder: Path) -> Notes[ConditionsDetails]:
    result, notes = context.result, Notes(ConditionsDetails())
    assert result.trials is not None
    if result.epochs is None:
        _refuse_trial_inputs(context)
        trials, averages = result.trials.assign(condition="all"), result.evokeds
    else:
        trials, labels = _describe_trials(context, result.trials, folder, notes)
        trials = with_coil_movement(trials, context.settings, notes)
        trials["condition"] = _choose_labels(context, labels, notes).fillna("").replace("", "all")
        averages = _average_conditions(context, result.epochs, trials, notes)
        if "mep_uv" in trials:
            _write_excitability(context, trials, folder / "emg", notes)
    columns = _FIRST_COLUMNS + [name for name in trials if name not in _FIRST_COLUMNS]
    io.write_table(trials.reindex(columns=columns), folder / "trials.tsv")
    file_formats.write_averages(averages, folder / "tep-ave.fif")
    return notes


def restore(result: Result) -> None:
    result.trials = io.read_written_table(result.path / "trials.tsv")
    result.evokeds = file_formats.read_averages(result.path / "tep-ave.fif")
    if (result.path / "mep-epo.fif").exists():
        result.emg = file_formats.read_epochs(result.path / "mep-epo.fif")
    file_formats.restore_tables(result, "emg")
    if result.epochs is not None:
        rows = result.trials.set_index("trial").loc[result.epochs.metadata["trial"]]
        with mne.use_log_level("warning"):
            result.epochs.metadata = rows.drop(columns=["kept", "reason"]).reset_index()


def _refuse_trial_inputs(context: Context) -> None:
    files = context.settings.files
    if files.emg or files.trials or context.settings.conditions.by not in ("auto", "none"):
        raise InputError(
            "The input is an average, so it has no trials to sort by files.emg, files.trials or "
            "conditions.by. Give the continuous or epoched recording."
        )


def _describe_trials(
    context: Context, pulses: pd.DataFrame, folder: Path, notes: Notes[ConditionsDetails]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The pulses with all that is known of each, and every way in which they can be labelled."""
    trials, labels = pulses.copy(), {}

    def add(table: pd.DataFrame, kind: str) -> None:
        rows = table.set_index("trial").reindex(trials["trial"]).set_axis(trials.index)
        if "condition" in rows:
            labels[kind] = rows.pop("condition")
        for column in rows.columns.drop("onset_s", errors="ignore"):
            trials[column] = rows[column]

    if path := context.settings.files.trials:
        add(emg.align_trials(pulses, io.read_trial_table(path), context.settings.emg), "table")
    if "mep_uv" in trials:
        notes.details["mep_source"] = "table"
        measured = trials.filter(["trial", "mep_uv", "preactivated"])
        add(emg.label_trials(measured, context.settings.emg), "mep")
    elif (meps := _measure_meps(context, pulses, folder, notes)) is not None:
        add(meps, "mep")
    if "marker" in trials and trials["marker"].fillna("").astype(str).ne("").any():
        labels["marker"] = trials["marker"].fillna("").astype(str)
    for kind, column in (("intensity", "intensity"), ("isi", "isi_ms")):
        if column in trials:
            labels[kind] = trials[column].map(f"{kind}-{{:g}}".format, na_action="ignore")
    return trials, labels


def _measure_meps(
    context: Context, pulses: pd.DataFrame, folder: Path, notes: Notes[ConditionsDetails]
) -> pd.DataFrame | None:
    settings, sweeps = context.settings, context.result.emg
    if settings.files.emg:
        sweeps = epoch_emg(io.read_recording(settings.files.emg))
    if sweeps is None:
        return None
    try:
        meps = emg.measure_meps(sweeps, settings.emg)
    except (InsufficientDataError, WindowError) as error:
        notes.omit("MEPs", error)
        return None
    notes.details |= {"mep_source": "emg", "emg_channel": meps.channel, "emg": meps.details}
    table = meps.trials.assign(sweep=np.arange(len(meps.trials)))
    if settings.files.emg:
        table = emg.align_trials(pulses, table, settings.emg)
        notes.details["emg_alignment"] = table.attrs["alignment"]
    matched = table.dropna(subset="sweep")
    measured = meps.sweeps[matched["sweep"].to_numpy(int)]
    measured.metadata = matched[["trial", "onset_s"]].reset_index(drop=True)
    file_formats.write_epochs(measured, folder / "mep-epo.fif")
    return table.drop(columns="sweep")


def _write_excitability(
    context: Context, trials: pd.DataFrame, folder: Path, notes: Notes[ConditionsDetails]
) -> None:
    found = emg.measure_excitability(trials, context.settings.emg)
    notes.omitted |= found.omitted
    measures = file_formats.by_condition({"all": found.measures})
    file_formats.write_tables({"measures": measures, **found.tables}, folder)


def _choose_labels(
    context: Context, labels: dict[str, pd.Series], notes: Notes[ConditionsDetails]
) -> pd.Series:
    assert context.result.trials is not None
    markers = sorted(set(labels["marker"]) - {""}) if "marker" in labels else []
    by: str = context.settings.conditions.by
    if by == "auto":
        by = next((kind for kind in ("table", "mep") if kind in labels), "none")
        if by == "none" and 1 < len(markers) <= _MOST_CONDITIONS:
            by = "marker"
        elif by != "table" and len(markers) > 1:
            logger.warning(
                "The pulses carry %d different markers (%s), and they were pooled. To compare "
                'them, set conditions.by = "marker".',
                len(markers),
                ", ".join(markers[:_MOST_CONDITIONS]),
            )
    notes.details["by"] = by
    if by == "none":
        return pd.Series("", index=context.result.trials.index)
    if by not in labels:
        raise SettingsError(f'conditions.by = "{by}" needs {_LABEL_SOURCES[by]}.')
    return labels[by].astype(object)


def _average_conditions(
    context: Context, epochs: mne.BaseEpochs, trials: pd.DataFrame, notes: Notes[ConditionsDetails]
) -> dict[str, mne.Evoked]:
    labels = trials.set_index("trial").loc[epochs.metadata["trial"], "condition"].to_numpy(str)
    found = sorted(set(trials["condition"]) - {"all"})
    names = ["mep", "no-mep"] if notes.details["by"] == "mep" else found
    if len(names) > _MOST_CONDITIONS:
        raise SettingsError(
            f"The trials fall into {len(names)} conditions, and a run takes {_MOST_CONDITIONS} at "
            "most. Group them in the `condition` column of files.trials, or set "
            'conditions.by = "none".'
        )
    notes.details["n_trials"] = {"all": len(epochs)}
    averages = {"all": tep.average(epochs, context.settings.tep)}
    needed = context.settings.contrast.min_trials
    for name in names:
        members = np.flatnonzero(labels == name)
        notes.details["n_trials"][name] = len(members)
        if len(members) < needed:
            notes.omit(
                f"the condition '{name}' and its contrasts",
                f"Too few trials: it has {len(members)}, and contrast.min_trials is {needed}.",
            )
        else:
            averages[name] = tep.average(epochs[members], context.settings.tep)
    return averages
