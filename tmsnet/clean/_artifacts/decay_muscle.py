"""Electrode decays and the twitch of scalp muscles, fitted together with the brain's response.

A decay belongs to one electrode and is a sum of exponentials. A twitch has a few scalp patterns
and any course. The brain's response is smooth over the scalp, and starts small. The posterior
mean of the artifacts under these priors is subtracted, and all else is left as it was.
"""

import mne
import numpy as np
import pandas as pd
from scipy import linalg

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet.clean._artifacts.background import Background, Bins, model_background
from tmsnet.clean._artifacts.eyes import find_eyes
from tmsnet.clean._artifacts.regression import Atoms, fit_atoms
from tmsnet.clean._data.arrays import (
    PulseLocked,
    Window,
    between,
    covariance,
    get_trials,
    good_eeg,
    names_of,
    require_pulse_locked,
    with_trials,
)
from tmsnet.clean._data.sphere_model import average_referenced, brain_covariance, directions
from tmsnet.clean._finishing.bad_channels import FEWEST_CHANNELS
from tmsnet.clean._finishing.bad_trials import FEWEST_TRIALS
from tmsnet.clean._pulses.bridge import fill_window as fill
from tmsnet.clean._records import StepRecord, counted
from tmsnet.errors import SettingsError

_NAME = "decay-and-muscle"
_TAUS = np.geomspace(0.002, 0.7, 12)  # s; their sums also follow power laws closely
_TWITCH_END = 0.06  # s, after which a muscle has only a tail
_SLOWEST_TAIL = 0.03  # s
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

    Run it after filling the pulse, and before any filter. `fill_window` (s) is the stretch that
    was filled: the shorter it is, the more there is to learn the artifacts from. With `widen`,
    the first milliseconds are filled too, as long as the artifact swamps them; the record's
    `fill_window_ms` says how far. `decay` and `muscle` choose what is subtracted of the joint fit,
    which uses the data up to `until` seconds. The rank is kept.

    The record's table has, by channel, the size of the average `decay_uv` where the fit starts,
    the time `decay_ms` in which it falls to 1/e, and the peak of the average twitch `muscle_uv`.
    Over a muscle, only the sum of the two is well determined.
    """
    require_pulse_locked(inst, "Removing decays and muscle artifacts")
    picks, times, gap = good_eeg(inst.info), inst.times, fill_window or _NO_GAP
    stop = min(until, times[-1])
    if len(picks) < FEWEST_CHANNELS or times[0] > gap[0] - 0.04 or stop < gap[1] + 0.05:
        summary = "There were too few channels or samples to tell decays and muscle from the brain."
        return inst.copy(), StepRecord(_NAME, False, summary)
    if (n_muscle_patterns or 0) > len(picks) // 2:
        raise SettingsError("clean.muscle.n_components can be at most half the channels.")
    data = get_trials(inst, picks)
    start = gap[1] + _SETTLING * widen
    bins = Bins.around(times, (gap[0], start), stop)
    quiet = data[:, :, between(times, gap[0] - 1, gap[0] - 0.003)]
    head = brain_covariance(directions(inst.info, picks))
    twitches = _twitch_patterns(data, quiet, times, gap[1], head, n_muscle_patterns)
    atoms, courses = _make_atoms(twitches, bins, times - start)
    background = model_background(quiet, inst.info["sfreq"], bins, head, _blinks(data, inst, picks))
    amplitudes = _fit(atoms, data @ bins.averaging.T, background)
    amplitudes[:, : len(picks)] *= decay
    amplitudes[:, len(picks) :] *= muscle

    decays, twitch = np.split(amplitudes.mean(axis=0) @ courses.T, [len(picks)])
    decays, twitch = decays - np.median(decays, axis=0), twitches @ twitch
    if np.abs(decays + twitch).max() < (_LEAST_WITH_PULSE if fill_window else _LEAST_WITHOUT_PULSE):
        return inst.copy(), StepRecord(
            _NAME, False, "No decay or muscle artifact was found.", {"n_muscle_patterns": 0}
        )
    swamped = times[(decays + twitch).std(axis=0) > _SWAMPED].max(initial=0) if widen else 0
    filled = gap[0], float(max(start, min(swamped, _LATEST_FILL)))
    for trial, amplitude in zip(data, amplitudes, strict=True):
        trial -= atoms.patterns @ amplitude @ courses.T
    fill(data, times, filled, "linear")
    table = _tabulate(names_of(inst.info, picks), decays, twitch, times - start)
    return with_trials(inst, picks, data), _describe(table, twitches.shape[1] * muscle, filled)


def _blinks(data: np.ndarray, inst: mne.BaseEpochs, picks: np.ndarray) -> np.ndarray:
    """The patterns of blinks, which the fit must not take for slow decays."""
    if len(data) < FEWEST_TRIALS:
        return np.empty((len(picks), 0))
    return find_eyes(data, inst.times, inst.info, picks).blink_patterns


def _decays(since: np.ndarray) -> np.ndarray:
    return np.exp(-np.maximum(since, 0)[:, None] / _TAUS) * (since > 1e-9)[:, None]


def _make_atoms(twitches: np.ndarray, bins: Bins, since: np.ndarray) -> tuple[Atoms, np.ndarray]:
    """The atoms, and their (sample, waveform) courses before binning."""
    n_channels, early = len(twitches), between(bins.times, 0, _TWITCH_END)
    courses = np.c_[_decays(since), (bins.averaging[early] > 0).T]
    allowed = np.ones((n_channels + twitches.shape[1], courses.shape[1]), bool)
    allowed[:n_channels, len(_TAUS) :] = False
    allowed[n_channels:, : len(_TAUS)] = _TAUS < _SLOWEST_TAIL
    patterns = np.c_[np.eye(n_channels), twitches]
    return Atoms(patterns, bins.averaging @ courses, len(_TAUS), allowed), courses


def _fit(atoms: Atoms, binned: np.ndarray, background: Background) -> np.ndarray:
    """The artifact of the average, plus each trial's departure from it.

    The departures sum to zero, so they cannot change the average. All trials get the same
    treatment, so that conditions can be compared by permuting them.
    """
    n_trials, mean = len(binned), binned.mean(axis=0, keepdims=True)
    in_mean = background.ongoing / n_trials + background.evoked
    amplitudes = fit_atoms(atoms, mean, background.unmixing, in_mean, evidence=1)
    if n_trials == 1:
        return amplitudes
    in_trial = background.ongoing + 0.1 * background.evoked
    evidence = 1.5 + 3 / np.sqrt(n_trials)
    return amplitudes + fit_atoms(atoms, binned - mean, background.unmixing, in_trial, evidence)


def _twitch_patterns(
    data: np.ndarray,
    quiet: np.ndarray,
    times: np.ndarray,
    start: float,
    head: np.ndarray,
    count: int | None,
) -> np.ndarray:
    """The patterns of early activity that no decay explains, and ongoing EEG never reaches."""
    early = np.flatnonzero(between(times, start + 1e-6, start + 0.05))[: quiet.shape[2]]
    shapes, sizes, _ = np.linalg.svd(np.c_[_decays(times[early] - start), np.ones(len(early))])
    rest = shapes[:, np.sum(sizes > 1e-3 * sizes[0]) :]
    n_trials, n_channels = data.shape[:2]
    if not rest.size:
        return np.empty((n_channels, 0))
    offsets = quiet[:, :, -1:]  # tens of millivolts, of which `rest` would let some through
    pieces = quiet[:, :, : quiet.shape[2] // len(early) * len(early)] - offsets
    pieces = pieces.reshape(n_trials, n_channels, -1, len(early)) @ rest
    noise = average_referenced(covariance(pieces.reshape(n_trials, n_channels, -1)))
    noise += (0.05 * np.trace(noise) / n_channels + 0.1e-6**2) * np.eye(n_channels)
    noise += 0.5e-6**2 * head  # the sharpest waves of the brain's own response
    seen = average_referenced(covariance((data[:, :, early] - offsets) @ rest))
    ratios, filters = linalg.eigh(seen, noise)
    if count is None:
        chance = (1 + np.sqrt(n_channels / (n_trials * rest.shape[1]))) ** 2
        count = min(int(np.sum(ratios > 3 * chance)), n_channels // 4)
    patterns = (noise @ filters)[:, ::-1][:, :count]
    return patterns / np.abs(patterns).max(axis=0)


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
