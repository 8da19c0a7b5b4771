"""Several recordings of one person, each cleaned on its own and then joined as conditions.

The cap and the coil move between recordings, so each has artifacts of its own. All that follows
the cleaning is shared, so that it cannot make a difference between them.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from tmsnet import io
from tmsnet._core.label_words import level_pairs
from tmsnet._core.simulated import is_simulated
from tmsnet._core.warning_kinds import warn
from tmsnet.clean import (
    CleanOptions,
    CleanResult,
    StepRecord,
    clean_recording,
    find_pulses,
    interpolate_channels,
)
from tmsnet.errors import InputError, SettingsError
from tmsnet.pipeline._inputs import (
    CleanedFile,
    CleanedFiles,
    Input,
    Recording,
    file_labels,
    input_paths,
)
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._steps.equalising import share_spatial_filters, unequally_noisy
from tmsnet.pipeline._steps.trust import warn_of_unequal_shares
from tmsnet.pipeline._warnings import silenced

logger = logging.getLogger(__name__)

_FEWEST_CHANNELS = 2


def clean_by_file(
    recording: Input, settings: Settings, template: mne.Evoked | None
) -> tuple[CleanResult, float, bool]:
    """The joined result, the lowest rate of the inputs in Hz, and whether any is simulated."""
    if isinstance(recording, CleanedFiles):
        parts = recording.parts
    else:
        parts = _clean_each(recording, settings, template)
    _compare_kept_shares(parts)
    joined = join_cleaned(parts, settings.clean)
    return joined, min(part.input_sfreq for part in parts), any(part.simulated for part in parts)


def _clean_each(
    recording: Input, settings: Settings, template: mne.Evoked | None
) -> list[CleanedFile]:
    paths, parts, n_before = input_paths(recording), [], 0
    for label, path in zip(file_labels(paths), paths, strict=True):
        inst = io.read_recording(path, settings.input, electrodes=settings.files.electrodes)
        if isinstance(inst, mne.Evoked):
            raise InputError(f"'{path.name}' is an average, and a contrast needs single trials.")
        logger.info("clean: %s", label)
        try:
            options = _counted_from(n_before, settings.clean, inst)
            cleaned = clean_recording(inst, options, template=template, seed=settings.seed)
        except InputError as error:
            raise type(error)(f"{path.name}: {error}") from error
        duration = inst.duration if isinstance(inst, mne.io.BaseRaw) else None
        parts.append(
            CleanedFile(label, cleaned, inst.info["sfreq"], is_simulated(inst.info), duration)
        )
        n_before += cleaned.trials["trial"].max() + 1
    if late := [
        n for n in (*settings.clean.trials.drop, *settings.clean.trials.keep) if n >= n_before
    ]:
        raise SettingsError(f"clean.trials names trial {late[0]}, and the last is {n_before - 1}.")
    return parts


def _counted_from(first: int, options: CleanOptions, inst: Recording) -> CleanOptions:
    """The settings name trials as `trials.tsv` does, where the numbers run on over the files."""
    last = first
    if any(n > first for n in (*options.trials.drop, *options.trials.keep)):
        with silenced():
            last += find_pulses(inst, options.pulses)["trial"].max()
    own = {
        key: tuple(int(n - first) for n in getattr(options.trials, key) if first <= n <= last)
        for key in ("drop", "keep")
    }
    return options.model_copy(update={"trials": options.trials.model_copy(update=own)})


def _compare_kept_shares(parts: Sequence[CleanedFile]) -> None:
    rows = [
        {"label": part.label, **step.details["kept_share"]}
        for part in parts
        for step in part.cleaned.steps
        if "kept_share" in step.details
    ]
    if rows:
        shares = pd.DataFrame(rows).set_index("label")
        for pair in level_pairs(shares.index.unique()[::-1], by_word=True):
            warn_of_unequal_shares(" − ".join(pair), [shares.loc[[label]] for label in pair])


def join_cleaned(parts: Sequence[CleanedFile], options: CleanOptions) -> CleanResult:
    """One result, whose trials count on in number and time, and have their label in `file`."""
    results = [part.cleaned for part in parts]
    every = [result.epochs for result in results if result.epochs is not None]
    names = [name for name in every[0].ch_names if all(name in e.ch_names for e in every)]
    if len(names) < _FEWEST_CHANNELS:
        raise InputError(
            "The recordings have no EEG channels in common to compare. Give them the same names "
            "with input.rename."
        )
    channels = _channel_table(parts, names)
    bad = [name for name in channels["name"][channels["status"] == "bad"] if name in names]
    tables = _trial_tables(parts)
    shared = _on_one_grid([epochs.copy().pick(names) for epochs in every])
    epochs = _stacked(shared, results, tables)
    # Rebuilding a channel in one recording only would make a difference of its own.
    epochs.info["bads"] = bad
    if options.recipe != "none" and options.channels.threshold != "none":
        files = pd.concat(tables).set_index("trial")["file"][epochs.metadata["trial"]].to_numpy()
        for name, label in unequally_noisy(epochs, files, options.channels.keep).items():
            reason = f"far noisier in {label} than in another recording"
            channels.loc[channels["name"] == name, ["status", "reason"]] = "bad", reason
            bad.append(name)
        epochs.info["bads"] = bad
    n_patterns = share_spatial_filters(epochs, [step for r in results for step in r.steps])
    epochs = interpolate_channels(epochs, options.channels)[0]
    epochs.set_eeg_reference("average", verbose="warning")
    _share_baseline(epochs, results)

    fills = [result.fill_window for result in results if result.fill_window]
    rank = min(len(names) - len(bad) - 1 - n_patterns, *(result.rank for result in results))
    evoked = epochs.average()
    evoked.comment = "all"
    return replace(
        results[0],
        epochs=epochs,
        evoked=evoked,
        emg=_joined_emg(results, tables),
        trials=pd.concat(tables, ignore_index=True),
        channels=channels,
        rank=max(1, rank),
        fill_window=(min(f[0] for f in fills), max(f[1] for f in fills)) if fills else None,
        steps=[
            *(
                replace(step, summary=f"{part.label}: {step.summary}")
                for part in parts
                for step in part.cleaned.steps
            ),
            _record(parts, epochs, bad, n_patterns),
        ],
        quality=None,
    )


def _channel_table(parts: Sequence[CleanedFile], shared: list[str]) -> pd.DataFrame:
    rows = pd.concat([part.cleaned.channels.assign(file=part.label) for part in parts])
    faults = rows[rows["status"] == "bad"]
    reasons = (faults["reason"] + " in " + faults["file"]).groupby(faults["name"]).agg("; ".join)
    table = rows.drop_duplicates("name", ignore_index=True).drop(columns="file")
    table["reason"] = [reasons.get(name, "") for name in table["name"]]
    if (unshared := (table["type"] == "eeg") & ~table["name"].isin(shared)).any():
        table.loc[unshared, "reason"] = "not in every recording"
        warn(
            "common-ground",
            "These channels are not in every recording, and were left out: %s.",
            ", ".join(table["name"][unshared]),
        )
    return table.assign(status=np.where(table["reason"] == "", "good", "bad"))


def _trial_tables(parts: Sequence[CleanedFile]) -> list[pd.DataFrame]:
    """Numbered and timed as if the files were runs of one recording."""
    tables, first, start = [], 0, 0.0
    paired = any("isi_ms" in part.cleaned.trials for part in parts)
    for part in parts:
        own = part.cleaned.trials
        table = own.assign(trial=own["trial"] + first, onset_s=own["onset_s"] + start)
        if paired and "isi_ms" not in table:
            table["isi_ms"] = 0.0
        tables.append(table.assign(file=part.label))
        first = table["trial"].max() + 1
        start += part.duration or own["onset_s"].fillna(0).max() + 1
    return tables


def _on_one_grid(every: list[mne.BaseEpochs]) -> list[mne.BaseEpochs]:
    """At the narrowest band, the lowest rate and the times that all have."""
    bands = np.array([[epochs.info[edge] for edge in ("highpass", "lowpass")] for epochs in every])
    high, low = bands[:, 0].max(), bands[:, 1].min()
    if not np.allclose(bands[:, 0], high, rtol=0.01):
        warn(
            "unequal-processing",
            f"The recordings have different high-pass filters (up to {high:g} Hz), which can by "
            "itself make their slow waves differ. Set clean.highpass_hz above them.",
        )
    sfreq = min(epochs.info["sfreq"] for epochs in every)
    if not np.allclose(bands[:, 1], low, rtol=0.01):
        low = min(0.8 * low, 0.35 * sfreq)  # below every roll-off, so that all end up alike
        warn(
            "common-ground",
            f"The recordings differ in bandwidth, so all were low-passed at {low:g} Hz.",
        )
        every = [epochs.filter(None, low, method="iir", verbose="warning") for epochs in every]
    start, stop = max(epochs.tmin for epochs in every), min(epochs.tmax for epochs in every)
    times = np.arange(np.ceil(start * sfreq - 0.01), np.floor(stop * sfreq + 0.01) + 1) / sfreq
    info = min(every, key=lambda epochs: epochs.info["sfreq"]).info
    shared = []
    for epochs in every:
        if np.isclose(epochs.info["sfreq"], sfreq):
            first = np.abs(epochs.times - times[0]).argmin()
            data = epochs.get_data(info.ch_names)[..., first : first + len(times)]
        else:
            data = make_interp_spline(epochs.times, epochs.get_data(info.ch_names), 5, axis=-1)(
                times
            )
        shared.append(mne.EpochsArray(data, info, tmin=times[0], proj=False, verbose="warning"))
    return shared


def _stacked(
    every: Sequence[mne.BaseEpochs], results: Sequence[CleanResult], tables: Sequence[pd.DataFrame]
) -> mne.BaseEpochs:
    kept = [
        table.set_axis(result.trials["trial"]).loc[result.epochs.metadata["trial"]]
        for result, table in zip(results, tables, strict=True)
        if result.epochs is not None
    ]
    return _concatenated(every, pd.concat(kept))


def _concatenated(every: Sequence[mne.BaseEpochs], rows: pd.DataFrame) -> mne.BaseEpochs:
    first = every[0]
    return mne.EpochsArray(
        np.concatenate([epochs.get_data(first.ch_names) for epochs in every]),
        first.info,
        tmin=first.tmin,
        metadata=rows[["trial", "onset_s", "marker"]].reset_index(drop=True),
        proj=False,
        verbose="warning",
    )


def _share_baseline(epochs: mne.BaseEpochs, results: Sequence[CleanResult]) -> None:
    windows = [
        window
        for result in results
        for step in result.steps
        if step.name == "reference" and (window := step.details.get("baseline_ms"))
    ]
    if windows:
        start, stop = max(w[0] for w in windows) / 1e3, min(w[1] for w in windows) / 1e3
        start = max(start, epochs.tmin) if start < stop else epochs.tmin
        epochs.apply_baseline((start, stop), verbose="warning")


def _joined_emg(
    results: Sequence[CleanResult], tables: Sequence[pd.DataFrame]
) -> mne.BaseEpochs | None:
    sweeps = [result.emg for result in results if result.emg is not None]
    if not sweeps:
        return None
    layouts = {(frozenset(s.ch_names), s.info["sfreq"], len(s.times)) for s in sweeps}
    if len(sweeps) < len(results) or len(layouts) > 1:
        warn(
            "emg-channel",
            "The recordings do not all have the same EMG channels at one rate, so no MEPs are "
            "measured. Run `tmsnet mep` on each.",
        )
        return None
    return _concatenated(sweeps, pd.concat(tables))


def _record(
    parts: Sequence[CleanedFile], epochs: mne.BaseEpochs, bad: list[str], n_patterns: int
) -> StepRecord:
    labels, sfreq = ", ".join(dict.fromkeys(part.label for part in parts)), epochs.info["sfreq"]
    summary = (
        f"The recordings ({labels}) were cleaned separately and joined at {sfreq:g} Hz on their "
        f"{len(epochs.ch_names)} shared channels."
    )
    if n_patterns:
        summary += f" Scalp patterns removed from any ({n_patterns}) were removed from all."
    if bad:
        summary += f" Channels that were bad in any ({', '.join(bad)}) were interpolated in all."
    return StepRecord("joining", True, summary, {"sfreq_hz": sfreq, "bad": bad})
