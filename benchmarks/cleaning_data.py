"""Recordings with a known TEP, for the cleaning benchmarks.

The TEP is the real one in $TMSNET_TEST_DATA/tep-left-m1, and the ongoing EEG comes through that
study's lead field, which the product never sees. All artifacts are simulated.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from scipy import fft, interpolate, signal

from tmsnet.simulate._artifacts import add_artifacts

WINDOWS = ((0.015, 0.08), (0.08, 0.3))
KEPT_WINDOWS = ((0.015, 0.04), (0.04, 0.08), (0.08, 0.3))
_SMALL_CAPS = {
    19: "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2",
    32: "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2 FC1 FC2 CP1 CP2 FC5 FC6 CP5 "
    "CP6 TP9 TP10 Oz POz Iz",
}


@dataclass(frozen=True)
class Case:
    """One simulated session."""

    level: str = "usual"
    """ "free" for no artifact, or mild, usual or severe."""
    seed: int = 0
    model: str = "own"
    """ "own" for tmsnet's artifact model, or a key of `OTHER_DECAYS`."""
    coil: str = "C3"
    n_trials: int = 80
    n_channels: int = 62
    sfreq: float = 2000.0
    interval: float = 2.2
    response: str = "real"
    """ "real", or "dipoles" for sharper and larger early waves from single sources."""
    marked: bool = True
    gain: float = 1
    """The response's size."""


def simulate(case):
    """The recording, its artifact-free twin, the true TEP and the bad channels."""
    folder = Path(os.environ["TMSNET_TEST_DATA"]) / "tep-left-m1"
    tep = mne.read_evokeds(folder / "left-m1-ave.fif", verbose="error")[0]
    gains = np.load(folder / "leadfield.npy").astype(float)
    rng = np.random.default_rng(case.seed)
    names = _SMALL_CAPS[case.n_channels].split() if case.n_channels < 62 else tep.ch_names
    gains = gains[[tep.ch_names.index(name) for name in names]]
    gains -= gains.mean(axis=0)
    tep.pick(names).set_montage("fsaverage_1005")
    if case.response == "dipoles":
        tep.data = _dipole_response(gains, tep, case.coil, rng)
    tep.data *= signal.windows.tukey(len(tep.times), 0.2)

    onsets = 1.7 + np.cumsum(np.r_[0, case.interval * rng.uniform(0.95, 1.05, case.n_trials - 1)])
    samples = np.round(onsets * case.sfreq).astype(int)
    data = _ongoing(gains, samples[-1] + round(1.7 * case.sfreq), case.sfreq, rng)
    offsets = np.arange(-round(0.99 * case.sfreq), round(0.99 * case.sfreq))
    response = interpolate.CubicSpline(tep.times, tep.data, axis=1)(offsets / case.sfreq)
    strengths = rng.normal(0, 0.2, case.n_trials)
    for sample, strength in zip(samples, 1 + strengths - strengths.mean(), strict=True):
        data[:, sample + offsets] += case.gain * strength * response
    info = mne.create_info(names, case.sfreq, "eeg").set_montage("fsaverage_1005")
    free = mne.io.RawArray(data, info, verbose="error")
    free.set_annotations(mne.Annotations(samples / case.sfreq, 0, "TMS"))
    if case.level == "free":
        return free, free, tep, []
    if case.model == "own":
        raw, added = add_artifacts(
            free, samples / case.sfreq, level=case.level, coil=case.coil, seed=case.seed
        )
        bads = added["bad_channels"]
    else:
        raw, bads = _add_other_artifacts(free, samples, case, rng)
    return raw if case.marked else raw.set_annotations(None), free, tep, bads


def errors(evoked, truth):
    """The relative error in each of `WINDOWS`, on the average reference and a 100 ms baseline."""
    parts = _in_windows(evoked, truth, WINDOWS)
    return np.array([np.linalg.norm(got - true) / np.linalg.norm(true) for got, true in parts])


def kept_shares(evoked, without, truth):
    """In each of `KEPT_WINDOWS`, from the averages of a recording with and `without` the truth."""
    parts = _in_windows(mne.combine_evoked([evoked, without], [1, -1]), truth, KEPT_WINDOWS)
    return np.array([np.sum(got * true) / np.sum(true**2) for got, true in parts])


def _in_windows(evoked, truth, windows):
    true = interpolate.CubicSpline(truth.times, truth.data, axis=1)(evoked.times)
    pair = np.array([evoked.get_data(truth.ch_names), true])
    pair -= pair.mean(axis=1, keepdims=True)
    pair -= pair[:, :, (evoked.times >= -0.1) & (evoked.times < -0.002)].mean(axis=2)[..., None]
    return [pair[:, :, (evoked.times >= a) & (evoked.times <= b)] for a, b in windows]


def _ongoing(gains, n_samples, sfreq, rng):
    """1/f activity with an alpha peak from every source (5 µV), and the sensors' own noise."""
    n_fft = fft.next_fast_len(n_samples, real=True)
    freqs = fft.rfftfreq(n_fft, 1 / sfreq)
    freqs = freqs[freqs < 150]

    def coloured(shape):
        size = (len(gains), len(freqs))
        return (
            (rng.normal(size=size) + 1j * rng.normal(size=size))
            * shape
            * n_fft
            / 2
            / np.linalg.norm(shape)
        )

    axes, sizes, _ = np.linalg.svd(
        gains * rng.lognormal(0, 0.5, gains.shape[1]), full_matrices=False
    )
    pink = np.maximum(freqs, 1) ** -0.6 / (1 + (freqs / 70) ** 2)
    brain = coloured(pink + 0.5 * np.exp(-0.5 * (freqs - 10) ** 2))
    mixed = 5e-6 * (axes * sizes / np.sqrt(np.mean(sizes**2))) @ brain + 0.8e-6 * coloured(pink)
    data = fft.irfft(mixed, n_fft)[:, :n_samples]
    for row in data:
        row += 1.2e-6 * np.sqrt(sfreq / 1000) * rng.standard_normal(n_samples, np.float32)
    return data


def _dipole_response(gains, tep, coil, rng):
    near = np.argsort(-np.abs(gains[tep.ch_names.index(coil)]) / np.linalg.norm(gains, axis=0))
    data = np.zeros_like(tep.data)
    waves = ((15, 3, -8), (30, 5, 10), (45, 6, -8), (60, 9, 9), (100, 18, -12), (180, 32, 11))
    for index, (latency, width, size) in enumerate(waves):
        pattern = gains[:, rng.choice(near[: 6 + 8 * index], 2)].sum(axis=1)
        wave = np.exp(-0.5 * ((1e3 * tep.times - latency) / width) ** 2)
        data += 1e-6 * size * np.outer(pattern / pattern[np.abs(pattern).argmax()], wave)
    return data


OTHER_DECAYS = {
    "power-law": lambda t, u: (1 + t / (0.001 + 0.004 * u[0])) ** -(1.1 + u[1]) * 4,
    "two-exponentials": lambda t, u: (
        np.exp(-t / (0.003 + 0.01 * u[0])) + (u[2] - 0.35) * 0.5 * np.exp(-t / (0.03 + 0.12 * u[1]))
    ),
    "slow": lambda t, u: 0.5 * np.exp(-t / (0.003 + 0.097 * u[0])),
    "shared": lambda t, u: 0.5 * np.exp(-t / (0.03 + 0.01 * u[0])),
}
"""Decays by time, given three uniform numbers a channel. "shared" is smooth over the scalp too,
and "slow" is the same in every trial."""


def _add_other_artifacts(free, samples, case, rng):
    """Artifacts that share no code, and no waveform, with tmsnet's own model."""
    scale = {"mild": 0.2, "usual": 1.0, "severe": 4.0}[case.level]
    data, sfreq, n = free.get_data(), case.sfreq, case.n_channels
    points = np.array([channel["loc"][:3] for channel in free.info["chs"]])
    coil = points[free.ch_names.index(case.coil)]
    near = 1 / (1 + (np.linalg.norm(points - coil, axis=1) / 0.045) ** 2) ** 1.5

    def dipole(place, moment):
        field = (points - place) @ moment / np.linalg.norm(points - place, axis=1) ** 3
        return field / np.abs(field).max()

    t = np.arange(round(1.5 * sfreq)) / sfreq
    signs = (
        np.ones(n) if case.model == "shared" else rng.choice([-1, 1], n) * rng.lognormal(0, 0.5, n)
    )
    decays = OTHER_DECAYS[case.model](t, rng.random((3, n, 1))) * (signs * near)[:, None]
    pulse = np.outer(6e-3 * (near + 0.1) * rng.normal(size=n), [1, -0.6, 0.15])
    edge = points[
        np.argsort(np.linalg.norm(points - coil * [1.5, 1, 0.3] - [0, 0.02, 0], axis=1))[:6]
    ]
    muscles = [
        (
            dipole(0.8 * place + rng.normal(0, 0.005, 3), rng.normal(size=3)),
            rng.uniform(0.004, 0.009),
        )
        for place in rng.choice(edge, 3, replace=False)
    ]
    eyes = np.array([[-0.032, 0.085, 0.0], [0.032, 0.085, 0.0]])
    blink = sum(dipole(eye, [0, 0.6, 1]) for eye in eyes)
    glance = sum(dipole(eye, [1, 0, 0]) for eye in eyes)
    vary = 0 if case.model == "slow" else 0.25
    for sample in samples:
        trial = (
            300e-6 * scale * decays * rng.lognormal(0, vary) * rng.lognormal(0, vary / 3, (n, 1))
        )
        trial[:, :3] += pulse
        for pattern, peak in muscles:  # a biphasic action potential with a slow tail
            late = (t - peak * rng.normal(1.3, 0.03)) / (0.4 * peak)
            wave = -late * np.exp(0.5 - 0.5 * late**2) - 0.12 * np.exp(-t / 0.018) / (
                1 + np.exp(-late.clip(-30))
            )
            trial += np.outer(400e-6 * scale * rng.lognormal(0, vary) * pattern, wave)
        if rng.random() < min(0.95, 0.5 * scale**0.5):
            lid = np.exp(-0.5 * ((t - rng.normal(0.16, 0.015)) / 0.045) ** 2)
            trial += np.outer(rng.uniform(20e-6, 90e-6) * blink / blink.max(), lid)
        data[:, sample : sample + len(t)] += trial
    lid = signal.windows.hann(round(0.35 * sfreq))
    look = signal.windows.tukey(round(0.9 * sfreq), 0.1)
    for pattern, wave, size in ((blink, lid, 170e-6), (glance, look, 60e-6)):
        for start in rng.integers(0, data.shape[1] - len(wave), case.n_trials // 5):
            sign = rng.choice([-1, 1]) if wave is look else 1
            data[:, start : start + len(wave)] += np.outer(
                sign * size * pattern / pattern.max(), wave
            )
    for row, closeness in zip(data, near, strict=True):  # each channel's mains drifts on its own
        swell = 1 + 0.3 * np.sin(free.times * rng.uniform(0.05, 0.5))
        hum = np.sin(2 * np.pi * 59.93 * free.times + rng.uniform(0, 7))
        row += 15e-6 * scale * (0.3 + closeness) * swell * hum + rng.normal(0, 5e-3)
    noisy, dead = rng.choice(n, 2, replace=False)
    data[noisy] += rng.normal(0, 80e-6, data.shape[1])
    data[dead] = 0
    raw = mne.io.RawArray(data, free.info, verbose="error").set_annotations(free.annotations)
    return raw, [free.ch_names[noisy], free.ch_names[dead]]
