"""Artifact-free trials, as perfect cleaning would leave them."""

import mne
import numpy as np

from tmsnet._core.threads import one_blas_thread
from tmsnet.simulate._conductor import eeg_info
from tmsnet.simulate._muscle import draw_trials
from tmsnet.simulate._options import SimulationOptions
from tmsnet.simulate._real_eeg import with_its_channels
from tmsnet.simulate._scalp import check_size, random_streams, simulate_signals
from tmsnet.simulate._simulation import Simulation, epoch_offsets, make_truth

_MARGIN_S = 0.2  # at each end, for the links to start up and the filter to settle


@one_blas_thread()
def simulate_epochs(
    options: SimulationOptions | None = None,
    *,
    seed: int = 0,
    background: mne.io.BaseRaw | None = None,
) -> Simulation:
    """Simulate trials at the average reference, with the mean before the pulse removed.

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
        With `truth`, and `epochs` in V, which have no TMS artifacts. Their metadata has `trial`,
        `condition` ("mep" or "no-mep") and `mep_uv`.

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

    Examples
    --------
    >>> from tmsnet.simulate import SimulationOptions, simulate_epochs
    >>> simulation = simulate_epochs(SimulationOptions(n_trials=10, sfreq=250), seed=1)
    >>> simulation.epochs.get_data().shape
    (10, 64, 276)
    >>> simulation.truth.links[["source", "target", "start_ms", "stop_ms"]]
      source target  start_ms  stop_ms
    0  M1-lh  S1-lh      70.0    190.0
    1  M1-lh  M1-rh     160.0    280.0
    """
    options = options or SimulationOptions()
    if background is not None:
        options = with_its_channels(options, background)
    sfreq, n_trials = options.sfreq, options.n_trials
    span_s = (options.epoch_ms[1] - options.epoch_ms[0]) / 1e3 + 2 * _MARGIN_S
    check_size(options, n_trials * span_s)
    trial_rng, signal_rng = random_streams(seed)
    info = eeg_info(options.channels, sfreq, seed)

    offsets, margin = epoch_offsets(options), round(_MARGIN_S * sfreq)
    padded = np.arange(offsets[0] - margin, offsets[-1] + margin + 1)
    pulses = len(padded) * np.arange(n_trials) - padded[0]
    trials = draw_trials(pulses / sfreq, options.mep_share, trial_rng)
    has_mep = (trials["condition"] == "mep").to_numpy()
    since, trial = np.broadcast_arrays(padded / sfreq, np.arange(n_trials)[:, None])
    signals = simulate_signals(options, since, trial, has_mep, signal_rng, background)

    eeg = signals.eeg - signals.eeg.mean(axis=0)
    if options.lowpass_hz is not None:
        # End to end is ten times quicker than trial by trial, and the margins take the joins.
        joined = mne.io.RawArray(eeg.reshape(len(eeg), -1), info, verbose="warning")
        joined.filter(None, options.lowpass_hz, verbose="warning")
        eeg = joined.get_data().reshape(eeg.shape)
    epochs = mne.EpochsArray(
        eeg[:, :, margin:-margin].transpose(1, 0, 2).copy(),
        info if options.lowpass_hz is None else joined.info,
        events=np.column_stack([pulses, np.zeros(n_trials, int), np.ones(n_trials, int)]),
        tmin=offsets[0] / sfreq,
        event_id={"TMS": 1},
        metadata=trials[["trial", "condition", "mep_uv"]].copy(),
        verbose="warning",
    )
    epochs.apply_baseline((None, 0), verbose="warning")
    series = signals.activity[:, :, margin:-margin]
    return Simulation(
        epochs=epochs, truth=make_truth(options, seed, info, signals.gain, trials, series)
    )
