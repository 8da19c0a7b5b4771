"""Blinks and sideways eye movements, removed by their scalp patterns."""

from collections.abc import Callable
from dataclasses import dataclass

import mne
import numpy as np
from scipy import linalg, ndimage, signal

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet.clean._data.arrays import (
    PulseLocked,
    between,
    covariance,
    duplicate,
    get_trials,
    good_eeg,
    require_pulse_locked,
    robust_sd,
    with_trials,
)
from tmsnet.clean._data.sphere_model import brain_covariance, directions, unit_variance
from tmsnet.clean._finishing.bad_channels import FEWEST_CHANNELS
from tmsnet.clean._finishing.bad_trials import FEWEST_TRIALS
from tmsnet.clean._records import StepRecord, counted
from tmsnet.clean._review import component_review

_BLINKS, _GLANCES = "blinks", "sideways eye movements"
_RATE = 100.0  # Hz, at which eyes are studied
_SMALLEST = 35e-6  # V; a blink or saccade is at least this large beside the eyes
_SPOILED = (-0.02, 0.07)  # s, in which the twitch and the decays outweigh the eyes
_RESPONSE, _EVOKED_BLINK = (0.02, 0.3), (0.08, 0.3)  # s
_LID_S = 0.025  # the SD of a wave that is faster than the eyelid
# What a filter spares, over the ongoing EEG. Noise averages out, and a loss of response does not.
_HEAD_WEIGHT, _RESPONSE_WEIGHT = 3.0, 2.0
_EYE = np.array([0.35, 0.87, -0.35])  # the direction of the right eye from the head's centre


@dataclass(frozen=True)
class Eyes:
    """The eye artifacts that were found."""

    kinds: list[str]
    patterns: np.ndarray
    """(channel, kind), average-referenced."""
    filters: Callable[[np.ndarray], np.ndarray]
    """(kind, channel) weights that give each artifact, and as little of the brain as they can, if a
    (channel, time) response were added to each trial."""
    active: np.ndarray
    """(kind, trial, time): when each artifact goes on."""

    @property
    def blink_patterns(self) -> np.ndarray:
        """(channel, pattern), with up to three patterns."""
        return self.patterns[:, : self.kinds.count(_BLINKS)]


@one_blas_thread()
def remove_eye_artifacts(epochs: PulseLocked) -> tuple[PulseLocked, StepRecord]:
    """Remove blinks, evoked or not, and sideways eye movements from trials.

    The patterns are learnt from how trials differ, so the brain's evoked response cannot enter
    them. Blinks are filtered out of all samples, which lowers the rank by one to three; sideways
    movements only while they last. Remove large decays first.

    Parameters
    ----------
    epochs
        Trials in V, with the pulse at time 0.

    Returns
    -------
    cleaned : mne.Epochs or mne.Evoked
        A copy, which is unchanged if nothing was found, or with fewer than 8 trials or good EEG
        channels.
    record : StepRecord
        If anything was removed, its details have the loss of rank, `n_components_removed`, and the
        `n_trials` with each kind of artifact.

    Raises
    ------
    InputError
        If the data are continuous, do not span the pulse or hold NaN, or an EEG channel has no
        position.
    """
    return filter_out_eyes(epochs)[:2]


def filter_out_eyes(
    epochs: PulseLocked,
) -> tuple[PulseLocked, StepRecord, Callable[[np.ndarray], np.ndarray]]:
    """Also returns what the step would leave of a (channel, time) response added to each trial."""
    require_pulse_locked(epochs, "Removing eye artifacts")
    picks = good_eeg(epochs.info)
    data = get_trials(epochs, picks)
    if len(data) < FEWEST_TRIALS or len(picks) < FEWEST_CHANNELS:
        summary = "There were too few trials or channels to learn the pattern of blinks."
        return duplicate(epochs), StepRecord("eyes", False, summary), np.copy
    eyes = find_eyes(data, epochs.times, epochs.info, picks)
    if not eyes.kinds:
        summary = "No blinks or eye movements were found."
        return duplicate(epochs), StepRecord("eyes", False, summary), np.copy
    mean = data.mean(axis=0)
    filters = eyes.filters(0 * mean)
    removed = filters @ data
    for index, (trial, sources) in enumerate(zip(data, removed, strict=True)):
        if _GLANCES in eyes.kinds:
            sources[-1] = _only_while(sources[-1], eyes.active[-1, index], epochs.info["sfreq"])
        trial -= eyes.patterns @ sources
    shares = dict(zip(eyes.kinds, eyes.active.any(axis=2).sum(axis=1).tolist(), strict=True))
    found = " and ".join(f"{kind} (in {counted(n, 'trial')})" for kind, n in shares.items())
    summary = f"Spatial filters removed {found}."
    details: CleaningStepDetails = {
        "n_components_removed": eyes.kinds.count(_BLINKS),
        "n_trials": shares,
    }
    in_use = np.where(np.equal(eyes.kinds, _BLINKS), 1, eyes.active.mean(axis=(1, 2)))

    def response_operator(added: np.ndarray) -> np.ndarray:
        more = eyes.filters(added) @ (mean + added) - filters @ mean
        return added - (eyes.patterns * in_use) @ more

    review = component_review(eyes.kinds, eyes.patterns, removed, epochs.times, epochs.info, picks)
    record = StepRecord("eyes", True, summary, details, review=review)
    return with_trials(epochs, picks, data), record, response_operator


def _only_while(source: np.ndarray, active: np.ndarray, sfreq: float) -> np.ndarray:
    """A source's departure from rest, faded to nothing outside its episodes.

    A sideways look resembles brain activity too much to be filtered out all the time.
    """
    if not active.all():
        source = source - np.median(source[~active])
    return source * ndimage.uniform_filter1d(active.astype(float), round(0.06 * sfreq))


def find_eyes(data: np.ndarray, times: np.ndarray, info: mne.Info, picks: np.ndarray) -> Eyes:
    """Find the eye artifacts in (trial, channel, time) data."""
    block = max(1, round(info["sfreq"] / _RATE))
    starts = np.arange(0, len(times) - block + 1, block)

    def slowed(values: np.ndarray) -> np.ndarray:
        means = np.add.reduceat(values[..., : starts[-1] + block], starts, axis=-1) / block
        means -= np.median(means, axis=-1, keepdims=True)
        return means - means.mean(axis=-2, keepdims=True)

    slow = slowed(data)
    usable = ~between(times[starts], *_SPOILED)
    sites = directions(info, picks)
    model = brain_covariance(sites)

    kinds: list[str] = []
    patterns, active = np.empty((len(picks), 0)), []
    for kind, guess in _guesses(sites).items():
        found = _learn(slow, usable, guess, patterns, model, kind == _BLINKS)
        if found is None:
            continue
        patterns = np.c_[patterns, found[0]]
        if kind == _BLINKS:
            patterns = np.c_[patterns, _second_pattern(slow, usable, *found, sites)]
            evoked = between(times[starts], *_EVOKED_BLINK)
            patterns = np.c_[patterns, _evoked_pattern(slow, usable, evoked, patterns, guess)]
        count = patterns.shape[1] - len(kinds)
        kinds += [kind] * count
        active += [found[1]] * count
    moving = np.array(active, bool).reshape(len(kinds), len(slow), len(starts))
    still = ~moving.any(axis=0)
    ongoing = _still_covariance(slow, usable & still)
    total, counts = np.einsum("kct,kt->ct", slow, still), still.sum(axis=0)

    def filters(added: np.ndarray) -> np.ndarray:
        # They spare this person's own response: the average of still eyes. Only its quick part
        # counts, since the slow one may hold evoked blinks that were too small to be found.
        response = (total + counts * slowed(added)) / np.sqrt(np.maximum(counts, 1))
        response -= ndimage.gaussian_filter1d(response, _LID_S * _RATE)
        response = response[:, between(times[starts], *_RESPONSE)]
        spared = _HEAD_WEIGHT * model + _RESPONSE_WEIGHT * unit_variance(response @ response.T)
        return _filters(patterns, ongoing + spared)

    by_sample = np.minimum(np.arange(len(times)) // block, len(starts) - 1)
    return Eyes(kinds, patterns, filters, moving[:, :, by_sample])


def _guesses(sites: np.ndarray) -> dict[str, np.ndarray]:
    """Rough patterns, good enough to start from and to tell eyes from other things."""

    def beside(eye: np.ndarray) -> np.ndarray:
        return np.exp((sites @ eye / np.linalg.norm(eye) - 1) / 0.3)

    temple = _EYE + np.array([0.6, -0.2, 0])
    guesses = {
        _BLINKS: beside(_EYE) + beside(_EYE * [-1, 1, 1]),
        _GLANCES: beside(temple) - beside(temple * [-1, 1, 1]),
    }
    return {kind: guess - guess.mean() for kind, guess in guesses.items()}


def _still_covariance(slow: np.ndarray, still: np.ndarray) -> np.ndarray:
    samples = slow.transpose(1, 0, 2)[:, still]
    return unit_variance(samples @ samples.T) + 0.005 * np.eye(len(samples))


def _filters(patterns: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Minimum-variance filters against the covariance of the brain's activity."""
    weighted = np.linalg.solve(brain, patterns)
    return np.linalg.solve(patterns.T @ weighted, weighted.T)


def _learn(
    slow: np.ndarray,
    usable: np.ndarray,
    guess: np.ndarray,
    known: np.ndarray,
    model: np.ndarray,
    is_blink: bool,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Refine `guess` by regression on the artifact's course. Also return when it goes on."""
    pattern = guess / np.abs(guess).max()
    weights = np.linalg.pinv(np.c_[known, pattern])[-1]
    active = np.zeros((len(slow), len(usable)), bool)
    for _ in range(3):
        course = weights @ slow
        # A blink that was once seen stays out of the filter's noise, or it would learn to hide it.
        active = _episodes(course, usable, is_blink) | (active & is_blink)
        if (active & usable).any(axis=1).sum() < 2:
            return None
        course = _contrast(np.where(active, course, 0), usable)
        pattern = np.einsum("kct,kt->c", slow, _contrast(course, usable))
        pattern /= np.abs(pattern).max()
        rest = pattern - known @ np.linalg.lstsq(known, pattern)[0]
        if rest @ guess < 0.6 * np.linalg.norm(rest) * np.linalg.norm(guess):
            return None
        brain = _still_covariance(slow, usable & ~active) + 0.3 * model
        weights = _filters(np.c_[known, pattern], brain)[-1]
    return pattern, active


def _second_pattern(
    slow: np.ndarray, usable: np.ndarray, first: np.ndarray, active: np.ndarray, sites: np.ndarray
) -> np.ndarray:
    """(channel, 0 or 1): what one pattern leaves of blinks, in which the eyes roll more or less."""
    course, none = first @ slow, np.empty((len(first), 0))
    # Small blinks escape detection, so only the lower half of the rest counts as still.
    blinking, still = active & usable, ~active & usable & (course < np.median(course[~active]))
    slow = slow - slow.mean(axis=0)
    # Still trials are weighted to the times of the blinks, so that decays cancel out.
    matched = still * (blinking.sum(axis=0) + 0.1) / np.maximum(still.sum(axis=0), 1)
    if min(blinking.sum(), still.sum()) < 10 * len(sites):
        return none
    during, between_blinks = (
        sum((one * w) @ one.T for one, w in zip(slow, weights, strict=True)) / weights.sum()
        for weights in (blinking, matched)
    )
    ratio, _, pattern = _standing_out(during, between_blinks, first[:, None])
    frontal = sites[:, 1] > 0.4
    return pattern if ratio > 5 and np.sum(pattern[frontal] ** 2) > np.sum(pattern**2) / 2 else none


def _evoked_pattern(
    slow: np.ndarray, usable: np.ndarray, evoked: np.ndarray, known: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """(channel, 0 or 1): what the `known` patterns leave of the blinks that the pulse evokes.

    Beside larger blinks of another shape these go unseen, and the filter would then spare them. But
    they make trials differ more at the `evoked` times than at others.
    """
    spans, none = (usable & evoked, usable & ~evoked), np.empty((len(guess), 0))
    if len(slow) * min(span.sum() for span in spans) < 10 * len(guess):
        return none
    during, otherwise = (covariance(slow[..., span] - slow[..., span].mean(0)) for span in spans)
    ratio, weights, pattern = _standing_out(during, otherwise, known)
    whole = during @ weights
    alike = abs(whole @ guess) > 0.8 * np.linalg.norm(whole) * np.linalg.norm(guess)
    return pattern if ratio > 2 and alike else none


def _standing_out(
    during: np.ndarray, otherwise: np.ndarray, known: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The largest ratio of two covariances beside `known` patterns; its filter and its pattern."""
    basis = linalg.null_space(np.c_[known, np.ones(len(known))].T)
    during, otherwise = basis.T @ during @ basis, basis.T @ otherwise @ basis
    otherwise += 0.05 * np.trace(otherwise) / len(known) * np.eye(len(during))
    ratios, filters = linalg.eigh(during, otherwise)
    pattern = basis @ otherwise @ filters[:, -1:]
    return ratios[-1], basis @ filters[:, -1], pattern / np.abs(pattern).max()


def _contrast(course: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A (trial, time) course less what all trials share, and less its slowest part."""
    # The mean keeps the weight of a single trial, for a person who blinks at every pulse.
    course = (course - (1 - len(course) ** -0.5) * course.mean(axis=0)) * usable
    return (course - ndimage.uniform_filter1d(course, round(_RATE), mode="constant")) * usable


def _episodes(course: np.ndarray, usable: np.ndarray, is_blink: bool) -> np.ndarray:
    """When a (trial, time) course holds a blink, or a sideways look."""
    smooth = ndimage.gaussian_filter1d(course * usable, 0.02 * _RATE)
    # Blinks go one way, so the low side of the distribution shows the noise alone.
    low, middle = np.percentile(smooth[:, usable], [7, 31])
    noise = middle - low if is_blink else robust_sd(smooth[:, usable])
    threshold = max(_SMALLEST, 4 * float(noise))
    if is_blink:
        large = np.zeros(course.shape, bool)
        for trial, row in zip(large, np.pad(smooth, ((0, 0), (1, 1))), strict=True):
            peaks, found = signal.find_peaks(
                row, height=threshold / 2, prominence=threshold, width=0.05 * _RATE, rel_height=0.7
            )
            for peak in range(len(peaks)):
                trial[int(found["left_ips"][peak]) : int(found["right_ips"][peak])] = True
    else:
        large = np.abs(smooth - np.median(smooth, axis=0)) > threshold
        large = ndimage.binary_opening(large, np.ones((1, round(0.1 * _RATE))))
    return ndimage.maximum_filter1d(large, 2 * round(0.08 * _RATE) + 1)
