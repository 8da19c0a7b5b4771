"""Kinds of file that readers get wrong: trigger lines, pauses, labels and odd headers.

Where MNE reads the format too, its result is compared, and each difference has its reason.
"""

import struct

import edfio
import mne
import numpy as np
import pytest
from io_support import (
    NAMES,
    PULSES,
    SFREQ,
    eeglab_struct,
    make_raw,
    marker_samples,
    microvolts,
    positions,
    save_mat,
    trials,
    write_ant,
    write_brainvision,
    write_brainvision_text,
    write_edf,
    write_egi,
    write_mff,
    write_neuroscan,
    write_segments,
    write_status,
    write_vamp,
)
from numpy.testing import assert_allclose

from tmsnet.errors import InputError
from tmsnet.io import (
    InputOptions,
    find_recordings,
    prepare_recording,
    read_recording,
    read_table,
    recording_files,
)
from tmsnet.io._internal import reference_channel
from tmsnet.io._recordings.markers import trial_labels


def coded(raw):
    found = (a for a in raw.annotations if a["description"].startswith("Status/"))
    return [(round(a["onset"] * SFREQ), int(a["description"][7:])) for a in found]


def labels(epochs):
    names = {code: name for name, code in epochs.event_id.items()}
    return [names[code] for code in epochs.events[:, 2]]


@pytest.mark.parametrize(
    ("write", "reader"),
    [
        (write_brainvision, mne.io.read_raw_brainvision),
        (write_vamp, mne.io.read_raw_brainvision),
        (lambda d: write_brainvision_text(d, "MULTIPLEXED"), mne.io.read_raw_brainvision),
        (lambda d: write_edf(d / "a.edf"), mne.io.read_raw_edf),
        (lambda d: write_edf(d / "a.bdf"), mne.io.read_raw_bdf),
        (lambda d: write_neuroscan(d / "a.cnt", 32, table=2), mne.io.read_raw_cnt),
        (lambda d: write_neuroscan(d / "a.cnt", run=100), mne.io.read_raw_cnt),
    ],
)
def test_samples_and_markers_are_those_of_mne(write, reader, tmp_path):
    path = write(tmp_path)
    ours, theirs = read_recording(path), reader(path)
    assert_allclose(ours.get_data(), theirs.get_data(), rtol=1e-6)
    assert_allclose(ours.get_data([3], 150, 420), theirs.get_data()[[3], 150:420], rtol=1e-6)
    assert marker_samples(ours) == marker_samples(theirs) == PULSES.tolist()
    assert list(ours.annotations.description) == list(theirs.annotations.description)


class TestStatus:
    @pytest.mark.parametrize("high", [0, 0x1CFF00])
    @pytest.mark.parametrize(
        "levels",
        [[0, 3, 1, 3, 2], [4, 5, 6, 5, 4], [1, 2, 1, 2, 1], [0, 3, 1, 0, 7], [9, 8, 8, 8, 1]],
    )
    def test_codes_that_are_held_until_the_next(self, levels, high, tmp_path):
        path = write_status(
            tmp_path / "a.bdf", high + np.repeat(levels, [200, 400, 400, 200, 1800])
        )
        theirs = mne.find_events(mne.io.read_raw_bdf(path), consecutive=True, mask=0xFF)
        assert len(theirs) > 1
        assert coded(read_recording(path)) == [(sample, code) for sample, _, code in theirs]

    def test_the_end_of_one_of_two_overlapping_pulses_is_no_trigger(self, tmp_path):
        status = np.zeros(3000, int)
        for pulse in PULSES:
            status[pulse : pulse + 10] += 1
            status[pulse + 5 : pulse + 20] += 2
        expected = [pair for pulse in PULSES for pair in ((pulse, 1), (pulse + 5, 3))]
        assert coded(read_recording(write_status(tmp_path / "a.bdf", status))) == expected

    def test_a_restart_is_a_boundary_and_no_trigger(self, tmp_path):
        status = np.zeros(3000, int)
        status[:500] = status[2000:2500] = 1 << 16
        status[700:710] = 1
        raw = read_recording(write_status(tmp_path / "a.bdf", status))
        assert (marker_samples(raw, "BAD boundary"), coded(raw)) == ([2000], [(700, 1)])


class TestNeuroscan:
    def test_a_table_of_type_3_counts_samples(self, tmp_path):
        path = write_neuroscan(tmp_path / "a.cnt", table=3)
        assert marker_samples(read_recording(path)) == PULSES.tolist()
        # MNE subtracts the header's length, which these places do not include.
        early = PULSES - marker_samples(mne.io.read_raw_cnt(path))
        assert (early == np.ceil((900 + 75 * 30) / 60)).all()

    @pytest.mark.parametrize("bits", [16, 32])
    @pytest.mark.parametrize(("counted", "padding"), [(False, 0), (True, 7000)])
    def test_the_samples_show_their_size(self, bits, counted, padding, tmp_path):
        path = write_neuroscan(tmp_path / "a.cnt", bits, counted, padding=padding)
        for setting in ("auto", bits):
            raw = read_recording(path, InputOptions(cnt_bits=setting))
            assert_allclose(raw.get_data(), 1e-6 * microvolts(), rtol=1e-6)
            assert marker_samples(raw) == PULSES.tolist()
        with pytest.raises(InputError, match=f"have {bits} bits"):
            read_recording(path, InputOptions(cnt_bits=48 - bits))

    @pytest.mark.parametrize("bits", [16, 32])
    @pytest.mark.parametrize("rest", ["random", "zeros", "text", "another recording"])
    def test_bytes_after_the_eeg_are_not_read_for_late_markers(self, rest, bits, tmp_path, said):
        size, rng = 9000 * 30 * bits // 8, np.random.default_rng(0)
        other = 2 * microvolts(n_times=9000, seed=1).T + rng.choice([-900, 900], 30)
        filling = {
            "random": rng.bytes(size),
            "zeros": bytes(size),
            "text": rng.integers(97, 123, size, "u1").tobytes(),
            "another recording": other.astype(f"<i{bits // 8}").tobytes(),
        }[rest]
        for counted in (True,) if rest == "another recording" else (True, False):
            path = write_neuroscan(
                tmp_path / "a.cnt", bits, counted, padding=size, extra=[(7, 0, 8000)]
            )
            path.write_bytes(path.read_bytes().replace(b"\x55" * size, filling))
            raw = read_recording(path, InputOptions(cnt_bits="auto" if counted else bits))
            assert_allclose(raw.get_data(), 1e-6 * microvolts(), rtol=1e-6)
            assert marker_samples(raw) == PULSES.tolist()
        assert "before 1 of its markers" in said()

    def test_eeg_that_goes_on_past_a_stale_count_is_read(self, tmp_path):
        content = bytearray(write_neuroscan(tmp_path / "a.cnt").read_bytes())
        struct.pack_into("<i", content, 864, 1000)
        (tmp_path / "a.cnt").write_bytes(content)
        assert read_recording(tmp_path / "a.cnt").n_times == 3000

    def test_a_quiet_file_needs_the_appended_flag_or_the_setting(self, tmp_path):
        path = write_neuroscan(tmp_path / "a.cnt", 32, False, data=np.sign(microvolts()) / 2)
        with pytest.raises(InputError, match=r"Set input\.cnt_bits"):
            read_recording(path)
        assert read_recording(path, InputOptions(cnt_bits=32)).n_times == 3000
        content = bytearray(path.read_bytes())
        struct.pack_into("<i", content, 12, len(content))
        path.write_bytes(content + bytes(52) + b"\x01" + bytes(20))
        assert read_recording(path).n_times == 3000

    def test_pauses_rejected_blocks_and_bad_channels(self, tmp_path):
        extra = [(0, 0xE0, 2000), (0, 0xC0, 2601), (0, 0xD0, 2701), (0, 0xE0, 3000)]
        path = write_neuroscan(tmp_path / "a.cnt", extra=extra, names=[*NAMES[:-1], "TPP10h"])
        ours, theirs = read_recording(path), mne.io.read_raw_cnt(path)
        # MNE calls a pause marker 0, and takes the fifth letter of a name for a bad mark.
        assert (marker_samples(ours, "BAD boundary"), marker_samples(ours, "0")) == ([2000], [])
        assert marker_samples(theirs, "0") == [1999, 2999]
        assert (ours.info["bads"], set(theirs.info["bads"])) == (["P4"], {"P4", "TPP10h"})
        for raw in (ours, theirs):
            (block,) = (a for a in raw.annotations if a["description"] == "BAD_0")
            assert_allclose([block["onset"], block["duration"]], [2.6, 0.1])

    def test_numbered_channels_follow_a_drawn_cap_but_not_a_grid(self, tmp_path, said):
        path = write_neuroscan(tmp_path / "a.cnt", names=[str(n + 1) for n in range(30)])
        content = bytearray(path.read_bytes())

        def draw(places):
            for index, place in enumerate(places):
                struct.pack_into("<2f", content, 900 + 75 * index + 19, *place)
            path.write_bytes(content)

        turns = np.radians(36 * np.arange(10))  # clockwise from the top of the screen
        draw([(r * np.sin(t), -r * np.cos(t)) for r in (90, 60, 30) for t in turns])
        placed = positions(read_recording(path))
        assert placed["1"][1] > 0.08 and placed["3"][0] > 0.05 and placed["21"][2] > 0.1
        assert "flat drawing" in said()
        draw([divmod(index, 6) for index in range(30)])
        with pytest.raises(InputError, match="neither a 10-05 name nor a position"):
            read_recording(path)


def test_ant_pauses_come_from_the_seg_file(tmp_path):
    path = write_ant(tmp_path / "a.cnt")
    path.with_suffix(".seg").write_text("NumberSegments= 3\n4.5e+004 0.1 1200\n4.5e+004 0.2 800\n")
    assert marker_samples(read_recording(path), "BAD boundary") == [999, 2199]
    for text in ("NumberSegments= 2\n4.5e+004 0.1 5000\n", "\ufeffNumberSegments= 1\n", ""):
        path.with_suffix(".seg").write_text(text, "utf-8")
        with pytest.raises(InputError, match=r"a\.seg does not list"):
            read_recording(path)


def test_edf_annotations_lose_the_time_of_a_pause(tmp_path, said):
    signals = [
        edfio.EdfSignal(row, SFREQ, label=name, physical_dimension="uV")
        for name, row in zip(NAMES, microvolts(), strict=True)
    ]
    notes = [(1.5, 7.75, "BAD_span"), (1.7, None, "lost"), (2.5, None, "late")]
    path = tmp_path / "a.edf"
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*note) for note in notes]).write(path)
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+2\x14\x14", b"+9\x14\x14")
    path.write_bytes(content.replace(b"+2.5\x14", b"+9.5\x14").replace(b"+1.7\x14", b"+4.7\x14"))
    ours, theirs = read_recording(path), mne.io.read_raw_edf(path)
    assert_allclose(ours.get_data(), theirs.get_data())
    found = {a["description"]: (a["onset"], a["duration"]) for a in ours.annotations}
    assert found == {
        "BAD_span": (1.5, 0.75),
        "BAD boundary": (2, 0),
        "EDGE boundary": (2, 0),
        "late": (2.5, 0),
    }
    assert list(theirs.annotations.description) == ["BAD_span"]  # MNE ignores the pause
    assert "while the recording was paused" in said()
    assert "truncated" not in said()


class TestEgi:
    @pytest.mark.parametrize("version", [2, 4])
    def test_simple_binary(self, version, tmp_path, said):
        path = write_egi(tmp_path / "a.raw", version=version)
        (tmp_path / "photo.raw").write_bytes(b"II*\x00")
        assert find_recordings(tmp_path) == [path]
        ours, theirs = read_recording(path), mne.io.read_raw_egi(path)
        assert_allclose(ours.get_data(), 1e-6 * microvolts(129), rtol=1e-6)
        # MNE leaves integers in µV, and repeats an event for each sample that it lasts.
        assert_allclose(ours.get_data(), theirs.get_data("eeg") * (1e-6 if version == 2 else 1))
        assert marker_samples(ours, "DIN1") == marker_samples(theirs, "DIN1")[::2] == [*PULSES]
        assert marker_samples(ours, "BAD boundary") == [2000]
        assert (ours.ch_names[-1], said().count("\n")) == ("Cz", 0)
        assert "GSN-HydroCel-129" in said()
        path.write_bytes(path.read_bytes()[:-9])
        with pytest.raises(InputError, match="is truncated"):
            read_recording(path)

    def test_markers_that_mne_leaves_out(self, tmp_path):
        simple, folder = write_egi(tmp_path / "a.raw"), write_mff(tmp_path / "a.mff")
        simple.write_bytes(simple.read_bytes().replace(b"DIN1", b"sync", 1))
        track = folder / "Events_DIN.xml"
        track.write_text(track.read_text().replace("DIN1", "TREV"))
        assert marker_samples(read_recording(simple), "sync") == [*PULSES]
        assert marker_samples(read_recording(folder), "TREV") == [500, 1500, 3000]

    def test_mff(self, tmp_path, said, capsys):
        path = write_mff(tmp_path / "a.mff")
        (path / "._info.xml").write_bytes(b"\x00\x05\x16\x07")
        assert find_recordings(tmp_path) == [path]
        assert path / "signal1.bin" in recording_files(path / "info.xml")
        ours = read_recording(path)
        expected = np.insert(microvolts(33), [2000] * 500, 0, axis=1)
        assert_allclose(ours.get_data(), 1e-6 * expected, rtol=1e-6)
        assert (said(), capsys.readouterr().out) == ("", "")
        theirs = mne.io.read_raw_egi(path)
        assert marker_samples(ours, "DIN1") == marker_samples(theirs, "DIN1") == [500, 1500, 3000]
        assert marker_samples(ours, "BAD boundary") == [2000, 2500]
        (path / "notes.xml").write_text('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
        with pytest.raises(InputError, match="entities"):
            read_recording(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.mff", write_mff), ("a.cnt", write_ant), ("a_raw.fif.gz", lambda p: make_raw().save(p))],
)
def test_names_in_upper_case(name, write, tmp_path):
    write(tmp_path / name)
    expected = read_recording(tmp_path / name).load_data()
    for path in list(tmp_path.iterdir()):
        path.rename(tmp_path / path.name.upper())
    (found,) = find_recordings(tmp_path)
    assert all(tmp_path in file.parents for file in recording_files(found))
    raw = read_recording(found)
    assert_allclose(raw.get_data(), expected.get_data())
    assert marker_samples(raw) == marker_samples(expected)


def test_current_source_density_is_refused(tmp_path):
    raw = make_raw().set_montage("fsaverage_1005")
    density = mne.preprocessing.compute_current_source_density(raw)
    header = write_brainvision(tmp_path)
    header.write_text(header.read_text("utf-8").replace("µV", "µV/m²"), "utf-8")
    epochs = mne.make_fixed_length_epochs(density)
    for inst in (density, epochs, epochs.average()):
        with pytest.raises(InputError, match="surface Laplacian"):
            prepare_recording(inst)
    with pytest.raises(InputError, match="surface Laplacian"):
        read_recording(header)


class TestTrialLabels:
    @pytest.mark.parametrize(
        ("at_zero", "expected"),
        [
            ("TA BT AT TB", "A B A B"),
            ("TA TB A TB TA TB", "A B A B A B"),
            ("TA TA TA TA TA TB", "A A A A A B"),
            ("TR TR TR T TR TR", "T T T T T T"),
            ("T T T T T TB", "T T T T T B"),
            ("AX AY BX YB", "A+X A+Y B+X B+Y"),
        ],
    )
    def test_the_markers_that_tell_trials_apart(self, at_zero, expected):
        found = trial_labels([list(markers) for markers in at_zero.split()])
        assert [label.replace(" ", "") for label in found] == expected.split()

    def test_eeglab(self, tmp_path):
        kinds = ["R128", "S1", "R128", "S2", "R128", "S1"]
        events = {"type": kinds, "latency": np.repeat([201.0, 701, 1201], 2)}
        eeg = eeglab_struct(trials().transpose(1, 2, 0), xmin=-0.2, events=events)
        assert labels(read_recording(save_mat(tmp_path / "a.set", eeg))) == ["S1", "S2", "S1"]

    def test_brainvision_with_a_bad_interval(self, tmp_path, said):
        markers = [("Stimulus", f"S  {n}", 500 * n + 200, 1) for n in range(3)]
        markers += [("Response", "R128", 500 * n + 200, 1) for n in range(3)]
        markers += [("Bad Interval", "Userdefined", 900, 100)]
        epochs = read_recording(write_segments(tmp_path, trials(), markers))
        assert labels(epochs) == ["Stimulus/S  0", "Stimulus/S  2"]
        assert epochs.metadata["trial"].tolist() == [0, 2]
        assert_allclose(epochs.get_data(), 1e-6 * trials()[::2], rtol=1e-6)
        assert "1 of the 3 segments" in said()

    def test_a_missing_last_segment_is_noticed(self, tmp_path):
        path = write_segments(tmp_path, trials(), [])
        data = path.with_suffix(".eeg")
        data.write_bytes(data.read_bytes()[: 2 * 500 * 4 * len(NAMES)])
        with pytest.raises(InputError, match="truncated"):
            read_recording(path)

    def test_segments_of_different_lengths_are_stretches_of_a_recording(self, tmp_path):
        path = write_segments(tmp_path, trials(), [("New Segment", "", 750, 1)])
        assert marker_samples(read_recording(path), "BAD boundary") == [500, 750, 1000]


class TestNames:
    @pytest.mark.parametrize("pattern", ["EEG {}-M1Ref", "{}-RefM1", "{}_M1 ref"])
    def test_a_reference_in_the_names(self, pattern, tmp_path):
        data = np.vstack([microvolts(), np.zeros(3000)])
        names = [*map(pattern.format, NAMES), "M1"]
        raw = read_recording(write_brainvision(tmp_path, data, names))
        assert (raw.ch_names, reference_channel(raw.info)) == ([*NAMES, "M1"], "M1")

    def test_eye_channels_and_a_name_that_occurs_twice(self, tmp_path, said):
        eyes = ["VEO", "HEO", "VEOU", "HEOG", "twin"]
        path = write_brainvision(tmp_path, names=[*NAMES, *eyes])
        path.write_text(path.read_text().replace("twin", "HEOG"))
        raw = read_recording(path)
        assert raw.copy().pick("eog").ch_names == [*eyes[:3], "HEOG-0", "HEOG-1"]
        assert_allclose(raw.get_data(), 1e-6 * microvolts(35), rtol=1e-6)
        assert "more than one channel called HEOG" in said()

    def test_ansi_is_windows_1252(self, tmp_path):
        path = write_brainvision(tmp_path)
        markers = path.with_suffix(".vmrk")
        markers.write_bytes(markers.read_text().replace("S  7", "„Puls“ – 1\\1 2").encode("cp1252"))
        assert set(read_recording(path).annotations.description) == {"Stimulus/„Puls“ – 1, 2"}

    def test_a_latin_1_comment_in_a_utf8_header(self, tmp_path):
        path = write_brainvision(tmp_path, names=[*NAMES, "EMG Rücken"])
        path.write_bytes(path.read_bytes() + "Impédance\n".encode("latin-1"))
        assert read_recording(path).ch_names[-1] == "EMG Rücken"

    def test_an_edf_channel_in_utf8(self, tmp_path):
        path = write_edf(tmp_path / "a.edf", names=[*NAMES, "EMG Ruecken"])
        path.write_bytes(path.read_bytes().replace(b"Ruecken", "Rücken".encode()))
        assert read_recording(path).ch_names[-1] == "EMG Rücken"

    def test_a_marker_that_mne_escaped(self, tmp_path):
        raw = make_raw()
        raw.annotations.rename({"TMS": "θ-burst"})
        raw.save(tmp_path / "a_raw.fif")
        assert marker_samples(read_recording(tmp_path / "a_raw.fif"), "θ-burst") == [*PULSES]

    def test_full_width_punctuation_stays_but_a_full_width_code_is_plain(self, tmp_path):
        (tmp_path / "a.tsv").write_text("name\tx\n条件（１）\t１．５\nＳ０１\t2\n", "utf-8")
        table = read_table(tmp_path / "a.tsv", numeric=["x"])
        assert table.to_dict("list") == {"name": ["条件（１）", "S01"], "x": [1.5, 2]}


def test_a_comment_that_mne_cannot_parse_does_not_stop_the_file(tmp_path, said):
    path = write_brainvision(tmp_path)
    path.write_text(path.read_text() + "Channels\n--------\n#  Name  Notes\n1  Fp1  loose\n")
    with pytest.raises((ValueError, IndexError)):
        mne.io.read_raw_brainvision(path)
    assert_allclose(read_recording(path).get_data(), 1e-6 * microvolts(), rtol=1e-6)
    assert "comment of rec.vhdr" in said()


def test_a_whole_file_is_not_called_damaged(tmp_path):
    path = write_brainvision(tmp_path)
    path.write_text(path.read_text().replace("IEEE_FLOAT_32", "IEEE_FLOAT_128"))
    mne.io.write_info(tmp_path / "a.fif", make_raw().info)
    for file in (path, tmp_path / "a.fif"):
        with pytest.raises(InputError, match="cannot be read") as refusal:
            read_recording(file)
        assert "truncated" not in str(refusal.value) and "damaged" not in str(refusal.value)
