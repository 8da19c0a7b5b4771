import mne
import numpy as np
import pandas as pd
import pytest

from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import RoiOptions, make_roi_filter, make_rois


@pytest.fixture(scope="module")
def rois(simulation, head):
    return make_rois(simulation.truth.sources, head)


def correlations(truth, series):
    """Signed, (source, roi), of the change over 12 ms."""
    both = np.concatenate([truth, series], axis=1)
    changes = np.concatenate(both[:, :, 3:] - both[:, :, :-3], axis=1)
    return np.corrcoef(changes)[: truth.shape[1], truth.shape[1] :]


@pytest.mark.parametrize("nulls", ["weighted", "exact"])
def test_the_beamformer_recovers_currents_through_a_matching_head(
    simulation, epochs, forward, gain, rois, nulls
):
    rng = np.random.default_rng(0)
    moments = [s.direction / np.linalg.norm(s.direction) for s in simulation.truth.options.sources]
    patterns = np.array(
        [gain[:, r.vertices].mean(1) @ m for r, m in zip(rois, moments, strict=True)]
    )
    currents = rng.normal(0, 5e-8, (30, len(rois), 100))
    data = patterns.T @ currents + rng.normal(0, 1e-7, (30, 64, 100))
    trials = mne.EpochsArray(data, epochs.info, verbose="error")
    series = make_roi_filter(trials, forward, rois, RoiOptions(nulls=nulls)).apply(trials)
    assert np.linalg.norm(series - currents) < 0.08 * np.linalg.norm(currents)


def test_calibration_brings_the_series_closer_to_the_sources(forward, rois):
    cap = {"electrode_error_mm": 8, "gain_error": 0.08}
    options = SimulationOptions(n_trials=40, sfreq=250, epoch_ms=(-320, 320), head=cap)
    simulation = simulate_epochs(options, seed=1)
    epochs, truth = simulation.epochs, simulation.truth.series.values
    own = []
    for calibrate in (False, True):
        fitted = make_roi_filter(epochs, forward, rois, RoiOptions(calibrate=calibrate))
        assert fitted.details["calibrated"] is calibrate
        own.append(np.diag(correlations(truth, fitted.apply(epochs).values)).mean())
    assert own[1] > own[0] + 0.03


def test_calibration_follows_a_change_of_one_channels_gain(epochs, forward, rois):
    louder = epochs.copy().apply_function(lambda volts: 1.1 * volts, picks="FC1")
    before, after = (make_roi_filter(e, forward, rois).patterns[2] for e in (epochs, louder))
    near = ["F1", "FC3", "C1"]
    beside = after.sel(channel=near).sum() / before.sel(channel=near).sum()
    assert float((after / before).sel(channel="FC1") / beside) == pytest.approx(1.1, abs=0.04)


def test_exact_nulls_pass_one_pattern_and_block_the_rest(epochs, forward, rois):
    fitted = make_roi_filter(epochs, forward, rois, RoiOptions(nulls="exact"))
    np.testing.assert_allclose(
        fitted.weights.values @ fitted.patterns.values.T, np.eye(4), atol=1e-8
    )
    assert fitted.crosstalk.sel(source="M1-lh", target="S1-lh") > 0.01


def test_sources_stay_in_their_rois_beside_silent_neighbours(simulation, forward, head):
    epochs, truth = simulation.epochs, simulation.truth.series
    series = make_roi_filter(epochs, forward, make_rois("motor", head)).apply(epochs)
    r = correlations(truth.values, series.values)[:2]
    assert series["roi"].values[r.argmax(axis=1)].tolist() == ["M1-lh", "S1-lh"]
    assert r.max(axis=1).min() > 0.5


def test_strong_sources_elsewhere_do_not_turn_the_rois(epochs, forward, gain, rois, head):
    rng = np.random.default_rng(0)
    apart = np.linalg.norm(head.mni[:, None] - [roi.centre for roi in rois], axis=2).min(axis=1)
    dipoles = gain[:, rng.choice(np.flatnonzero(apart > 50), 6), 1]
    elsewhere = dipoles @ rng.normal(0, 3e-7, (len(epochs), 6, len(epochs.times)))
    busy = mne.EpochsArray(epochs.get_data() + elsewhere, epochs.info, tmin=epochs.tmin, verbose=0)
    quiet, loud = (
        make_roi_filter(e, forward, rois, RoiOptions(calibrate=False)).patterns.values
        for e in (epochs, busy)
    )
    assert np.abs(np.diag(np.corrcoef(quiet, loud), len(rois))).mean() > 0.7


def test_series_keep_trial_numbers_and_average_to_the_evoked(epochs, forward, rois):
    fitted = make_roi_filter(epochs, forward, rois)
    some = epochs[[3, 7, 20]]
    series = fitted.apply(some)
    assert series.dims == ("trial", "roi", "time")
    assert series["trial"].values.tolist() == [3, 7, 20]
    np.testing.assert_allclose(series.mean("trial"), fitted.apply(some.average()), atol=1e-18)


def test_the_weights_do_not_depend_on_the_unit(epochs, forward, rois):
    scaled = mne.EpochsArray(1e6 * epochs.get_data(), epochs.info, tmin=epochs.tmin, verbose=0)
    weights = [make_roi_filter(data, forward, rois).weights for data in (epochs, scaled)]
    np.testing.assert_allclose(*weights, atol=1e-5 * float(weights[0].max()))


def test_an_average_gets_signed_series_from_the_inverse(simulation, forward, rois, inverse):
    average = simulation.epochs.average()
    fitted = make_roi_filter(average, forward, rois, inverse=inverse)
    m1 = fitted.apply(average).sel(roi="M1-lh", time=[0.032, 0.1]).values
    assert fitted.method == "sLORETA"
    assert m1[0] > 0 > m1[1]
    with pytest.raises(InsufficientDataError, match=r"rois\.series"):
        make_roi_filter(average, forward, rois, RoiOptions(series="beamformer"))


def test_rois_that_cannot_be_told_apart_are_named(epochs, forward, head, inverse, caplog):
    table = pd.DataFrame({"name": [*"abc"], "x": [-36, -38, 36], "y": [-19, -21, -19], "z": 58})
    options = RoiOptions(series="MNE")
    fitted = make_roi_filter(epochs, forward, make_rois(table, head), options, inverse=inverse)
    assert (fitted.method, fitted.details["confused_pairs"]) == ("MNE", [["a", "b"]])
    assert "cannot be told apart: a and b." in caplog.text
    assert fitted.crosstalk.sel(source="a", target="c") < 0.2


def test_a_beamformer_does_not_hide_that_two_rois_are_one_place(epochs, forward, head):
    table = pd.DataFrame({"name": [*"abc"], "x": -36, "y": [-19, -22, -39], "z": 58})
    fitted = make_roi_filter(epochs, forward, make_rois(table, head))
    assert (fitted.method, fitted.details["confused_pairs"]) == ("beamformer", [["a", "b"]])


def test_the_motor_rois_are_confused_by_an_inverse_and_not_by_the_beamformer(
    epochs, forward, head, inverse, caplog
):
    motor = make_rois("motor", head)
    assert make_roi_filter(epochs[:30], forward, motor).details["confused_pairs"] == []
    assert not caplog.text
    blurred = make_roi_filter(epochs, forward, motor, RoiOptions(series="MNE"), inverse=inverse)
    assert ["premotor-lh", "SMA-lh"] in blurred.details["confused_pairs"]


@pytest.mark.parametrize("nulls", ["weighted", "exact"])
def test_more_rois_than_channels_give_a_warning_and_not_noise(
    simulation, forward, head, nulls, caplog
):
    epochs = simulation.epochs.copy().drop_channels(["FT9", "FT10"])
    fitted = make_roi_filter(epochs, forward, make_rois("desikan", head), RoiOptions(nulls=nulls))
    assert "61 independent signals, too few to separate 68 ROIs" in caplog.text
    series = fitted.apply(epochs)
    r = np.abs(correlations(simulation.truth.series.values, series.values)[0])
    adjacent = ("superiorparietal-lh",) if nulls == "exact" else ()
    assert series["roi"].values[r.argmax()] in ("precentral-lh", "postcentral-lh", *adjacent)
    assert r.max() > 0.3
    assert series.std(("trial", "time")).max() < 1e-6


def test_identical_rois_and_identical_trials_are_refused(epochs, forward, head, rois):
    twins = make_rois(pd.DataFrame({"name": ["a", "b"], "x": -36, "y": -19, "z": 58}), head)
    with pytest.raises(InputError, match="same cortex"):
        make_roi_filter(epochs, forward, twins)
    copies = mne.EpochsArray(np.repeat(epochs.get_data()[:1], 20, axis=0), epochs.info, verbose=0)
    with pytest.raises(InsufficientDataError, match="All trials are the same"):
        make_roi_filter(copies, forward, rois)
