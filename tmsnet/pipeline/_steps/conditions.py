"""Each trial's MEP and condition, and the average of each condition."""

from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tmsnet import emg, io, tep
from tmsnet._core.details import ConditionsDetails
from tmsnet._result import Result
from tmsnet.clean import CleanOptions, PulseOptions, epoch_emg
from tmsnet.errors import InputError, InsufficientDataError, WindowError
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.coil_movement import with_coil_movement
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.sorting import Sorter
from tmsnet.pipeline._steps.trial_columns import event_columns, renamed_apart

_FIRST_COLUMNS = ["trial", "onset_s", "kept", "reason", "condition", "mep_uv", "mep_latency_ms"]


def compute(context: Context, folder: Path) -> Notes[ConditionsDetails]:
    result, notes = context.result, Notes(ConditionsDetails())
    assert result.trials is not None
    if result.epochs is None:
        _refuse_trial_inputs(context)
        trials, averages = result.trials.assign(condition="all"), result.evokeds
    else:
        trials, labels = _describe_trials(context, result.trials, folder, notes)
        trials = with_coil_movement(trials, context.settings, notes)
        sorter = Sorter(trials, labels, context.settings, notes)
        trials, names = sorter.sort(paired_pulses="isi_ms" in result.trials)
        averages = _average_conditions(context, result.epochs, trials, names, notes)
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
    files, factors = context.settings.files, context.settings.conditions.factors
    if files.emg or files.trials or factors[0] not in ("auto", "none"):
        raise InputError(
            "The input is an average, so it has no trials to sort by files.emg, files.trials or "
            "conditions.by. Give the continuous or epoched recording."
        )


def _describe_trials(
    context: Context, pulses: pd.DataFrame, folder: Path, notes: Notes[ConditionsDetails]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The pulses with all that is known of each, and the labels that come ready-made."""
    trials, labels = pulses.copy(), {}

    def add(table: pd.DataFrame, kind: str) -> None:
        rows = table.set_index("trial").reindex(trials["trial"]).set_axis(trials.index)
        if "condition" in rows:
            labels[kind] = rows.pop("condition")
        for column in rows.columns.drop("onset_s", errors="ignore"):
            trials[column] = rows[column]

    if (events := event_columns(context, pulses)) is not None:
        add(events, "table")
    if path := context.settings.files.trials:
        table = renamed_apart(io.read_trial_table(path, other_columns=True), "table")
        add(emg.align_trials(pulses, table, context.settings.emg), "table")
    if "mep_uv" in trials:
        notes.details["mep_source"] = "table"
        measured = trials.filter(["trial", "mep_uv", "preactivated"])
        add(emg.label_trials(measured, context.settings.emg), "mep")
    elif (meps := _measure_meps(context, pulses, folder, notes)) is not None:
        add(meps, "mep")
    if "marker" in trials and trials["marker"].fillna("").astype(str).ne("").any():
        labels["marker"] = trials["marker"].fillna("").astype(str)
    return trials, labels


def _measure_meps(
    context: Context, pulses: pd.DataFrame, folder: Path, notes: Notes[ConditionsDetails]
) -> pd.DataFrame | None:
    settings, sweeps = context.settings, context.result.emg
    if settings.files.emg:
        same = PulseOptions(keep_repetitive=settings.clean.pulses.keep_repetitive)
        sweeps = epoch_emg(io.read_recording(settings.files.emg), CleanOptions(pulses=same))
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


def _average_conditions(
    context: Context,
    epochs: mne.BaseEpochs,
    trials: pd.DataFrame,
    names: list[str],
    notes: Notes[ConditionsDetails],
) -> dict[str, mne.Evoked]:
    labels = trials.set_index("trial").loc[epochs.metadata["trial"], "condition"].to_numpy(str)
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
