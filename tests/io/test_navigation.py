"""Brainsight and Localite exports, written here from their layouts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tmsnet.errors import InputError
from tmsnet.io import read_brainsight_emg, read_navigation, read_recording

COLUMNS = (
    "Sample Name|Loc. X|Loc. Y|Loc. Z|m2n0|m2n1|m2n2|Date|Time|Stim. Power|EMG Start|EMG End|"
    "EMG Res.|EMG Peak-to-peak 1|EMG Data 1|EMG Data 2"
)
ROWS = (
    "Sample 1|-40.5|-10|70|-0.6|0|0.8|2024-02-22|23:59:58.500|55|-2|2|1|9.5|1;-2;3;4|5;6;7;8",
    "Sample 2|(null)|(null)|(null)|(null)|(null)|(null)|2024-02-23|00:00:01.000|"
    "60|-2|2|1|7|4;3;2;1|8;7;6;5",
)
LOCALITE_POSE = np.array([[0.6, 0, 0.8, -40.5], [0, -1, 0, -10], [-0.8, 0, 0.6, 70]])


def brainsight(system="MNI"):
    head = f"# Version: 12\n# Coordinate system: {system}\n# Created by: Brainsight 2.4.10\n"
    return head + "\n".join([f"# {COLUMNS}", *ROWS, ""]).replace("|", "\t")


def localite(space="MNI"):
    def marker(matrix, is_set):
        cells = " ".join(f'data{r}{c}="{value}"' for (r, c), value in np.ndenumerate(matrix))
        return f'<TriggerMarker set="{is_set}"><Matrix4D {cells}/></TriggerMarker>'

    markers = (
        marker(np.eye(4), "true") + marker(LOCALITE_POSE, "true") + marker(np.ones((3, 4)), "false")
    )
    return f'<TriggerMarkerList coordinateSpace="{space}">{markers}</TriggerMarkerList>'


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("navigation") / "export.txt"

    def write(text):
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    ("text", "space", "sign"),
    [
        (brainsight(), "mni", 1),
        (brainsight().replace("40.5", "40,5"), "mni", 1),
        (brainsight("NIfTI:S:MNI-152"), "scanner_ras", 1),
        (brainsight("NIfTI:S:Talairach"), "scanner_ras", 1),
        (brainsight("World"), "scanner_ras", 1),
        (brainsight("NIfTI:Q:Scanner"), "scanner_ras", 1),
        (brainsight("DICOM"), "scanner_ras", -1),
        (localite(), "mni", 1),
        (localite("RAS"), "scanner_ras", 1),
        (localite("LPS"), "scanner_ras", -1),
    ],
)
def test_declared_coordinate_systems(text, space, sign, file):
    coil = read_navigation(file(text))
    assert coil.space == space
    assert_allclose(coil.positions, [[-40.5 * sign, -10 * sign, 70]])
    assert_allclose(coil.normals, [[0.6 * sign, 0, -0.8]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (brainsight("Talairach"), "in 'Talairach' coordinates"),
        (brainsight(""), "declares no coordinate system"),
        (localite("Voxel"), "'VOXEL'"),
        (localite()[:-9], "truncated"),
        ('<!DOCTYPE a [<!ENTITY b SYSTEM "other.txt">]>' + localite("&b;"), "entities"),
        ("x,y,z\n1,2,3\n", "neither a Brainsight"),
    ],
)
def test_exports_that_cannot_be_placed(text, cause, file):
    with pytest.raises(InputError, match=cause):
        read_navigation(file(text))


def test_the_direction_away_from_the_handle(file):
    assert read_navigation(file(brainsight())).headings is None
    with_y = brainsight("DICOM").replace("m2n0", "m1n0\tm1n1\tm1n2\tm2n0")
    with_y = with_y.replace("\t70\t", "\t70\t0\t1\t0\t").replace("(null)", "(null)\t(null)", 3)
    assert_allclose(read_navigation(file(with_y)).headings, [[0, -1, 0]])
    assert_allclose(read_navigation(file(localite("RAS"))).headings, [[0, 1, 0]])


def test_localite_gives_the_rate_of_the_current(file):
    assert read_navigation(file(localite())).didt is None
    values = '<ResponseValues><Value key="valueA" response="72.5"/></ResponseValues><Matrix4D'
    assert_allclose(read_navigation(file(localite().replace("<Matrix4D", values))).didt, [72.5e6])


def test_brainsight_emg(file):
    epochs = read_recording(file(brainsight()))
    assert epochs.get_channel_types() == ["emg", "emg"]
    assert_allclose(epochs.times, [-0.002, -0.001, 0, 0.001])
    assert_allclose(epochs.get_data()[0], 1e-6 * np.array([[1, -2, 3, 4], [5, 6, 7, 8]]))
    assert epochs.metadata[["vendor_uv", "intensity", "onset_s"]].to_numpy().tolist() == [
        [9.5, 55, 0],
        [7, 60, 2.5],
    ]
    assert np.isnan(epochs.metadata["x_mm"][1])
    with pytest.raises(InputError, match=r"line 6.*truncated"):
        read_brainsight_emg(file(brainsight()[:-5]))


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([brainsight(), localite()]),
    st.floats(0, 1),
    st.integers(0, 30),
    st.text('\t\n;#0-."e', max_size=3),
)
def test_a_damaged_export_is_read_or_refused_and_never_crashes(file, text, at, cut, junk):
    start = int(at * len(text))
    path = file(text[:start] + junk + text[start + cut :])
    for read in (
        lambda: read_navigation(path).positions,
        lambda: read_brainsight_emg(path).get_data(),
    ):
        try:
            values = read()
        except InputError as error:
            assert path.name in str(error)
        else:
            assert np.isfinite(values).all()
