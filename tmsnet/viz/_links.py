"""Which links to draw, and when: what figures need to know of a connectivity dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.options import suggest
from tmsnet.connectivity._internal import LINK, MEASURES
from tmsnet.errors import InputError, SettingsError
from tmsnet.viz._style import compared
from tmsnet.viz._times import sample_at

_BLUR_S = 0.05  # an evoked link can pass its own test this much earlier and later than its change
_ROUNDING_MS = 0.06  # tables give times to a tenth of a millisecond or better


def is_unsupported(row: Mapping[Any, Any]) -> bool:
    """Whether a row of `contrast.tsv` is about a link that is significant in no condition."""
    value = row.get("link_significant")
    return not pd.isna(value) and not value


def shown_conditions(dataset: xr.Dataset) -> list[str]:
    """The compared conditions, after all trials together if only they show some change."""
    conditions = compared(dataset["condition"].values)
    if "change" in dataset and "all" not in conditions:
        changed = (dataset["change"] != 0).any("time")
        if (
            changed.sel(condition="all") & ~changed.sel(condition=conditions).any("condition")
        ).any():
            return ["all", *conditions]
    return conditions


@dataclass(frozen=True)
class Link:
    source: int
    target: int
    strength: float
    significant: bool
    different: bool
    maybe_copy: bool
    kind: str
    """One of "evoked", "suppressed" or "ongoing"; "" without a test against the baseline."""


class Links:
    """One band of a connectivity dataset. Arrays are (condition, time, source, target)."""

    def __init__(
        self,
        dataset: xr.Dataset,
        band: str,
        conditions: Sequence[str] | None = None,
        contrast: pd.DataFrame | None = None,
        edges: pd.DataFrame | None = None,
    ) -> None:
        bands, known = ([str(v) for v in dataset[dim].values] for dim in ("band", "condition"))
        if band not in bands:
            raise SettingsError(f"figures.band cannot be '{band}'. {suggest(band, bands)}")
        self.conditions = known if conditions is None else list(conditions)
        for condition in (c for c in self.conditions if c not in known):
            raise InputError(f"There is no condition '{condition}'. {suggest(condition, known)}")
        dataset = dataset.sel(condition=self.conditions)
        order = ("condition", "time", "source", "target")
        self.names = [str(name) for name in dataset["source"].values]
        self.times = dataset["time"].values
        self.measure = MEASURES[dataset.attrs.get("measure", "dtf")].label
        self.label = self.measure if band == "broadband" else f"{self.measure}, {band}"
        between = ~np.eye(len(self.names), dtype=bool)
        self.strength = dataset[LINK].sel(band=band).transpose(*order).values * between
        self.tested = "significant" in dataset and dataset.attrs.get("test") != "none"
        self.significant = np.zeros(self.strength.shape, dtype=bool)
        if self.tested:
            self.significant |= dataset["significant"].transpose(*order).values.astype(bool)
        self.has_kinds = "change" in dataset
        self.change = np.zeros(self.strength.shape, dtype=int)
        if self.has_kinds:
            self.change += dataset["change"].transpose(*order).values
        close = np.abs(self.times - self.times[:, None]) <= _BLUR_S
        rose = np.einsum("tu,cusd->ctsd", close, self.change > 0)
        self.kind = np.where(self.change, self.change, rose & self.significant)
        """1 for an evoked link and -1 for a suppressed one."""
        self.baseline: np.ndarray | None = None
        if "baseline" in dataset:
            before = dataset["baseline"].sel(band=band).rename(baseline_time="time")
            self.baseline = before.transpose(*order).values * between
            self.baseline_times = before["time"].values
        self.n_unsupported = 0
        self.different = np.zeros_like(self.significant)
        if contrast is not None:
            rows = contrast[contrast["measure"] == LINK].to_dict("records")
            self.n_unsupported = sum(map(is_unsupported, rows))
            for row in (row for row in rows if not is_unsupported(row)):
                pair = (row["first"], row["second"]) if "first" in row else self.conditions
                self._mark(self.different, row, pair)
        self.maybe_copy = np.zeros_like(self.significant)
        if edges is not None:
            # A link whose end lies elsewhere is a leaked copy too: of one that has no ROI.
            doubts = edges.filter(["possible_copy_of", "source_elsewhere", "target_elsewhere"])
            for row in edges[doubts.fillna("").ne("").any(axis=1)].to_dict("records"):
                self._mark(self.maybe_copy, row, [row["condition"]])

    def _mark(self, cells: np.ndarray, row: Mapping[Any, Any], conditions: Sequence[str]) -> None:
        """Set the cells that a table's row covers, if all of its conditions are here."""
        ms = 1e3 * self.times
        during = (ms >= row["start_ms"] - _ROUNDING_MS) & (ms <= row["stop_ms"] + _ROUNDING_MS)
        source, target = self.names.index(row["source"]), self.names.index(row["target"])
        if set(conditions) <= set(self.conditions):
            for condition in conditions:
                cells[self.conditions.index(condition), during, source, target] = True

    def flow(self, direction: str, strength: np.ndarray | None = None) -> np.ndarray:
        """`outflow` or `inflow` as (condition, time, roi), by default after the pulse."""
        strength = self.strength if strength is None else strength
        return strength.sum(axis=3 if direction == "outflow" else 2) / (len(self.names) - 1)

    def sample(self, latency: float) -> int:
        return sample_at(self.times, latency, "the connectivity")

    def at(self, condition: int, sample: int) -> list[Link]:
        """The links that passed a test, or all if there was none; those to keep first."""
        strength, *flags = (
            array[condition, sample]
            for array in (self.strength, self.significant, self.different, self.maybe_copy)
        )
        significant, different, maybe_copy = flags
        kind = self.kind[condition, sample]
        shown = significant | different | (kind != 0) if self.tested else strength > 0
        words = {1: "evoked", -1: "suppressed", 0: "ongoing" if self.has_kinds else ""}
        links = [
            Link(
                i,
                j,
                float(strength[i, j]),
                bool(significant[i, j] or kind[i, j]),
                bool(different[i, j]),
                bool(maybe_copy[i, j]),
                words[kind[i, j]],
            )
            for i, j in np.argwhere(shown).tolist()
        ]
        return sorted(links, key=lambda k: (k.kind == "ongoing", not k.different, -k.strength))

    def telling_times(self, peaks: Sequence[float], count: int) -> list[float]:
        """When the strongest link peaks, times that show most of the others, and then `peaks`."""
        # An ongoing link's times are chance, so they choose nothing.
        unseen = (
            np.abs(self.change) if self.has_kinds else self.significant
        ) + 3.0 * self.different
        size = self.strength
        if self.baseline is not None:
            size = np.abs(size - self.baseline.mean(axis=1, keepdims=True))
        samples: list[int] = []
        while unseen.any() and len(samples) < count:
            coverage = (unseen * (1 + size)).sum(axis=(0, 2, 3))
            strongest = ((unseen > 0) * size).max(axis=(0, 2, 3))
            samples.append(int((coverage if samples else strongest).argmax()))
            unseen = unseen * (unseen[:, samples[-1:]] < unseen)
        chosen = [float(self.times[sample]) for sample in samples]
        spacing = np.ptp(self.times) / 14
        offered = [*peaks, *np.quantile(self.times, [0.15, 0.5, 0.85], method="nearest")]
        offered = [time for time in offered if self.times[0] <= time <= self.times[-1]]
        for time in sorted(offered, key=lambda t: not self.significant[:, self.sample(t)].any()):
            if len(chosen) < min(count, 3) and all(abs(time - t) > spacing for t in chosen):
                chosen.append(float(time))
        return sorted(chosen)
