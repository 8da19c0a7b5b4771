"""One way to read stretches of continuous data, trials and averages."""

import threading

import mne
import numpy as np

from tmsnet._core.sizes import check_limit
from tmsnet.clean._data.arrays import Recording, is_continuous, is_epochs
from tmsnet.errors import InputError, WindowError
from tmsnet.limits import MAX_CHANNELS, MAX_SAMPLES, MAX_TRIALS


class Reader:
    """A recording as one line of samples, with breaks in it.

    Trials lie end to end, with a break between each two. Continuous data break where runs were
    joined, and are read from disk only as needed. Samples count from the first that is stored.
    """

    def __init__(self, inst: Recording) -> None:
        if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
            raise InputError(
                f"Expected an MNE Raw, Epochs or Evoked, not {type(inst).__name__}. "
                "tmsnet.io.read_recording reads a file into one."
            )
        check_limit(len(inst.ch_names), MAX_CHANNELS, "channels")
        if is_epochs(inst) and not inst.preload:
            with mne.use_log_level("warning"):
                inst = inst.copy().load_data()
        self.inst = inst
        self._reading = threading.Lock()  # a format's reader may serve one thread at a time
        self.info = inst.info
        self.sfreq: float = inst.info["sfreq"]
        self.continuous = is_continuous(inst)
        self.zeros = np.empty(0, int)
        """The sample at time 0 of each trial, if the data are already cut."""
        if self.continuous:
            check_limit(inst.n_times, MAX_SAMPLES, "samples")
            joins = [start for start, _, name in self.annotations() if is_join(name)]
            self.breaks = np.unique(np.clip([0, *joins, inst.n_times], 0, inst.n_times))
        else:
            self._lay_out_trials()

    def _lay_out_trials(self) -> None:
        inst = self.inst
        self._trials = inst.get_data(copy=False) if is_epochs(inst) else inst.data[None]
        n_trials, _, length = self._trials.shape
        check_limit(n_trials, MAX_TRIALS, "trials")
        if not n_trials:
            raise InputError("The input holds no trials.")
        if not inst.times[0] < 0 < inst.times[-1]:
            raise WindowError(
                f"The data run from {1e3 * inst.times[0]:g} to {1e3 * inst.times[-1]:g} ms, and "
                "must span the pulse at time 0. Say where the pulse is with input.pulse_ms."
            )
        self.breaks = np.arange(n_trials + 1) * length
        self.zeros = self.breaks[:-1] + round(-inst.times[0] * self.sfreq)

    def samples(self, duration: float) -> int:
        """A duration in seconds as a number of samples."""
        return round(duration * self.sfreq)

    def annotations(self) -> list[tuple[int, int, str]]:
        """The first sample, last sample and text of each annotation of continuous data."""
        if not self.continuous:
            return []
        notes = self.inst.annotations
        starts = notes.onset - self.inst.first_time
        return [
            (self.samples(start), self.samples(start + duration), str(name))
            for start, duration, name in zip(starts, notes.duration, notes.description, strict=True)
        ]

    def bounds(self, sample: int) -> tuple[int, int]:
        """The unbroken stretch that holds `sample`, with its end excluded."""
        after = np.clip(np.searchsorted(self.breaks, sample, "right"), 1, len(self.breaks) - 1)
        return int(self.breaks[after - 1]), int(self.breaks[after])

    def read(self, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        """A copy of the samples from `start` up to `stop`, which no break may separate."""
        if self.continuous:
            with self._reading:
                return self.inst.get_data(picks, start, stop, verbose="warning")
        trial, first = divmod(start, self._trials.shape[2])
        return self._trials[trial, picks, first : first + stop - start].astype(float)

    def around(
        self, picks: np.ndarray, sample: int, first: int, last: int, *, repeat_edge: bool = True
    ) -> np.ndarray:
        """Samples `first` to `last` relative to `sample`. Past a break they repeat, or are NaN."""
        low, high = self.bounds(sample)
        start = min(max(sample + first, low), high - 1)
        stop = max(min(sample + last + 1, high), start + 1)
        data = self.read(picks, start, stop)
        wanted = np.arange(sample + first, sample + last + 1)
        if start == wanted[0] and stop == wanted[-1] + 1:
            return data
        data = data[:, np.clip(wanted, start, stop - 1) - start]
        if not repeat_edge:
            data[:, (wanted < low) | (wanted >= high)] = np.nan
        return data


def is_join(annotation: str) -> bool:
    """Whether an annotation marks a break in time."""
    return annotation.lower().endswith("boundary")
