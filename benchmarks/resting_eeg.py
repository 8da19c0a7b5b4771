"""Real resting EEG, cut into trials at times when nothing happened."""

import os
from functools import cache
from pathlib import Path

import mne
import numpy as np

from tmsnet.io import read_recording

PEOPLE = ("S001", "S002", "S003", "S004", "S038")
USABLE_S = 60


def cases() -> Path:
    if not os.environ.get("TMSNET_TEST_DATA"):
        raise SystemExit(
            "This benchmark needs TMSNET_TEST_DATA, with the folder `cases` beside it."
        )
    return Path(os.environ["TMSNET_TEST_DATA"]).resolve().parent / "cases"


@cache
def minute(person: str, eyes: str, sfreq: float) -> mne.io.BaseRaw:
    """A minute with eyes "open" or "closed". It was recorded at 160 Hz."""
    run = {"open": "R01", "closed": "R02"}[eyes]
    raw = read_recording(cases() / "resting-eeg" / f"{person}{run}.edf").load_data().pick("eeg")
    return raw.crop(0, USABLE_S, include_tmax=False).resample(sfreq).set_annotations(None)


def cut(raw: mne.io.BaseRaw, count: int, length: int, rng: np.random.Generator) -> np.ndarray:
    """(trial, channel, time): stretches that do not overlap, at random places."""
    slack = raw.n_times - count * length
    starts = np.sort(rng.integers(slack + 1, size=count)) + length * np.arange(count)
    data = raw.get_data()
    return np.stack([data[:, start : start + length] for start in starts])
