"""Names, types, units, the reference, NaN, triggers and time zero."""

from itertools import pairwise

import mne
import numpy as np
import pytest
from io_support import (
    NAMES,
    PULSES,
    SFREQ,
    eeglab_struct,
    largest_error,
    make_raw,
    marker_samples,
    microvolts,
    positions,
    save_mat,
    standard,
    trials,
    write_brainvision,
)
from numpy.testing import assert_allclose, assert_array_equal

from tmsnet.errors import InputError, LimitError, NonFiniteError, SettingsError
from tmsnet.io import InputOptions, prepare_recording, read_recording
from tmsnet.io._recordings.channel_names import is_coil
from tmsnet.io._recordings.reference import reference_channel

OLD = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}


def types_of(inst):
    return dict(zip(inst.ch_names, inst.get_channel_types(), strict=True))


def prepared(inst, **settings):
    return prepare_recording(inst, InputOptions(**settings))


@pytest.mark.parametrize(
    "spell",
    [
        str.upper,
        str.lower,
        lambda name: OLD.get(name, name),
        "EEG {}-CPz".format,
        "EEG {}-REF".format,
        "{}-A1".format,
        "EEG_{}".format,
        "{:.<4}".format,
        " {} ".format,
        "{}:Avg".format,
        "{} (EEG)".format,
        lambda name: f"{NAMES.index(name) + 1}-{name}",
    ],
)
def test_spellings_of_names(spell, said):
    raw = make_raw([spell(name) for name in NAMES])
    raw.info["bads"] = [spell("T7")]
    ready = prepared(raw)
    assert (ready.ch_names, ready.info["bads"], said()) == (NAMES, ["T7"], "")
    assert largest_error(positions(ready), standard()) < 1e-7
    assert_array_equal(ready.get_data(), raw.get_data())
    assert raw.ch_names[0] == spell("Fp1")


def test_other_channels_typed_as_eeg(said):
    expected = {
        **dict.fromkeys(["EMG Right", "RFDI", "APB_L", "ADM", "left TA", "EMG1-EMG2"], "emg"),
        **dict.fromkeys(["VEOG", "EOG LOC-A2", "IO1"], "eog"),
        **dict.fromkeys(["ECG", "EKG1"], "ecg"),
        **dict.fromkeys(["Coil", "Aux1", "BIP3", "GSR", "x_dir", "REF"], "misc"),
        **dict.fromkeys(["M1", "A2", "FT9"], "eeg"),
    }
    types = types_of(prepared(make_raw([*NAMES, *expected])))
    assert {name: types[name] for name in expected} == expected
    assert said() == ""


def test_an_unknown_channel_is_set_aside_until_named_or_typed(said):
    raw = make_raw([*NAMES, "X7", "X8", "X9"])
    assert types_of(prepared(raw))["X7"] == "misc"
    assert "X7, X8, X9" in said()
    ready = prepared(raw, rename={"x7": "cp3"}, types={"X8": "emg", "X9": "coil", "t3": "misc"})
    assert [types_of(ready)[name] for name in ("CP3", "X8", "T7")] == ["eeg", "emg", "misc"]
    assert is_coil(ready.ch_names[-1])
    with pytest.raises(SettingsError, match=r"input\.types names 'X77'.*Did you mean 'X7'"):
        prepared(raw, types={"X77": "emg"})
    with pytest.raises(InputError, match="X7 have neither"):
        prepared(raw, types={"X7": "eeg"})


def test_a_few_unnamed_channels_are_emg(said):
    assert prepared(make_raw(["Ch1", "Ch2"])).get_channel_types() == ["emg", "emg"]
    assert "taken for EMG" in said()


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([f"{a}-{b}" for a, b in pairwise(NAMES)], "bipolar"),
        ([*NAMES, "T3"], "'T7', 'T3' would all be T7"),
        ([f"Ch{number}" for number in range(1, 33)], r"--electrodes.*input\.montage"),
    ],
)
def test_names_that_cannot_be_trusted(names, cause):
    with pytest.raises(InputError, match=cause):
        prepared(make_raw(names))


def test_biosemi_bank_names_are_not_10_20_sites():
    raw = make_raw([f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)])
    with pytest.raises(InputError, match="A1, A2"):
        prepared(raw)
    placed = positions(prepared(raw, montage="biosemi128"))
    # BioSemi's chart: A1 is Cz, C17 is Fpz, D19 is C3, and its C3 lies right of the midline.
    same = {"A1": "Cz", "C17": "Fpz", "D19": "C3", "A23": "Oz"}
    truth = standard(same.values())
    assert largest_error(placed, {name: truth[site] for name, site in same.items()}) < 0.012
    assert placed["C3"][0] > 0.01


class TestUnits:
    @pytest.mark.parametrize("scale", [1.0, 1e-12])
    def test_a_million_times_off(self, scale, said):
        raw = make_raw([*NAMES, "VEOG", "FDI"], scale=scale)
        epochs = mne.Epochs(raw, mne.events_from_annotations(raw)[0], baseline=None, tmax=0.3)
        for inst in (raw, epochs, epochs.average("all")):
            assert_allclose(prepared(inst).get_data(), inst.get_data() * 1e-6 / scale)
        assert "million times" in said()

    @pytest.mark.parametrize("scale", [1.0, 1e6, 1e-6])
    def test_offsets_drift_and_large_pulses_are_not_a_wrong_unit(self, scale, said):
        volts = 1e-6 * microvolts() + np.linspace(-0.028, 0.028, len(NAMES))[:, np.newaxis]
        volts += 2e-4 * np.arange(3000) / SFREQ
        for pulse in PULSES:
            volts[:, pulse : pulse + 100] += 0.1 * np.exp(-np.arange(100) / 3)
        assert_allclose(prepared(mne.io.RawArray(scale * volts, make_raw().info)).get_data(), volts)
        assert bool(said()) == (scale != 1)

    @pytest.mark.parametrize("scale", [1.0, 1e6])
    def test_an_average_with_no_noise(self, scale):
        wave = 5e-6 * np.exp(-0.5 * ((np.arange(-500, 500) - 60) / 8) ** 2)
        volts = np.outer(np.linspace(-1, 1, len(NAMES)), wave)
        assert_allclose(prepared(mne.EvokedArray(scale * volts, make_raw().info, -0.5)).data, volts)

    def test_millivolts_are_not_guessed(self):
        raw = make_raw(scale=1e-3)
        with pytest.raises(InputError, match=r'input\.unit.*perhaps "mV"'):
            prepared(raw)
        assert_allclose(prepared(raw, unit="mV").get_data(), 1e-6 * microvolts())
        assert_array_equal(prepared(raw, unit="V").get_data(), raw.get_data())

    def test_the_setting_is_the_unit_of_the_stored_values(self, tmp_path):
        path = save_mat(tmp_path / "a.set", eeglab_struct(1e-3 * microvolts()))
        with pytest.raises(InputError, match='perhaps "mV"'):
            read_recording(path)
        assert_allclose(
            read_recording(path, InputOptions(unit="mV")).get_data(), 1e-6 * microvolts()
        )

    def test_emg_in_its_own_unit(self, said):
        raw = make_raw([*NAMES, "FDI"])
        truth = raw.get_data()
        assert_allclose(
            prepared(raw.copy().apply_function(lambda x: 1e6 * x, "FDI")).get_data(), truth
        )
        raw.apply_function(lambda x: 1e3 * x, "FDI")
        assert types_of(prepared(raw))["FDI"] == "misc"
        assert "input.emg_unit" in said()
        assert_allclose(prepared(raw, emg_unit="mV").get_data(), truth)
        with pytest.raises(InputError, match=r"input\.emg_unit"):
            prepared(raw.pick("FDI"))


class TestReference:
    def test_an_absent_reference_is_added_on_request(self, tmp_path):
        path = write_brainvision(tmp_path)
        assert read_recording(path).ch_names == NAMES
        raw = read_recording(path, InputOptions(reference="fcz"))
        assert (raw.preload, reference_channel(raw.info)) == (False, "FCz")
        assert_allclose(raw.get_data(), 1e-6 * np.vstack([microvolts(), np.zeros(3000)]), rtol=1e-6)
        assert not raw.get_data("FCz").any()
        assert marker_samples(raw) == PULSES.tolist()
        assert reference_channel(prepared(raw).info) == "FCz"

    def test_in_epochs_and_averages(self):
        epochs = mne.EpochsArray(1e-6 * trials(), make_raw().info, tmin=-0.2).apply_baseline()
        for inst in (epochs, epochs.average()):
            ready = prepared(inst, reference="FCz")
            assert_array_equal(ready.get_data(NAMES), inst.get_data())
            assert reference_channel(ready.info) == "FCz"

    def test_a_flat_channel_is_the_reference_only_if_declared(self):
        raw = make_raw().apply_function(lambda x: 0 * x, "Cz")
        assert reference_channel(prepared(raw).info) is None
        assert reference_channel(prepared(raw.rename_channels("{}-Cz".format)).info) == "Cz"
        assert reference_channel(prepared(make_raw(), reference="Cz").info) is None

    def test_average_referenced_data(self):
        raw = make_raw().set_eeg_reference()
        assert_array_equal(prepared(raw).get_data(), raw.get_data())
        with pytest.raises(SettingsError, match="already referred to the average"):
            prepared(raw, reference="FCz")

    def test_an_idle_projector_is_not_left_to_be_applied(self, said):
        assert prepared(make_raw().set_eeg_reference(projection=True)).info["projs"] == []
        assert said() == ""


def test_nan(said):
    data = 1e-6 * microvolts()
    data[3], data[:, 498:510] = np.nan, np.nan
    ready = prepared(mne.io.RawArray(1e6 * data, make_raw().info))
    assert ready.info["bads"] == ["F3"]
    assert "F3 held only NaN" in said()
    assert_allclose(ready.get_data(), data)
    with pytest.raises(NonFiniteError):
        prepared(mne.io.RawArray(np.nan * data, make_raw().info))


@pytest.mark.parametrize(
    ("rest", "pulse", "code"),
    [
        (0, [3, 3], 3),
        (0, [1], 1),
        (0, [9e-6], 9),
        (0, [1, 5, 5], None),
        (255, [254, 254], 1),
        (0.02, [4.9, 5.1], 1),
    ],
)
def test_trigger_lines_become_markers_once(rest, pulse, code):
    line = np.full(3000, float(rest))
    for sample in PULSES:
        line[sample : sample + len(pulse)] = pulse
    info = mne.create_info([*NAMES, "Trigger"], SFREQ, "eeg")
    raw = prepared(prepared(mne.io.RawArray(np.vstack([1e-6 * microvolts(), line]), info, 900)))
    assert marker_samples(raw) == PULSES.tolist()
    assert set(raw.annotations.description) == {f"Trigger/{code or 5}"}


class TestTimeZero:
    def epochs(self, tmin, data=None):
        return mne.EpochsArray(
            1e-6 * (trials() if data is None else data), make_raw().info, tmin=tmin
        )

    def test_an_axis_that_starts_at_zero_is_moved_to_the_artifact(self, said):
        assert prepared(self.epochs(0.0)).tmin == prepared(self.epochs(0.0).average()).tmin == -0.2
        assert "at 200.0 ms" in said()

    def test_an_artifact_away_from_zero_is_ambiguous(self):
        with pytest.raises(InputError, match=r"artifact at 100\.0 ms.*input\.pulse_ms"):
            prepared(self.epochs(-0.1))
        assert prepared(self.epochs(-0.1), pulse_ms=100).tmin == -0.2
        assert prepared(self.epochs(-0.1), pulse_ms=0).tmin == -0.1
        with pytest.raises(InputError, match="runs from -100 to 399 ms"):
            prepared(self.epochs(-0.1), pulse_ms=500)

    def test_cleaned_trials_without_a_baseline(self):
        with pytest.raises(InputError, match=r"input\.pulse_ms"):
            prepared(self.epochs(0.0, trials()[:, :, 210:]))

    def test_marker_lag_paired_pulses_and_one_stray_spike_change_nothing(self, said):
        paired, stray = trials(), trials().clip(max=50)
        paired[:, :, 100] += 3000
        stray[0, :, 350] += 5000
        for epochs in (self.epochs(-0.195), self.epochs(-0.2, paired), self.epochs(-0.2, stray)):
            assert prepared(epochs).tmin == epochs.tmin
        assert said() == ""


def test_too_many_channels():
    with pytest.raises(LimitError, match="1,025 channels"):
        prepared(mne.io.RawArray(np.zeros((1025, 4)), mne.create_info(1025, SFREQ, "eeg")))
