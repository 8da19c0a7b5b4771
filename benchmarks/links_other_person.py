"""Sessions that share no model with tmsnet's simulator, in a real person's head.

Sources are damped oscillators, the background is uneven, and the evoked response is a set of
overlapping oscillations, three of them outside the ROIs. The analysis uses the template head.
"""

import os
from functools import cache
from pathlib import Path

import mne
import numpy as np
from links_support import LAYOUTS, lowpassed
from scipy.signal import lfilter

from tmsnet.head import load_head, make_forward, template_head
from tmsnet.io import standard_montage
from tmsnet.simulate import SimulationOptions

SFREQ = 250
TIMES = np.arange(-140, 160) / SFREQ
N_TRIALS, N_BACKGROUND, N_ELSEWHERE = 100, 300, 3
INFO = mne.create_info(list(SimulationOptions().channels), SFREQ, "eeg")
INFO.set_montage(standard_montage())


@cache
def _dipoles(channels: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The gain (channel, vertex) of dipoles at right angles to that cortex, and their normals."""
    head = load_head("sample_ecog", Path(os.environ["TMSNET_TEST_DATA"], "head"))
    info = mne.create_info(list(channels), SFREQ, "eeg").set_montage(standard_montage())
    forward = make_forward(info, head)
    normals = np.concatenate([space["nn"] for space in forward["src"]])
    return np.sum(forward["sol"]["data"].reshape(len(channels), -1, 3) * normals, axis=2), normals


def patches(
    centres: np.ndarray,
    radii_mm: np.ndarray,
    rng: np.random.Generator,
    channels: tuple[str, ...] = tuple(INFO.ch_names),
) -> np.ndarray:
    """(channel, patch), for one wall of the fold at each centre, in V/(nA·m)."""
    (gain, normals), columns = _dipoles(channels), []
    for centre, radius in zip(centres, radii_mm, strict=True):
        near = np.flatnonzero(np.linalg.norm(template_head().mni - centre, axis=1) < radius)
        wall = near[normals[near] @ normals[rng.choice(near)] > 0]
        columns.append(gain[:, wall].sum(axis=1) / np.linalg.norm(normals[wall].sum(axis=0)))
    return 1e-9 * np.transpose(columns)


def _oscillators(freqs: np.ndarray, poles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(source, trial, time), of unit RMS."""
    series = [
        lfilter(
            [1], [1, -2 * pole * np.cos(turn), pole**2], rng.normal(size=(N_TRIALS, len(TIMES)))
        )
        for turn, pole in zip(2 * np.pi * freqs / SFREQ, poles, strict=True)
    ]
    return series / np.std(series, axis=(1, 2), keepdims=True)


def _responses(count: int, rng: np.random.Generator) -> np.ndarray:
    """(source, time), in nA·m."""
    since = np.maximum(TIMES - rng.uniform(0.01, 0.035, (count, 1)), 0)
    return 100 * np.sin(2 * np.pi * rng.uniform(8, 20, (count, 1)) * since) * np.exp(-since / 0.08)


def other_person(layout: str, links: list[dict], seed: int) -> mne.BaseEpochs:
    """Links get a random sign, and in half the sessions all five ROIs have the same rhythm."""
    rng, head, names = np.random.default_rng(seed), template_head(), list(LAYOUTS[layout])
    n = len(names)
    rhythms = rng.uniform(8, 25, n) if rng.integers(2) else np.full(n, 12.0)
    ongoing = _oscillators(rhythms, np.full(n, 0.8), rng)
    for link in links:
        start, stop = np.divide(link["window_ms"], 1e3)
        weight = rng.choice([-1, 1]) * link["strength"] * ((start < TIMES) & (stop > TIMES))
        sent = np.roll(ongoing[names.index(link["source"])], round(link["lag_ms"] * SFREQ / 1e3), 1)
        ongoing[names.index(link["target"])] += weight * sent
    in_rois = patches(np.array(list(LAYOUTS[layout].values())), np.full(n, 8), rng)
    eeg = np.tensordot(in_rois * rng.uniform(30, 55, n), ongoing, axes=1)

    places = head.mni[rng.choice(np.flatnonzero(head.cortex_mask), N_BACKGROUND)]
    background = patches(places, rng.uniform(4, 15, N_BACKGROUND), rng)
    sizes = 5 * rng.lognormal(0, 0.5, N_BACKGROUND) * np.where(places[:, 1] < -65, 2.5, 1)
    spectra = rng.uniform(2, 20, N_BACKGROUND), rng.uniform(0.7, 0.9, N_BACKGROUND)
    eeg += np.tensordot(background * sizes, _oscillators(*spectra, rng), axes=1)

    evoked = np.c_[in_rois, background[:, :N_ELSEWHERE]] @ _responses(n + N_ELSEWHERE, rng)
    eeg += evoked[:, None] * rng.normal(1, 0.2, (N_TRIALS, 1))
    eeg *= rng.normal(1, 0.02, (len(eeg), 1, 1))
    eeg += 0.5e-6 * rng.lognormal(0, 0.5, (len(eeg), 1, 1)) * rng.normal(size=eeg.shape)
    epochs = mne.EpochsArray(lowpassed(eeg.swapaxes(0, 1), SFREQ), INFO, tmin=TIMES[0])
    return epochs.crop(-0.35, 0.55)
