"""SOUND and SSP-SIR, from mne-denoise, through a spherical head."""

import mne
import numpy as np
import pandas as pd

from tmsnet._core.threads import one_blas_thread
from tmsnet.clean._data.arrays import (
    PulseLocked,
    between,
    get_trials,
    good_eeg,
    names_of,
    require_pulse_locked,
    with_trials,
)
from tmsnet.clean._data.rank import measured_rank
from tmsnet.clean._data.sphere_model import brain_covariance, directions
from tmsnet.clean._finishing.bad_channels import FEWEST_CHANNELS
from tmsnet.clean._options import MuscleOptions, SoundOptions
from tmsnet.clean._records import StepRecord, counted, span_ms
from tmsnet.errors import InsufficientDataError, SettingsError

_TWITCH = (0.0, 0.05)  # s
_TWITCH_BAND = 100.0  # Hz, above which the twitch has power and the brain hardly any


@one_blas_thread()
def apply_sound(
    inst: PulseLocked, options: SoundOptions | None = None, *, seed: int = 0
) -> tuple[PulseLocked, StepRecord]:
    """Suppress the noise of single channels (Mutanen et al. 2018). Remove blinks first.

    Parameters
    ----------
    inst
        Trials or an average, in V, with the pulse at time 0.
    options
        The regularisation. `enabled` is ignored here.
    seed
        Seeds SOUND.

    Returns
    -------
    cleaned : mne.Epochs or mne.Evoked
        A copy on the average reference, less its mean from -100 to 0 ms.
    record : StepRecord
        Its table has each channel's noise in the average: `name, noise_uv`. That is NaN for the
        channel that SOUND took as its reference.

    Raises
    ------
    InsufficientDataError
        If there are fewer than 8 good EEG channels.
    InputError
        If the data are continuous, do not span the pulse or hold NaN, or an EEG channel has no
        position.
    """
    from mne_denoise.sound import compute_sound_ref_best

    options = options or SoundOptions()
    picks, data = _centred(inst, "SOUND")
    variances, axes = np.linalg.eigh(brain_covariance(directions(inst.info, picks)))
    operator, noise, _, reference = compute_sound_ref_best(
        data.mean(axis=0),
        axes * np.sqrt(variances.clip(0)),  # only the lead field's product with itself matters
        lambda_=options.regularisation,
        random_state=seed,
        verbose="warning",
    )
    table = pd.DataFrame(
        {"name": names_of(inst.info, picks), "noise_uv": 1e6 * np.insert(noise, reference, np.nan)}
    )
    summary = f"Channel noise was suppressed by SOUND (λ = {options.regularisation:g})."
    record = StepRecord("sound", True, summary, {"regularisation": options.regularisation}, table)
    return with_trials(inst, picks, operator @ data), record


@one_blas_thread()
def apply_ssp_sir(
    inst: PulseLocked, options: MuscleOptions | None = None
) -> tuple[PulseLocked, StepRecord]:
    """Project the twitch out of the first 50 ms, and rebuild the rest (Mutanen et al. 2016).

    Parameters
    ----------
    inst
        Trials or an average, in V, with the pulse at time 0. They must not be low-passed yet.
    options
        Only `n_components` is used. "auto" removes the patterns that hold 90% of the power above
        100 Hz.

    Returns
    -------
    cleaned : mne.Epochs or mne.Evoked
        A copy on the average reference, less its mean from -100 to 0 ms.
    record : StepRecord
        Its details have the `n_components` that were removed.

    Raises
    ------
    InsufficientDataError
        If there are fewer than 8 good EEG channels, or the data do not reach above 120 Hz.
    SettingsError
        If `n_components` is not below the data's rank.
    InputError
        If the data are continuous, do not span the pulse or hold NaN, or an EEG channel has no
        position.
    """
    from mne_denoise.sspsir import SSPSIR

    count = (options or MuscleOptions()).n_components
    picks, data = _centred(inst, "SSP-SIR")
    if min(inst.info["lowpass"], inst.info["sfreq"] / 2) <= 1.2 * _TWITCH_BAND:
        raise InsufficientDataError("SSP-SIR needs data that reach well above 100 Hz.")
    if count != "auto" and count >= measured_rank(data):
        raise SettingsError("clean.muscle.n_components must be below the rank of the data.")
    directions(inst.info, picks)  # refuses channels without a position
    info = mne.pick_info(inst.info, picks)
    trials = mne.EpochsArray(data, info, tmin=inst.times[0], proj=False, verbose="warning")
    model = SSPSIR(
        n_components=0.9 if count == "auto" else count,
        art_window=_TWITCH,
        high_pass=_TWITCH_BAND,
        n_dipoles=1000,
        verbose="warning",
    )
    with mne.use_log_level("warning"):
        cleaned = model.fit(trials).transform(trials).get_data(copy=False)
    summary = (
        f"SSP-SIR removed {counted(model.n_components_, 'muscle pattern')} from {span_ms(_TWITCH)}."
    )
    record = StepRecord("ssp-sir", True, summary, {"n_components": int(model.n_components_)})
    return with_trials(inst, picks, cleaned), record


def _centred(inst: PulseLocked, what: str) -> tuple[np.ndarray, np.ndarray]:
    require_pulse_locked(inst, what)
    picks = good_eeg(inst.info)
    if len(picks) < FEWEST_CHANNELS:
        raise InsufficientDataError(f"{what} needs at least {FEWEST_CHANNELS} good EEG channels.")
    data = get_trials(inst, picks)
    data -= data.mean(axis=1, keepdims=True)
    data -= data[:, :, between(inst.times, -0.1, 0)].mean(axis=2, keepdims=True)
    return picks, data
