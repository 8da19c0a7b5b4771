"""What cleaning returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tmsnet._core.details import CleaningStepDetails

if TYPE_CHECKING:
    import mne
    import pandas as pd
    import xarray as xr


@dataclass(repr=False)
class StepRecord:
    """What one step changed, or why it changed nothing.

    Attributes
    ----------
    name
        The step, such as "fill" or "line-noise".
    applied
        False if the step found nothing to do, or could not run.
    summary
        A sentence with the numbers, fit for a methods paragraph.
    details
        The values that were used. They can be written as JSON.
    table
        Its findings by channel, trial or component. Each step's function lists the columns.
    before
        The average before the step, in V. `clean_recording` fills it in.
    after
        The average after the step, in V. `clean_recording` fills it in.
    review
        The traces of the trials or channels that it judged, or the patterns and courses of the
        components that it found.
    """

    name: str
    applied: bool
    summary: str
    details: CleaningStepDetails = field(default_factory=CleaningStepDetails)
    table: pd.DataFrame | None = None
    before: mne.Evoked | None = None
    after: mne.Evoked | None = None
    review: xr.Dataset | None = None

    def __repr__(self) -> str:
        return f"<StepRecord {self.name} | {self.summary}>"


@dataclass(repr=False)
class QualityReport:
    """Measurements of a recording's artifacts, and advice for the next recording.

    Attributes
    ----------
    tables
        `channels` has `name, peak_to_peak_uv, duration_ms, saturated_percent, clipped_percent,
        offset_mv, offset_drift_uv_per_trial, mains_uv`. `trials` has `trial, onset_s, marker,
        marker_lag_ms, delay_ms, peak_to_peak_uv, duration_ms, n_saturated, n_clipped`. `artifacts`
        has a row a trial and channel: `trial, name, peak_to_peak_uv, duration_ms, offset_mv,
        saturated, clipped`. Given intensities, `intensities` has `intensity, n_trials,
        peak_to_peak_uv, r_squared, linear`.
    summary
        The main figures, such as `largest_peak_to_peak_uv` and `marker_jitter_ms`. One that could
        not be measured is `None`.
    advice
        What to change for the next recording, in sentences.
    info
        The channels of the `channels` table, for scalp maps.
    """

    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]
    advice: list[str]
    info: mne.Info

    def __repr__(self) -> str:
        return f"<QualityReport | tables: {', '.join(self.tables)}; {len(self.advice)} advice>"


@dataclass(repr=False, kw_only=True)
class CleanResult:
    """Cleaned trials and their average, with an account of what was done.

    Attributes
    ----------
    epochs
        The kept trials, EEG only. `None` if the input was an average.
    evoked
        The average of the kept trials, in V.
    emg
        The EMG channels around every pulse, as recorded.
    trials
        `trial, onset_s, kept, reason, marker`, and with paired pulses `isi_ms` (0 for a single).
    channels
        `name, type, status, reason`.
    rank
        The number of independent signals left in the EEG, for `tmsnet.source.make_inverse`.
    fill_window
        The stretch around the pulse that holds no measured data, in seconds.
    steps
        What each step did, in the order in which they ran.
    quality
        The artifacts before cleaning. `None` for an average, or if the pulses left no artifact.
    """

    epochs: mne.BaseEpochs | None
    evoked: mne.Evoked
    emg: mne.BaseEpochs | None
    trials: pd.DataFrame
    channels: pd.DataFrame
    rank: int
    fill_window: tuple[float, float] | None
    steps: list[StepRecord]
    quality: QualityReport | None = None

    def __repr__(self) -> str:
        applied = ", ".join(step.name for step in self.steps if step.applied)
        return f"<CleanResult | {self.evoked.nave} trials, rank {self.rank} | {applied}>"


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 trial", "3 trials"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def span_ms(window: tuple[float, float]) -> str:
    """A window in seconds as words: "-2 to 10 ms"."""
    return f"{round(1e3 * window[0], 1):g} to {round(1e3 * window[1], 1) + 0:g} ms"
