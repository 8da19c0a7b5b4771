"""Everything that one recording's analysis produced, as objects."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tmsnet._core.details import RecordingDetails
from tmsnet._core.warning_kinds import warn
from tmsnet._summary import as_html, recording_summary

if TYPE_CHECKING:
    import mne
    import numpy as np
    import pandas as pd
    import xarray as xr

    from tmsnet.clean import QualityReport, StepRecord
    from tmsnet.connectivity import PropagationResult
    from tmsnet.head import CoilField, Coregistration, Head
    from tmsnet.source import Inverse, Roi

_SAME_MAP = 0.01  # of a map's maximum; far above the rounding of stored data


@dataclass(repr=False, kw_only=True)
class Result:
    """What `tmsnet.run` and `tmsnet.load` return for one recording.

    A part is `None` or empty if its step has not run or does not apply; `omitted` says why.
    Tables have the columns of the files of the same name.

    Attributes
    ----------
    path
        The result folder.
    name
        The recording's name, for titles.
    simulated
        Whether the recording is marked as simulated.
    settings
        Every setting in force, nested as in `settings.toml`.
    provenance
        `provenance.json`: the inputs' SHA-256, package versions, and each step's record.
    warnings
        What the steps warned of, each once.
    omitted
        Each measure or analysis that was left out, with the reason.
    details
        By step, the values that were chosen from the data: rank, regularisation, model order.
    epochs
        The kept trials after cleaning: EEG only, in volts. None if the input is an average.
    evokeds
        The average of each condition, `all` first.
    emg
        The sweeps on which MEPs were measured, or else the untouched EMG of every pulse.
    trials
        `trials.tsv`: a row for each pulse, with whether it was kept, its condition and its MEP.
    channels
        `channels.tsv`: each channel's type, and whether and why it is bad.
    cleaning
        What each cleaning step did, in order.
    quality
        The measurements of the artifacts.
    peaks
        `peaks.tsv`: the latency (ms) and amplitude (µV) of each TEP peak, by condition.
    measures
        `measures.tsv`: every single-number measure, as `condition, measure, value`.
    time_frequency
        `ersp` (dB), `itc`, `total_power`, `evoked_power`, `induced_power` (V²) and `ppc`, by
        condition, channel, frequency (Hz) and time (s).
    oscillations
        `oscillations.nc`: the last four around the site and at each ROI, on the grid of the tests.
    tables
        Further tables by name, such as `late-response` and `source-indices`.
    head
        The head model: the template, scaled or not, or the person's own.
    coregistration
        How the electrodes were placed on the scalp of `head`.
    stimulated_point
        (3,) in MNI millimetres, from a navigation file or a setting, or else the field's peak.
    coil_field
        The coil's electric field, if its pose is known. Its `table` is `field.tsv`.
    stcs
        The source map of each condition, on the fsaverage5 mesh.
    sources
        `sources.tsv`: where each peak's source lies (MNI mm), and how far off that may be.
    rois
        The regions between which connectivity was estimated.
    propagation
        Where the response went: the tables in `propagation/`, as `regions`, `paths`, `flow`,
        `graph` and `responses`. The parts from here to `graph` are of induced coupling instead,
        for which the TEP is removed first.
    connectivity
        `connectivity.nc`: the ROI series, and `adtf` over (condition, band, time, source, target).
        Times are in s.
    edges
        `edges.tsv`: the significant links, and when they are so.
    changes
        `changes.tsv`: the significant rises and falls of connectivity from the baseline.
    flow
        `flow.tsv`: each ROI's inflow and outflow, by condition, band and time (ms).
    graph
        `graph.tsv`: the graph metrics, by condition, band, time (ms) and node.
    contrast
        `contrast.tsv`: the significant differences between conditions. None if none were compared.
    """

    path: Path
    name: str
    simulated: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    omitted: dict[str, str] = field(default_factory=dict)
    details: RecordingDetails = field(default_factory=RecordingDetails)

    epochs: mne.BaseEpochs | None = None
    evokeds: dict[str, mne.Evoked] = field(default_factory=dict)
    emg: mne.BaseEpochs | None = None
    trials: pd.DataFrame | None = None
    channels: pd.DataFrame | None = None
    cleaning: list[StepRecord] = field(default_factory=list)
    quality: QualityReport | None = None

    peaks: pd.DataFrame | None = None
    measures: pd.DataFrame | None = None
    time_frequency: xr.Dataset | None = None
    oscillations: xr.Dataset | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    head: Head | None = None
    coregistration: Coregistration | None = None
    stimulated_point: np.ndarray | None = None
    coil_field: CoilField | None = None
    stcs: dict[str, mne.SourceEstimate] = field(default_factory=dict)
    sources: pd.DataFrame | None = None

    rois: list[Roi] = field(default_factory=list)
    propagation: PropagationResult | None = None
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

    @property
    def forward(self) -> mne.Forward | None:
        """The run's forward model. It is not stored, but made again on first use."""
        return self._forward

    @property
    def inverse(self) -> Inverse | None:
        """The inverse behind `stcs`, made again on first use. It warns if it gives other maps."""
        return self._inverse

    @cached_property
    def _forward(self) -> mne.Forward | None:
        from tmsnet.head import HeadOptions, make_forward

        if self.coregistration is None:
            return None
        options = HeadOptions(**self.settings["head"])
        info = (self.evoked if self.epochs is None else self.epochs).info
        return make_forward(info, self.head, options, coregistration=self.coregistration)

    @cached_property
    def _inverse(self) -> Inverse | None:
        import numpy as np

        from tmsnet.source import SourceOptions, make_inverse

        if self.forward is None or not self.stcs:
            return None
        inverse = make_inverse(
            self.evoked if self.epochs is None else self.epochs,
            self.forward,
            SourceOptions(**self.settings["sources"]),
            head=self.head,
            rank=self.details["clean"]["rank"],
        )
        stored = self.stcs["all"]
        sample = int(np.abs(stored.data).max(axis=0).argmax())
        time = self.evoked.times[np.abs(self.evoked.times - stored.times[sample]).argmin()]
        again, first = inverse.apply(self.evoked.copy().crop(time, time)), stored.data[:, sample]
        if np.abs(again.data[:, 0] - first).max() > _SAME_MAP * np.abs(first).max():
            warn(
                "other",
                "This inverse does not give the stored source maps: another release of tmsnet made "
                "them, or the data were changed since. Run the analysis again to make them agree.",
            )
        return inverse

    def _summary(self) -> list[str]:
        tables = [name for name, part in vars(self).items() if hasattr(part, "columns")]
        return [*recording_summary(self), f"Tables: {', '.join(tables) or 'none'}"]

    def __repr__(self) -> str:
        return "\n".join([f"<Result '{self.name}'>", *self._summary()])

    def _repr_html_(self) -> str:
        return as_html(f"Result: {self.name}", self._summary(), self.warnings)
