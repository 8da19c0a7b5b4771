"""Simulated sessions, and the way from their sensors to ROI series, for the link benchmarks."""

from functools import cache

import mne
import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import fftconvolve

from tmsnet.head import make_forward, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import RoiOptions, make_roi_filter, make_rois

LAYOUTS = {
    "distant": {
        "M1-lh": (-36, -19, 58),
        "M1-rh": (36, -19, 58),
        "frontal-lh": (-36, 38, 30),
        "parietal-rh": (30, -64, 50),
        "occipital-lh": (-18, -94, 16),
    },
    "neighbouring": {
        "M1-lh": (-36, -19, 58),
        "S1-lh": (-47, -32, 55),
        "premotor-lh": (-23, -4, 62),
        "SMA-lh": (-6, -6, 60),
        "M1-rh": (36, -19, 58),
    },
}
ONGOING_NAM = 40  # each of the 120 background dipoles has 15
LINK_STRENGTH = 0.8
LINK_MS = 120
GAIN_SD = 0.3
LOWPASS = 80
# Latency (ms), width (ms) and height (nA·m) of the wave of each ROI.
WAVES = [(30, 5, 85), (60, 7, 70), (45, 5, -75), (102, 16, -95), (182, 24, 100)]


def random_links(layout: str, seed: int) -> list[dict]:
    """Two links between four of the ROIs, with delays of 4 to 30 ms, starting at 30 to 150 ms."""
    rng = np.random.default_rng(seed)
    names = rng.permutation(list(LAYOUTS[layout])).tolist()
    starts = rng.uniform(30, 150, 2)
    return [
        {
            "source": source,
            "target": target,
            "lag_ms": rng.uniform(4, 30),
            "strength": LINK_STRENGTH,
            "window_ms": (start, start + LINK_MS),
        }
        for source, target, start in zip(names[:2], names[2:4], starts, strict=True)
    ]


def session(layout: str, sfreq: float, links: list[dict], seed: int, **more) -> SimulationOptions:
    """Five patches with rhythms of 6 to 22 Hz. The second one's wave doubles in MEP trials."""
    centres = LAYOUTS[layout]
    rhythms = np.random.default_rng([seed, 1]).uniform(6, 22, len(centres))
    sources = [
        {"name": name, "mni": mni, "ongoing_nam": ONGOING_NAM, "rhythm_hz": rhythm}
        for (name, mni), rhythm in zip(centres.items(), rhythms, strict=True)
    ]
    waves = [
        {"source": name, "latency_ms": latency, "width_ms": width, "amplitude_nam": height}
        for name, (latency, width, height) in zip(centres, WAVES, strict=True)
    ]
    waves[1]["mep_gain"] = 2
    return SimulationOptions(
        sfreq=sfreq,
        sources=sources,
        links=links,
        waves=waves,
        epoch_ms=(-350, 550),
        **more,
    )


def simulate(options: SimulationOptions, seed: int) -> mne.BaseEpochs:
    """Low-passed trials, in which the whole evoked response has a gain of its own in each trial."""
    simulation = simulate_epochs(options, seed=seed)
    epochs = simulation.epochs
    gains = np.random.default_rng([seed, 2]).normal(0, GAIN_SD, (options.n_trials, 1, 1))
    data = lowpassed(epochs.get_data() + gains * simulation.truth.evoked.data, options.sfreq)
    return mne.EpochsArray(data, epochs.info, tmin=epochs.tmin, metadata=epochs.metadata)


def lowpassed(trials: np.ndarray, sfreq: float) -> np.ndarray:
    """MNE's default low-pass filter, applied to all trials in one call."""
    kernel = mne.filter.create_filter(None, sfreq, None, LOWPASS)
    return fftconvolve(trials, kernel[None, None], "same", axes=-1)


@cache
def _rois(layout: str) -> list:
    table = pd.DataFrame.from_dict(LAYOUTS[layout], orient="index", columns=["x", "y", "z"])
    return make_rois(table.assign(radius_mm=10.0).reset_index(names="name"), template_head())


def roi_series(
    epochs: mne.BaseEpochs, layout: str, options: RoiOptions | None = None, rank: int | None = None
) -> xr.DataArray:
    """Through the template head with standard electrodes, which is not the head that simulated."""
    forward = make_forward(epochs.info)
    return make_roi_filter(epochs, forward, _rois(layout), options, rank=rank).apply(epochs)
