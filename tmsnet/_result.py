"""Everything that one recording's analysis produced, as objects."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tmsnet._core.details import RecordingDetails

if TYPE_CHECKING:
    import mne
    import numpy as np
    import pandas as pd
    import xarray as xr

    from tmsnet.clean import QualityReport, StepRecord
    from tmsnet.head import CoilField, Coregistration, Head
    from tmsnet.source import Roi


@dataclass(repr=False, kw_only=True)
class Result:
    """What `tmsnet.run` and `tmsnet.load` return for one recording.

    A part is `None` or empty if its step has not run or does not apply; `omitted` says why.
    Tables have the columns of the files of the same name.
    """

    path: Path
    """The result folder."""
    name: str
    """The recording's name, for titles."""
    simulated: bool = False
    """Whether the recording is marked as simulated."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Every setting in force, nested as in `settings.toml`."""
    provenance: dict[str, Any] = field(default_factory=dict)
    """`provenance.json`: the inputs' SHA-256, package versions, and each step's record."""
    warnings: list[str] = field(default_factory=list)
    """What the steps warned of, each once."""
    omitted: dict[str, str] = field(default_factory=dict)
    """Each measure or analysis that was left out, with the reason."""
    details: RecordingDetails = field(default_factory=RecordingDetails)
    """By step, the values that were chosen from the data: rank, regularisation, model order."""

    epochs: mne.BaseEpochs | None = None
    """The kept trials after cleaning: EEG only, in volts. None if the input is an average."""
    evokeds: dict[str, mne.Evoked] = field(default_factory=dict)
    """The average of each condition, `all` first."""
    emg: mne.BaseEpochs | None = None
    """The sweeps on which MEPs were measured, or else the untouched EMG of every pulse."""
    trials: pd.DataFrame | None = None
    """`trials.tsv`: a row for each pulse, with whether it was kept, its condition and its MEP."""
    channels: pd.DataFrame | None = None
    """`channels.tsv`: each channel's type, and whether and why it is bad."""
    cleaning: list[StepRecord] = field(default_factory=list)
    """What each cleaning step did, in order."""
    quality: QualityReport | None = None
    """The measurements of the artifacts."""

    peaks: pd.DataFrame | None = None
    """`peaks.tsv`: the latency (ms) and amplitude (µV) of each TEP peak, by condition."""
    measures: pd.DataFrame | None = None
    """`measures.tsv`: every single-number measure, as `condition, measure, value`."""
    time_frequency: xr.Dataset | None = None
    """`ersp` (dB) and `itc` by channel, frequency (Hz) and time (s)."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Further tables by name, such as `late-response` and `source-indices`."""

    head: Head | None = None
    """The head model: the template, scaled or not, or the person's own."""
    coregistration: Coregistration | None = None
    """How the electrodes were placed on the scalp of `head`."""
    stimulated_point: np.ndarray | None = None
    """(3,) in MNI millimetres, from a navigation file or a setting, or else the field's peak."""
    coil_field: CoilField | None = None
    """The coil's electric field, if its pose is known. Its `table` is `field.tsv`."""
    stcs: dict[str, mne.SourceEstimate] = field(default_factory=dict)
    """The source map of each condition, on the fsaverage5 mesh."""
    sources: pd.DataFrame | None = None
    """`sources.tsv`: where each peak's source lies (MNI mm), and how far off that may be."""

    rois: list[Roi] = field(default_factory=list)
    """The regions between which connectivity was estimated."""
    connectivity: xr.Dataset | None = None
    """`connectivity.nc`: the ROI series, and `adtf` over (condition, band, time, source, target).
    Times are in s."""
    edges: pd.DataFrame | None = None
    """`edges.tsv`: the significant links, and when they are so."""
    changes: pd.DataFrame | None = None
    """`changes.tsv`: the significant rises and falls of connectivity from the baseline."""
    flow: pd.DataFrame | None = None
    """`flow.tsv`: each ROI's inflow and outflow, by condition, band and time (ms)."""
    graph: pd.DataFrame | None = None
    """`graph.tsv`: the graph metrics, by condition, band, time (ms) and node."""
    contrast: pd.DataFrame | None = None
    """`contrast.tsv`: the significant differences between conditions. None if none were
    compared."""

    @property
    def evoked(self) -> mne.Evoked:
        """The average over all kept trials."""
        return self.evokeds["all"]

    def __repr__(self) -> str:
        parts = [k for k, v in vars(self).items() if v is not None and hasattr(v, "columns")]
        return f"<Result '{self.name}' in {self.path} | tables: {', '.join(parts)}>"
