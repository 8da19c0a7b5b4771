import json
import tracemalloc

import mne
import numpy as np
import pandas as pd
import pytest
from clean_support import NAMES_19, add_pulses, error, make_epochs, make_raw, mark, rebuilt, step

from tmsnet.clean import CleanOptions, clean_recording
from tmsnet.errors import InputError, InsufficientDataError, SettingsError, WindowError
from tmsnet.simulate._artifacts import add_artifacts

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BASIC = CleanOptions(recipe="basic")


@pytest.fixture(scope="module")
def session():
    free, samples = make_raw(30)
    raw, truth = add_artifacts(free, samples / 1000, level="usual", seed=1)
    return raw, clean_recording(free, BASIC), truth, clean_recording(raw)


def test_auto_comes_close_to_the_artifact_free_average(session):
    raw, floor, truth, result = session
    assert error(result.evoked) < 1.5 * error(floor.evoked)
    assert error(clean_recording(raw, BASIC).evoked) > 3 * error(floor.evoked)
    assert result.channels.query("status == 'bad'")["name"].tolist() == truth["bad_channels"]
    assert result.trials["kept"].mean() > 0.9


def test_result_is_consistent_and_can_be_stored(session, tmp_path):
    result = session[3]
    epochs, data = result.epochs, result.epochs.get_data()
    assert (epochs.info["sfreq"], epochs.info["lowpass"], epochs.tmin, epochs.tmax) == (
        500,
        80,
        -1,
        1,
    )
    assert epochs.metadata["trial"].tolist() == result.trials.query("kept")["trial"].tolist()
    assert np.abs(data.mean(axis=1)).max() < 1e-12
    assert result.rank == np.linalg.matrix_rank(np.hstack(data), rtol=1e-7) == 32 - 2 - 1 - 1
    assert error(step(result, "decay-and-muscle").before) > 3 * error(step(result, "eyes").after)
    json.dumps(
        [[record.details for record in result.steps], result.quality.summary], allow_nan=False
    )
    epochs.save(tmp_path / "clean-epo.fif", verbose="error")


def test_uncleaned_epochs_and_averages_are_cleaned_too(session):
    raw, floor, _, result = session
    events = mne.events_from_annotations(raw, verbose="error")[0]
    epochs = mne.Epochs(raw, events, tmin=-1, tmax=1, baseline=None, verbose="error")
    assert error(clean_recording(epochs).evoked, result.evoked) < 0.1
    average = clean_recording(epochs.average())
    assert average.epochs is None and average.evoked.nave == 30
    early = 0.015, 0.06  # an average cannot be rid of blinks
    assert error(average.evoked, floor.evoked, early) < 0.2 * error(
        epochs.average(), floor.evoked, early
    )


def test_cleaning_again_changes_little(session):
    result = session[3]
    again = clean_recording(result.epochs)
    assert error(again.evoked, result.evoked) < 0.05
    assert again.rank == result.rank
    pd.testing.assert_frame_equal(again.epochs.metadata, result.epochs.metadata)


def test_auto_is_within_a_tenth_of_basic_without_artifacts(free, pulsed):
    for raw in (free[0], pulsed[0]):
        before = raw.get_data()
        assert error(clean_recording(raw).evoked, clean_recording(raw, BASIC).evoked) < 0.1
        np.testing.assert_array_equal(raw.get_data(), before)


def test_a_clean_real_average_passes_unchanged(real_tep):
    result = clean_recording(real_tep)
    np.testing.assert_allclose(result.evoked.data, real_tep.data, atol=1e-10)
    assert (result.rank, result.fill_window) == (61, None)


@pytest.mark.parametrize("sfreq", [1450.0, 5000.0])
def test_basic_does_not_ring_or_delay(sfreq):
    free, samples = make_raw(4, "F3 Fz C3 Cz C4 P3 Pz", sfreq)
    result = clean_recording(add_pulses(free, samples, 3.0), BASIC)
    events = mne.events_from_annotations(free, verbose="error")[0]
    plain = mne.Epochs(
        free.filter(None, 80, method="iir", verbose="error"), events, verbose="error"
    )
    assert error(result.evoked, plain.average(), (0.025, 0.3)) < 0.03
    assert result.fill_window == pytest.approx((-0.002, 0.01))
    assert np.abs(result.evoked.times).min() < 1e-9


def test_none_only_sets_reference_and_baseline(epochs):
    result = clean_recording(epochs, CleanOptions(recipe="none"))
    expected = (
        epochs.copy().set_eeg_reference(verbose="error").apply_baseline((-0.1, 0), verbose="error")
    )
    np.testing.assert_allclose(result.epochs.get_data(), expected.get_data(), atol=1e-12)


def test_lost_trials_and_channels_keep_their_reasons(free):
    raw, samples = free
    samples = np.r_[200, samples]
    data = add_pulses(raw, samples).get_data()
    data[:, samples[:, None] + np.arange(3)] = np.nan  # blanked by the user: no loss
    data[2, samples[3] + 500] = np.nan
    data[5] = np.nan
    raw = mark(rebuilt(raw, data), S1=samples[::2], S2=samples[1::2])
    raw.annotations.append(samples[6] / 1000 + 0.2, 0.1, "BAD_cough")
    result = clean_recording(raw, CleanOptions(trials={"drop": [8]}))
    assert result.trials.query("~kept")["reason"].to_dict() == {
        0: "too close to an end of the recording",
        3: "missing samples",
        6: "marked 'BAD_cough' in the file",
        8: "named in the settings",
    }
    assert result.channels.query("status == 'bad'")["reason"].to_dict() == {5: "missing samples"}
    assert result.epochs["S2"].metadata["trial"].tolist() == [1, 5, 7, 9, 11]
    assert np.isfinite(result.epochs.get_data()).all()


def test_emg_and_coil_are_not_cleaned_as_eeg(pulsed):
    raw, samples = pulsed
    hum = np.sin(2 * np.pi * 50 * raw.times)
    raw = rebuilt(raw, raw.get_data() + np.linspace(0, 40e-6, 19)[:, None] * hum)
    info = mne.create_info(["FDI", "Coil"], 1000.0, ["emg", "misc"])
    raw.add_channels(
        [mne.io.RawArray([1e-3 * raw.times, 0.02 * hum], info)], force_update_info=True
    )
    result = clean_recording(raw)
    assert result.epochs.ch_names == NAMES_19.split()
    assert step(result, "line-noise").details["method"] == "reference"
    np.testing.assert_allclose(result.emg.get_data()[:, 0, 300], samples * 1e-6)


def test_paired_pulses_are_filled_and_the_baseline_precedes_them(free):
    raw, samples = free
    result = clean_recording(add_pulses(raw, np.r_[samples - 100, samples]))
    assert result.fill_window[0] == pytest.approx(-0.102)
    assert result.epochs.baseline == pytest.approx((-0.2, -0.102))
    assert np.abs(result.epochs.get_data()).max() < 60e-6


def test_fast_pulses_shorten_the_trials():
    raw, samples = make_raw(10, "C3 Cz C4", interval=0.8)
    result = clean_recording(add_pulses(raw, samples))
    assert -0.4 < result.epochs.tmin < -0.25 and 0.7 < result.epochs.tmax < 0.8
    assert "too few channels" in step(result, "decay-and-muscle").summary
    assert result.trials["kept"].all()


def test_steps_named_in_the_settings_run_under_any_recipe(pulsed):
    options = CleanOptions(
        recipe="none",
        epoch_ms=(-400, 700),
        highpass_hz=1,
        lowpass_hz=40,
        sfreq_hz=250,
        fill={"window_ms": (-3, 8), "method": "autoregressive"},
        decay={"method": "rule", "thresholds": "data"},
        muscle={"method": "ssp-sir", "n_components": 1},
        ica={"enabled": True, "n_components": 3, "labels": [], "exclude": [2]},
        sound={"enabled": True},
    )
    result = clean_recording(pulsed[0], options)
    assert {"decay-rule", "ica", "sound", "ssp-sir"} <= {record.name for record in result.steps}
    assert result.fill_window == (-0.003, 0.008)
    assert [result.epochs.info[key] for key in ("highpass", "lowpass", "sfreq")] == [1, 40, 250]


def test_a_dense_cap_and_few_trials():
    names = mne.channels.make_standard_montage("fsaverage_1005").ch_names[3:259:2]
    result = clean_recording(make_epochs(3, " ".join(names), tmin=-0.3, tmax=0.4))
    assert "too few trials" in step(result, "eyes").summary
    assert (result.channels["status"] == "good").all()


@pytest.mark.parametrize(
    ("settings", "refusal", "words"),
    [
        ({"epoch_ms": (-30000, 30000)}, InsufficientDataError, "too close to an end"),
        ({"epoch_ms": (0, 500)}, WindowError, "too short"),
        ({"baseline_ms": (-5000, -4000)}, WindowError, "clean.baseline_ms"),
        ({"fill": {"window_ms": (2, 10)}}, WindowError, "span the pulse"),
        ({"sfreq_hz": 2000}, SettingsError, "above the recording's own"),
        ({"trials": {"drop": [12]}}, SettingsError, "run from 0 to 11"),
        ({"line": {"method": "reference"}}, SettingsError, "clean.line.reference"),
    ],
)
def test_impossible_settings_are_refused(pulsed, settings, refusal, words):
    with pytest.raises(refusal, match=words):
        clean_recording(pulsed[0], CleanOptions(recipe="basic", **settings))


def test_emg_alone_is_refused(pulsed):
    with pytest.raises(InputError, match="tmsnet mep"):
        clean_recording(pulsed[0].pick(["C3"]).set_channel_types({"C3": "emg"}))


def test_memory_follows_the_trials_not_the_file(tmp_path):
    raw, samples = make_raw(3, "F3 C3 Cz C4", 5000.0, interval=150)
    add_pulses(raw, samples).save(tmp_path / "long_raw.fif", verbose="error")
    on_disk = mne.io.read_raw(tmp_path / "long_raw.fif", verbose="error")
    tracemalloc.start()
    result = clean_recording(on_disk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(result.epochs) == 3
    assert peak < raw.get_data().nbytes / 3


def test_offsets_and_a_ruined_trial_do_not_mislead_the_model(session):
    raw, _, _, result = session
    data = raw.get_data() + np.linspace(-0.1, 0.1, 32)[:, None] ** 3 * 100
    start = round(raw.annotations.onset[3] * 1000)
    data[8, start + 100 : start + 400] += 3e-3
    again = clean_recording(rebuilt(raw, data))
    assert again.trials["reason"][3] == "a swing beyond 800 µV on C3"
    assert error(again.evoked, result.evoked) < 0.25


def test_a_stray_pulse_costs_the_trials_that_it_falls_in(free):
    raw, samples = free
    result = clean_recording(add_pulses(raw, np.sort(np.r_[samples, samples[4] + 600])))
    lost = result.trials.query("~kept")
    assert lost["reason"].to_dict() == dict.fromkeys([4, 5], "too close to another pulse")


def test_every_pulse_of_a_train_is_filled(caplog):
    raw, samples = make_raw(8, NAMES_19, interval=2.5)
    result = clean_recording(add_pulses(raw, (samples[:, None] + 100 * np.arange(6)).ravel()))
    assert len(result.epochs) == 8
    assert np.abs(result.epochs.get_data()).max() < 60e-6
    assert "More pulses follow time zero" in caplog.text
