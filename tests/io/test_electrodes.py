"""Electrode files, units and axes. Left must stay left."""

import json

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_support import (
    NAMES,
    PULSES,
    digitised,
    eeglab_struct,
    largest_error,
    make_raw,
    marker_samples,
    microvolts,
    positions,
    save_mat,
    standard,
    write_brainvision,
)
from scipy.spatial.transform import Rotation

from tmsnet.errors import InputError
from tmsnet.io import (
    InputOptions,
    has_measured_positions,
    prepare_recording,
    read_electrodes,
    read_recording,
    recording_files,
)

POINTS, FIDUCIALS = digitised()
TURN = Rotation.from_euler("xyz", [40, -70, 130], degrees=True)


def in_digitiser(points, scale=1e3):
    return {
        name: scale * (TURN.apply(point) + np.array([0.3, -0.1, 0.2]))
        for name, point in points.items()
    }


def lines(points, template="{} {:.6f} {:.6f} {:.6f}\n"):
    return "".join(template.format(name, *point) for name, point in points.items())


def numbered(points):
    return {f"{number}\t{name}": point for number, (name, point) in enumerate(points.items(), 1)}


MM = in_digitiser(FIDUCIALS | POINTS)
CM = in_digitiser(FIDUCIALS | POINTS, 100)
BRAINSIGHT = "# Version: 12\n# Coordinate system: NIfTI:Scanner\n# Created by: Brainsight 2.4\n"
FILES = {
    "a.tsv": "name\tx\ty\tz\n" + lines(MM, "{}\t{}\t{}\t{}\n") + "EMG\tn/a\tn/a\tn/a\n",
    "excel.csv": "Cap 3;;;\n\nLabel;X (cm);Y (cm);Z (cm)\n"
    + lines(CM, "{};{:.5f};{:.5f};{:.5f}\n").replace(".", ","),
    "localite.csv": "#,id,x,y,z\n" + lines(numbered(MM), "{},{},{},{}\n").replace("\t", ","),
    "bare.csv": lines(MM, "{},{},{},{}\n"),
    "a.sfp": lines(CM).replace("NAS", "FidNz").replace("LPA", "FidT9").replace("RPA", "FidT10"),
    "3dspace.dat": lines(CM, "{} 69 {} {} {}\n")
    .replace("NAS 69", "Nasion 78")
    .replace("LPA 69", "Left 76")
    .replace("RPA 69", "Right 82")
    + "Centroid 67 0 0 0\n32 1.5 2.5 9.5\n",
    "typed.txt": lines(MM, "{} EEG {} {} {}\n"),
    "sized.txt": lines(MM, "{} {} {} {} 1.0\n"),
    "a.ced": "33\n" + lines(MM, "1\t{}\t0\t0.5\t{}\t{}\t{}\t0\t0\t85\t \n") + "34\tEMG\t \t \n",
    "simnibs.csv": lines(MM, "Electrode,{1},{2},{3},{0}\n"),
    "a.xyz": lines(MM, "1 {1} {2} {3} {0}\n"),
    "a.elc": "# ASA electrode file\nReferenceLabel\tavg\nUnitPosition\tmm\nNumberPositions=\t33\n"
    f"Positions\n{lines(MM, '{1} {2} {3}' + chr(10))}Labels\n" + "\n".join(MM),
    "xensor.elc": "NumberPositions= 33\nUnitPosition cm\nPositions\n"
    + lines(CM, "{} :\t{}\t{}\t{}\n")
    + "Labels\n"
    + "\t".join(CM)
    + "\nNumberHeadShapePoints= 1\nUnitHeadShapePoints cm\nHeadShapePoints\n1 2 3\n",
    "a.bvct": '<?xml version="1.0" encoding="utf-8"?>'
    "<BrainVisionCapTrakFileV1><CapTrakElectrodeList>"
    + lines(
        MM, "<CapTrakElectrode><Name>{}</Name><X>{}</X><Y>{}</Y><Z>{}</Z></CapTrakElectrode>"
    ).replace("NAS", "Nasion")
    + "</CapTrakElectrodeList></BrainVisionCapTrakFileV1>",
    "localite.xml": '<EEGMarkerList coordinateSpace="LPS">'
    + lines(
        MM,
        '<Marker description="{}" set="true"><ColVec3D data0="{}" data1="{}" data2="{}"/></Marker>',
    )
    + "</EEGMarkerList>",
    "polhemus.pos": "30\n"
    + lines(numbered(in_digitiser(POINTS, 100)), "{}\t{}\t{}\t{}\n")
    + lines({"31\t": CM["Cz"] + 0.1} | in_digitiser(FIDUCIALS, 100), "{}\t{}\t{}\t{}\n"),
    "polhemus.elp": "3\t2\n//Probe file\n%N\tName\n1\t30\n"
    + lines(in_digitiser(FIDUCIALS, 1), "%F\t{1}\t{2}\t{3}\n")
    + lines(in_digitiser(POINTS, 1), "//Sensor type\n%S\t400\n%N\t{}\n{}\t{}\t{}\n"),
    "brainsight.txt": BRAINSIGHT
    + "# Electrode Name\tElectrode Type\tSession Name\tLoc. X\tLoc. Y\tLoc. Z\n"
    + lines(in_digitiser(POINTS), "{}\tEEG\tSession 1\t{}\t{}\t{}\n")
    + "# Planned Landmark Name\tLoc. X\tLoc. Y\tLoc. Z\n"
    + lines(in_digitiser(FIDUCIALS), "{}\t{}\t{}\t{}\n"),
}


def write(tmp_path, text, name="a.sfp", encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return tmp_path / name


def placed(electrodes, raw=None, **settings):
    raw = make_raw() if raw is None else raw
    return prepare_recording(raw, InputOptions(**settings), electrodes=electrodes)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("windows", [False, True])
def test_every_electrode_file_gives_the_same_head(name, windows, tmp_path, said):
    text = FILES[name].replace("\n", "\r\n") if windows else FILES[name]
    path = write(tmp_path, text, name, "utf-16" if windows else "utf-8")
    stored = read_electrodes(path).get_positions()
    assert (stored["coord_frame"], list(stored["ch_pos"])) == ("head", NAMES)
    assert largest_error(stored["ch_pos"], POINTS) < 1e-6
    assert np.allclose(stored["nasion"], FIDUCIALS["NAS"], atol=1e-6)
    raw = placed(path)
    assert largest_error(positions(raw), POINTS) < 1e-6
    assert has_measured_positions(raw.info)
    assert said() == ""


def test_captrak_agrees_with_mne(tmp_path):
    path = write(tmp_path, FILES["a.bvct"], "a.bvct")
    theirs = make_raw().set_montage(mne.channels.read_dig_captrak(path))
    assert largest_error(positions(placed(path)), positions(theirs)) < 1e-7


@settings(max_examples=16, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from([1, 100, 1000]), st.booleans(), st.booleans())
def test_any_axes_unit_and_handedness(seed, scale, mirrored, with_fiducials):
    points, fiducials = digitised(seed=seed)
    turn = Rotation.random(rng=seed).as_matrix() * (-1 if mirrored else 1)
    shift = np.random.default_rng(seed).normal(0, 0.2, 3)
    given = points | (fiducials if with_fiducials else {})
    montage = mne.channels.make_dig_montage(
        {n: scale * (turn @ p + shift) for n, p in given.items()}
    )
    found = positions(placed(montage))
    assert largest_error(found, points) < (1e-6 if with_fiducials else 0.02)
    assert found["C3"][0] < -0.04 and found["Fp1"][1] > 0.08
    span = np.linalg.norm(points["T7"] - points["T8"])
    assert np.linalg.norm(found["T7"] - found["T8"]) == pytest.approx(span, abs=1e-6)


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(sorted(FILES)), st.floats(0, 1), st.integers(0, 40), st.text(max_size=4))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path_factory, name, at, cut, junk):
    text = FILES[name]
    start = int(at * len(text))
    damaged = text[:start] + junk + text[start + cut :]
    try:
        montage = read_electrodes(write(tmp_path_factory.getbasetemp(), damaged, name))
    except InputError as error:
        assert name in str(error)
    else:
        found = montage.get_positions()["ch_pos"]
        assert all(found[n][0] < 0 for n in ("F7", "T7", "C3", "P7") if n in found)


def test_positions_in_head_coordinates_are_not_moved_for_want_of_fiducials(tmp_path, said):
    assert largest_error(positions(placed(write(tmp_path, lines(POINTS)))), POINTS) < 1e-6
    assert said() == ""


def test_left_and_right_swapped_against_the_fiducials(tmp_path):
    path = write(tmp_path, lines(FIDUCIALS | {n: p * [-1, 1, 1] for n, p in POINTS.items()}))
    with pytest.raises(InputError, match=r"left and right are swapped.*input\.positions"):
        placed(path)
    assert positions(placed(path, positions="measured"))["C3"][0] > 0
    assert largest_error(positions(placed(path, positions="standard")), standard()) < 1e-7


def test_shuffled_names_are_refused(tmp_path):
    shuffled = dict(zip(NAMES[1:] + NAMES[:1], POINTS.values(), strict=True))
    with pytest.raises(InputError, match="do not match the electrodes' names"):
        placed(write(tmp_path, lines(FIDUCIALS | shuffled)))


def test_a_stray_and_a_missing_electrode_are_estimated(tmp_path, said):
    points = {name: point for name, point in POINTS.items() if name != "C3"}
    found = positions(placed(write(tmp_path, lines(FIDUCIALS | points | {"Pz": [0.5, 0.3, 0.9]}))))
    assert largest_error(found, POINTS) < 0.008
    assert "Pz lay up to" in said()
    assert "no usable position for C3, Pz" in said()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines({n: p / 0.0254 for n, p in POINTS.items()}), "not a head's size"),
        (lines({n: p * [1, 1, 0] for n, p in POINTS.items()}), "3-D positions"),
        (lines(POINTS) + "Cz 0 0 1\n", "Cz more than once"),
        (lines(POINTS) + "T3 0 0 1\n", "T7, T3 name one electrode"),
        (lines(POINTS | {"CP1": POINTS["Cz"]}), "same place|CP1"),
        (lines(POINTS) + "Iz 0.1\n", "line 31"),
        (lines(POINTS, "X{} {} {} {}\n"), "Only 0 of the 30"),
        ("", "no electrode positions"),
        (BRAINSIGHT, "no electrodes"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
    ],
)
def test_files_that_do_not_describe_this_cap(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        placed(write(tmp_path, text), positions="measured")


class TestNumberedChannels:
    def raw(self, template="Ch{}", first=1):
        return make_raw([template.format(number) for number in range(first, first + len(NAMES))])

    @pytest.mark.parametrize(("template", "first"), [("Ch{}", 1), ("{}", 1), ("EEG {:03d}", 0)])
    def test_matched_by_number(self, template, first, tmp_path, said):
        rows = {f"E{number}": point for number, point in enumerate(POINTS.values(), start=1)}
        path = write(tmp_path, lines(in_digitiser(FIDUCIALS | dict(reversed(rows.items())))))
        found = positions(placed(path, self.raw(template, first)))
        assert largest_error(dict(zip(NAMES, found.values(), strict=True)), POINTS) < 1e-6
        assert said() == ""

    def test_named_by_order(self, tmp_path, said):
        raw = placed(write(tmp_path, FILES["a.sfp"]), self.raw())
        assert largest_error(positions(raw), POINTS) < 1e-6
        assert "from Ch1 = Fp1 to Ch30 = TP10" in said()
        with pytest.raises(InputError, match="cannot be matched by order"):
            placed(write(tmp_path, FILES["a.sfp"]), self.raw().drop_channels("Ch7"))

    def test_without_fiducials_the_axes_must_be_plain(self, tmp_path, said):
        rows = dict(enumerate(POINTS.values(), start=1))
        found = positions(placed(write(tmp_path, lines(rows)), self.raw("{}")))
        assert largest_error(found, {str(n): p for n, p in rows.items()}) < 1e-6
        assert "x was taken to point right" in said()
        for angle in (90, 270):
            turn = Rotation.from_euler("z", angle, degrees=True)
            with pytest.raises(InputError, match="NAS, LPA and RPA"):
                placed(
                    write(tmp_path, lines({n: turn.apply(p) for n, p in rows.items()})), self.raw()
                )

    def test_unlabelled_points_follow_named_channels(self, tmp_path):
        path = write(tmp_path, lines(POINTS, "{1} {2} {3}\n"), "a.txt")
        assert largest_error(positions(placed(path)), POINTS) < 1e-6


class TestTemplates:
    @pytest.mark.parametrize(
        "kind", ["colin27_1005", "spherical_1005", "easycap-M1", "fsaverage_1005"]
    )
    def test_a_template_in_the_file_gives_the_standard_positions(self, kind, said):
        raw = make_raw().set_montage(kind)
        assert not has_measured_positions(raw.info)
        assert largest_error(positions(placed(None, raw)), standard()) < 1e-7
        assert said() == ""

    def test_no_positions_are_not_measured_and_a_head_is(self, tmp_path):
        assert not has_measured_positions(make_raw().info)
        placed(write(tmp_path, FILES["a.sfp"])).save(tmp_path / "a_raw.fif")
        raw = read_recording(tmp_path / "a_raw.fif")
        assert has_measured_positions(raw.info)
        assert largest_error(positions(raw), POINTS) < 1e-6

    @pytest.mark.parametrize("kind", ["GSN-HydroCel-256", "easycap-M10"])
    def test_numbered_caps(self, kind):
        montage = mne.channels.make_standard_montage(kind)
        stored = make_raw(montage.ch_names).set_montage(montage)
        for raw in (placed(None, make_raw(montage.ch_names), montage=kind), placed(None, stored)):
            assert not has_measured_positions(raw.info)
            ours, theirs = (np.array(list(positions(x).values())) for x in (raw, stored))
            assert all(np.corrcoef(ours[:, i], theirs[:, i])[0, 1] > 0.97 for i in range(3))

    def test_spherical_files_put_an_unnamed_site_where_its_angles_say(self, tmp_path):
        sphere = mne.channels.make_standard_montage("easycap-M1").get_positions()["ch_pos"]
        angles = {}
        for name in NAMES:
            x, y, z = sphere[name] / np.linalg.norm(sphere[name])
            angles[name.replace("C3", "X1")] = np.degrees([np.arccos(z), np.arctan2(y, x)])
        files = {
            "a.txt": "Site Theta Phi\n" + lines(angles, "{} {} {}\n"),
            "a.elp": lines(angles, "EEG {} {} {} 85\n"),
            "a.loc": lines(
                {n: (90 - p, t / 180) for n, (t, p) in angles.items()}, "1 {1} {2} {0}\n"
            ),
            "a.bvef": "<Electrodes>"
            + lines(
                angles,
                "<Electrode><Name>{}</Name><Theta>{}</Theta><Phi>{}</Phi>"
                "<Radius>1</Radius></Electrode>",
            )
            + "</Electrodes>",
        }
        for name, text in files.items():
            found = read_electrodes(write(tmp_path, text, name)).get_positions()["ch_pos"]
            assert np.linalg.norm(found["X1"] - standard()["C3"]) < 0.012

    def test_eeglab_positions_in_the_wrong_axes(self, tmp_path):
        turned = {name: 1e3 * np.array([-y, x, z]) for name, (x, y, z) in POINTS.items()}
        raw = read_recording(save_mat(tmp_path / "a.set", eeglab_struct(microvolts(), turned)))
        assert largest_error(positions(raw), POINTS) < 0.02


def test_simnibs_electrodes_keep_their_numbers(tmp_path):
    cap = {str(3 * number): point for number, point in enumerate(POINTS.values(), start=1)}
    text = lines(cap, "Electrode,{1},{2},{3},{0}\n") + lines(
        FIDUCIALS, "Fiducial,{1},{2},{3},{0}\n"
    )
    stored = read_electrodes(write(tmp_path, text, "a.csv")).get_positions()
    assert largest_error(stored["ch_pos"], cap) < 1e-6


def test_rows_with_a_fourth_number_are_not_guessed_at(tmp_path):
    with pytest.raises(InputError, match="line 1 has more than three numbers"):
        read_electrodes(write(tmp_path, lines(MM, "{0} {1} {2} {3} {1}\n")))


class TestBids:
    @pytest.fixture
    def path(self, tmp_path):
        folder = tmp_path / "sub-01" / "eeg"
        folder.mkdir(parents=True)
        return write_brainvision(folder, names=[*NAMES, "X1"], stem="sub-01_task-tms_run-1_eeg")

    def test_sidecars_overrule_the_header(self, path, said):
        folder, root = path.parent, path.parents[2]
        rows = [f"{n}\tEEG\t{'bad' if n == 'P4' else 'good'}\n" for n in NAMES]
        ctf = {n: [100 * y, -100 * x, 100 * z] for n, (x, y, z) in (POINTS | FIDUCIALS).items()}
        system = {
            "EEGCoordinateSystem": "CTF",
            "AnatomicalLandmarkCoordinates": {n: [10 * v for v in ctf.pop(n)] for n in FIDUCIALS},
        }
        used = [
            write(
                folder,
                "name\ttype\tstatus\n" + "".join(rows) + "X1\tEMG\tn/a",
                "sub-01_task-tms_channels.tsv",
            ),
            write(
                folder,
                "onset\tduration\ttrial_type\n0.5\tn/a\tpulse\nn/a\t0\tlost\n",
                "sub-01_task-tms_run-1_events.tsv",
            ),
            write(
                folder,
                "name\tx\ty\tz\n" + lines(ctf, "{}\t{}\t{}\t{}\n"),
                "sub-01_space-CTF_electrodes.tsv",
            ),
            write(folder, json.dumps(system), "sub-01_space-CTF_coordsystem.json"),
            write(root, '{"PowerLineFrequency": 60}', "task-tms_eeg.json"),
        ]
        write(folder, "onset\n2.0\n", "sub-01_task-tms_run-2_events.tsv")
        raw = read_recording(path)
        assert (raw.info["bads"], raw.info["line_freq"], said()) == (["P4"], 60, "")
        assert raw.get_channel_types()[-1] == "emg"
        assert marker_samples(raw) == marker_samples(raw, "pulse") == [500]
        assert largest_error(positions(raw), POINTS) < 1e-6
        assert np.allclose(raw.get_montage().get_positions()["lpa"], FIDUCIALS["LPA"], atol=1e-6)
        assert set(recording_files(path)[3:]) == set(used)

    @pytest.mark.parametrize(
        "text",
        [
            "onset\tduration\n0.5\t0\n1.5\t0\n",
            "onset\ttrial_type\n0.5\tn/a\n",
            "onset\ttrial_type\nn/a\tx\n",
        ],
    )
    def test_events_without_labels_or_onsets_leave_the_markers(self, text, path, said):
        write(path.parent, text, "sub-01_task-tms_run-1_events.tsv")
        raw = read_recording(path)
        assert marker_samples(raw) == marker_samples(raw, "Stimulus/S  7") == PULSES.tolist()
        assert ("no onsets" in said()) == ("x" in text)

    def test_only_a_row_with_no_label_takes_the_recordings(self, path, said):
        text = "onset\ttrial_type\n0.5\tsham\n1.5\tn/a\n2.0\tn/a\n9\tlate\n"
        write(path.parent, text, "sub-01_task-tms_run-1_events.tsv")
        assert list(read_recording(path).annotations.description) == [
            "sham",
            "Stimulus/S  7",
            "event",
        ]
        assert "1 of its markers" in said()
        assert "truncated" not in said()

    def test_inheritance(self, path):
        folder, root = path.parent, path.parents[2]
        ctf = {name: [y, -x, z] for name, (x, y, z) in (POINTS | FIDUCIALS).items()}
        landmarks = {"AnatomicalLandmarkCoordinates": {n: ctf.pop(n) for n in FIDUCIALS}}
        used = [
            write(root, '{"PowerLineFrequency": "60", "SamplingFrequency": 5}', "eeg.json"),
            write(folder, '{"SamplingFrequency": 1000}', "sub-01_task-tms_run-1_eeg.json"),
            write(root, "name\ttype\tstatus\nP4\tEEG\tbad\nX1\tEMG\tgood\n", "channels.tsv"),
            write(folder, "name x y z\n" + lines(ctf), "sub-01_run-1_electrodes.tsv"),
            write(folder, json.dumps(landmarks), "sub-01_coordsystem.json"),
            write(root, '{"EEGCoordinateSystem": "CTF"}', "coordsystem.json"),
        ]
        write(folder, "{", "sub-01_run-2_coordsystem.json")
        write(folder, "{", "._sub-01_task-tms_run-1_eeg.json")
        raw = read_recording(path)
        assert (raw.info["line_freq"], raw.info["bads"]) == (60, ["P4"])
        assert np.allclose(raw.get_montage().get_positions()["lpa"], FIDUCIALS["LPA"], atol=1e-6)
        assert set(recording_files(path)[3:]) == set(used)

    def test_a_listed_type_beats_the_name(self, tmp_path, said):
        types = {"FDI": "MISC", "EXG1": "EEG", "VEOG": "EEG"}
        path = write_brainvision(tmp_path, names=[*NAMES, *types], stem="sub-01_eeg")
        rows = "".join(f"{name}\t{kind}\n" for name, kind in types.items())
        write(tmp_path, "name\ttype\n" + rows, "sub-01_channels.tsv")
        points = POINTS | {"EXG1": digitised(["FCz"])[0]["FCz"]}
        write(tmp_path, "name x y z\n" + lines(points), "sub-01_electrodes.tsv")
        assert read_recording(path).get_channel_types()[-3:] == ["misc", "eeg", "eog"]
        assert "VEOG are listed as EEG but have no position" in said()

    def test_empty_sidecars_change_nothing(self, path):
        write(path.parent, "onset\tduration\n", "sub-01_task-tms_run-1_events.tsv")
        rows = "".join(f"{name}\tn/a\tn/a\tn/a\n" for name in NAMES)
        write(path.parent, "name\tx\ty\tz\n" + rows, "sub-01_electrodes.tsv")
        raw = read_recording(path)
        assert marker_samples(raw) == PULSES.tolist()
        assert largest_error(positions(raw), standard()) < 1e-7

    def test_what_mne_bids_writes(self, tmp_path, said):
        from mne_bids import BIDSPath, write_raw_bids

        raw = placed(
            write(tmp_path, FILES["a.sfp"]), make_raw([*NAMES, "X1"], ["eeg"] * 30 + ["emg"])
        )
        raw.info["bads"] = ["P4"]
        target = BIDSPath("01", "a", "tms", datatype="eeg", root=tmp_path / "bids")
        written = write_raw_bids(raw, target, format="BrainVision", allow_preload=True)
        read = read_recording(written.fpath)
        assert (read.get_channel_types()[-1], read.info["bads"], said()) == ("emg", ["P4"], "")
        assert marker_samples(read, "TMS") == PULSES.tolist()
        assert largest_error(positions(read), POINTS) < 1e-6
