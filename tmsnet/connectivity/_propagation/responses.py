"""The separate responses in a recording, each with its single trials."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tmsnet.connectivity._propagation.sampling import Sampling
from tmsnet.connectivity._propagation.timing import (
    ONSET_SHARE,
    Threshold,
    first_wave_ends,
    onsets_and_peaks,
)

N_AXES = 3  # a region's current can point three ways, each with its own waveform
_HIGHEST_SHARE = 0.9  # a wave is flat at its top, so that has no sharp time
_TROUGH = 0.6  # a wave ends at a minimum under this share of its peak


@dataclass(frozen=True)
class Response:
    """What one region adds to the average."""

    name: str
    roi: str
    """Empty if it lies in no ROI, or cannot be given to one."""
    trials: np.ndarray
    """(trial, axis, time). The norm over axes is its size."""
    size: float
    """Its peak, in the unit of the tables."""
    p: float
    noise_share: float
    """How much of its size may be the noise that it was fitted to."""
    place: dict[str, Any] = field(default_factory=dict)
    """Its columns in the table of responses."""


@dataclass(frozen=True)
class Separation:
    """A recording, split into responses."""

    rois: list[str]
    sampling: Sampling
    responses: list[Response]
    series: np.ndarray
    """(trial, roi, time), to which the flow's model is fitted."""
    leakage: np.ndarray
    """(into, from): the SD of the share of one response that shows in another."""
    from_sensors: bool = False
    stimulated: str = ""
    """The ROI under the coil, if that is known."""

    @property
    def size_column(self) -> str:
        return "amplitude_uv" if self.from_sensors else "amplitude"

    @cached_property
    def trials(self) -> np.ndarray:
        """(trial, response, axis, time)"""
        shape = len(self.responses), len(self.series), N_AXES, self.series.shape[-1]
        return np.reshape([each.trials for each in self.responses], shape).swapaxes(0, 1)

    @property
    def inside(self) -> np.ndarray:
        """`trials` in the window."""
        return self.trials[..., self.sampling.window]

    @cached_property
    def threshold(self) -> Threshold:
        """Of the onsets in all trials."""
        return Threshold(first_wave_ends(self.inside, self.sampling.window_times))

    @cached_property
    def subset_threshold(self) -> Threshold:
        """The same level, as a share of the first wave, so that no later wave moves an onset."""
        times, sizes = self.sampling.window_times, self.waveforms(slice(None))
        peaks = (sizes * (times <= np.expand_dims(self.threshold.until, -1))).max(axis=1)
        share = np.minimum(ONSET_SHARE * peaks / self.first_sizes, _HIGHEST_SHARE)
        return Threshold(times[self.first_waves.sum(axis=1) - 1], share)

    @cached_property
    def first_waves(self) -> np.ndarray:
        """(response, time): true until the wave of each onset has ended."""
        times, sizes = self.sampling.window_times, self.waveforms(slice(None))
        begun = times >= self.onsets[:, None]
        highest = np.maximum.accumulate(sizes * begun, axis=1)
        rises_next = np.diff(sizes, append=np.inf) > 0
        has_ended = rises_next & (sizes < _TROUGH * highest)
        return has_ended.cumsum(axis=1) - has_ended == 0

    @property
    def first_sizes(self) -> np.ndarray:
        return (self.waveforms(slice(None)) * self.first_waves).max(axis=1)

    @property
    def onsets(self) -> np.ndarray:
        average = self.inside.mean(axis=0)
        return onsets_and_peaks(average, self.sampling.window_times, self.threshold)[0]

    def only(self, chosen: np.ndarray) -> Self:
        """With these responses, in this order."""
        responses = [self.responses[i] for i in chosen]
        return replace(self, responses=responses, leakage=self.leakage[np.ix_(chosen, chosen)])

    def waveforms(self, chosen: np.ndarray | slice) -> np.ndarray:
        """(response, time): the size of these trials' average, in the unit of the tables."""
        pooled, own = (
            np.linalg.norm(t.mean(0), axis=1) for t in (self.inside, self.inside[chosen])
        )
        return own * ([each.size for each in self.responses] / pooled.max(axis=1))[:, None]
