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
    """What one step changed, or why it changed nothing."""

    name: str
    applied: bool
    summary: str
    """A sentence with the numbers, fit for a methods paragraph."""
    details: CleaningStepDetails = field(default_factory=CleaningStepDetails)
    """The values that were used. They can be written as JSON."""
    table: pd.DataFrame | None = None
    before: mne.Evoked | None = None
    """The average before and after the step. `clean_recording` fills these in."""
    after: mne.Evoked | None = None
    review: xr.Dataset | None = None
    """The traces of the trials or channels that it judged, or the patterns and courses of the
    components that it found."""

    def __repr__(self) -> str:
        return f"<StepRecord {self.name} | {self.summary}>"


@dataclass(repr=False)
class QualityReport:
    """Measurements of a recording's artifacts, and advice for the next recording."""

    tables: dict[str, pd.DataFrame]
    """`channels`, `trials`, `artifacts` (a row a trial and channel) and, given intensities,
    `intensities`."""
    summary: dict[str, Any]
    advice: list[str]
    info: mne.Info
    """The channels of the `channels` table, for scalp maps."""

    def __repr__(self) -> str:
        return f"<QualityReport | tables: {', '.join(self.tables)}; {len(self.advice)} advice>"


@dataclass(repr=False, kw_only=True)
class CleanResult:
    """Cleaned trials and their average, with an account of what was done."""

    epochs: mne.BaseEpochs | None
    """The kept trials, EEG only. `None` if the input was an average."""
    evoked: mne.Evoked
    emg: mne.BaseEpochs | None
    """The EMG channels around every pulse, as recorded."""
    trials: pd.DataFrame
    """`trial, onset_s, kept, reason, marker`, and with paired pulses `isi_ms` (0 for a single)."""
    channels: pd.DataFrame
    """`name, type, status, reason`."""
    rank: int
    fill_window: tuple[float, float] | None
    """The stretch around the pulse that holds no measured data, in seconds."""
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
