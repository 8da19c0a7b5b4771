"""Measure the MEP of each trial, in the channel that responds."""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd

from tmsnet._core.details import MepDetails
from tmsnet._core.options import suggest
from tmsnet._core.threads import one_blas_thread
from tmsnet.emg import _cautions
from tmsnet.emg._options import EmgOptions
from tmsnet.emg._sweeps import Sweeps, bridge_gaps, lowpass_cutoff, prepare_sweeps, samples_needed
from tmsnet.emg._trials import label_trials
from tmsnet.emg._waveform import amplitudes, onset, peaks_on_edge, response_size
from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError, SettingsError

_DECIMALS = 3


@dataclass(frozen=True)
class MepResult:
    """What `measure_meps` found.

    Attributes
    ----------
    trials
        `trial, onset_s, mep_uv, mep_latency_ms, background_uv, preactivated, condition`.
    channel
        The name of the channel that was measured.
    sweeps
        That channel as it was measured: without offset, hum and artifact tail.
    details
        What was chosen and removed. `summary` says it in a sentence.
    """

    trials: pd.DataFrame
    channel: str
    sweeps: mne.BaseEpochs
    details: MepDetails

    def __repr__(self) -> str:
        with_mep = (self.trials["condition"] == "mep").sum()
        return f"<MepResult {self.channel} | an MEP in {with_mep} of {len(self.trials)} trials>"


@one_blas_thread()
def measure_meps(emg: mne.BaseEpochs, options: EmgOptions | None = None) -> MepResult:
    """Peak-to-peak amplitude, onset latency and pre-activation of each trial, and the split.

    Parameters
    ----------
    emg
        A sweep for each pulse, in volts, with the pulse at `options.pulse_ms`. `trial` and
        `onset_s` come from the metadata, if they are there.
    options
        The channel, the window, the thresholds and what is removed before measuring.

    Returns
    -------
    MepResult
        The table of trials, and the sweeps as measured. The latency is NaN in trials without an
        MEP. A sweep that is flat, or has NaN in its baseline or window, has no amplitude and no
        condition.

    Raises
    ------
    WindowError
        If `options.window_ms` is not within the sweeps, or holds fewer than three samples.
    InsufficientDataError
        If there are no trials, or the EMG is flat.
    NonFiniteError
        If every sweep holds NaN or infinity.
    InputError
        If `emg` is not epochs, or no channel fits `options.channel`.

    Examples
    --------
    >>> from tmsnet import clean, emg
    >>> from tmsnet.simulate import SimulationOptions, simulate_recording
    >>> options = SimulationOptions(n_trials=10, channels=["C3", "Cz", "C4", "Pz"])
    >>> emg.measure_meps(clean.epoch_emg(simulate_recording(options).raw))
    <MepResult FDI | an MEP in 5 of 10 trials>
    """
    options = options or EmgOptions()
    if not isinstance(emg, mne.BaseEpochs):
        raise InputError(
            f"MEPs are measured on trials (mne.Epochs), not {type(emg).__name__}. "
            "Cut a continuous recording with tmsnet.clean.epoch_emg."
        )
    names = _candidates(emg, options.channel)
    needed = samples_needed(emg.times - options.pulse_ms / 1e3, options)
    times = emg.times[needed] - options.pulse_ms / 1e3
    with mne.use_log_level("warning"):
        emg = emg if emg.preload else emg.copy().load_data()
        if not len(emg):
            raise InsufficientDataError("There are no trials in which to measure MEPs.")
        recorded = {
            name: bridge_gaps(emg.get_data([name])[:, 0, needed], times, options) for name in names
        }

    valid = _valid_sweeps(recorded, times, options)
    prepared = {
        name: prepare_sweeps(recorded[name][ok], times, options) for name, ok in valid.items()
    }
    sizes = {name: response_size(sweeps) * 1e6 for name, sweeps in prepared.items()}
    channel = max(sizes, key=sizes.__getitem__)
    sweeps, ok = prepared[channel], valid[channel]

    trials = label_trials(_trial_table(emg, sweeps, ok, options), options)
    _cautions.warn_of_choice(sizes, channel, options)
    _cautions.warn_of_timing(sweeps, channel, options)
    _cautions.warn_of_recording(recorded[channel][ok], sweeps, channel)
    _cautions.warn_of_false_meps(sweeps, channel, options)
    _cautions.warn_of_trials(trials, channel, options)
    details: MepDetails = {
        "summary": _summary(trials, channel, sizes, sweeps, options),
        "response_uv": {name: round(size, 1) for name, size in sizes.items()},
        "lowpass_hz": lowpass_cutoff(emg.info["sfreq"], options),
        "mains_hz": sweeps.mains_hz,
        "n_tails_removed": sweeps.n_tails,
        "n_preactivated": int(trials["preactivated"].sum()),
    }
    return MepResult(trials, channel, _as_epochs(emg, sweeps, ok, channel), details)


def _candidates(emg: mne.BaseEpochs, wanted: str) -> list[str]:
    if wanted in emg.ch_names:
        return [wanted]
    muscles = [emg.ch_names[pick] for pick in mne.pick_types(emg.info, emg=True, exclude="bads")]
    if wanted == "auto":
        if not muscles:
            raise InputError(
                f"None of the channels ({', '.join(emg.ch_names[:12])}) is a good EMG channel. "
                "Name the one to measure in emg.channel."
            )
        return muscles
    same = [name for name in emg.ch_names if name.lower() == wanted.lower()]
    fitting = same or [name for name in muscles if wanted.lower() in name.lower()]
    if not fitting:
        hint = suggest(wanted, muscles or emg.ch_names)
        raise SettingsError(f"No EMG channel fits emg.channel = '{wanted}'. {hint}")
    return fitting


def _valid_sweeps(
    recorded: dict[str, np.ndarray], times: np.ndarray, options: EmgOptions
) -> dict[str, np.ndarray]:
    """For each channel that has any, which trials can be measured."""
    finite = {name: np.isfinite(data).all(axis=1) for name, data in recorded.items()}
    if not any(ok.any() for ok in finite.values()):
        raise NonFiniteError(f"Every sweep of {', '.join(recorded)} holds NaN or infinity.")
    up_to_window = times <= options.window_ms[1] / 1e3
    valid = {
        name: finite[name] & (data[:, up_to_window] != data[:, :1]).any(axis=1)
        for name, data in recorded.items()
    }
    if not any(ok.any() for ok in valid.values()):
        raise InsufficientDataError(
            f"The EMG in {', '.join(recorded)} is flat. Check that the electrodes were connected, "
            "or name another channel in emg.channel."
        )
    return {name: ok for name, ok in valid.items() if ok.any()}


def _trial_table(
    emg: mne.BaseEpochs, sweeps: Sweeps, valid: np.ndarray, options: EmgOptions
) -> pd.DataFrame:
    amplitude = np.round(amplitudes(sweeps) * 1e6, _DECIMALS)
    timed = (amplitude >= options.threshold_uv) & ~peaks_on_edge(sweeps)
    latency = [
        onset(sweeps, trial) * 1e3 if timed[trial] else np.nan for trial in range(len(timed))
    ]
    measured = pd.DataFrame(
        {"mep_uv": amplitude, "mep_latency_ms": latency, "background_uv": sweeps.noise * 1e6},
        index=np.flatnonzero(valid),
    )
    measured = measured.round(_DECIMALS).reindex(range(len(valid)))
    known = pd.DataFrame() if emg.metadata is None else emg.metadata
    measured.insert(0, "trial", np.asarray(known.get("trial", emg.selection)))
    measured.insert(1, "onset_s", np.asarray(known.get("onset_s", np.nan), dtype=float))
    return measured.assign(preactivated=measured["background_uv"] > options.preactivation_uv)


def _as_epochs(emg: mne.BaseEpochs, sweeps: Sweeps, valid: np.ndarray, name: str) -> mne.BaseEpochs:
    data = np.full((len(valid), 1, len(sweeps.times)), np.nan)
    data[valid, 0] = sweeps.data
    info = mne.create_info([name], emg.info["sfreq"], "emg")
    return mne.EpochsArray(
        data, info, tmin=sweeps.times[0], metadata=emg.metadata, verbose="warning"
    )


def _summary(
    trials: pd.DataFrame, channel: str, sizes: dict[str, float], sweeps: Sweeps, options: EmgOptions
) -> str:
    chosen = f", which responded most of {', '.join(sizes)}" if len(sizes) > 1 else ""
    removed = []
    if sweeps.mains_hz is not None:
        removed.append(f"{sweeps.mains_hz:.0f} Hz hum")
    if sweeps.n_tails:
        removed.append(f"the artifact's tail in {sweeps.n_tails} of the sweeps")
    cleaned = f", after subtracting {' and '.join(removed)}" if removed else ""
    return (
        f"MEPs were measured peak to peak in {options.window_ms[0]:g}–{options.window_ms[1]:g} ms "
        f"in {channel}{chosen}{cleaned}; {(trials['mep_uv'] >= options.threshold_uv).sum()} of "
        f"{trials['mep_uv'].count()} trials reached {options.threshold_uv:g} µV."
    )
