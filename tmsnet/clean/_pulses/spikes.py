"""Finding the sharp transients and flat gaps that a pulse leaves in the signal."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from tmsnet._core.threads import thread_map
from tmsnet.clean._data.arrays import runs
from tmsnet.clean._data.reader import Reader

_CHUNK_VALUES = 2_000_000
_SMALLEST_STEP = 50e-6  # V in half a millisecond; no brain signal comes near it
_NOISE_FLOOR = 0.05e-6  # V, below any amplifier's noise
_HELD = 0.02  # the sharpness under which a signal stands still
_LONGEST_HOLD = 0.05  # s
_SHORT_PAIR = 0.008  # s


@dataclass(frozen=True)
class Spike:
    """A transient that may be a pulse."""

    sample: int
    """Its first sample."""
    height: float
    """Its sharpness."""
    step: np.ndarray
    """Its first deflection on each channel, in volts."""
    held: int = 0
    """The length in samples, if it is a flat gap."""


def sharpness(data: np.ndarray, quiet: slice = slice(None)) -> np.ndarray:
    """How abruptly (channel, time) data change, as a multiple of what is usual in `quiet`.

    The second difference is the band-pass: it peaks at the top of the band, where only the pulse
    has power, and being causal it cannot ring ahead of the onset. Averaging square roots favours
    what many channels share over a pop on one.
    """
    bend = np.zeros(data.shape, np.float32)
    np.abs(np.diff(data, 2), out=bend[:, 2:], casting="same_kind")
    np.nan_to_num(bend, copy=False, posinf=0)
    usual = bend[:, quiet][:, 2:]
    noise = np.percentile(usual[:, :: max(1, usual.shape[1] // 500)], 75, axis=1)
    weights = np.maximum(noise, _NOISE_FLOOR) ** -0.5 / len(data)
    level = (weights.astype(np.float32) @ np.sqrt(bend, out=bend)).astype(float) ** 2
    level[:2] = level[2]
    return level / max(np.median(level[quiet]), 1e-3)


def scan(reader: Reader, picks: np.ndarray, method: str, threshold: float) -> list[Spike]:
    """Every spike and flat gap in a recording, read a chunk at a time."""
    margin = reader.samples(2 * _LONGEST_HOLD)
    length = max(_CHUNK_VALUES // len(picks), 10 * margin)
    length = min(length, reader.samples(10.0))
    chunks = [
        (max(start - margin, low), start, min(start + length, high), high)
        for low, high in zip(reader.breaks[:-1], reader.breaks[1:], strict=True)
        for start in range(low, high, length)
        if high - low >= 8
    ]

    def search(chunk: tuple[int, int, int, int]) -> list[Spike]:
        first, start, stop, high = chunk
        data = reader.read(picks, first, min(stop + margin, high))
        found = find_spikes(data, reader.sfreq, method, threshold, int(first))
        return [spike for spike in found if start <= spike.sample < stop]

    spikes = [spike for found in thread_map(search, chunks, "Finding pulses") for spike in found]
    return sorted(spikes, key=lambda spike: spike.sample)


def find_spikes(
    data: np.ndarray, sfreq: float, method: str, threshold: float, first: int
) -> list[Spike]:
    level = sharpness(data)
    reach = max(1, int(0.0005 * sfreq))
    envelope = ndimage.maximum_filter1d(level, 2 * (reach // 2) + 1)
    locate = _peaks_by_threshold if method == "threshold" else _peaks_by_shannon_hilbert
    spikes = {}
    # Peaks of one run share an onset, and the highest, coming last, stands for them.
    for peak in sorted(locate(envelope, sfreq, threshold), key=lambda peak: envelope[peak]):
        onset = _onset(level, peak, envelope[peak], sfreq)
        swing = np.nan_to_num(data[:, onset : onset + reach + 1] - data[:, [max(onset - 1, 0)]])
        step = swing[:, np.argmax((swing**2).sum(axis=0))]
        if np.abs(step).max() >= _SMALLEST_STEP and not _borders_dropout(data, onset, sfreq):
            spikes[onset] = Spike(first + onset, envelope[peak], step)
    for spike in sorted(spikes.values(), key=lambda spike: -spike.height):
        onset = spike.sample - first
        if onset in spikes and (pair := _short_pair(data, onset, sfreq)):
            inside = [at for at in spikes if min(pair) - reach <= at <= max(pair) + reach]
            if len(inside) < len(pair):
                spikes = {at: other for at, other in spikes.items() if at not in inside}
                spikes |= {at: Spike(first + at, spike.height, spike.step) for at in pair}
    gaps = [
        Spike(first + start, 0.0, np.zeros(len(data)), held=stop - start)
        for start, stop in flat_gaps(data, level, sfreq)
    ]
    return [*spikes.values(), *gaps]


def _borders_dropout(data: np.ndarray, onset: int, sfreq: float) -> bool:
    """Whether this is the step between a live signal and a stillness too long for a hold."""
    length = round(1.5 * _LONGEST_HOLD * sfreq)
    if onset < length or onset + length > data.shape[1]:
        return False
    before, after = data[:, onset - length : onset - 2], data[:, onset + 2 : onset + length]
    for still, live in ((before, after), (after, before)):
        # A saturated amplifier stands still too, but not at zero.
        is_zero = np.abs(np.nan_to_num(still)).max() < _SMALLEST_STEP and not np.ptp(still, 1).any()
        if is_zero and np.diff(live).any(axis=0).all():
            return True
    return False


def _short_pair(data: np.ndarray, onset: int, sfreq: float) -> list[int]:
    """The onsets of pulses that lie so close to this one that their sharpness runs together.

    A second pulse repeats the first one's scalp pattern and sign. So does ringing, but it fades.
    """
    start = max(onset - round(_SHORT_PAIR * sfreq), 0)
    swing = np.nan_to_num(data[:, start : onset + round(_SHORT_PAIR * sfreq)] - data[:, [start]])
    sizes = np.linalg.norm(swing, axis=0) + 1e-300
    largest = sizes.argmax()
    like = swing[:, largest] @ swing / sizes[largest] ** 2
    peaks = signal.find_peaks(like, height=0.4, prominence=0.35, distance=max(2, 0.001 * sfreq))[0]
    peaks = peaks[like[peaks] * sizes[largest] / sizes[peaks] > 0.95]
    if len(peaks) < 2 or np.any(like[peaks[1:]] < 0.7 * like[peaks[:-1]]):
        return []
    rise = peaks[0] - np.flatnonzero(sizes[: peaks[0] + 1] > 0.2 * sizes[peaks[0]])[0]
    return (start + peaks - min(rise, int(0.0009 * sfreq))).tolist()


def _peaks_by_threshold(envelope: np.ndarray, sfreq: float, threshold: float) -> np.ndarray:
    """Peaks above the threshold that are not mere ripples on a higher one."""
    peaks, found = signal.find_peaks(
        envelope, height=threshold, prominence=0, wlen=2 * round(0.02 * sfreq) + 3
    )
    return peaks[found["prominences"] >= 0.7 * found["peak_heights"]]


def _peaks_by_shannon_hilbert(envelope: np.ndarray, sfreq: float, threshold: float) -> np.ndarray:
    """Peaks at which the Hilbert transform of the Shannon energy rises through zero."""
    if envelope.max() < threshold:
        return np.empty(0, int)
    # Shannon energy rises only up to 1/sqrt(e), so the largest value is scaled to that.
    power = (envelope / envelope.max()) ** 2 / np.e + 1e-300
    energy = ndimage.gaussian_filter1d(-power * np.log(power), max(0.0003 * sfreq, 0.5))
    turned = signal.hilbert(energy, fft.next_fast_len(len(energy))).imag[: len(energy)]
    turned -= ndimage.uniform_filter1d(turned, 2 * max(round(0.005 * sfreq), 2) + 1)
    reach = max(2, round(0.001 * sfreq))
    crossings = np.flatnonzero((turned[:-1] < 0) & (turned[1:] >= 0))
    crossings = crossings[ndimage.maximum_filter1d(envelope, 2 * reach + 1)[crossings] >= threshold]
    starts = np.maximum(crossings - reach, 0)
    return np.unique([s + np.argmax(envelope[s : s + 2 * reach + 1]) for s in starts]).astype(int)


def _onset(level: np.ndarray, peak: int, height: float, sfreq: float) -> int:
    """The first sample of the run that leads up to `peak`.

    An anti-aliasing filter may ring for milliseconds ahead of the pulse. So the run begins where
    it is 40% as high as its peak, less up to 0.9 ms for a slow rise.
    """
    rise = int(0.0009 * sfreq)
    start = max(peak - round(0.01 * sfreq), 0)
    high = start + np.flatnonzero(level[start : peak + rise + 1] >= 0.4 * height)
    gaps = np.flatnonzero((np.diff(high) > max(rise, 2)) & (high[1:] <= peak))
    onset = high[gaps[-1] + 1] if len(gaps) else high[0]
    start = max(onset - rise, 0)
    rising = np.flatnonzero(level[start:onset] >= max(4, 0.05 * height))
    return int(start + rising[0] if len(rising) else onset)


def flat_gaps(data: np.ndarray, level: np.ndarray, sfreq: float) -> list[tuple[int, int]]:
    """Short stretches in which all channels are held or blanked."""
    # With few channels the level also dips by chance, so only exact stillness counts.
    still = level <= (_HELD if len(data) >= 8 else 0)
    shortest = max(1 if len(data) >= 8 else 5, round(0.001 * sfreq) - 1)
    gaps = []
    for start, stop in runs(still):
        if shortest <= stop - start <= _LONGEST_HOLD * sfreq and start > 2:
            # A second difference takes a sample to settle on a held value, and two to leave NaN.
            if np.isnan(data[:, start]).all():
                gaps.append((int(start), int(stop - 2)))
            elif _travel(data, start - 1, stop) <= 0.05 * _travel(data, start - 50, start - 1):
                gaps.append((int(start - 1), int(stop)))
    return gaps


def _travel(data: np.ndarray, start: int, stop: int) -> float:
    """The usual change from one sample to the next."""
    return float(np.median(np.abs(np.nan_to_num(np.diff(data[:, max(start, 0) : stop])))))
