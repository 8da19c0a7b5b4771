"""Differences between separately cleaned recordings that are not the brain's. Part of `by_file`.

A test of links notices any change in how the sources are mixed, or in how much noise they carry.
"""

from collections.abc import Sequence

import mne
import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from tmsnet._core.warning_kinds import warn
from tmsnet.clean import StepRecord

_FILTERING_STEPS = ("eyes", "ica")
_ROUNDING = 1e-3  # of a step's largest pattern
_LOADING = 1e-3  # of the mean variance
_NEIGHBOURS = 5
_BEFORE_S = -0.005
_NOISIER = 2.0  # times, in one recording against another
_MOST_NOISY = 0.1  # of the channels; more is muscle or a different amplifier, and no bad contact


def unequally_noisy(
    epochs: mne.BaseEpochs, labels: np.ndarray, keep: Sequence[str]
) -> dict[str, str]:
    """The good channels that are far noisier in one recording than in another, and in which.

    Such a contact need not stand out within its own recording. `labels` has each trial's.
    """
    good = [name for name in epochs.ch_names if name not in epochs.info["bads"]]
    if len(good) <= 2 * _NEIGHBOURS:
        return {}
    points = np.array([epochs.info["chs"][epochs.ch_names.index(name)]["loc"][:3] for name in good])
    nearest = cdist(points, points).argsort(axis=1)[:, 1 : _NEIGHBOURS + 1]
    names = list(dict.fromkeys(labels))
    noise = np.empty((len(names), len(good)))
    for row, name in enumerate(names):
        trials = epochs.get_data(good, item=np.flatnonzero(labels == name), tmax=_BEFORE_S)
        steps = np.diff(trials - trials.mean(axis=0))
        own = np.array([(trial - np.median(trial[nearest], axis=1)).std(axis=1) for trial in steps])
        noise[row] = np.log(np.median(own, axis=0) + np.finfo(float).tiny)
    noise -= np.median(noise - noise.mean(axis=0), axis=1, keepdims=True)
    gaps, kept = np.ptp(noise, axis=0), {name.lower() for name in keep}
    found = [
        i for i in np.argsort(-gaps) if gaps[i] > np.log(_NOISIER) and good[i].lower() not in kept
    ]
    if len(found) > (most := max(1, int(_MOST_NOISY * len(good)))):
        warn(
            "unequal-processing",
            f"{len(found)} channels are over twice as noisy in one recording as in another, and "
            f"the worst {most} were interpolated. The rest can by themselves make links differ.",
        )
    return {good[i]: names[noise[:, i].argmax()] for i in found[:most]}


def share_spatial_filters(epochs: mne.BaseEpochs, steps: Sequence[StepRecord]) -> int:
    """Remove the steps' patterns from the good channels, in place. Returns how many there are.

    A blink filter subtracts its pattern times a mixture of all channels, from every sample. Once
    every recording's patterns are removed from all of them, their own mixtures drop out.
    """
    good = [name for name in epochs.ch_names if name not in epochs.info["bads"]]
    found = [_patterns(step, good) for step in steps if step.name in _FILTERING_STEPS]
    patterns = np.hstack([np.empty((len(good), 0)), *found])
    if not patterns.size:
        return 0
    patterns = linalg.orth(patterns, rcond=_ROUNDING)
    if patterns.shape[1] > len(good) / 2:
        warn(
            "unequal-processing",
            f"The recordings lost {patterns.shape[1]} components between them, too many to remove "
            "from all. Their spatial filters differ, which can by itself make their links differ.",
        )
        return 0

    def remove(data: np.ndarray) -> np.ndarray:
        centred = data - data.mean(axis=1, keepdims=True)
        covariance = np.tensordot(centred, centred, axes=([0, 2], [0, 2]))
        covariance += _LOADING * np.trace(covariance) / len(good) * np.eye(len(good))
        # Of the filters that null the patterns, this one changes the data least.
        weighted = np.linalg.solve(covariance, patterns).T
        return data - patterns @ (np.linalg.solve(weighted @ patterns, weighted) @ centred)

    epochs.apply_function(remove, picks=good, channel_wise=False, verbose="warning")
    return patterns.shape[1]


def _patterns(step: StepRecord, channels: list[str]) -> np.ndarray:
    """(channel, pattern): what the step took from the average spans them."""
    count = step.details.get("n_components_removed", 0)
    if not count or step.before is None or step.after is None:
        return np.empty((len(channels), 0))
    removed = step.before.get_data(channels) - step.after.get_data(channels)
    # Sideways looks add a pattern that is not counted, as it is removed only while they last.
    return linalg.orth(removed - removed.mean(axis=0), rcond=_ROUNDING)[:, : count + 1]
