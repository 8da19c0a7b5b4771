"""Continuous data that stay on disk: MNE's Raw over any source of samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np

from tmsnet.errors import InputError

_BLOCK_VALUES = 2**21  # read at a time, so that a long read needs little more than its result


class Samples:
    """One unbroken stretch of (channel, time) values, which never change."""

    path: Path | None
    n_times: int

    def read(self, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@dataclass
class FloatFile(Samples):
    """Little-endian float32, a sample of every channel at a time."""

    path: Path
    n_times: int
    n_channels: int

    def read(self, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        count, offset = (stop - start) * self.n_channels, 4 * start * self.n_channels
        block = np.fromfile(self.path, "<f4", count, offset=offset)
        if len(block) < count:
            raise InputError(f"{self.path} was cut short while it was being read.")
        return block.reshape(-1, self.n_channels).T[picks]


@dataclass
class InMemory(Samples):
    path: Path | None
    n_times: int
    values: np.ndarray

    def read(self, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        return self.values[picks, start:stop]


class FromRaw(Samples):
    """The named channels of another Raw. A channel that it lacks reads as zero."""

    def __init__(self, raw: mne.io.BaseRaw, names: Sequence[str]) -> None:
        self.path, self.n_times, self._raw = raw.filenames[0], int(raw.n_times), raw
        self._rows = np.array([raw.ch_names.index(n) if n in raw.ch_names else -1 for n in names])

    def read(self, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        rows = self._rows[picks]
        if (rows >= 0).all():
            return self._raw.get_data(rows, start, stop, verbose="warning")
        block = np.zeros((len(rows), stop - start))
        if (rows >= 0).any():
            block[rows >= 0] = self.read(picks[rows >= 0], start, stop)
        return block


class LazyRaw(mne.io.BaseRaw):
    """Stretches of samples end to end, from sample 0, times a gain for each channel."""

    def __init__(
        self, info: mne.Info, parts: Sequence[Samples], gains: np.ndarray | float = 1.0
    ) -> None:
        info = info.copy()
        for channel in info["chs"]:
            channel["cal"] = channel["range"] = 1.0
        gains = np.broadcast_to(gains, info["nchan"])
        super().__init__(
            info,
            first_samps=[0] * len(parts),
            last_samps=[part.n_times - 1 for part in parts],
            filenames=[part.path for part in parts],
            raw_extras=[{"part": part, "gains": gains} for part in parts],
            verbose="warning",
        )

    def _read_segment_file(
        self,
        data: np.ndarray,
        idx: slice | np.ndarray,
        fi: int,
        start: int,
        stop: int,
        cals: np.ndarray | None,
        mult: np.ndarray | None,
    ) -> None:
        """The one method that MNE documents for a subclass to provide."""
        part, gains = self._raw_extras[fi]["part"], self._raw_extras[fi]["gains"]
        picks = np.arange(len(gains))[idx]
        step = _BLOCK_VALUES // len(gains)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            block, out = part.read(picks, first, last), data[:, first - start : last - start]
            if mult is None:
                np.multiply(block, gains[picks, np.newaxis] * cals, out=out)
            else:
                out[:] = (mult * gains[picks]) @ block
