"""Small recordings with a known response. Their head is an unbounded conductor, not a sphere."""

import mne
import numpy as np
from scipy import signal

NAMES_19 = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
NAMES_32 = NAMES_19 + " FC1 FC2 CP1 CP2 FC5 FC6 CP5 CP6 AF3 AF4 PO3 PO4 Oz"


def make_info(names=NAMES_32, sfreq=1000.0):
    return mne.create_info(names.split(), sfreq, "eeg").set_montage("fsaverage_1005")


def positions(info):
    return np.array([channel["loc"][:3] for channel in info["chs"]])


def dipole(info, place, moment):
    offsets = positions(info) - place
    field = offsets @ moment / np.linalg.norm(offsets, axis=1) ** 3
    return (field - field.mean()) / np.abs(field - field.mean()).max()


def ongoing(info, n_times, rng, size=5e-6):
    places = rng.normal(size=(80, 3))
    places[:, 2] = np.abs(places[:, 2])
    places = [0, 0.015, 0.04] + 0.05 * places / np.linalg.norm(places, axis=1, keepdims=True)
    mixing = np.array([dipole(info, place, rng.normal(size=3)) for place in places]).T
    axes, sizes, _ = np.linalg.svd(mixing, full_matrices=False)
    pole = np.exp(-2 * np.pi * 10 / info["sfreq"])
    data = (axes * sizes) @ signal.lfilter([1], [1, -pole], rng.normal(size=(len(sizes), n_times)))
    return size * (data / data.std() + 0.1 * rng.normal(size=data.shape))


def response(info, times):
    waves = [
        (0.03, 0.005, 8, [-0.03, 0.01, 0.075], [0, 1, 1]),
        (0.06, 0.01, 10, [-0.03, 0.0, 0.075], [-1, 0, 1]),
        (0.11, 0.02, -12, [0, 0.02, 0.08], [0, 0, 1]),
        (0.19, 0.03, 10, [0.01, 0.02, 0.07], [0, 0.3, 1]),
    ]
    return sum(
        1e-6
        * size
        * np.outer(dipole(info, place, moment), np.exp(-0.5 * ((times - at) / width) ** 2))
        for at, width, size, place, moment in waves
    )


def make_raw(n_trials=20, names=NAMES_32, sfreq=1000.0, seed=0, interval=1.7):
    """An artifact-free recording with "TMS" markers, and the samples of its pulses."""
    info, rng = make_info(names, sfreq), np.random.default_rng(seed)
    onsets = 1.6 + interval * np.arange(n_trials) + rng.uniform(0, 0.05, n_trials)
    samples = np.round(onsets * sfreq).astype(int)
    data = ongoing(info, samples[-1] + round(1.6 * sfreq), rng)
    wave = response(info, np.arange(round(0.4 * sfreq)) / sfreq)
    for sample in samples:
        data[:, sample : sample + wave.shape[1]] += wave
    return mark(mne.io.RawArray(data, info, verbose="error"), TMS=samples), samples


def make_epochs(n_trials=30, names=NAMES_32, seed=0, tmin=-0.6, tmax=0.8):
    info, times = make_info(names), np.arange(round(1e3 * tmin), round(1e3 * tmax) + 1) / 1e3
    data = ongoing(info, n_trials * len(times), np.random.default_rng(seed))
    data = data.reshape(info["nchan"], n_trials, -1).transpose(1, 0, 2) + response(info, times)
    return mne.EpochsArray(data, info, tmin=tmin, verbose="error")


def plus(epochs, extra):
    return mne.EpochsArray(
        epochs.get_data() + extra, epochs.info, tmin=epochs.tmin, verbose="error"
    )


def mark(raw, **kinds):
    """Replace the markers, in place."""
    onsets = np.concatenate([np.empty(0), *kinds.values()]) / raw.info["sfreq"]
    names = [name for name, samples in kinds.items() for _ in samples]
    return raw.set_annotations(mne.Annotations(onsets, 0, names))


def add_pulses(raw, samples, sizes=1.0, seed=0):
    """A copy with a ringing pulse of a few millivolts at each (possibly fractional) sample."""
    sfreq, data = raw.info["sfreq"], raw.get_data()
    pattern = np.random.default_rng(seed).normal(0, 3e-3, len(data))
    for sample, size in zip(samples, np.broadcast_to(sizes, len(samples)), strict=True):
        where = np.arange(int(np.ceil(sample)), min(int(sample + 0.004 * sfreq), data.shape[1]))
        since = (where - sample) / sfreq
        data[:, where] += size * np.outer(pattern, np.exp(-since / 3e-4) * np.cos(5000 * since))
    return rebuilt(raw, data)


def rebuilt(raw, data):
    return mne.io.RawArray(data, raw.info, verbose="error").set_annotations(raw.annotations)


def error(evoked, reference=None, window=(0.015, 0.3)):
    """The relative difference from another average, or from the true response."""
    times = evoked.times
    other = response(evoked.info, times)
    if reference is not None:
        rows = reference.get_data(evoked.ch_names)
        other = np.array([np.interp(times, reference.times, row) for row in rows])
    pair = np.array([evoked.data, other])
    pair -= pair.mean(axis=1, keepdims=True)
    pair -= pair[:, :, (times >= -0.1) & (times < -0.002)].mean(axis=2, keepdims=True)
    got, true = pair[:, :, (times >= window[0]) & (times <= window[1])]
    return np.linalg.norm(got - true) / np.linalg.norm(true)


def step(result, name):
    return next(record for record in result.steps if record.name == name)
