import mne
import numpy as np
import pytest

from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError, WindowError
from tmsnet.head import make_forward, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import make_inverse
from tmsnet.stats import ContrastOptions, contrast_sources, contrast_tep
from tmsnet.stats._grids import cortex_grid

CHANNELS = ["Fz", "C3", "Cz", "C4", "CP3", "Pz", "O1", "O2"]
LABELS = np.where(np.arange(100) % 5 == 0, "a", "b")  # 20 against 80
TIMES = np.arange(-10, 80) / 250
INFO = mne.create_info(CHANNELS, 250.0, "eeg").set_montage("colin27_1020")


def as_epochs(microvolts):
    return mne.EpochsArray(1e-6 * microvolts, INFO, tmin=TIMES[0], verbose="error")


def noise(seed):
    return np.random.default_rng(seed).normal(size=(100, len(CHANNELS), len(TIMES)))


@pytest.mark.parametrize("correction", ["max", "cluster"])
def test_a_planted_difference_has_its_channel_time_and_size(correction):
    data = noise(0)
    data[LABELS == "a", 4] += 4 * ((TIMES > 0.05) & (TIMES < 0.07))
    options = ContrastOptions(correction=correction, alpha=0.01)
    table = contrast_tep(as_epochs(data), LABELS, ("b", "a"), options)
    row = table.loc[table.difference.idxmin()]
    assert (row.source, row.start_ms, row.stop_ms) == ("CP3", 52, 68)
    assert row.difference == pytest.approx(-4, abs=0.4)
    assert (table[table.measure == "gmfp"].difference < 0).tolist() == [True]
    assert table.start_ms.min() > 40 and table.stop_ms.max() < 80


def test_unequal_counts_and_a_noisier_condition_make_no_difference():
    options, found = ContrastOptions(alpha=0.2, n_permutations=99), []
    for seed in range(100):
        data = noise(seed)
        data[LABELS == "a"] *= 1.5
        data[:, :4] += np.sin(40 * TIMES)
        found.append(len(contrast_tep(as_epochs(data), LABELS, ("a", "b"), options, seed=seed)) > 0)
    assert 0.08 < np.mean(found) < 0.32


def test_a_drift_over_the_session_is_not_taken_for_a_condition_that_came_early():
    early = np.where((np.arange(100) < 40) & (np.arange(100) % 2 == 0), "a", "b")
    data = noise(1) + np.linspace(0, 6, 100)[:, None, None]
    assert contrast_tep(as_epochs(data), early, ("a", "b")).empty


def test_bad_input_is_explained():
    epochs = as_epochs(noise(2))
    with pytest.raises(InsufficientDataError, match=r"20 trials.*contrast\.min_trials"):
        contrast_tep(epochs, LABELS, ("a", "b"), ContrastOptions(min_trials=21))
    with pytest.raises(InsufficientDataError, match="Did you mean 'a'"):
        contrast_tep(epochs, LABELS, ("A", "b"))
    with pytest.raises(InputError, match="99 labels for 100"):
        contrast_tep(epochs, LABELS[1:], ("a", "b"))
    with pytest.raises(WindowError, match=r"contrast\.window_ms"):
        contrast_tep(epochs, LABELS, ("a", "b"), window=(0.2, 0.9))
    with pytest.raises(NonFiniteError):
        contrast_tep(as_epochs(noise(2) * np.nan), LABELS, ("a", "b"))


def test_the_cortical_grid_is_even_and_stays_within_hemispheres():
    head = template_head()
    grid, adjacency = cortex_grid(head)
    rows, columns = adjacency.nonzero()
    assert ((grid[rows] < 10242) == (grid[columns] < 10242)).all()
    assert 6 <= np.median(adjacency.sum(axis=1)) <= 7
    assert np.linalg.norm(head.mni[grid[rows]] - head.mni[grid[columns]], axis=1).max() < 35


def test_a_stronger_source_is_found_near_its_place_and_time():
    wave = {"source": "S1-lh", "latency_ms": 60, "width_ms": 7, "amplitude_nam": 40, "mep_gain": 3}
    epochs = simulate_epochs(SimulationOptions(sfreq=250, waves=[wave], links=()), seed=3).epochs
    head = template_head()
    inverse = make_inverse(epochs, make_forward(epochs.info), head=head)
    table = contrast_sources(epochs, epochs.metadata.condition, ("mep", "no-mep"), inverse, head)
    row = table.loc[table.difference.idxmax()]
    assert row.source in ("postcentral-lh", "supramarginal-lh")
    assert 35 < row.start_ms < 60 < row.stop_ms < 85


def test_a_noisier_condition_is_not_taken_for_a_stronger_source():
    options = SimulationOptions(n_trials=40, sfreq=250, epoch_ms=(-200, 304), waves=(), links=())
    epochs, head = simulate_epochs(options, seed=3).epochs, template_head()
    inverse = make_inverse(epochs, make_forward(epochs.info), head=head)
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        labels = rng.permutation(np.repeat(["a", "b"], 20))
        factors = rng.choice([-1, 1], 40) * np.where(labels == "a", 2.5, 1)
        data = factors[:, None, None] * epochs.get_data()
        trials = mne.EpochsArray(data, epochs.info, tmin=epochs.tmin, verbose="error")
        chosen = ContrastOptions(n_permutations=99)
        found.append(len(contrast_sources(trials, labels, ("a", "b"), inverse, head, chosen)) > 0)
    assert sum(found) <= 4
