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
    name: str
    """The recording's name, for titles."""
    simulated: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    """Every setting in force, nested as in `settings.toml`."""
    provenance: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    omitted: dict[str, str] = field(default_factory=dict)
    """Each measure or analysis that was left out, with the reason."""
    details: RecordingDetails = field(default_factory=RecordingDetails)
    """By step, the values that were chosen from the data: rank, regularisation, model order."""

    epochs: mne.BaseEpochs | None = None
    evokeds: dict[str, mne.Evoked] = field(default_factory=dict)
    """The average of each condition, `all` first."""
    emg: mne.BaseEpochs | None = None
    """The sweeps on which MEPs were measured, or else the untouched EMG of every pulse."""
    trials: pd.DataFrame | None = None
    channels: pd.DataFrame | None = None
    cleaning: list[StepRecord] = field(default_factory=list)
    quality: QualityReport | None = None

    peaks: pd.DataFrame | None = None
    measures: pd.DataFrame | None = None
    time_frequency: xr.Dataset | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Further tables by name, such as `late-response` and `source-indices`."""

    head: Head | None = None
    coregistration: Coregistration | None = None
    stimulated_point: np.ndarray | None = None
    """MNI millimetres, if a navigation file or a setting gave it."""
    coil_field: CoilField | None = None
    """The coil's electric field, if its pose is known. Its `table` is `field.tsv`."""
    stcs: dict[str, mne.SourceEstimate] = field(default_factory=dict)
    sources: pd.DataFrame | None = None

    rois: list[Roi] = field(default_factory=list)
    connectivity: xr.Dataset | None = None
    edges: pd.DataFrame | None = None
    changes: pd.DataFrame | None = None
    flow: pd.DataFrame | None = None
    graph: pd.DataFrame | None = None
    contrast: pd.DataFrame | None = None

    @property
    def evoked(self) -> mne.Evoked:
        """The average over all kept trials."""
        return self.evokeds["all"]

    def __repr__(self) -> str:
        parts = [k for k, v in vars(self).items() if v is not None and hasattr(v, "columns")]
        return f"<Result '{self.name}' in {self.path} | tables: {', '.join(parts)}>"
