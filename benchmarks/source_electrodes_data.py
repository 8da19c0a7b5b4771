"""Sessions with faulty electrodes: sources in other heads, over real resting EEG.

The resting EEG has 64 channels. In denser caps the others are interpolated from them, and each gets
noise of its own.
"""

from dataclasses import dataclass, replace
from functools import cache

import mne
import numpy as np
import source_people as people
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tmsnet import io
from tmsnet.clean._internal import brain_covariance, directions
from tmsnet.head import coregister, load_head
from tmsnet.head._head import cortex_points

LATENCIES_S = np.array([0.05, 0.1, 0.175, 0.25])
WIDTH_S = 0.012
SHALLOW_M, DEEP_M = 0.025, 0.045  # beneath the scalp
SNRS = (4, 32)  # a peak's GMFP over that of the background's average
OWN_NOISE = 0.15  # of an interpolated channel's amplitude
BRIDGE_NOISE = 0.3e-6  # V: what the amplifier adds to each bridged electrode
FAULTS = ("gain", "gain in the response", "bridge")


@cache
def cap_info(n_channels: int) -> mne.Info:
    """The resting EEG's cap, half of it, or with the 10-05 places that best fill its gaps."""
    info = people.standard_info()
    names = people.CAP_32.split() if n_channels == 32 else list(info.ch_names)
    places = mne.channels.make_standard_montage("fsaverage_1005").get_positions()["ch_pos"]
    others, points = list(places), np.array(list(places.values()))
    while len(names) < n_channels:
        names.append(others[cdist(points, [places[name] for name in names]).min(axis=1).argmax()])
    blank = np.random.default_rng(0).normal(0, 1e-5, (n_channels, people.SFREQ))
    raw = mne.io.RawArray(blank, mne.create_info(names, people.SFREQ, "eeg"))
    return io.prepare_recording(raw).info


@cache
def wearer(name: str, n_channels: int) -> tuple[people.Person, np.ndarray]:
    """A person in that cap, and the depth of each patch."""
    who = people.person(name)
    has_surfaces = (people.DATA / "head" / name).is_dir()
    true = load_head(name, people.DATA / "head") if has_surfaces else who.personal
    usual = coregister(cap_info(n_channels), true).electrodes[["x_mm", "y_mm", "z_mm"]] / 1e3
    who = replace(who, usual=usual.to_numpy())
    above = who.scalp.points[KDTree(who.usual).query(who.scalp.points)[0] < 0.04]
    return who, KDTree(above).query(cortex_points(true)[who.vertices])[0]


def background(file: str, n_channels: int, rng: np.random.Generator) -> mne.Epochs:
    epochs = people.background(file, people.standard_info(), min(n_channels, 64), rng)
    info = cap_info(n_channels)
    trials = epochs.get_data(info.ch_names[:64])
    if n_channels > 64:
        model = brain_covariance(directions(info, np.arange(n_channels)))
        added = model[64:, :64] @ np.linalg.inv(model[:64, :64] + 0.02 * np.eye(64)) @ trials
        added += rng.normal(0, OWN_NOISE * trials.std(), added.shape)
        trials = np.concatenate([trials, added], axis=1)
    return mne.EpochsArray(trials, info, tmin=epochs.tmin)


@dataclass(frozen=True)
class Session:
    ongoing: mne.BaseEpochs
    sound: mne.BaseEpochs
    faulty: mne.BaseEpochs
    vertices: np.ndarray
    """The source of each peak."""
    gains: np.ndarray
    """Of each channel; NaN if it is bridged."""


def session(
    name: str, file: str, n_channels: int, deep: bool, fault: str, rng: np.random.Generator
) -> Session:
    """Four peaks, each from one patch. In half the sessions the faults gather over the first."""
    (who, depths), epochs = wearer(name, n_channels), background(file, n_channels, rng)
    patches = rng.choice(np.flatnonzero(depths > DEEP_M if deep else depths < SHALLOW_M), 4)
    cap, ongoing, skull = who.put_on_cap(rng), epochs.get_data(), rng.integers(1 << 30)
    maps = np.array([who.pattern(patch, cap, np.random.default_rng(skull)) for patch in patches])
    maps = (maps - maps.mean(axis=1, keepdims=True)) / maps.std(axis=1, keepdims=True)
    maps *= rng.normal(1, people.GAIN_ERROR, n_channels) * np.median(ongoing.mean(0).std(0))
    waves = np.exp(-0.5 * ((epochs.times - LATENCIES_S[:, None]) / WIDTH_S) ** 2)
    sizes = np.exp(rng.uniform(*np.log(SNRS))) * rng.normal(1, 0.2, (len(ongoing), 4, 1))
    response = maps.T @ (sizes * waves)

    count = max(1, round(rng.uniform(0.02, 0.1) * n_channels))
    pool = np.arange(n_channels)
    if rng.random() < 0.5:
        pool = np.argsort(cdist(cap, cap[[np.abs(maps[0]).argmax()]])[:, 0])[: 3 * count]
    gains, faulty = np.ones(n_channels), ongoing + response
    if fault == "bridge":
        while (left := count - np.isnan(gains).sum()) > 0:
            free = np.flatnonzero(gains == 1)
            first = rng.choice(np.intersect1d(pool, free))
            size = np.clip(rng.integers(2, 6), 2, max(2, left))
            group = free[np.argsort(cdist(cap[free], cap[[first]])[:, 0])[:size]]
            faulty[:, group] = faulty[:, group].mean(axis=1, keepdims=True)
            faulty[:, group] += rng.normal(0, BRIDGE_NOISE, faulty[:, group].shape)
            gains[group] = np.nan
    else:
        gains[rng.choice(pool, count, replace=False)] = rng.uniform(-1, 3, count)
        faulty += (gains[:, None] - 1) * (faulty if fault == "gain" else response)
    both = (mne.EpochsArray(d, epochs.info, tmin=epochs.tmin) for d in (ongoing + response, faulty))
    return Session(epochs, *both, who.vertices[patches], gains)
