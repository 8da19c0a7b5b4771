"""Outcomes against analytic cases, and their errors against the spread of repeats."""

import mne
import numpy as np
import pytest
from scipy.stats import ttest_ind

from tmsnet.errors import InsufficientDataError, SettingsError, WindowError
from tmsnet.pipeline import Settings
from tmsnet.stats._internal import contrast_outcomes
from tmsnet.tep import Outcome, TepOptions, measure_outcomes
from tmsnet.tep._internal import as_trials, take_defaults, take_outcome

TIMES = np.arange(-100, 151) / 250
INFO = mne.create_info(["C3", "Cz", "C4"], 250, "eeg")
EARLY = {"name": "x", "channels": ["C3"], "window_ms": (20, 60)}
BAND = EARLY | {"kind": "band-power", "band_hz": (29, 31), "window_ms": (100, 300)}


def epochs_of(microvolts):
    return mne.EpochsArray(1e-6 * microvolts, INFO, tmin=TIMES[0], verbose="error")


def noise(rng, n_trials):
    return rng.normal(0, 5, (n_trials, 3, len(TIMES)))


def measure(microvolts, definition, **options):
    return measure_outcomes(epochs_of(microvolts), [Outcome(**definition)], **options).iloc[0]


@pytest.mark.parametrize(
    ("definition", "value", "unit"),
    [
        ({}, 8, "µV"),
        ({"channels": ["c3", "Cz"]}, 4, "µV"),
        ({"kind": "slope"}, 1, "µV/ms"),
        ({"kind": "peak-to-peak"}, 36, "µV"),
        ({"kind": "peak"}, 26, "µV"),
        ({"kind": "peak", "channels": ["C4"]}, -26, "µV"),
        ({"kind": "peak", "name": "N45 at P3"}, -10, "µV"),
        ({"kind": "peak", "name": "N45", "polarity": "positive"}, 26, "µV"),
        ({"kind": "field-power"}, 11.6, "µV"),
        ({"kind": "field-power", "channels": []}, 11.6 * (2 / 3) ** 0.5, "µV"),
    ],
)
def test_each_kind_of_a_ramp(definition, value, unit):
    """At C3 the window's samples run from -10 to 26 µV, and C4 is its mirror image."""
    ramp = np.outer([1, 0, -1], 1e3 * TIMES - 30)
    row = measure(np.tile(ramp, (6, 1, 1)), EARLY | definition)
    assert (row["value"], row["unit"]) == (pytest.approx(value, rel=1e-5), unit)


@pytest.mark.parametrize("locked", [True, False])
def test_a_rhythm_has_its_power_in_the_right_kind(locked):
    phases = np.zeros(40) if locked else np.linspace(0, 2 * np.pi, 40, endpoint=False)
    data = np.tile(4 * np.sin(2 * np.pi * 30 * TIMES + phases[:, None, None]), (1, 3, 1))
    found = [measure(data, BAND | {"power": p})["value"] for p in ("total", "evoked", "induced")]
    assert found == pytest.approx([8, 8 * locked, 8 * (not locked)], abs=0.3)


@pytest.mark.parametrize(
    "definition",
    [EARLY, EARLY | {"kind": "peak-to-peak"}, BAND, BAND | {"power": "evoked"}],
    ids=["mean", "peak-to-peak", "total", "evoked"],
)
def test_the_standard_error_is_the_spread_of_repeats(definition):
    rng, wave = np.random.default_rng(0), 6 * np.sin(2 * np.pi * 30 * TIMES)
    rows = [measure(noise(rng, 30) + wave, definition) for _ in range(60)]
    spread = np.std([row["value"] for row in rows], ddof=1)
    assert np.mean([row["se"] for row in rows]) == pytest.approx(spread, rel=0.25)


def test_noise_alone_passes_the_floor_once_in_twenty_and_a_response_leaves_it():
    rng, definition = np.random.default_rng(1), EARLY | {"kind": "peak-to-peak"}
    by_chance = np.ptp(rng.normal(0, 5 / 20**0.5, (20_000, 10)), axis=1)
    floors = [measure(noise(rng, 20) + 1e3 * TIMES, definition)["noise_floor"] for _ in range(10)]
    assert np.mean(floors) == pytest.approx(np.quantile(by_chance, 0.95), rel=0.07)


def test_unequal_trial_counts_make_no_difference_in_a_peak_to_peak():
    rng, outcome = np.random.default_rng(2), Outcome(**EARLY, kind="peak-to-peak")
    conditions, differences = {"few": np.arange(15), "many": np.arange(15, 135)}, []
    for _ in range(30):
        found = take_outcome(outcome, as_trials(epochs_of(noise(rng, 135))), TepOptions(), None)
        differences.append(contrast_outcomes([found], conditions, [("few", "many")])["difference"])
    assert abs(np.mean(differences)) < 0.5  # the plain values differ by 2.6 µV


def test_a_mean_is_contrasted_as_by_welch_and_holm():
    data = noise(np.random.default_rng(3), 50)
    data[:20, 0] += 1.5
    eeg, conditions = as_trials(epochs_of(data)), {"a": np.arange(20), "b": np.arange(20, 50)}
    found = [take_outcome(Outcome(**EARLY), eeg, TepOptions(), None)]
    row = contrast_outcomes(found, conditions, [("a", "b")], n_untested=2).iloc[0]
    means = data[:, 0, 105:115].mean(axis=1)
    expected = ttest_ind(means[:20], means[20:], equal_var=False)
    assert [row["p"], row["p_corrected"]] == pytest.approx([expected.pvalue, 3 * expected.pvalue])
    assert [row["ci_low"], row["ci_high"]] == pytest.approx(expected.confidence_interval())


def test_the_early_response_is_that_of_the_best_local_channel_after_the_fill():
    data = np.zeros((5, 3, len(TIMES)))
    data[:, 0, 104], data[:, 1, 108], data[:, 2, 110] = 90, 7, -3  # at 16, 32 and 40 ms
    found, _ = take_defaults(as_trials(epochs_of(data)), TepOptions(site="C3"), (-0.002, 0.018))
    assert found[0].trials.value() == pytest.approx(7)


def test_band_power_keeps_clear_of_the_pulse(caplog):
    data = noise(np.random.default_rng(4), 10)
    row = measure(data, BAND | {"window_ms": (20, 200)}, fill_window=(-0.002, 0.01))
    assert row["start_ms"] == 52 and "uses only 52 to 200 ms" in caplog.text
    with pytest.raises(WindowError, match="within reach of the pulse"):
        measure(data, BAND | {"window_ms": (20, 100), "band_hz": (8, 12)})


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"channels": ["C33"]}, SettingsError, "Did you mean 'C3'"),
        ({"channels": ["F3"]}, InsufficientDataError, "has no F3"),
        ({"window_ms": (5, 30)}, WindowError, "overlaps the pulse"),
        ({"window_ms": (500, 900)}, WindowError, "outside the epoch"),
        ({"window_ms": (20, 22), "kind": "slope"}, WindowError, "one sample"),
        ({"roi": "M1"}, SettingsError, "not both"),
        ({"channels": []}, SettingsError, "needs `channels` or `roi`"),
        ({"kind": "band-power"}, SettingsError, "needs `band_hz`"),
        ({"band_hz": (8, 12)}, SettingsError, "band-power"),
        (BAND | {"band_hz": (100, 140)}, SettingsError, "nothing above 125 Hz"),
    ],
)
def test_a_bad_outcome_is_named_with_its_cause(change, error, words):
    with pytest.raises(error, match=words):
        measure(noise(np.random.default_rng(5), 5), EARLY | change, fill_window=(-0.002, 0.01))


@pytest.mark.parametrize(
    ("outcomes", "words"),
    [
        ([EARLY, EARLY], "name of its own"),
        ([{"name": "x", "channels": ["C3"]}], "outcomes.*window_ms"),
        ([EARLY | {"chanels": ["C3"]}], "chanels.*Did you mean 'channels'"),
    ],
)
def test_bad_tables_of_outcomes_are_refused(outcomes, words):
    with pytest.raises(SettingsError, match=words):
        Settings(outcomes=outcomes)


def test_an_average_has_values_without_errors():
    epochs, outcomes = (
        epochs_of(noise(np.random.default_rng(6), 8)),
        [Outcome(**EARLY, kind="peak")],
    )
    of_trials, of_average = (
        measure_outcomes(d, outcomes).iloc[0] for d in (epochs, epochs.average())
    )
    assert of_average["value"] == pytest.approx(of_trials["value"], rel=1e-5)
    assert np.isnan(of_average["se"]) and np.isnan(of_average["noise_floor"])
