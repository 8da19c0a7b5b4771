"""Stimulation away from M1: a response, a click and one raised link, over real resting EEG.

The sources lie in a real person's head, and the analysis uses the template.
"""

from dataclasses import dataclass

import mne
import numpy as np
from changes_data import SFREQ, Added, Session, gate, trials
from links_other_person import patches
from scipy import signal
from scipy.spatial.distance import cdist

from tmsnet.head import template_head
from tmsnet.simulate._activity import Synthesiser, spectral_density

# MNI millimetres. A session moves each place by an SD of `SCATTER_MM` on every axis.
SITES = {"F3": (-38, 36, 34), "P3": (-40, -66, 46)}
DISTANT = {
    "F3": [(-44, -58, 46), (-58, -36, -4), (36, -19, 58), (40, -62, 46)],
    "P3": [(-38, 36, 30), (-58, -30, -6), (30, -2, 56), (26, -92, 12)],
}
AUDITORY = [(-52, -22, 8), (52, -20, 8)]
SCATTER_MM = 4.0
SIZE_NAM = 120.0


@dataclass(frozen=True)
class Simulated:
    epochs: mne.BaseEpochs
    ends: np.ndarray
    """The MNI places of the link's sender and receiver."""
    window_ms: tuple[float, float]


def simulate(site: str, link: str, seed: int) -> Simulated:
    """`link` leads from the site to its "mirror" image, or to a "distant" place, or comes from
    there to the site ("inward"), or there is "none". Only the site and the click give a response.
    """
    session = Session(seed, "", 100 if seed // 10 % 2 else 60)
    rng, epochs = np.random.default_rng([seed, 6]), trials(session, Added(size_nam=0))
    other = np.multiply(SITES[site], [-1, 1, 1])
    if link in ("distant", "inward"):
        other = DISTANT[site][rng.integers(4)]
    places = _on_cortex(rng.normal([SITES[site], other, *AUDITORY], SCATTER_MM))
    gain = patches(places, np.full(4, 8), rng, tuple(epochs.ch_names))

    since = np.tile(epochs.times, (len(epochs), 1))
    synthesiser = Synthesiser(since.shape, SFREQ, rng)
    spectra = [spectral_density(synthesiser.freqs, 15.0, 2.0, f) for f in rng.uniform(6, 22, 2)]
    activity = np.zeros((4, *since.shape))
    activity[:2] = SIZE_NAM * synthesiser.signals(synthesiser.draw(np.array(spectra)))
    sender, receiver = (1, 0) if link == "inward" else (0, 1)
    if link != "none":
        sent = np.roll(activity[sender], max(1, round(rng.uniform(4, 30) * SFREQ / 1e3)), axis=1)
        activity[receiver] += rng.choice([-0.8, 0.8]) * gate(session, since) * sent

    # Each wave's source, latency and width in ms, and its largest value at the scalp in µV.
    waves = [(0, 30, 6, 15), (0, 60, 10, -12), (2, 100, 16, -10), (3, 100, 16, -10)]
    waves += [(2, 185, 25, 10), (3, 185, 25, 10)]
    sizes, delays = rng.normal(1, 0.3, (4, len(epochs), 1)), rng.normal(0, 2, (len(epochs), 1))
    for source, latency, width, height in waves:
        field = gain[:, source] - gain[:, source].mean()
        moment = 1e-6 * height / field[np.abs(field).argmax()]
        bell = np.exp(-0.5 * ((1e3 * since - delays - latency) / width) ** 2)
        activity[source] += moment * sizes[source] * bell
    added = np.tensordot(gain - gain.mean(axis=0), activity, axes=1).swapaxes(0, 1)
    added = signal.sosfiltfilt(signal.butter(4, 80, fs=SFREQ, output="sos"), added)
    data = epochs.get_data() + added
    epochs = mne.EpochsArray(data, epochs.info, tmin=epochs.tmin, baseline=(-0.1, 0))
    return Simulated(epochs, places[[sender, receiver]], session.window_ms)


def _on_cortex(points: np.ndarray) -> np.ndarray:
    cortex = template_head().mni[template_head().cortex_mask]
    return cortex[cdist(points, cortex).argmin(axis=1)]
