"""One known recording, saved in every format, must come back the same."""

import pickle
import re
import tracemalloc

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_support import (
    NAMES,
    PULSES,
    SFREQ,
    cell,
    digitised,
    eeglab_struct,
    fieldtrip_struct,
    largest_error,
    make_raw,
    marker_samples,
    microvolts,
    positions,
    save_mat,
    standard,
    struct_array,
    trials,
    write_ant,
    write_brainvision,
    write_brainvision_text,
    write_curry,
    write_edf,
    write_neuroscan,
    write_status,
    write_vamp,
)
from numpy.testing import assert_allclose

from tmsnet.errors import InputError, LimitError
from tmsnet.io import (
    InputOptions,
    find_recordings,
    has_measured_positions,
    read_recording,
    recording_files,
)


def save_fif(path):
    make_raw().save(path)
    return path


def export_eeglab(path, fmt):
    from eeglabio.raw import export_set

    markers = [["TMS"] * 3, PULSES / SFREQ, np.zeros(3)]
    export_set(str(path), 1e-6 * microvolts(), SFREQ, NAMES, annotations=markers, fmt=fmt)
    return path


def eeglab_with_fdt(path, version="5", declared="rec.fdt"):
    path.with_suffix(".fdt").write_bytes(microvolts().T.astype("<f4").tobytes())
    return save_mat(path, {"EEG": eeglab_struct(microvolts()) | {"data": declared}}, version)


def save_fieldtrip(path, version):
    events = struct_array(type=["Stimulus"] * 3, value=["S7"] * 3, sample=PULSES + 101.0)
    data = fieldtrip_struct([microvolts()], sampleinfo=np.array([101, 3100]), cfg={"event": events})
    return save_mat(path, {"data": data}, version)


WRITERS = {
    "brainvision": write_brainvision,
    "brainvision-int16": lambda d: write_brainvision(d, fmt="binary_int16", resolution=0.1),
    "edf": lambda d: write_edf(d / "rec.edf"),
    "bdf": lambda d: write_edf(d / "rec.bdf"),
    "fif": lambda d: save_fif(d / "rec.fif"),
    "fif.gz": lambda d: save_fif(d / "rec_raw.fif.gz"),
    "eeglab": lambda d: export_eeglab(d / "rec.set", "v5"),
    "eeglab-7.3": lambda d: export_eeglab(d / "rec.set", "v7.3"),
    "eeglab-fdt": lambda d: eeglab_with_fdt(d / "rec.set"),
    "eeglab-7.3-fdt": lambda d: eeglab_with_fdt(d / "rec.set", "7.3"),
    "eeglab-mat": lambda d: save_mat(d / "rec.mat", {"EEG": eeglab_struct(microvolts())}),
    "ant": lambda d: write_ant(d / "rec.cnt"),
    "neuroscan-16": lambda d: write_neuroscan(d / "rec.cnt"),
    "neuroscan-32": lambda d: write_neuroscan(d / "rec.cnt", 32),
    "v-amp": write_vamp,
    "brainvision-text": lambda d: write_brainvision_text(d, "MULTIPLEXED"),
    "brainvision-text-vectorised": lambda d: write_brainvision_text(d, "VECTORIZED", ","),
    "curry-7": lambda d: write_curry(d / "rec.dat"),
    "curry-8": lambda d: write_curry(d / "rec.cdt"),
    "fieldtrip": lambda d: save_fieldtrip(d / "rec.mat", "5"),
    "fieldtrip-7.3": lambda d: save_fieldtrip(d / "rec.mat", "7.3"),
}


def assert_is_the_recording(raw):
    assert raw.ch_names == NAMES
    assert raw.info["sfreq"] == SFREQ
    assert_allclose(raw.get_data(), 1e-6 * microvolts(), atol=0.11e-6)
    assert marker_samples(raw) == PULSES.tolist()


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_recording(kind, tmp_path, said, capfd):
    folder = tmp_path / "séance 1 (José)"
    folder.mkdir()
    path = WRITERS[kind](folder)
    capfd.readouterr()
    with mne.use_log_level("info"):
        raw = read_recording(path)
    assert said() == ""
    assert not re.search("Reading|Opening|Extracting", capfd.readouterr().out)
    assert not raw.preload
    assert_is_the_recording(raw)
    assert largest_error(positions(raw), standard()) < 1e-6
    assert not has_measured_positions(raw.info)
    assert set(recording_files(path)) == set(folder.iterdir())
    assert find_recordings(tmp_path) == [path]
    part = pickle.loads(pickle.dumps(raw.copy().pick(["Cz", "F3"]).crop(1.0, 2.0)))
    assert_allclose(part.get_data(), 1e-6 * microvolts()[[13, 3], 1000:2001], atol=0.11e-6)


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("share", [0.0, 0.002, 0.6001])
def test_a_truncated_file_is_refused_or_reported(kind, share, tmp_path, said):
    path = WRITERS[kind](tmp_path)
    largest = max(tmp_path.iterdir(), key=lambda file: file.stat().st_size)
    largest.write_bytes(largest.read_bytes()[: int(share * largest.stat().st_size)])
    try:
        raw = read_recording(path)
    except InputError as error:
        assert "rec" in str(error)
        assert any(word in str(error) for word in ("truncated", "empty", "no data", "damaged"))
    else:
        assert "truncated" in said()
        assert_allclose(raw.get_data(), 1e-6 * microvolts()[:, : raw.n_times], atol=0.11e-6)


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["rec.vhdr", "rec.vmrk", "rec.edf", "rec.cnt", "rec.cdt.dpa", "rec.cdt.cef"]),
    st.integers(0, 1500),
    st.sampled_from([b"0", b"9999999", b"-1", b"\n", b"\x00", b"\xff", b",", b"nan"]),
)
def test_a_damaged_header_is_read_or_refused_and_never_crashes(intact, name, at, junk):
    content = (intact / name).read_bytes()
    at %= len(content)
    (intact / name).write_bytes(content[:at] + junk + content[at + len(junk) :])
    try:
        raw = read_recording(intact / name.removesuffix(".cef"))
    except InputError as error:
        assert "rec." in str(error)
    else:
        assert np.isfinite(raw.pick("all", exclude="bads").get_data()).all()
    finally:
        (intact / name).write_bytes(content)


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intact")
    for kind in ("brainvision", "edf", "neuroscan-16", "curry-8"):
        WRITERS[kind](folder)
    return folder


def test_our_readers_agree_with_mne(tmp_path):
    points, _ = digitised()
    curry = write_curry(tmp_path / "rec.cdt", points)
    eeglab = save_mat(tmp_path / "rec.set", eeglab_struct(microvolts(), points))
    for path, reader in ((curry, mne.io.read_raw_curry), (eeglab, mne.io.read_raw_eeglab)):
        ours, theirs = read_recording(path), reader(path)
        assert_allclose(ours.get_data(), theirs.get_data(), rtol=1e-6)
        assert marker_samples(ours) == marker_samples(theirs)
        assert largest_error(positions(ours), points) < 1e-6


def test_a_long_recording_is_not_loaded_even_when_rescaled(tmp_path, said):
    n_times = 10 * 60 * 5000
    path = write_brainvision(tmp_path, microvolts(8), NAMES[:8], fmt="binary_int16")
    path.write_text(path.read_text().replace("µV", "V").replace("=1000.0", "=200"))
    data = path.with_suffix(".eeg")
    data.write_bytes(data.read_bytes() * (n_times // 3000))
    tracemalloc.start()
    raw = read_recording(path)
    last = raw.get_data(start=n_times - 3000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (raw.duration, raw.preload) == (600, False)
    assert peak < 0.05 * 8 * n_times * 8
    assert "million times too much" in said()
    assert_allclose(last, 1e-6 * microvolts(8), atol=0.6e-6)


def test_a_lazy_view_can_be_epoched_projected_and_saved(tmp_path):
    raw = read_recording(eeglab_with_fdt(tmp_path / "rec.set"))
    events, _ = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, tmin=-0.2, tmax=0.299, baseline=None)
    assert_allclose(epochs.get_data(), 1e-6 * trials())
    raw.save(tmp_path / "copy_raw.fif")
    assert_is_the_recording(read_recording(tmp_path / "copy_raw.fif"))
    raw.set_eeg_reference(projection=True).apply_proj()
    expected = microvolts() - microvolts().mean(axis=0)
    assert_allclose(raw.get_data(["Cz"])[0], 1e-6 * expected[13], atol=1e-12)


class TestBrainVision:
    def test_a_renamed_triplet_opens_from_any_of_its_files(self, tmp_path, said):
        write_brainvision(tmp_path)
        for file in list(tmp_path.iterdir()):
            file.rename(tmp_path / f"Sujet 1{file.suffix.upper()}")
        for suffix in ("VHDR", "EEG", "VMRK"):
            assert_is_the_recording(read_recording(tmp_path / f"Sujet 1.{suffix}"))
        assert said() == ""

    def test_a_header_that_points_at_somebody_elses_data_is_refused(self, tmp_path):
        write_brainvision(tmp_path, microvolts(seed=1), stem="s1")
        path = write_brainvision(tmp_path, stem="s2")
        path.write_text(path.read_text().replace("s2.", "s1."))
        with pytest.raises(InputError, match=r"points to s1\.eeg, but a different s2\.eeg"):
            read_recording(path)

    @pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
    def test_other_encodings(self, encoding, tmp_path, said):
        path = write_brainvision(tmp_path, stem="é")
        for file in (path, path.with_suffix(".vmrk")):
            text = file.read_text().replace("S  7", "Impulsion côté").replace("\n", "\r\n")
            file.write_bytes(text.encode(encoding))
        raw = read_recording(path)
        assert_is_the_recording(raw)
        assert set(raw.annotations.description) == {"Stimulus/Impulsion côté"}
        assert said() == ""

    @pytest.mark.parametrize("unit", ["μV", "uv", "ÂµV", "microV", ""])
    def test_spellings_of_microvolts(self, unit, tmp_path, said):
        path = write_brainvision(tmp_path)
        path.write_text(path.read_text().replace("µV", unit))
        assert_is_the_recording(read_recording(path))
        assert said() == ""

    def test_neurone_export(self, tmp_path):
        path = write_brainvision(tmp_path)
        text = path.read_text().replace("[Common Infos]", "[Common infos]")
        path.write_text("\ufeff" + text.replace("=rec.eeg", r"=D:\Exports\rec.eeg"))
        assert_is_the_recording(read_recording(path))

    def test_missing_files(self, tmp_path, said):
        path = write_brainvision(tmp_path)
        path.with_suffix(".vmrk").write_text("")
        assert len(read_recording(path).annotations) == 0
        assert "rec.vmrk is empty" in said()
        path.with_suffix(".vmrk").unlink()
        assert len(read_recording(path).annotations) == 0
        assert "without markers: rec.vmrk is missing" in said()
        path.with_suffix(".eeg").unlink()
        with pytest.raises(InputError, match=r"data of rec\.vhdr are missing"):
            read_recording(path)

    def test_vectorised_data_cannot_be_read_in_part(self, tmp_path):
        path = write_brainvision(tmp_path)
        path.write_text(
            path.read_text().replace("=MULTIPLEXED\n", "=VECTORIZED\nDataPoints=3000\n")
        )
        content = (2 * microvolts()).astype("<f4").tobytes()
        path.with_suffix(".eeg").write_bytes(content)
        assert_is_the_recording(read_recording(path))
        path.with_suffix(".eeg").write_bytes(content[: len(content) // 2])
        with pytest.raises(InputError, match="truncated"):
            read_recording(path)

    def test_a_pause_is_a_boundary_and_double_markers_stay(self, tmp_path):
        path = write_brainvision(tmp_path)
        with path.with_suffix(".vmrk").open("a") as markers:
            markers.write("Mk8=New Segment,,2001,1,0\nMk9=Response,R128,501,1,0\n")
        raw = read_recording(path)
        assert marker_samples(raw, "BAD boundary") == [2000]
        assert marker_samples(raw, "Response/R128") == [500]
        assert marker_samples(raw, "Stimulus/S  7") == PULSES.tolist()

    @pytest.mark.parametrize("n_trials", [1, 3])
    def test_segments_and_averages(self, n_trials, tmp_path):
        data = trials()[:n_trials]
        path = write_brainvision(tmp_path, np.concatenate(data, axis=1), events=None)
        keys = "SegmentationType=MARKERBASED\nSegmentDataPoints=500\nAveragedSegments=80\n"
        path.write_text(path.read_text().replace("NumberOfChannels", keys + "NumberOfChannels"))
        with path.with_suffix(".vmrk").open("a") as markers:
            for trial in range(n_trials):
                markers.write(f"Mk{trial}1=New Segment,,{500 * trial + 1},1,0\n")
                markers.write(f"Mk{trial}2=Time 0,,{500 * trial + 201},1,0\n")
        inst = read_recording(path)
        assert inst.tmin == -0.2
        assert_allclose(inst.get_data(), 1e-6 * data.squeeze(), rtol=1e-6)
        assert inst.nave == 80 if n_trials == 1 else len(inst) == 3

    def test_an_absurd_channel_count_is_refused_from_the_header(self, tmp_path):
        path = write_brainvision(tmp_path)
        path.write_text(path.read_text().replace("Channels=30", "Channels=3000000000"))
        with pytest.raises(LimitError, match="3,000,000,000 channels"):
            read_recording(path)


class TestEdf:
    @pytest.mark.parametrize(("unit", "scale"), [("mV", 1e-3), ("UV", 1), ("", 1), ("nV", 1e3)])
    def test_units(self, unit, scale, tmp_path, said):
        assert_is_the_recording(
            read_recording(write_edf(tmp_path / "a.bdf", scale * microvolts(), unit=unit))
        )
        assert said() == ""

    def test_labels_in_utf8(self, tmp_path):
        raw = read_recording(write_edf(tmp_path / "a.edf", label="côté"))
        assert marker_samples(raw, "côté") == PULSES.tolist()

    def test_biosemi_status_channel(self, tmp_path):
        status = np.full(3000, 0x1CFF00)  # amplifier state, and unconnected inputs that rest high
        status[1000:] += 0x10000
        for pulse in PULSES:
            status[pulse : pulse + 8] += 5
        raw = read_recording(write_status(tmp_path / "a.bdf", status))
        assert marker_samples(raw, "Status/5") == PULSES.tolist()
        assert marker_samples(raw, "BAD boundary") == [1000]
        assert len(raw.annotations) == 8

    def test_a_slow_auxiliary_channel_leaves_the_file_on_disk(self, tmp_path, said):
        oxygen = edfio.EdfSignal(np.arange(30.0), 10, label="SpO2", physical_dimension="%")
        raw = read_recording(write_edf(tmp_path / "a.edf", extra=[oxygen]))
        assert (raw.preload, raw.get_channel_types()[-1], said()) == (False, "misc", "")

    def test_markers_follow_the_samples_across_a_pause(self, tmp_path):
        path = write_edf(tmp_path / "a.edf")
        content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
        path.write_bytes(
            content.replace(b"+2\x14\x14", b"+9\x14\x14").replace(b"+2.5\x14", b"+9.5\x14")
        )
        raw = read_recording(path)
        assert marker_samples(raw, "TMS") == PULSES.tolist()
        assert marker_samples(raw, "BAD boundary") == [2000]

    def test_a_bdf_called_edf_is_not_misread(self, tmp_path):
        path = write_edf(tmp_path / "a.bdf").rename(tmp_path / "a.edf")
        with pytest.raises(InputError, match="in BDF format"):
            read_recording(path)


class TestFif:
    def test_the_content_decides_the_kind(self, tmp_path, said):
        epochs = mne.EpochsArray(1e-6 * trials(), make_raw().info, tmin=-0.2)
        make_raw().save(tmp_path / "a-epo.fif")
        epochs.save(tmp_path / "b-ave.fif")
        epochs.average().save(tmp_path / "c_raw.fif")
        assert_is_the_recording(read_recording(tmp_path / "a-epo.fif"))
        assert_allclose(
            read_recording(tmp_path / "b-ave.fif").get_data(), epochs.get_data(), rtol=1e-6
        )
        assert read_recording(tmp_path / "c_raw.fif").nave == 3
        assert said() == ""

    def test_other_fif_files(self, tmp_path):
        mne.Transform("head", "mri").save(tmp_path / "a-trans.fif")
        mne.io.write_info(tmp_path / "a-info.fif", make_raw().info)
        assert find_recordings(tmp_path) == []
        for path in tmp_path.iterdir():
            with pytest.raises(InputError, match="no recording"):
                read_recording(path)

    def test_several_averages_need_a_choice(self, tmp_path):
        info, path = make_raw().info, tmp_path / "a-ave.fif"
        averages = [
            mne.EvokedArray(1e-6 * x, info, -0.2, c)
            for x, c in zip(trials(), ["sham", "real"], strict=False)
        ]
        mne.write_evokeds(path, averages)
        with pytest.raises(InputError, match=r"1: 'sham', 2: 'real'.*input\.condition"):
            read_recording(path)
        for condition in ("real", "2"):
            evoked = read_recording(path, InputOptions(condition=condition))
            assert_allclose(evoked.data, averages[1].data, rtol=1e-6)
        averages[0].comment = "all"
        mne.write_evokeds(path, averages, overwrite=True)
        assert read_recording(path).comment == "all"

    @pytest.mark.parametrize("date", [None, 1e9])
    def test_a_cropped_file_keeps_markers_on_their_artifacts(self, date, tmp_path):
        raw = make_raw().set_meas_date(date).crop(1.0)
        raw.info["bads"] = ["P4"]
        raw.save(tmp_path / "a_raw.fif")
        read = read_recording(tmp_path / "a_raw.fif")
        assert (read.first_samp, read.preload, read.info["bads"]) == (0, False, ["P4"])
        assert (
            marker_samples(read)
            == np.flatnonzero(read.get_data()[0] > 1e-3).tolist()
            == [500, 1500]
        )

    def test_a_split_file_is_one_recording(self, tmp_path):
        raw = mne.io.RawArray(1e-6 * microvolts(n_times=20_000), make_raw().info)
        parts = raw.save(tmp_path / "a_raw.fif", split_size="2MB")
        assert len(parts) > 1
        assert find_recordings(tmp_path) == parts[:1]
        assert recording_files(parts[0]) == parts
        assert read_recording(parts[0]).n_times == 20_000


class TestMatlab:
    @pytest.mark.parametrize("version", ["5", "7.3"])
    def test_eeglab_epochs_are_named_and_timed_by_their_own_event(self, version, tmp_path):
        events = {
            "type": ["cue", "TMS", 12.0, "TMS"],
            "latency": [50.0, 201.0, 701.0, 1201.0],
            "urevent": [1.0, 2.0, 3.0, 5.0],
        }
        originals = struct_array(latency=[1.0, 501.0, 1501.0, 2001.0, 2501.0])
        eeg = eeglab_struct(
            trials().transpose(1, 2, 0), xmin=-0.2, events=events, urevent=originals
        )
        epochs = read_recording(save_mat(tmp_path / "a.set", eeg, version))
        assert_allclose(epochs.get_data(), 1e-6 * trials())
        assert (epochs.tmin, len(epochs["TMS"]), len(epochs["12"])) == (-0.2, 2, 1)
        assert_allclose(epochs.metadata["onset_s"], PULSES / SFREQ)

    def test_eeglab_epochs_from_another_writer(self, tmp_path):
        epochs = mne.EpochsArray(1e-6 * trials(), make_raw().info, tmin=-0.2)
        epochs.set_montage("spherical_1005").export(tmp_path / "a.set")
        read = read_recording(tmp_path / "a.set")
        assert_allclose(read.get_data(), epochs.get_data(), rtol=1e-6)
        assert_allclose(read.times, epochs.times)

    def test_eeglab_average_boundary_and_renamed_data(self, tmp_path):
        average = eeglab_struct(trials()[0], xmin=-0.2)
        assert isinstance(read_recording(save_mat(tmp_path / "a.set", average)), mne.Evoked)
        cut = eeglab_struct(
            microvolts(), events={"type": ["boundary"], "latency": [1001.0], "duration": [700.0]}
        )
        raw = read_recording(save_mat(tmp_path / "b.set", cut))
        assert (marker_samples(raw, "BAD boundary"), raw.annotations.duration.max()) == ([1000], 0)
        assert_is_the_recording(
            read_recording(eeglab_with_fdt(tmp_path / "c.set", declared="old.fdt"))
        )

    @pytest.mark.parametrize("version", ["5", "7.3"])
    def test_fieldtrip_trials_with_ctf_positions_in_cm(self, version, tmp_path, said):
        points, _ = digitised()
        x, y, z = 100 * np.array(list(points.values())).T
        data = fieldtrip_struct(
            trials(),
            -0.2,
            trialinfo=np.array([[1.0], [3.0], [1.0]]),
            sampleinfo=np.column_stack([PULSES - 199, PULSES + 300]),
            elec={"label": cell(NAMES), "chanpos": np.column_stack([y, -x, z]), "coordsys": "ctf"},
        )
        epochs = read_recording(save_mat(tmp_path / "a.mat", {"data_tms": data}, version))
        assert_allclose(epochs.get_data(), 1e-6 * trials())
        assert (epochs.tmin, len(epochs["1"]), said()) == (-0.2, 2, "")
        assert_allclose(epochs.metadata["onset_s"], PULSES / SFREQ)
        assert largest_error(positions(epochs), points) < 1e-6

    def test_fieldtrip_events_from_before_resampling_are_not_used(self, tmp_path, said):
        events = struct_array(type=["TMS"], sample=[2501.0])
        data = fieldtrip_struct([microvolts()], hdr={"Fs": 5000.0}, cfg={"event": events})
        assert len(read_recording(save_mat(tmp_path / "a.mat", {"data": data})).annotations) == 0
        assert "resampled" in said()

    def test_fieldtrip_averages(self, tmp_path):
        time = np.arange(-200, 300) / SFREQ
        stored = {
            name: {"label": cell(NAMES), "time": time, "avg": x}
            for name, x in zip(("sham", "real"), trials(), strict=False)
        }
        path = save_mat(tmp_path / "a.mat", stored)
        with pytest.raises(InputError, match=r"real, sham.*input\.condition"):
            read_recording(path)
        assert_allclose(
            read_recording(path, InputOptions(condition="real")).data, 1e-6 * trials()[1]
        )

    def test_fieldtrip_trials_of_unequal_length_stay_aligned(self, tmp_path, said):
        data = fieldtrip_struct([trials()[0], trials()[1][:, 50:]], -0.2)
        data["time"][0, 1] = data["time"][0, 1] + 0.05
        epochs = read_recording(save_mat(tmp_path / "a.mat", {"data": data}))
        assert_allclose(epochs.get_data(), 1e-6 * trials()[:2, :, 50:])
        assert (epochs.tmin, "common part" in said()) == (-0.15, True)


def test_curry_epochs_keep_their_time_zero(tmp_path):
    epochs = read_recording(write_curry(tmp_path / "a.cdt", epoched=True))
    assert (epochs.tmin, len(epochs["a"])) == (-0.2, 2)
    assert_allclose(epochs.get_data(), 1e-6 * trials())


def test_eximia_is_in_volts_with_its_analogue_trigger(tmp_path, said):
    steps = np.round(microvolts(64) / 0.0762951).astype("<i2")
    steps[:3] = np.random.default_rng(1).integers(-4, 5, (3, 3000))
    for pulse in PULSES:
        steps[0, pulse : pulse + 3] = 3000
    (tmp_path / "a.nxe").write_bytes(steps.T.tobytes())
    raw = read_recording(tmp_path / "a.nxe")
    assert_allclose(raw.get_data("eeg"), 1e-6 * microvolts(64)[4:], atol=0.05e-6)
    assert marker_samples(raw) == marker_samples(raw, "GateIn/1") == PULSES.tolist()
    assert (raw.preload, said()) == (False, "")


class TestRuns:
    def test_runs_in_different_formats_and_channel_orders(self, tmp_path):
        first = write_brainvision(tmp_path)
        second = make_raw(NAMES[::-1], scale=1.0, seed=1, first_samp=700)
        second.info["bads"] = ["P4"]
        second.save(tmp_path / "b_raw.fif")
        raw = read_recording([first, tmp_path / "b_raw.fif"])
        expected = np.hstack([microvolts(), microvolts(seed=1)[::-1]])
        assert_allclose(raw.get_data(), 1e-6 * expected, rtol=1e-6)
        assert marker_samples(raw, "TMS") == (3000 + PULSES).tolist()
        assert marker_samples(raw, "BAD boundary") == [3000]
        assert (raw.preload, raw.info["bads"]) == (False, ["P4"])

    def test_epoched_runs_keep_their_labels(self, tmp_path):
        for label in ("a", "b"):
            epochs = mne.EpochsArray(
                1e-6 * trials(), make_raw().info, tmin=-0.2, event_id={label: 1}
            )
            epochs.save(tmp_path / f"{label}-epo.fif")
        joined = read_recording(sorted(tmp_path.iterdir()))
        assert_allclose(joined["b"].get_data(), 1e-6 * trials(), rtol=1e-6)

    def test_runs_that_do_not_belong_together(self, tmp_path):
        first = write_brainvision(tmp_path)
        make_raw(NAMES[1:]).save(tmp_path / "b.fif")
        make_raw().resample(500).save(tmp_path / "c.fif")
        for other, cause in (("b.fif", "channels Fp1"), ("c.fif", "500 Hz"), ("rec.eeg", "twice")):
            with pytest.raises(InputError, match=cause):
                read_recording([first, tmp_path / other])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.pkl", pickle.dumps([1]), "not a recording"),
        ("a.txt", b"1 2 3", "not a recording"),
        ("a.eeg", b"1234", r"a\.vhdr is not beside it"),
        ("a.edf", b"version https://git-lfs.github.com/spec/v1", "LFS"),
        ("a.cnt", b"x" * 2000, "neither an ANT nor a Neuroscan"),
        ("a.set", b"x" * 2000, "cannot be read as EEGLAB"),
        ("a.fif", b"x" * 2000, "cannot be read as FIF"),
    ],
)
def test_files_that_are_not_recordings(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_recording(tmp_path / name)
