"""Recordings of real resting EEG under a real artifact, and the responses that are added to them.

The artifact is the average of the four trials in `cases/raw-tms`, faded out from 25 to 80 ms. It
holds that person's own early response and some noise, which count as error.
"""

import os
from functools import cache
from pathlib import Path

import mne
import numpy as np
from links_other_person import patches
from resting_eeg import PEOPLE, cases, minute
from scipy import interpolate, signal

from tmsnet.clean import find_pulses
from tmsnet.simulate._artifacts import add_artifacts

SFREQ = 2500
N_TRIALS = 80
TIMES = np.arange(-0.2 * SFREQ, 0.7 * SFREQ) / SFREQ
HAND_AREA = (-36, -19, 58)


@cache
def _left_m1() -> mne.Evoked:
    path = Path(os.environ["TMSNET_TEST_DATA"]) / "tep-left-m1" / "left-m1-ave.fif"
    return mne.read_evokeds(path, verbose="error")[0]


@cache
def _raw_trials() -> mne.BaseEpochs:
    return mne.read_epochs(cases() / "raw-tms" / "four-pulses-epo.fif", verbose="error")


@cache
def channels() -> list[str]:
    """Those that the resting EEG, the artifact and the TEP all have."""
    others = set(_left_m1().ch_names) & set(_raw_trials().ch_names)
    return [name for name in minute(PEOPLE[0], "open", 160).ch_names if name in others]


@cache
def real_artifact() -> np.ndarray:
    """(channel, sample) at `TIMES`."""
    epochs = _raw_trials()
    trials = epochs.get_data(channels())
    trials -= trials[..., epochs.times < -0.01][..., -100:].mean(axis=2, keepdims=True)
    aligned = [
        interpolate.interp1d(epochs.times - onset, trial, bounds_error=False, fill_value=0)(TIMES)
        for trial, onset in zip(trials, find_pulses(epochs)["onset_s"], strict=True)
    ]
    fade = np.sin(np.pi / 2 * np.clip((0.08 - TIMES) / 0.055, 0, 1)) ** 2
    return np.mean(aligned, axis=0) * fade * (TIMES > -0.001)


def response(kind: str, seed: int, names: list[str] | None = None) -> np.ndarray:
    """(channel, sample) at `TIMES`: the "weak" left-M1 TEP, it "threefold", or a "local" one.

    The local one comes from the hand area of another real head, at up to 10 µV on the scalp.
    """
    names = names or channels()
    if kind == "local":
        pattern = patches(
            np.array([HAND_AREA]), np.array([8]), np.random.default_rng(seed), tuple(names)
        )
        pattern -= pattern.mean()
        waves = ((16, 3.5, -6), (30, 5, 10), (45, 5, -8), (62, 8, 8), (105, 16, -10), (185, 28, 6))
        course = sum(uv * np.exp(-0.5 * ((1e3 * TIMES - at) / sd) ** 2) for at, sd, uv in waves)
        return 1e-6 * pattern / np.abs(pattern).max() * course
    tep = _left_m1()
    values = interpolate.CubicSpline(tep.times, tep.get_data(names), axis=1)(TIMES)
    values *= np.clip(TIMES / 0.008, 0, 1) * signal.windows.tukey(len(TIMES), 0.3)
    return {"weak": 1, "threefold": 3}[kind] * (values - values.mean(axis=0))


def background(seed: int, artifact: str) -> tuple[mne.io.BaseRaw, np.ndarray, list[str]]:
    """Two minutes of one person with the "real" or the simulator's "usual" artifact, or "free".

    Also returns the pulses' samples and the channels that were spoilt.
    """
    rng, person = np.random.default_rng(seed), PEOPLE[seed % len(PEOPLE)]
    parts = [minute(person, eyes, 160).get_data(channels()) for eyes in ("open", "closed")]
    # The second minute starts where the first ends.
    data = np.hstack([parts[0], parts[1] - parts[1][:, :1] + parts[0][:, -1:]])
    data = signal.resample_poly(data, SFREQ // 20, 160 // 20, axis=1, padtype="line")
    data += 1.5e-6 * rng.standard_normal(data.shape, np.float32)
    onsets = np.linspace(1.8, 118.2, N_TRIALS) + rng.uniform(-0.04, 0.04, N_TRIALS)
    samples = np.round(onsets * SFREQ).astype(int)
    info = mne.create_info(channels(), SFREQ, "eeg").set_montage("fsaverage_1005")
    raw = mne.io.RawArray(data, info).set_annotations(mne.Annotations(samples / SFREQ, 0, "TMS"))
    if artifact == "real":
        raw = plus(raw, samples, real_artifact(), rng.normal(1, 0.1, N_TRIALS))
    elif artifact != "free":
        raw, added = add_artifacts(raw, samples / SFREQ, level=artifact, seed=seed, line_freq=60)
        return raw, samples, added["bad_channels"]
    return raw, samples, []


def plus(raw: mne.io.BaseRaw, samples: np.ndarray, wave: np.ndarray, gains=1.0) -> mne.io.BaseRaw:
    """A copy with a (channel, sample) wave at `TIMES` added around each pulse."""
    data, first = raw.get_data(), round(TIMES[0] * SFREQ)
    for sample, gain in zip(samples, np.broadcast_to(gains, len(samples)), strict=True):
        data[:, sample + first : sample + first + len(TIMES)] += gain * wave
    return mne.io.RawArray(data, raw.info).set_annotations(raw.annotations)
