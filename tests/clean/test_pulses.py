import mne
import numpy as np
import pytest
from clean_support import add_pulses, make_raw, mark, plus, rebuilt

from tmsnet.clean import PulseOptions, epoch_emg, find_pulses, realign_trials
from tmsnet.errors import InputError, SettingsError
from tmsnet.simulate._artifacts import add_artifacts

METHODS = ["threshold", "shannon-hilbert"]


@pytest.mark.parametrize("sfreq", [1000.0, 5000.0, 20000.0])
def test_unmarked_pulses_are_found_to_the_sample_among_other_artifacts(sfreq):
    raw, samples = make_raw(12, "Fp1 F7 C3 Cz C4 T7 P3 O2", sfreq, interval=0.6)
    raw, _ = add_artifacts(mark(raw), samples / sfreq, level="severe")
    for method in METHODS:
        found = find_pulses(raw, PulseOptions(method=method))
        np.testing.assert_allclose(found["sample"], samples, atol=1)


@pytest.mark.parametrize("method", METHODS)
def test_real_emg_pulses_are_found_without_their_markers(data_dir, method):
    raw = mne.io.read_raw(data_dir / "emg" / "Example Data 1.vhdr", verbose="error")
    raw.set_channel_types(dict.fromkeys(raw.ch_names, "emg"))
    marked = raw.annotations.onset[raw.annotations.description == "Stimulus/S255"]
    options = PulseOptions(method=method)
    assert set(find_pulses(raw, options)["marker"]) == {"Stimulus/S255"}
    found = find_pulses(raw.set_annotations(None), options)
    np.testing.assert_allclose(found["onset_s"], marked, atol=0.0005)


def test_late_missing_doubled_and_unrelated_markers(pulsed):
    raw, samples = pulsed
    lags = np.arange(11) % 5 + 2
    mark(raw, S1=np.r_[samples[1:] + lags, samples[4] + 20], response=samples[::2] + 700)
    found = find_pulses(raw)
    np.testing.assert_array_equal(found["sample"], samples)
    np.testing.assert_array_equal(found["marker_lag_ms"], np.r_[np.nan, lags])
    assert set(found["marker"]) == {"S1"}


def test_two_markers_a_pulse_make_one_condition(pulsed):
    raw, samples = pulsed
    mark(raw, stimulus=samples[1:], out=(samples + np.arange(12) % 2)[:-1])
    assert find_pulses(raw)["marker"].tolist() == ["stimulus"] * 12


def test_condition_markers_win_over_a_general_one(pulsed):
    raw, samples = pulsed
    mark(raw, TMS=samples, low=samples[::2], high=samples[1::2])
    assert find_pulses(raw)["marker"].tolist() == ["low", "high"] * 6
    chosen = find_pulses(raw, PulseOptions(markers=["HIGH"]))
    np.testing.assert_array_equal(chosen["sample"], samples[1::2])
    with pytest.raises(SettingsError, match="Did you mean 'high'"):
        find_pulses(raw, PulseOptions(markers=["hihg"]))


def test_marker_without_a_pulse_is_reported_and_unused(free, caplog):
    raw, samples = free
    found = find_pulses(add_pulses(raw, samples[:-1]))
    assert len(found) == 11
    assert "1 marker with no pulse artifact" in caplog.text


def test_cropped_recording_counts_from_its_first_sample(pulsed):
    raw, samples = pulsed
    found = find_pulses(raw.crop(2.5))
    np.testing.assert_array_equal(found["sample"], samples[1:] - 2500)
    assert (found["marker_lag_ms"] == 0).all()


def test_no_pulses_and_unclear_markers_are_refused(free):
    raw, samples = free
    with pytest.raises(InputError, match="No TMS pulse was found"):
        find_pulses(mark(raw.copy()))
    with pytest.raises(InputError, match=r"'a' \(6\), 'b' \(6\).*clean.pulses.markers"):
        find_pulses(mark(raw.copy(), a=samples[::2], b=samples[1::2]))


@pytest.mark.parametrize("interval_ms", [3, 15, 100])
def test_pairs_are_one_trial_timed_by_the_test_pulse(interval_ms):
    raw, samples = make_raw(5, "F3 C3 Cz C4", 5000.0, interval=0.7)
    first = samples - 5 * interval_ms
    found = find_pulses(add_pulses(mark(raw, pair=first), [*first, *samples], [0.6] * 5 + [1] * 5))
    np.testing.assert_array_equal(found["sample"], np.sort(np.r_[first, samples]))
    np.testing.assert_array_equal(found.query("is_zero")["sample"], samples)
    assert found["trial"].tolist() == sorted([*range(5)] * 2)


def test_a_train_is_timed_by_its_first_pulse(free):
    raw, samples = free
    found = find_pulses(add_pulses(raw, (samples[:, None] + 100 * np.arange(6)).ravel()))
    assert len(found) == 72
    np.testing.assert_array_equal(found.query("is_zero")["sample"], samples)


def test_pulses_at_the_ends_of_the_file(free):
    raw, samples = free
    samples = np.r_[5, samples, raw.n_times - 6]
    np.testing.assert_array_equal(find_pulses(add_pulses(raw, samples))["sample"], samples)


def test_intensity_series_recharge_and_electrode_pop(free):
    raw, samples = free
    sizes = np.r_[np.linspace(0.3, 1, 12), np.full(12, 0.03)]
    data = add_pulses(raw, np.r_[samples, samples + 400], sizes).get_data()
    data[3, samples[2] + 900 :] += 0.02
    np.testing.assert_array_equal(find_pulses(mark(rebuilt(raw, data)))["sample"], samples)


@pytest.mark.parametrize("blank", [False, True])
def test_held_or_blanked_gap_is_a_pulse(free, blank):
    raw, samples = free
    data = raw.get_data()
    for sample in samples:
        data[:, sample : sample + 6] = np.nan if blank else data[:, [sample - 1]]
    np.testing.assert_allclose(find_pulses(mark(rebuilt(raw, data)))["sample"], samples, atol=1)


def test_pulses_are_retimed_within_epochs(pulsed):
    raw, samples = pulsed
    lags = np.arange(12) % 4
    events = np.c_[samples + lags, 0 * lags, 1 + 0 * lags]
    epochs = mne.Epochs(raw, events, tmin=-0.3, tmax=0.3, baseline=None, verbose="error")
    np.testing.assert_allclose(find_pulses(epochs)["onset_s"], -lags / 1e3, atol=1e-9)


def test_realignment_recovers_known_delays(epochs):
    delays = np.random.default_rng(1).uniform(-0.5, 0.5, len(epochs))
    since = 1e3 * epochs.times - delays[:, None, None]
    pattern = np.linspace(-5e-3, 5e-3, 32)[:, None]
    aligned, record = realign_trials(
        plus(epochs, pattern * since * np.exp(-0.5 * (since / 1.3) ** 2))
    )
    np.testing.assert_allclose(record.table["delay_ms"], delays - np.median(delays), atol=0.02)
    assert aligned.get_data()[:, 0, 600].std() < 50e-6


def test_emg_is_cut_untouched_around_every_pulse(free):
    raw, samples = free
    samples = np.r_[100, samples]
    raw = add_pulses(raw.copy().pick(["C3", "C4"]), samples)
    raw.set_channel_types({"C3": "emg", "C4": "emg"})
    emg = epoch_emg(raw)
    assert emg.metadata["trial"].tolist() == list(range(13))
    np.testing.assert_array_equal(
        emg.get_data()[1], raw.get_data()[:, samples[1] + np.r_[-300:501]]
    )
    assert np.isnan(emg.get_data()[0, :, :200]).all()


def test_meps_are_not_taken_for_pulses(free):
    raw, samples = free
    raw = add_pulses(raw.copy().pick(["C3"]), samples + 23).set_channel_types({"C3": "emg"})
    np.testing.assert_array_equal(find_pulses(raw)["sample"], samples)
