"""Faults of the pulses, the markers and the cap are mended or named."""

import mne
import numpy as np
import pytest
from clean_support import add_pulses, error, make_raw, mark, rebuilt, response, step

from tmsnet.clean import (
    CleanOptions,
    IcaOptions,
    clean_recording,
    find_pulses,
    remove_ica_components,
)
from tmsnet.errors import SettingsError

BASIC = {"recipe": "basic", "trials": {"method": "none"}}


@pytest.fixture(scope="module")
def session():
    return make_raw(n_trials=16, interval=2.2)


def test_trusted_markers_still_get_their_pulse_filled(session, caplog):
    raw, samples = session
    options = CleanOptions(**BASIC, pulses={"method": "markers"})
    cleaned = clean_recording(add_pulses(raw, samples), options)
    assert step(cleaned, "fill").applied and np.abs(cleaned.evoked.data).max() < 30e-6
    assert "remains" not in caplog.text
    assert not step(clean_recording(raw, options), "fill").applied


def test_a_pulse_outside_the_filled_stretch_is_named(session, caplog):
    raw, samples = session
    options = CleanOptions(**BASIC, pulses={"method": "markers"}, fill={"window_ms": (-2, 10)})
    cleaned = clean_recording(add_pulses(raw, samples - 25), options)
    assert "sharp artifact remains at -2" in step(cleaned, "fill").summary
    assert "sharp artifact remains" in caplog.text


def test_a_comment_that_says_tms_is_a_marker(session):
    raw, samples = session
    raw = mark(add_pulses(raw, samples), **{"Comment/TMS": samples, "Comment/TMS starts": [100]})
    pulses = find_pulses(raw)
    assert set(pulses["marker"]) == {"Comment/TMS"} and pulses["marker_lag_ms"].notna().all()


@pytest.mark.parametrize("interval", [2, 3, 5])
@pytest.mark.parametrize("first", [0.67, 1])
def test_short_pairs_are_timed_by_the_test_pulse(session, interval, first):
    raw, samples = session
    paired = add_pulses(add_pulses(raw, samples), samples[::2] - interval, first)
    pulses = find_pulses(paired)
    np.testing.assert_array_equal(pulses["sample"][pulses["is_zero"]], samples)
    np.testing.assert_array_equal(pulses["sample"][~pulses["is_zero"]], samples[::2] - interval)


def test_mixed_pairs_are_told_and_the_conditioning_response_subtracted(session, caplog):
    raw, samples = session
    data = raw.get_data()
    for sample in samples:
        data[:, sample : sample + 400] += 9 * response(raw.info, np.arange(400) / 1000)
    for sample in samples[::2] - 100:
        data[:, sample : sample + 400] += 10 * response(raw.info, np.arange(400) / 1000)
    raw = add_pulses(rebuilt(raw, data), np.r_[samples, samples[::2] - 100])
    errors = []
    for which in ("none", "single"):
        cleaned = clean_recording(
            raw, CleanOptions(**BASIC, pulses={"subtract_conditioning": which})
        )
        assert cleaned.trials["isi_ms"].tolist() == [100, 0] * 8
        errors.append(error(cleaned.epochs[::2].average(), cleaned.epochs[1::2].average()))
    assert errors[0] > 0.5 > 0.3 > errors[1]
    assert "8 single pulses, 8 pairs at 100 ms" in caplog.text and "from -102" in caplog.text
    with pytest.raises(SettingsError, match="no trial has paired"):
        clean_recording(session[0], CleanOptions(pulses={"subtract_conditioning": "single"}))


def cap_summary(raw, order):
    return step(
        clean_recording(rebuilt(raw, raw.get_data()[order]), CleanOptions(recipe="none")), "cap"
    ).summary


def test_wrong_channel_names_are_noticed(session, caplog):
    raw, order = session[0], np.arange(32)
    assert "seem right" in cap_summary(raw, order) and "shuffled" not in caplog.text
    assert "Check the amplifier" in cap_summary(raw, np.random.default_rng(0).permutation(32))
    assert "shuffled" in caplog.text
    biosemi = mne.channels.make_standard_montage("biosemi32").ch_names
    assert "fit the BioSemi" in cap_summary(raw, [raw.ch_names.index(name) for name in biosemi])
    one, other = map(raw.ch_names.index, ("F3", "PO4"))
    order[[one, other]] = other, one
    summary = cap_summary(raw, order)
    assert "F3 fits near" in summary and "PO4 fits near" in summary


def test_a_choice_among_other_components_is_refused(session, caplog):
    epochs = clean_recording(session[0], CleanOptions(recipe="none")).epochs.decimate(
        5, verbose="error"
    )
    options = {"n_components": 6, "labels": ()}
    fingerprint = remove_ica_components(epochs, IcaOptions(**options))[1].details["decomposition"]
    chosen = IcaOptions(**options, exclude=[2], decomposition=fingerprint)
    assert remove_ica_components(epochs, chosen)[1].table["removed"].sum() == 1
    with pytest.raises(SettingsError, match="components have changed"):
        remove_ica_components(epochs[1:], chosen)
    remove_ica_components(epochs, IcaOptions(**options, exclude=[2]))
    assert fingerprint in caplog.text


def test_the_real_trials_are_realigned_and_cleaned(data_dir):
    epochs = mne.read_epochs(data_dir.parent / "cases/raw-tms/four-pulses-epo.fif")
    assert (1e3 * find_pulses(epochs)["onset_s"]).min() == pytest.approx(-4.6, abs=0.5)
    cleaned = clean_recording(epochs)
    assert step(cleaned, "cap").details["artifact_side"] == "left"
    assert step(cleaned, "cap").details["artifact_channel"] in ("C1", "C3")  # left M1 is between
    assert np.abs(cleaned.epochs.get_data(tmin=-0.02, tmax=0.06)).max() < 90e-6
