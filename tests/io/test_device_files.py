"""Files from real devices, against MNE's readers. Each intended difference has its reason."""

import mne
import numpy as np
import pytest
from io_support import marker_samples, standard
from numpy.testing import assert_allclose

from tmsnet.io import InputOptions, read_electrodes, read_recording


@pytest.fixture
def real(data_dir):
    folder = data_dir.parent / "cases" / "awkward-files" / "real"
    if not folder.is_dir():
        pytest.skip("cases/awkward-files is not beside TMSNET_TEST_DATA")
    return folder


def markers(raw, without=()):
    found = zip(marker_samples(raw), raw.annotations.description, strict=True)
    return sorted(pair for pair in found if pair[1] not in without)


@pytest.mark.parametrize(
    ("name", "reader", "boundaries", "differing"),
    [
        # MNE does not read the .seg file. These are the boundaries of ANT's own export.
        ("test_CA_208_start_stop.cnt", mne.io.read_raw_ant, [3827, 7655], ()),
        # MNE calls the end of the recording marker 0.
        ("scan41_short.cnt", lambda p: mne.io.read_raw_cnt(p, data_format="int16"), [], ("0",)),
        ("test_VAmp.ahdr", mne.io.read_raw_brainvision, [], ()),
        ("test_egi.raw", mne.io.read_raw_egi, [], ()),
        # MNE starts a skip half a sample early. epochs.xml gives these ends of the pauses.
        (
            "test_egi_multiepoch_paused.mff",
            mne.io.read_raw_egi,
            [326, 443, 2165, 3074],
            ("BAD_ACQ_SKIP",),
        ),
    ],
)
def test_samples_markers_and_pauses(name, reader, boundaries, differing, real, said):
    ours, theirs = read_recording(real / name), reader(real / name)
    signals = [i for i, kind in enumerate(theirs.get_channel_types()) if kind != "stim"]
    assert_allclose(ours.get_data(), theirs.get_data(signals), rtol=1e-6)
    assert marker_samples(ours, "BAD boundary") == boundaries
    assert markers(ours, ("BAD boundary", "EDGE boundary", *differing)) == markers(
        theirs, differing
    )
    assert "truncated" not in said()


def test_analyzer_segments_as_text(real):
    epochs = read_recording(real / "bv_segexport_ascii.vhdr", InputOptions(pulse_ms=0))
    values = np.loadtxt(real / "bv_segexport_ascii.dat", usecols=range(1, 3073))
    assert_allclose(np.hstack(epochs.get_data()), 1e-6 * values)
    assert list(epochs.event_id) == ["Stimulus/s10", "Stimulus/s11", "Stimulus/s12"]


def test_caps(real):
    named = read_electrodes(real / "ActiCAP-64.ced").get_positions()["ch_pos"]
    assert len(named) == 64
    assert_allclose(named["F3"], standard()["F3"], atol=1e-6)
    numbered = read_electrodes(real / "easycap_BC_TMS64_X21.csv").ch_names
    rows = (real / "easycap_BC_TMS64_X21.csv").read_text().split()
    assert numbered == [row.split(",")[-1] for row in rows]
