"""Real EEG as the background of a simulation."""

import mne
import numpy as np

from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError
from tmsnet.io import standard_montage
from tmsnet.simulate._options import SimulationOptions


def with_its_channels(options: SimulationOptions, background: mne.io.BaseRaw) -> SimulationOptions:
    """Unless channels were chosen, take the recording's good EEG channels with 10-05 names."""
    if not isinstance(background, mne.io.BaseRaw):
        raise InputError(
            f"The background must be a continuous recording, not {type(background).__name__}."
        )
    good = [background.ch_names[pick] for pick in mne.pick_types(background.info, eeg=True)]
    if "channels" in options.model_fields_set:
        if missing := [name for name in options.channels if name not in good]:
            raise InputError(f"The background lacks the good EEG channels {', '.join(missing)}.")
        return options
    known = set(standard_montage().ch_names)
    if len(channels := tuple(name for name in good if name in known)) < 2:
        raise InputError("The background needs EEG channels with 10-05 names, such as C3 and Cz.")
    return options.model_copy(update={"channels": channels})


def real_background(
    background: mne.io.BaseRaw, options: SimulationOptions, shape: tuple[int, ...]
) -> np.ndarray:
    """(channel, segment, sample), from the start of the recording. No sample is used twice."""
    n_segments, n_samples = shape
    needed, held = n_segments * n_samples / options.sfreq, background.duration
    if needed > held:
        raise InsufficientDataError(
            f"The simulation needs {needed:.0f} s of background, and there are {held:.0f} s. "
            f"Lower `n_trials` to about {int(options.n_trials * (held - 5) / needed)}, or shorten "
            "the trials or their interval."
        )
    raw = background.copy().pick(list(options.channels))
    raw.crop(tmax=min(needed + 1, raw.times[-1])).load_data(verbose="warning")
    if not np.isfinite(raw.get_data()).all():
        raise NonFiniteError("The background holds NaN or infinity. Mark those channels as bad.")
    data = raw.resample(options.sfreq, verbose="warning").get_data()
    data = data[:, : n_segments * n_samples].reshape(-1, n_segments, n_samples)
    return data - data.mean(axis=(1, 2), keepdims=True)
