"""What a step may use: the inputs, the settings, and the stored results of earlier steps."""

from __future__ import annotations  # or they would load the lazy packages that they name

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import mne
import numpy as np

from tmsnet import head as heads
from tmsnet import source
from tmsnet._result import Result
from tmsnet.pipeline._drawing.figure_queue import FigureQueue
from tmsnet.pipeline._inputs import Input
from tmsnet.pipeline._settings import Settings


@dataclass
class Context:
    """Steps see earlier results as read back from disk, so a resumed run equals a fresh one."""

    recording: Input
    settings: Settings
    result: Result
    figures: FigureQueue | None = None
    by_file: bool = False
    """Whether the files are cleaned apart. The recording's fingerprint holds that."""

    @property
    def data(self) -> mne.BaseEpochs | mne.Evoked:
        """The trials, or the average if that is all there is."""
        return self.result.evoked if self.result.epochs is None else self.result.epochs

    @property
    def head(self) -> heads.Head:
        assert self.result.head is not None, "the head step comes first"
        return self.result.head

    @property
    def rank(self) -> int:
        return self.result.details["clean"]["rank"]

    @property
    def fill_window(self) -> tuple[float, float] | None:
        window = self.result.details["clean"]["fill_window_s"]
        return None if window is None else (window[0], window[1])

    @property
    def conditions(self) -> np.ndarray | None:
        """Each kept trial's label, with "" for a trial in no analysed condition."""
        names = [name for name in self.result.evokeds if name != "all"]
        if self.result.epochs is None or not names:
            return None
        labels = self.result.epochs.metadata["condition"].to_numpy(str)
        return np.where(np.isin(labels, names), labels, "")

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The chosen pairs, or else the usual ones, of the conditions that have enough trials."""
        analysed = [name for name in self.result.evokeds if name != "all"]
        if not self.settings.contrast.enabled:
            return []
        usual = self.result.details["conditions"].get("pairs", combinations(analysed, 2))
        pairs = self.settings.contrast.pairs or usual
        return [(first, second) for first, second in pairs if {first, second} <= set(analysed)]

    def trials_of(self, condition: str) -> mne.BaseEpochs | None:
        if condition == "all" or self.result.epochs is None:
            return self.result.epochs
        return self.result.epochs[np.flatnonzero(self.conditions == condition)]

    @cached_property
    def forward(self) -> mne.Forward:
        return heads.make_forward(
            self.data.info,
            self.head,
            self.settings.head,
            coregistration=self.result.coregistration,
        )

    @cached_property
    def inverse(self) -> source.Inverse:
        return source.make_inverse(
            self.data, self.forward, self.settings.sources, head=self.head, rank=self.rank
        )
