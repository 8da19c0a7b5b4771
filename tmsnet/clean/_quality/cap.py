"""Checks of the cap: whether the channels' names fit their signals, and where the coil was."""

import mne
import numpy as np
from scipy import signal, stats

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import block_means, covariance, names_of, quiet_trials
from tmsnet.clean._data.reader import Reader
from tmsnet.clean._data.sphere_model import directions
from tmsnet.clean._pulses.detection import Pulses
from tmsnet.clean._records import StepRecord

_FEWEST = 16  # channels; in a sparser cap neighbours share too little
_MOST_NAMED = 8
_SHUFFLED = 0.3  # the rank correlation of distances over the scalp and between the signals
_LATERAL = 0.25  # of the head's radius
_LAYOUTS = {
    "brainproducts-RNP-BA-128": "Brain Products (actiCAP)",
    "biosemi64": "BioSemi 64",
    "biosemi32": "BioSemi 32",
    "easycap-M1": "EasyCap M1",
    "fsaverage_1005": "front-to-back 10-10",
}


def artifact_site(reader: Reader, pulses: Pulses, picks: np.ndarray) -> np.ndarray | None:
    """(channel,) weights on the channels with the largest pulse, or None without an artifact."""
    zeros = pulses.samples[pulses.trials["has_artifact"]]
    if not pulses.has_artifact:
        return None
    span = reader.samples(0.002) + 1
    pieces = np.nan_to_num(
        [reader.around(picks, z, -span, span) for z in zeros[:: -(-len(zeros) // 10)]]
    )
    pieces = pieces - pieces[..., :1]
    sizes = np.median(np.ptp(pieces - np.median(pieces, axis=1, keepdims=True), axis=2), axis=0)
    weights = np.maximum(sizes - np.quantile(sizes, 0.8), 0)
    return weights / weights.sum() if weights.any() else None


def check_cap(epochs: mne.BaseEpochs, coil: np.ndarray | None) -> StepRecord:
    """Warn of channels whose names seem wrong. `coil` is the direction of the largest artifact."""
    details: CleaningStepDetails = {"artifact_side": ""}
    if coil is not None and abs(coil[0]) > _LATERAL:
        details["artifact_side"] = "left" if coil[0] < 0 else "right"
    picks = np.arange(len(epochs.ch_names))
    if coil is not None:
        details["artifact_channel"] = epochs.ch_names[
            (directions(epochs.info, picks) @ coil).argmax()
        ]
    if len(picks) < _FEWEST or len(epochs) == 1 or -epochs.tmin * len(epochs) < 1:
        return StepRecord(
            "cap", False, "There were too few data to check the channels' names.", details
        )
    sites, names = directions(epochs.info, picks), names_of(epochs.info, picks)
    apart = np.arccos(np.clip(sites @ sites.T, -1, 1))
    unlike = _signal_distances(epochs, picks)
    summary = "Neighbouring channels have like signals, so their names seem right."
    if _agreement(unlike, apart) < _SHUFFLED:
        summary = (
            "Neighbouring channels are no more alike than distant ones, so the channels' names or "
            "positions seem shuffled, and every map and source with them. "
        ) + _layout(unlike, apart, names)
        warn("channel-order", summary)
    elif len(strays := _strays(unlike, apart, names)) > 1:
        named = "; ".join(strays[:_MOST_NAMED]) + "; and more" * (len(strays) > _MOST_NAMED)
        summary = (
            f"Some channels resemble distant ones and not their neighbours: {named}. Their names "
            "or their cables may be swapped."
        )
        warn("channel-order", summary)
    return StepRecord("cap", False, summary, details)


def _signal_distances(epochs: mne.BaseEpochs, picks: np.ndarray) -> np.ndarray:
    """One less the correlation of each pair, in 3 to 30 Hz, against the median channel."""
    quiet, sfreq = quiet_trials(epochs, picks, most=30), epochs.info["sfreq"]
    block = max(1, min(int(sfreq // 200), quiet.shape[2] // 8))  # block means keep the band
    quiet, sfreq = block_means(quiet, block), sfreq / block
    band = signal.butter(2, (3, min(30, 0.4 * sfreq)), "bandpass", fs=sfreq, output="sos")
    quiet = signal.sosfiltfilt(
        band, signal.detrend(quiet), padlen=quiet.shape[2] - 1, padtype="even"
    )
    quiet = quiet[..., :: max(1, int(sfreq // 100))]
    quiet -= np.median(quiet, axis=1, keepdims=True)
    products = covariance(quiet / (quiet.std(axis=(1, 2), keepdims=True) + 1e-30))
    sizes = np.sqrt(np.diag(products)) + 1e-30
    return 1 - products / np.outer(sizes, sizes)


def _agreement(unlike: np.ndarray, apart: np.ndarray) -> float:
    pairs = np.triu_indices(len(apart), 1)
    return float(stats.spearmanr(unlike[pairs], apart[pairs]).statistic)


def _strays(unlike: np.ndarray, apart: np.ndarray, names: list[str]) -> list[str]:
    """Channels that go with a distant group, and hardly with their own neighbours."""
    beside = np.argsort(apart, axis=1)[:, 1:5]
    # (channel, place): how unlike the channel is to the neighbours of that place.
    misfit = np.median(unlike[:, beside], axis=2)
    best, own = misfit.argmin(axis=1), np.diag(misfit)
    rows = np.arange(len(names))
    stray = (
        (misfit[rows, best] < 0.45) & (own > misfit[rows, best] + 0.4) & (apart[rows, best] > 0.7)
    )
    return [f"{names[index]} fits near {names[best[index]]}" for index in np.flatnonzero(stray)]


def _layout(unlike: np.ndarray, apart: np.ndarray, names: list[str]) -> str:
    """Whether the signals fit these names in the order of a known cap."""
    fits = {}
    for kind, title in _LAYOUTS.items():
        known = {
            n.lower(): i for i, n in enumerate(mne.channels.make_standard_montage(kind).ch_names)
        }
        order = np.argsort([known.get(name.lower(), len(known)) for name in names], kind="stable")
        fits[title] = _agreement(unlike, apart[np.ix_(order, order)]), order
    title = max(fits, key=lambda name: fits[name][0])
    if fits[title][0] < 1.7 * _SHUFFLED:
        return "Check the amplifier's channel list."
    first = ", ".join(names[index] for index in fits[title][1][:4])
    return f"They fit the {title} order ({first}, …). Check the amplifier's channel list."
