"""Whatever can be cleaned gets a report."""

import mne
import numpy as np
import pytest
from clean_support import NAMES_19, make_epochs

import tmsnet
from tmsnet.errors import InsufficientDataError, WindowError

QUICK = {
    "clean.recipe": "none",
    "tep.late.n_permutations": 99,
    "tep.time_frequency.range_hz": [20, 24],
    "sources.indices": False,
    "connectivity.n_surrogates": 19,
    "contrast.n_permutations": 99,
    "figures.only": ["channels"],
    "figures.dpi": 50,
}


def drawn(seed):
    """A recording of a random shape, with or without a response."""
    rng = np.random.default_rng(seed)
    names = " ".join(rng.permutation(NAMES_19.split())[: rng.choice([1, 4, 9, 19, 19])])
    n_trials = rng.choice([1, 3, 12, 24])
    tmin, tmax = rng.choice([-0.03, -0.2, -0.9]), rng.choice([0.04, 0.15, 0.5])
    epochs = make_epochs(n_trials, NAMES_19, seed, tmin, tmax).pick(names.split())
    epochs.decimate(rng.choice([2, 4, 8]), verbose="error")
    data = epochs.get_data()
    if rng.random() < 0.5:  # no peak
        data[..., epochs.times > 0] *= 0.01
    events = np.c_[np.arange(n_trials), np.zeros(n_trials), 1 + np.arange(n_trials) % 2].astype(int)
    epochs = mne.EpochsArray(data, epochs.info, events, epochs.tmin)
    return epochs.average() if rng.random() < 0.25 else epochs


@pytest.mark.parametrize("seed", [1, 3, 7, 12, 21])
def test_a_recording_of_any_shape_gets_a_report(seed, tmp_path):
    stopped = False
    try:
        tmsnet.run(drawn(seed), tmp_path, set=QUICK)
    except (InsufficientDataError, WindowError):
        stopped = True
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Methods" in page and "could not be drawn" not in page
    assert ("The analysis stopped at" in page) == stopped


def test_a_recording_without_a_peak_says_so(tmp_path):
    evoked = make_epochs(1, NAMES_19).average().decimate(4, verbose="error")
    evoked.data[:, evoked.times > 0] *= 0.01
    assert tmsnet.run(evoked, tmp_path, set=QUICK).sources.empty
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "No peak of the TEP rises" in page and "maximum at each peak was located" not in page
