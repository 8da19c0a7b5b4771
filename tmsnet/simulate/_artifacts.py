"""Artifacts of TMS-EEG, added to a clean recording."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import mne
import numpy as np

from tmsnet._core.options import suggest
from tmsnet.errors import InputError, SettingsError


@dataclass(frozen=True)
class _Level:
    """Sizes in volts, on the worst channel."""

    pulse: float
    decay: float
    muscle: float
    blink_rate: float  # the share of pulses that evoke a blink
    mains: float
    offset: float
    n_bad: int


_LEVELS = {
    "mild": _Level(3e-3, 80e-6, 100e-6, 0.15, 5e-6, 2e-3, 1),
    "usual": _Level(8e-3, 400e-6, 600e-6, 0.35, 20e-6, 10e-3, 2),
    "severe": _Level(20e-3, 1500e-6, 2500e-6, 0.7, 60e-6, 28e-3, 4),
}
_RESPONSE_S = 0.9  # every pulse-locked artifact has died away by then
_BLINK_V = 130e-6
_BLINK_EVERY_S = 8.0


def add_artifacts(
    raw: mne.io.BaseRaw,
    onsets_s: Any,
    *,
    level: Literal["mild", "usual", "severe"] = "usual",
    coil: str = "C3",
    seed: int = 0,
    line_freq: float = 50.0,
) -> tuple[mne.io.BaseRaw, dict[str, Any]]:
    """Return a copy of `raw` with artifacts on its EEG channels, and a record of them.

    The artifacts are the pulse, a decay on each electrode, scalp muscle, evoked and spontaneous
    blinks, drifting mains, bad channels and DC offsets. All vary from pulse to pulse. EMG
    channels get a small pulse only. `onsets_s` counts from the first sample, and `coil` is the
    channel under the coil. The record can be written as JSON.
    """
    out, found = raw.copy().load_data(verbose="warning"), {}

    def spoil(data: np.ndarray) -> np.ndarray:
        found.update(add_artifacts_to(data, raw.info, onsets_s, level, coil, seed, line_freq))
        return data

    out.apply_function(spoil, picks="all", channel_wise=False, verbose="warning")
    return out, found


def add_artifacts_to(
    data: np.ndarray,
    info: mne.Info,
    onsets_s: Any,
    level: str,
    coil: str,
    seed: int,
    line_freq: float = 50.0,
) -> dict[str, Any]:
    """`add_artifacts` in place, on (channel, time) data."""
    if level not in _LEVELS:
        raise SettingsError(f"Unknown artifact level '{level}'. {suggest(level, _LEVELS)}")
    eeg = mne.pick_types(info, eeg=True, exclude=())
    names = [info.ch_names[pick] for pick in eeg]
    if coil not in names:
        raise SettingsError(f"No EEG channel '{coil}' to put the coil on. {suggest(coil, names)}")
    sites = _directions(info, eeg)
    sizes, rng, sfreq = _LEVELS[level], np.random.default_rng(seed), info["sfreq"]
    starts = np.round(np.asarray(onsets_s, float) * sfreq).astype(int)
    coil_site = sites[names.index(coil)]
    rows = slice(len(eeg)) if eeg[-1] == len(eeg) - 1 else eeg  # a slice makes no copy
    volts = data[rows]
    taus = _add_pulse_locked(volts, starts, sfreq, sites, coil_site, sizes, rng)
    blinks = _add_blinks(volts, starts, sfreq, sites, sizes, rng)
    _add_mains(volts, sfreq, line_freq, _nearness(sites, coil_site, 0.7), sizes, rng)
    bad = _spoil_channels(volts, sfreq, names.index(coil), sizes, rng)
    data[rows] = volts
    pulse = 300e-6 * _pulse_shape(np.arange(round(0.005 * sfreq)) / sfreq)
    for row, start in product(mne.pick_types(info, emg=True, exclude=()), starts):
        _add_at(data[row : row + 1], start, pulse[None])
    return {
        "level": level,
        "coil": coil,
        "line_freq_hz": line_freq,
        "decay_tau_ms": dict(zip(names, (1e3 * taus).round(1).tolist(), strict=True)),
        "blink_onsets_s": (blinks / sfreq).tolist(),
        "bad_channels": [names[index] for index in bad],
    }


def _directions(info: mne.Info, picks: np.ndarray) -> np.ndarray:
    """Unit vectors from the middle of the head to the electrodes."""
    points = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    if not (np.isfinite(points).all() and points.any(axis=1).all()):
        raise InputError("Artifacts need a position for every EEG channel. Set a montage first.")
    points = points - [0.0, 0.015, 0.04]
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _nearness(sites: np.ndarray, centre: Any, width: float) -> np.ndarray:
    """A bell over the scalp, `width` radians wide."""
    angle = np.arccos(np.clip(sites @ centre / np.linalg.norm(centre), -1, 1))
    return np.exp(-0.5 * (angle / width) ** 2)


def _add_at(data: np.ndarray, start: int, piece: np.ndarray) -> None:
    first, last = max(start, 0), min(start + piece.shape[1], data.shape[1])
    if first < last:
        data[:, first:last] += piece[:, first - start : last - start]


def _pulse_shape(times: np.ndarray) -> np.ndarray:
    """The amplifier's ringing response to the pulse."""
    return np.exp(-times / 0.5e-3) * np.cos(2 * np.pi * 700 * times)


def _add_pulse_locked(
    data: np.ndarray,
    starts: np.ndarray,
    sfreq: float,
    sites: np.ndarray,
    coil: np.ndarray,
    sizes: _Level,
    rng: np.random.Generator,
) -> np.ndarray:
    """Add the pulse, the decays and the muscle twitch. Return the decays' time constants."""
    n = len(sites)
    times = np.arange(round(_RESPONSE_S * sfreq)) / sfreq
    early = times[times < 0.12]
    near = _nearness(sites, coil, 0.5)
    pulse = sizes.pulse * (0.1 + 0.9 * near) * rng.choice([-1, 1], n) * rng.uniform(0.5, 1, n)
    taus = np.exp(rng.uniform(np.log(0.003), np.log(0.1), n))
    # An electrode that holds its charge for longer starts from a lower voltage.
    decay = sizes.decay * (0.03 + near) * rng.normal(0, 0.7, n) * np.minimum(0.01 / taus, 1) ** 0.5
    side = -1.0 if coil[0] <= 0 else 1.0
    muscles = []
    for centre, share in (([side, 0.3, 0.1], 1.0), ([0.7 * side, 0.7, 0.3], 0.5)):
        belly = np.array(centre) + rng.normal(0, 0.1, 3)
        tendon = belly + rng.normal(0, 0.2, 3)
        pattern = _nearness(sites, belly, 0.3) - 0.7 * _nearness(sites, tendon, 0.35)
        pattern *= share * sizes.muscle / np.abs(pattern).max()
        muscles.append((pattern, rng.uniform(60, 130), rng.uniform(0.005, 0.009)))

    for start in starts:
        gain = rng.normal(1, 0.1) * rng.normal(1, 0.1, n)
        piece = (gain * decay)[:, None] * np.exp(-times / (taus * rng.normal(1, 0.03, n))[:, None])
        piece[:, : len(early)] += np.outer(rng.normal(1, 0.03) * pulse, _pulse_shape(early))
        for pattern, freq, tau in muscles:
            since = np.maximum(early - rng.normal(0.003, 0.0003), 0)
            twitch = np.sin(2 * np.pi * freq * since) * np.exp(-since / tau)
            piece[:, : len(early)] += np.outer(rng.lognormal(0, 0.2) * pattern, twitch)
        _add_at(data, start, piece)
    return taus


def _add_blinks(
    data: np.ndarray,
    starts: np.ndarray,
    sfreq: float,
    sites: np.ndarray,
    sizes: _Level,
    rng: np.random.Generator,
) -> np.ndarray:
    """Add evoked and spontaneous blinks. Return the samples at which they begin."""
    pattern = sum(_nearness(sites, [x, 1, -0.35], 0.45) for x in (-0.35, 0.35))
    pattern = _BLINK_V * pattern / np.max(pattern)
    evoking = starts[rng.random(len(starts)) < sizes.blink_rate]
    evoked = evoking + np.round(rng.uniform(0.04, 0.09, len(evoking)) * sfreq).astype(int)
    n_spontaneous = rng.poisson(data.shape[1] / sfreq / _BLINK_EVERY_S)
    onsets = np.sort(np.r_[evoked, rng.integers(0, data.shape[1], n_spontaneous)])
    for onset in onsets:
        phase = np.linspace(0, 1, round(rng.uniform(0.22, 0.38) * sfreq))
        lid = np.sin(np.pi * phase**0.7) ** 2  # closes faster than it opens
        _add_at(data, onset, np.outer(rng.lognormal(0, 0.3) * pattern, lid))
    return onsets


def _wander(n_samples: int, step: float, rng: np.random.Generator) -> np.ndarray:
    """A slow random signal of about unit size, which takes a new value every `step` samples."""
    knots = np.arange(0, n_samples + step, step)
    return np.interp(np.arange(n_samples), knots, rng.normal(size=len(knots)))


def _add_mains(
    data: np.ndarray,
    sfreq: float,
    line_freq: float,
    near: np.ndarray,
    sizes: _Level,
    rng: np.random.Generator,
) -> None:
    n_samples = data.shape[1]
    phase = 2 * np.pi * np.cumsum(line_freq + 0.04 * _wander(n_samples, 10 * sfreq, rng)) / sfreq
    envelope = 1 + 0.2 * _wander(n_samples, 5 * sfreq, rng)
    for harmonic, share in ((1, 1.0), (3, 0.2)):
        if harmonic * line_freq >= sfreq / 2:
            continue
        waves = envelope * np.array([np.cos(harmonic * phase), np.sin(harmonic * phase)])
        for row, closeness in zip(data, near, strict=True):
            size = share * sizes.mains * (0.2 + 0.8 * closeness) * rng.uniform(0.5, 1)
            lag = rng.normal(0, 0.5)
            row += size * np.array([np.cos(lag), np.sin(lag)]) @ waves


def _spoil_channels(
    data: np.ndarray, sfreq: float, spare: int, sizes: _Level, rng: np.random.Generator
) -> np.ndarray:
    """Give every channel a creeping offset, and a few a bad contact. Return those few."""
    n_channels, n_samples = data.shape
    creep = np.arange(n_samples) / sfreq / 3000
    for row in data:
        row += sizes.offset * (rng.uniform(-1, 1) + rng.normal(0, 0.5) * creep)
    n_bad = min(sizes.n_bad, n_channels // 12)
    bad = np.sort(rng.choice(np.delete(np.arange(n_channels), spare), n_bad, replace=False))
    for index in bad:
        slow, fast = _wander(n_samples, 0.2 * sfreq, rng), _wander(n_samples, 0.004 * sfreq, rng)
        data[index] += rng.uniform(40e-6, 100e-6) * (slow + 0.6 * fast)
    return bad
