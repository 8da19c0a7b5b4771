"""Trials of real resting EEG, with simulated sources added through a real person's head."""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
import pandas as pd
from links_other_person import patches
from links_support import LAYOUTS, LINK_MS, WAVES
from resting_eeg import PEOPLE, cut, minute
from scipy import signal

from tmsnet.head import template_head
from tmsnet.simulate._activity import Synthesiser, spectral_density
from tmsnet.simulate._artifacts import add_artifacts
from tmsnet.source import make_rois

SFREQ = 250
SPAN_S = (-0.55, 0.4)


@dataclass(frozen=True)
class Added:
    """What is added to the resting EEG. Strengths are the share of the sender that is passed on."""

    rise: float = 0
    """A link that is on for 120 ms after the pulse."""
    fall: float = 0
    """A link that is always on, except for 120 ms after the pulse."""
    steady: float = 0
    """A link that is always on."""
    response: bool = False
    """Evoked waves in every source, whose gain and latency vary over trials."""
    power: str = ""
    """What changes its amplitude by `gain` for 120 ms: "source", "sender", "eeg" or "alpha"."""
    gain: float = 1
    size_nam: float = 120
    """The RMS of each of the four added sources. The resting EEG has about 120 nA·m in an ROI."""


@dataclass(frozen=True)
class Session:
    """Who, which ROIs, and when. Four different ROIs carry the changing and the steady link."""

    seed: int
    layout: str
    n_trials: int = 100

    @property
    def person(self) -> str:
        return PEOPLE[self.seed % len(PEOPLE)]

    @property
    def eyes(self) -> tuple[str, ...]:
        """Sixty trials fit in one minute. More take half from each."""
        return (
            ("open", "closed") if self.n_trials > 60 else (("open", "closed")[self.seed // 5 % 2],)
        )

    @property
    def ends(self) -> list[str]:
        names = [roi.name for roi in rois(self.layout)]
        return np.random.default_rng([self.seed, 1]).permutation(names)[:4].tolist()

    @property
    def window_ms(self) -> tuple[float, float]:
        start = np.random.default_rng([self.seed, 2]).uniform(30, 150)
        return start, start + LINK_MS


@cache
def rois(layout: str) -> list:
    """The eight ROIs of `--rois motor`, or five "distant" or "neighbouring" ones."""
    if layout == "motor":
        return make_rois("motor", template_head())
    table = pd.DataFrame.from_dict(LAYOUTS[layout], orient="index", columns=["x", "y", "z"])
    return make_rois(table.assign(radius_mm=10.0).reset_index(names="name"), template_head())


def added_sources(
    session: Session, added: Added, since: np.ndarray, sfreq: float, channels: list[str]
) -> np.ndarray:
    """(segment, channel, sample) in volts. `since` is (segment, sample), in s from the pulse."""
    rng = np.random.default_rng([session.seed, 3])
    synthesiser = Synthesiser(since.shape, sfreq, rng)
    spectra = [spectral_density(synthesiser.freqs, 15.0, 2.0, f) for f in rng.uniform(6, 22, 4)]
    activity = added.size_nam * synthesiser.signals(synthesiser.draw(np.array(spectra)))
    centres = {roi.name: roi.centre for roi in rois(session.layout)}
    places = np.array([centres[name] for name in session.ends])
    gain = patches(places, np.full(4, 8), rng, tuple(channels))
    on = gate(session, since)
    if added.power in ("source", "sender"):
        activity[0 if added.power == "source" else 2] *= 1 + (added.gain - 1) * on
    weights = {0: added.rise * on + added.fall * (1 - on), 2: added.steady}
    for sender, weight in weights.items():
        lag = max(1, round(rng.uniform(4, 30) * sfreq / 1e3))
        activity[sender + 1] += rng.choice([-1, 1]) * weight * np.roll(activity[sender], lag, 1)
    if added.response:
        trial = np.cumsum(np.diff(since.ravel(), prepend=np.inf) < 0).reshape(since.shape) - 1
        sizes, delays = (rng.normal(*sd, trial.max() + 1)[trial] for sd in [(1, 0.3), (0, 2)])
        for source, (latency, width, height) in zip(activity, WAVES, strict=False):
            bell = np.exp(-0.5 * ((1e3 * since - delays - latency) / width) ** 2)
            source += 3 * height * sizes * bell
    return np.tensordot(gain, activity, axes=1).swapaxes(0, 1)


def gate(session: Session, since: np.ndarray) -> np.ndarray:
    start, stop = session.window_ms
    return np.clip(np.minimum(1e3 * since - start, stop - 1e3 * since) / 10 + 0.5, 0, 1)


def trials(session: Session, added: Added, sfreq: float = SFREQ) -> mne.BaseEpochs:
    """Trials at the average reference, less their mean over the 100 ms before the pulse."""
    rng = np.random.default_rng([session.seed, 4])
    times = np.arange(round(SPAN_S[0] * sfreq), round(SPAN_S[1] * sfreq)) / sfreq
    raws = [minute(session.person, eyes, sfreq) for eyes in session.eyes]
    eeg = np.concatenate([cut(raw, session.n_trials // len(raws), len(times), rng) for raw in raws])
    if added.power == "eeg":
        eeg *= 1 + (added.gain - 1) * gate(session, times)
    elif added.power == "alpha":
        alpha = signal.sosfiltfilt(signal.butter(2, (7, 14), "band", fs=sfreq, output="sos"), eeg)
        eeg += (added.gain - 1) * gate(session, times) * alpha
    if added.size_nam:
        since = np.tile(times, (len(eeg), 1))
        sources = added_sources(session, added, since, sfreq, raws[0].ch_names)
        if sfreq > 160:
            sources = signal.sosfiltfilt(signal.butter(4, 80, fs=sfreq, output="sos"), sources)
        eeg += sources
    eeg -= eeg.mean(axis=1, keepdims=True)
    return mne.EpochsArray(eeg, raws[0].info, tmin=times[0], baseline=(-0.1, 0))


def recording(session: Session, added: Added) -> mne.io.BaseRaw:
    """A person's two minutes at 1 kHz, with 60 pulses and the simulator's usual artifacts."""
    sfreq, rng = 1000, np.random.default_rng([session.seed, 5])
    first, second = (minute(session.person, eyes, sfreq) for eyes in ("open", "closed"))
    eeg = np.hstack([first.get_data(), second.get_data()])
    # The pulses keep clear of the join between the two minutes.
    pulses = (np.arange(1, 60, 2) + np.array([[0], [60]])).ravel() + rng.uniform(-0.1, 0.1, 60)
    pulses, times = np.round(pulses * sfreq) / sfreq, np.arange(eeg.shape[1]) / sfreq
    since = times - pulses[np.searchsorted(pulses[1:] - 1, times)]
    eeg += added_sources(session, added, since[None], sfreq, first.ch_names)[0]
    info = mne.create_info(first.ch_names, sfreq, "eeg").set_montage(first.get_montage())
    raw = mne.io.RawArray(eeg, info).set_annotations(mne.Annotations(pulses, 0.0, "TMS"))
    return add_artifacts(raw, pulses, level="usual", coil="C3", seed=session.seed)[0]
