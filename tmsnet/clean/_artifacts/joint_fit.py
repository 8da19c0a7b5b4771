"""The joint fit of electrode decays, the twitch of scalp muscles and the brain's response.

A decay belongs to one electrode and is a sum of exponentials. A twitch has a few scalp patterns
and any course. Both are largest at once, where they dwarf the brain, and are fitted only as far as
those first milliseconds show them. The response is smooth over the scalp and starts small; a second
pass gives its prior the size and the patterns that the first one found.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tmsnet.clean._artifacts.background import Background, BackgroundModel, Bins
from tmsnet.clean._artifacts.regression import Atoms, fit_atoms
from tmsnet.clean._data.arrays import Window, as_slice, between, covariance
from tmsnet.clean._data.sphere_model import average_referenced

_TAUS = np.geomspace(0.002, 0.7, 12)  # s; their sums also follow power laws closely
_DECAY_ONSET = 0.008  # s
# An exponential's variance over its electrode's onset power. It falls for those slower than 50 ms.
_DECAY_CEILINGS = 0.4 * np.minimum(1, 0.05 / _TAUS)
_TWITCH_ONSET = 0.02  # s, by which a twitch has shown its patterns and its size
_TWITCH_PEAK, _TWITCH_FADE = 0.01, 0.012  # s: its ceiling falls from then on, by e in this time
_TWITCH_END = 0.06  # s, after which a muscle has only a tail
_SLOWEST_TAIL = 0.03  # s


@dataclass(frozen=True)
class Fit:
    """The artifacts of an average."""

    atoms: Atoms
    courses: np.ndarray
    """(sample, waveform): the atoms' waveforms before binning."""
    amplitudes: np.ndarray
    """(pattern, waveform): first the electrodes, and then the twitch's patterns."""
    background: Background


class JointFit:
    """What (trial, channel, time) data say of their noise, for fits to any average of theirs."""

    def __init__(
        self,
        data: np.ndarray,
        times: np.ndarray,
        gap: Window,
        span: Window,
        head: np.ndarray,
        blinks: np.ndarray,
        n_twitches: int | None,
    ) -> None:
        self.mean, self._n_trials = data.mean(axis=0), len(data)
        self._since, self._start = times - span[0], span[0]
        self._bins = Bins.around(times, (gap[0], span[0]), span[1])
        quiet = data[:, :, as_slice(np.flatnonzero(between(times, gap[0] - 1, gap[0] - 0.003)))]
        self._twitches = _Twitches(data, quiet, times, gap[1], head, n_twitches)
        self._model = BackgroundModel(quiet, 1 / (times[1] - times[0]), self._bins, head, blinks)

    def of_average(self, added: np.ndarray | float = 0) -> Fit:
        """Fit the average, as it would be with a (channel, time) response `added` to each trial."""
        atoms, courses = self._atoms(self._twitches.patterns(added + 0 * self.mean))
        binned = (self.mean + added) @ self._bins.averaging.T

        def amplitudes(background: Background) -> np.ndarray:
            covariances = background.ongoing / self._n_trials + background.evoked
            return fit_atoms(atoms, binned[None], background.unmixing, covariances, evidence=1)[0]

        first = atoms.patterns @ amplitudes(self._model.usual) @ atoms.waveforms.T
        background = self._model.following(binned - first, self._n_trials)
        return Fit(atoms, courses, amplitudes(background), background)

    def of_trials(self, data: np.ndarray, fit: Fit) -> np.ndarray:
        """(trial, pattern, waveform): the average's artifact, plus each trial's departure from it.

        The departures sum to zero, so they cannot change the average. All trials get the same
        treatment, so that conditions can be compared by permuting them.
        """
        if len(data) == 1:
            return fit.amplitudes[None].copy()
        binned, background = data @ self._bins.averaging.T, fit.background
        return fit.amplitudes + fit_atoms(
            fit.atoms,
            binned - binned.mean(axis=0),
            background.unmixing,
            background.ongoing + 0.1 * background.evoked,
            evidence=1.5 + 3 / np.sqrt(len(data)),
        )

    def _atoms(self, twitches: np.ndarray) -> tuple[Atoms, np.ndarray]:
        bins, (n_channels, n_twitches) = self._bins, twitches.shape
        early = between(bins.times, 0, _TWITCH_END)
        courses = np.c_[_decays(self._since), (bins.averaging[early] > 0).T]
        fading = np.exp(-2 * np.maximum(bins.times[early] - _TWITCH_PEAK, 0) / _TWITCH_FADE)
        ceilings = [np.r_[_DECAY_CEILINGS, 0 * fading], np.r_[_TAUS < _SLOWEST_TAIL, fading]]
        ends = self._start + _DECAY_ONSET, max(_TWITCH_ONSET, self._start + _DECAY_ONSET)
        onsets = [between(bins.times, 0, end) for end in ends]
        ceiling, onset = (
            np.repeat(rows, [n_channels, n_twitches], 0) for rows in (ceilings, onsets)
        )
        patterns = np.c_[np.eye(n_channels), twitches]
        waveforms = bins.averaging @ courses
        return Atoms(patterns, waveforms, len(_TAUS), ceiling > 0, onset, ceiling), courses


def _decays(since: np.ndarray) -> np.ndarray:
    return np.exp(-np.maximum(since, 0)[:, None] / _TAUS) * (since > 1e-9)[:, None]


class _Twitches:
    """The patterns of early activity that no decay explains, and ongoing EEG never reaches."""

    def __init__(
        self,
        data: np.ndarray,
        quiet: np.ndarray,
        times: np.ndarray,
        start: float,
        head: np.ndarray,
        count: int | None,
    ) -> None:
        early = np.flatnonzero(between(times, start + 1e-6, start + _TWITCH_ONSET))
        self._early = early = early[: quiet.shape[2]]
        shapes, sizes, _ = np.linalg.svd(np.c_[_decays(times[early] - start), np.ones(len(early))])
        self._rest = rest = shapes[:, np.sum(sizes > 1e-3 * sizes[0]) :]
        self._count, (n_trials, n_channels) = count, data.shape[:2]
        if not rest.size:
            return
        offsets = quiet[:, :, -1:]  # tens of millivolts, of which `rest` would let some through
        pieces = (
            (trial - offset).reshape(-1, len(early)) @ rest
            for trial, offset in zip(
                quiet[:, :, : quiet.shape[2] // len(early) * len(early)], offsets, strict=True
            )
        )
        noise = sum(covariance(piece.reshape(1, n_channels, -1)) for piece in pieces) / n_trials
        noise = average_referenced(noise)
        noise += (0.05 * np.trace(noise) / n_channels + 0.1e-6**2) * np.eye(n_channels)
        noise += 0.5e-6**2 * head  # the sharpest waves of the brain's own response
        seen = (data[:, :, early] - offsets) @ rest
        self._noise, self._mean = noise, seen.mean(axis=0)
        self._varying = covariance(seen - self._mean)
        self._chance = (1 + np.sqrt(n_channels / (n_trials * rest.shape[1]))) ** 2

    def patterns(self, added: np.ndarray) -> np.ndarray:
        """(channel, pattern), with a (channel, time) response `added` to each trial."""
        if not self._rest.size:
            return np.empty((len(added), 0))
        mean = self._mean + added[:, self._early] @ self._rest
        seen = average_referenced(self._varying + covariance(mean[None]))
        ratios, filters = linalg.eigh(seen, self._noise)
        count = self._count
        if count is None:
            count = min(int(np.sum(ratios > 3 * self._chance)), len(added) // 4)
        patterns = (self._noise @ filters)[:, ::-1][:, :count]
        return patterns / np.abs(patterns).max(axis=0)
