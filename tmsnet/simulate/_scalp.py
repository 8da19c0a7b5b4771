"""The EEG that the sources, the background and the amplifiers make together."""

from dataclasses import dataclass

import mne
import numpy as np

from tmsnet._core.sizes import check_limit
from tmsnet.errors import SettingsError
from tmsnet.simulate._activity import NANO, Synthesiser, background, source_activity
from tmsnet.simulate._conductor import Conductor
from tmsnet.simulate._evoked import evoked_activity, trial_gains
from tmsnet.simulate._options import SimulationOptions
from tmsnet.simulate._real_eeg import real_background

_MAX_VALUES = 1_000_000_000  # held in memory at 8 bytes each, a few times over


@dataclass(frozen=True)
class Signals:
    eeg: np.ndarray
    """(channel, segment, sample), in volts."""
    activity: np.ndarray
    """(source, segment, sample), in A·m."""
    gain: np.ndarray
    """(channel, source), in V/(A·m)."""


def random_streams(seed: int) -> list[np.random.Generator]:
    """One for the trials and one for the signals."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise SettingsError(f"The seed must be a whole number from 0 up, not {seed!r}.")
    return np.random.default_rng(seed).spawn(2)


def check_size(options: SimulationOptions, seconds: float) -> None:
    n_values = round(seconds * options.sfreq) * (len(options.channels) + len(options.sources))
    check_limit(n_values, _MAX_VALUES, "simulated values (channels × samples)")


def simulate_signals(
    options: SimulationOptions,
    since: np.ndarray,
    trial: np.ndarray,
    has_mep: np.ndarray,
    rng: np.random.Generator,
    real: mne.io.BaseRaw | None,
) -> Signals:
    """`since` and `trial` give each sample's time and trial. `real` EEG replaces the noise."""
    # Each part has its own stream, so that changing one leaves the others as they were.
    head_rng, source_rng, background_rng, sensor_rng, gain_rng = rng.spawn(5)
    mep = has_mep[trial]
    conductor = Conductor(options.channels, options.head, head_rng)
    gain = conductor.patch_gain(options.sources)
    activity = source_activity(
        options, Synthesiser(since.shape, options.sfreq, source_rng), since, mep
    )
    activity += evoked_activity(options, since, mep, trial_gains(options, gain_rng)[:, trial])

    if real is not None:
        eeg = real_background(real, options, since.shape)
        return Signals(eeg + np.tensordot(gain, activity, axes=1), activity, gain)
    noise = options.noise
    mixing = NANO * noise.background_nam * conductor.random_gain(noise.n_background, background_rng)
    eeg = background(
        mixing, Synthesiser(since.shape, options.sfreq, background_rng), background_rng
    )
    sensor_v = 1e-6 * noise.sensor_uv * np.sqrt(options.sfreq / 2 / 100)
    for channel, weights in zip(eeg, gain, strict=True):
        channel += np.tensordot(weights, activity, axes=1)
        channel += sensor_v * sensor_rng.standard_normal(since.shape, dtype=np.float32)
    return Signals(eeg, activity, gain)
