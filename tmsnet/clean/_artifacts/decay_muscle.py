"""Removing electrode decays and the twitch of scalp muscles, and leaving all else as it was."""

from collections.abc import Callable

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet.clean._artifacts.eyes import find_eyes
from tmsnet.clean._artifacts.joint_fit import Fit, JointFit
from tmsnet.clean._data.arrays import (
    PulseLocked,
    Window,
    between,
    duplicate,
    get_trials,
    good_eeg,
    names_of,
    require_pulse_locked,
    with_trials,
)
from tmsnet.clean._data.sphere_model import brain_covariance, directions
from tmsnet.clean._finishing.bad_channels import FEWEST_CHANNELS
from tmsnet.clean._finishing.bad_trials import FEWEST_TRIALS
from tmsnet.clean._pulses.bridge import fill_window as fill
from tmsnet.clean._records import StepRecord, counted
from tmsnet.clean._review import component_review
from tmsnet.errors import SettingsError

_NAME = "decay-and-muscle"
_SETTLING = 0.002  # s after a bridged gap, over which decimation has spread its edge
_NO_GAP = (-0.002, 0.003)
# The least artifact worth removing. Data without a pulse were cleaned before, or never had one.
_LEAST_WITH_PULSE, _LEAST_WITHOUT_PULSE = 4e-6, 15e-6
_SWAMPED, _LATEST_FILL = 150e-6, 0.012  # an artifact this large (V) is filled, up to this time (s)


@one_blas_thread()
def remove_decay_and_muscle(
    inst: PulseLocked,
    *,
    fill_window: Window | None = None,
    widen: bool = True,
    decay: bool = True,
    muscle: bool = True,
    n_muscle_patterns: int | None = None,
    until: float = 0.9,
) -> tuple[PulseLocked, StepRecord]:
    """Remove electrode decays and the evoked twitch from trials or an average.

    Run it after filling the pulse, and before any filter. The rank is kept.

    Parameters
    ----------
    inst
        Trials or an average, in V, with the pulse at time 0.
    fill_window
        The start and stop in s of the stretch that was filled. The shorter it is, the more there is
        to learn the artifacts from.
    widen
        Fill the first milliseconds too, as long as the artifact swamps them. The record's
        `fill_window_ms` says how far.
    decay
        Subtract the decays of the joint fit.
    muscle
        Subtract the twitch of the joint fit.
    n_muscle_patterns
        The number of scalp patterns that the twitch has. By default it is chosen from the data.
    until
        The fit uses the data up to this time, in s.

    Returns
    -------
    cleaned : mne.Epochs or mne.Evoked
        A copy, which is unchanged if no artifact was found or the data are too few for the fit.
    record : StepRecord
        Its table has, for each channel's `name`, the size of the average `decay_uv` where the fit
        starts, the time `decay_ms` in which it falls to 1/e, and the peak of the average twitch
        `muscle_uv`. Over a muscle, only the sum of the two is well determined.

    Raises
    ------
    SettingsError
        If `n_muscle_patterns` is more than half the good EEG channels.
    InputError
        If the data are continuous, do not span the pulse or hold NaN, or an EEG channel has no
        position.
    """
    return fit_and_remove(inst, fill_window, widen, decay, muscle, n_muscle_patterns, until)[:2]


def fit_and_remove(
    inst: PulseLocked,
    fill_window: Window | None,
    widen: bool,
    decay: bool,
    muscle: bool,
    n_muscle_patterns: int | None,
    until: float,
) -> tuple[PulseLocked, StepRecord, Callable[[np.ndarray], np.ndarray]]:
    """Also returns what the step would leave of a (channel, time) response added to each trial."""
    require_pulse_locked(inst, "Removing decays and muscle artifacts")
    picks, times, gap = good_eeg(inst.info), inst.times, fill_window or _NO_GAP
    stop = min(until, times[-1])
    if len(picks) < FEWEST_CHANNELS or times[0] > gap[0] - 0.04 or stop < gap[1] + 0.05:
        lack = (
            "channels" if len(picks) < FEWEST_CHANNELS else "samples between pulses or in a trial"
        )
        summary = f"There were too few {lack} to tell decays and muscle from the brain."
        return duplicate(inst), StepRecord(_NAME, False, summary), np.copy
    if (n_muscle_patterns or 0) > len(picks) // 2:
        raise SettingsError("clean.muscle.n_components can be at most half the channels.")
    data = get_trials(inst, picks)
    start = gap[1] + _SETTLING * widen
    head, blinks = brain_covariance(directions(inst.info, picks)), _blinks(data, inst, picks)
    joint = JointFit(data, times, gap, (start, stop), head, blinks, n_muscle_patterns)

    def chosen(fit: Fit) -> np.ndarray:
        """The patterns that are subtracted."""
        is_decay = np.arange(fit.atoms.patterns.shape[1]) < len(picks)
        return fit.atoms.patterns * np.where(is_decay, decay, muscle)

    fit = joint.of_average()
    twitches, courses = (
        np.split(chosen(fit), [len(picks)], axis=1)[1],
        fit.amplitudes @ fit.courses.T,
    )
    decays, twitch = decay * courses[: len(picks)], twitches @ courses[len(picks) :]
    decays -= np.median(decays, axis=0)
    if np.abs(decays + twitch).max() < (_LEAST_WITH_PULSE if fill_window else _LEAST_WITHOUT_PULSE):
        summary = "No decay or muscle artifact was found."
        return duplicate(inst), StepRecord(_NAME, False, summary, {"n_muscle_patterns": 0}), np.copy
    swamped = times[(decays + twitch).std(axis=0) > _SWAMPED].max(initial=0) if widen else 0
    filled = gap[0], float(max(start, min(swamped, _LATEST_FILL)))
    for trial, amplitude in zip(data, joint.of_trials(data, fit), strict=True):
        trial -= chosen(fit) @ amplitude @ fit.courses.T
    fill(data, times, filled, "linear")

    def response_operator(added: np.ndarray) -> np.ndarray:
        refit = joint.of_average(added)
        return added - chosen(refit) @ refit.amplitudes @ refit.courses.T + chosen(fit) @ courses

    table = _tabulate(names_of(inst.info, picks), decays, twitch, times - start)
    record = _describe(table, twitches.shape[1] * muscle, filled)
    record.review = _review(decays, twitch, inst, picks, start)
    return with_trials(inst, picks, data), record, response_operator


def _review(
    decays: np.ndarray, twitch: np.ndarray, inst: PulseLocked, picks: np.ndarray, start: float
) -> xr.Dataset:
    """The main patterns of what was removed. The fit's own patterns are mixtures of muscles."""
    labels, patterns, courses = [], [], []
    shown = between(inst.times, start + 1e-6, 0.15)
    for label, artifact in (("decay", decays), ("twitch", twitch)):
        maps, sizes, waves = np.linalg.svd(artifact[:, shown], full_matrices=False)
        for index in np.flatnonzero(sizes[:4] > max(0.03 * sizes[0], 1e-9)):
            labels.append(label)
            patterns.append(maps[:, index] * sizes[index])
            courses.append(waves[index])
    return component_review(
        labels, np.transpose(patterns), np.array(courses)[None], inst.times[shown], inst.info, picks
    )


def _blinks(data: np.ndarray, inst: mne.BaseEpochs, picks: np.ndarray) -> np.ndarray:
    """The patterns of blinks, which the fit must not take for slow decays."""
    if len(data) < FEWEST_TRIALS:
        return np.empty((len(picks), 0))
    return find_eyes(data, inst.times, inst.info, picks).blink_patterns


def _tabulate(
    names: list[str], decays: np.ndarray, twitch: np.ndarray, since: np.ndarray
) -> pd.DataFrame:
    decays, since = decays[:, since > 1e-9], since[since > 1e-9]
    fallen = np.abs(decays) <= np.abs(decays[:, :1]) / np.e
    return pd.DataFrame(
        {
            "name": names,
            "decay_uv": 1e6 * decays[:, 0],
            "decay_ms": np.where(
                fallen.any(axis=1), 1e3 * (since - since[0])[fallen.argmax(axis=1)], np.nan
            ),
            "muscle_uv": 1e6 * np.abs(twitch).max(axis=1),
        }
    )


def _describe(table: pd.DataFrame, n_patterns: int, filled: Window) -> StepRecord:
    sizes = table.set_index("name")[["decay_uv", "muscle_uv"]].abs()
    largest = {k: f"up to {sizes[k].max():.0f} µV, on {sizes[k].idxmax()}" for k in sizes}
    parts = [f"electrode decays ({largest['decay_uv']})"] if sizes["decay_uv"].any() else []
    if n_patterns:
        parts.append(f"{counted(n_patterns, 'pattern')} of scalp muscle ({largest['muscle_uv']})")
    summary = (
        f"A Bayesian fit, with a prior for the brain's response, removed {' and '.join(parts)}."
    )
    details: CleaningStepDetails = {
        "n_muscle_patterns": int(n_patterns),
        "fill_window_ms": [round(1e3 * edge, 6) for edge in filled],
    }
    return StepRecord(_NAME, True, summary, details, table)
