"""A continuous recording, as an amplifier would save it."""

from dataclasses import replace

import mne
import numpy as np

from tmsnet._core.threads import one_blas_thread
from tmsnet.simulate import _muscle
from tmsnet.simulate._artifacts import add_artifacts_to
from tmsnet.simulate._conductor import eeg_info, nearest_channel
from tmsnet.simulate._options import SimulationOptions
from tmsnet.simulate._real_eeg import with_its_channels
from tmsnet.simulate._scalp import check_size, random_streams, simulate_signals
from tmsnet.simulate._simulation import Simulation, epoch_offsets, make_truth

_QUIET_S = 2.0  # before the first trial and after the last
_LEFT_HAND_AREA = (-36.0, -19.0, 58.0)


@one_blas_thread()
def simulate_recording(
    options: SimulationOptions | None = None,
    *,
    seed: int = 0,
    background: mne.io.BaseRaw | None = None,
) -> Simulation:
    """Simulate a session: EEG with its artifacts, the EMG channel "FDI" and "TMS" markers.

    The coil lies over the first source.

    Parameters
    ----------
    options
        What to simulate. By default, 100 pulses to the left motor cortex.
    seed
        Seeds all that is random.
    background
        Real EEG in V, such as a resting recording, to use in place of `options.noise`. Its channels
        are taken unless `options.channels` is given.

    Returns
    -------
    Simulation
        With `truth`, and `raw` in V.

    Raises
    ------
    InsufficientDataError
        If the background is shorter than the simulation.
    SettingsError
        If the seed is negative, or a channel has no 10-05 name.
    LimitError
        If the simulation would be too large to hold.
    InputError
        If a source holds no cortex, or the background is not continuous, lacks the channels or
        holds NaN.
    """
    options = options or SimulationOptions()
    if background is not None:
        options = with_its_channels(options, background)
    sfreq = options.sfreq
    span_s = (options.epoch_ms[1] - options.epoch_ms[0]) / 1e3
    check_size(options, options.n_trials * max(options.interval_s[1], span_s) + 2 * _QUIET_S)
    trial_rng, signal_rng = random_streams(seed)
    info = eeg_info(options.channels, sfreq, seed)

    offsets, quiet = epoch_offsets(options), round(_QUIET_S * sfreq)
    gaps = np.round(trial_rng.uniform(*options.interval_s, options.n_trials - 1) * sfreq)
    pulses = quiet - offsets[0] + np.cumsum([0, *gaps]).astype(int)
    samples = np.arange(pulses[-1] + offsets[-1] + quiet)
    trials = _muscle.draw_trials(pulses / sfreq, options.mep_share, trial_rng)
    # A trial takes over three quarters of the way from the last pulse to its own.
    trial = np.searchsorted(pulses[1:] - gaps / 4, samples)
    since = (samples - pulses[trial]) / sfreq
    has_mep = (trials["condition"] == "mep").to_numpy()
    signals = simulate_signals(options, since[None], trial[None], has_mep, signal_rng, background)
    series = signals.activity[:, 0, pulses[:, None] + offsets]
    truth = make_truth(options, seed, info, signals.gain, trials, series)

    emg = _muscle.emg_signal(trials, len(samples), sfreq, trial_rng)
    data, info = np.vstack([signals.eeg[:, 0], emg]), _with_emg(info)
    del signals
    if options.artifacts != "none":
        coil = nearest_channel(
            options.channels, options.sources[0].mni if options.sources else _LEFT_HAND_AREA
        )
        artifacts = add_artifacts_to(data, info, pulses / sfreq, options.artifacts, coil, seed)
        truth = replace(truth, artifacts=artifacts)
    raw = mne.io.RawArray(data, info, verbose="warning")
    raw.set_annotations(mne.Annotations(pulses / sfreq, 0.0, "TMS"))
    return Simulation(raw=raw, truth=truth)


def _with_emg(info: mne.Info) -> mne.Info:
    """MNE adds channels only to data, so it is given one sample."""
    eeg, emg = (
        mne.io.RawArray(np.zeros((part["nchan"], 1)), part, verbose="warning")
        for part in (info, mne.create_info([_muscle.CHANNEL], info["sfreq"], "emg"))
    )
    return eeg.add_channels([emg], force_update_info=True).info
