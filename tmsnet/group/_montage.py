"""What all recordings share at the group level: channels, times, trial counts, peaks and ROIs."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import mne
import numpy as np
import pandas as pd
from pydantic import BaseModel
from scipy.interpolate import make_interp_spline

from tmsnet.group._mirror import mirrored_channel, mirrored_vertices
from tmsnet.head import template_head
from tmsnet.source import Roi

_Data = TypeVar("_Data", mne.BaseEpochs, mne.Evoked)


class CommonMontage(BaseModel):
    """It is chosen from all recordings without their labels, so it favours no side of a test."""

    channels: dict[str, tuple[float, float, float]]
    """Positions in head coordinates, m."""
    sfreq: float
    lowpass: float
    samples: tuple[int, int]
    """The first and last sample, counted from the pulse."""
    fill_window: tuple[float, float] | None
    window: tuple[float, float]
    """The times that are tested, s."""
    n_trials: int | None
    """Noise raises the GMFP, a map and the DTF, so all are measured on this many trials."""
    n_condition_trials: int | None
    """The same for conditions, if those of different recordings are compared."""
    guide: dict[str, dict[str, float]] = {}
    """The grand average's peak latencies (ms), by channel and peak."""
    has_sources: bool = False
    has_indices: bool = False
    rois: dict[str, list[int]] = {}
    """Vertices by name. Empty if there is no connectivity."""
    order: int | None = None

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.samples[0], self.samples[1] + 1) / self.sfreq

    @cached_property
    def info(self) -> mne.Info:
        return _placed(list(self.channels), np.array(list(self.channels.values())), self.sfreq)

    def guide_table(self) -> pd.DataFrame:
        rows = [(channel, *peak) for channel, peaks in self.guide.items() for peak in peaks.items()]
        return pd.DataFrame(rows, columns=["channel", "peak", "latency_ms"])

    def own_rois(self, *, mirrored: bool) -> list[Roi]:
        """The shared ROIs where they lie in one recording."""
        rois = []
        for name, vertices in self.rois.items():
            own = np.unique(mirrored_vertices()[vertices] if mirrored else vertices)
            rois.append(Roi(name, own, template_head().mni[own].mean(axis=0)))
        return rois

    def evoked(self, data: np.ndarray, nave: int = 1) -> mne.Evoked:
        """Volts over the common channels and times as an MNE object."""
        return mne.EvokedArray(data, self.info, self.times[0], nave=nave, verbose="warning")

    def conform(self, data: _Data) -> _Data:
        """A copy of the EEG channels at the common bandwidth, rate and times."""
        with mne.use_log_level("warning"):
            data = data.copy().pick("eeg")
            if data.info["lowpass"] > 1.01 * self.lowpass:
                data.filter(None, self.lowpass, method="iir")
            values = data.get_data()
            if not np.isclose(data.info["sfreq"], self.sfreq):
                values = make_interp_spline(data.times, values, k=5, axis=-1)(self.times)
            else:
                first = self.samples[0] - round(data.times[0] * self.sfreq)
                values = values[..., first : first + len(self.times)]
            info = _placed(data.ch_names, positions(data.info, mirrored=False), self.sfreq)
            if isinstance(data, mne.Evoked):
                return mne.EvokedArray(values, info, self.times[0], nave=data.nave)
            return mne.EpochsArray(values, info, tmin=self.times[0])

    def channel_map(self, info: mne.Info, *, mirrored: bool) -> np.ndarray:
        """The matrix from a recording's channels to the common ones, against their average."""
        names = [mirrored_channel(name) if mirrored else name for name in info.ch_names]
        matrix = np.array([[name == own for own in names] for name in self.channels], float)
        if (missing := ~matrix.any(axis=1)).any():
            own = _placed(info.ch_names, positions(info, mirrored=mirrored), self.sfreq)
            with mne.use_log_level("warning"):
                impulses = mne.EvokedArray(np.eye(len(names)), own)
                splines = impulses.interpolate_to(
                    self.info.get_montage(), method="spline", reg=1e-5
                )
            matrix[missing] = splines.data[missing]
        return matrix - matrix.mean(axis=0)


def positions(info: mne.Info, *, mirrored: bool) -> np.ndarray:
    """(channel, 3) in head coordinates, m."""
    return np.array([channel["loc"][:3] for channel in info["chs"]]) * [1 - 2 * mirrored, 1, 1]


def _placed(names: Sequence[str], points: np.ndarray, sfreq: float) -> mne.Info:
    placed = dict(zip(names, points, strict=True))
    montage = mne.channels.make_dig_montage(placed, coord_frame="head")
    return mne.create_info(list(names), sfreq, "eeg").set_montage(montage, verbose="error")
