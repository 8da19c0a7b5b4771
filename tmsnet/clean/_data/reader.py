"""One way to read stretches of continuous data, trials and averages."""

import threading

import mne
import numpy as np

from tmsnet._core.sizes import check_limit
from tmsnet.clean._data.arrays import Recording, is_continuous, is_epochs
from tmsnet.errors import InputError, WindowError
from tmsnet.limits import MAX_CHANNELS, MAX_SAMPLES, MAX_TRIALS

_LIVE_S = 2.0  # the stretch beside padding in which most samples must differ, as recorded ones do
_PADDING_READ_S = 10.0  # how much is read at a time, at most


class Reader:
    """A recording as one line of samples, with breaks in it.

    Trials lie end to end, with a break between each two. Continuous data break where runs were
    joined and where padding begins or ends, and are read from disk only as needed. Samples count
    from the first that is stored.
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
        self.padding_starts: list[int] = []
        """The breaks after which there is only padding, up to the next."""
        if self.continuous:
            check_limit(inst.n_times, MAX_SAMPLES, "samples")
            joins = [start for start, _, name in self.annotations() if is_join(name)]
            self.breaks = np.unique(np.clip([0, *joins, inst.n_times], 0, inst.n_times))
            self._set_padding_apart()
        else:
            self._lay_out_trials()

    def _set_padding_apart(self) -> None:
        """EDF and some exporters fill a run up with a constant, and the step to it is no pulse."""
        picks = mne.pick_types(self.info, eeg=True)
        picks = picks if len(picks) else mne.pick_types(self.info, emg=True)
        if not len(picks):
            return
        edges = []
        for low, high in zip(self.breaks[:-1].tolist(), self.breaks[1:].tolist(), strict=True):
            if leading := self._padding(picks, low, high, backwards=False):
                edges.append(low + leading)
                self.padding_starts.append(low)
            if trailing := self._padding(picks, low, high, backwards=True):
                edges.append(high - trailing)
                self.padding_starts.append(high - trailing)
        self.breaks = np.union1d(self.breaks, np.array(edges, int))

    def _padding(self, picks: np.ndarray, low: int, high: int, *, backwards: bool) -> int:
        """For how many samples from one end of a run every channel stands still."""

        def inwards(skip: int, count: int) -> np.ndarray:
            stop = min(skip + count, high - low)
            if backwards:
                return np.nan_to_num(self.read(picks, high - stop, high - skip)[:, ::-1])
            return np.nan_to_num(self.read(picks, low + skip, low + stop))

        end, length, count = inwards(0, 1), 1, 16
        while length < high - low:
            moved = (inwards(length, count) != end).any(axis=0)
            length += int(moved.argmax()) if moved.any() else len(moved)
            if moved.any():
                break
            count = min(4 * count, self.samples(_PADDING_READ_S))
        if length >= high - low - 1 or (length == 1 and end.any()):
            return 0
        is_live = np.diff(inwards(length, self.samples(_LIVE_S))).any(axis=0).mean() > 0.5
        return length if is_live else 0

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
