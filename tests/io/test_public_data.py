"""Every public test file is read as another program reads it, or refused for the right reason."""

import shutil

import mne
import numpy as np
import pandas as pd
import pytest
from io_support import (
    largest_error,
    marker_samples,
    positions,
    write_brainvision,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from tmsnet.errors import InputError
from tmsnet.io import (
    InputOptions,
    find_recordings,
    has_measured_positions,
    prepare_recording,
    read_navigation,
    read_recording,
    read_trial_table,
    recording_files,
)

RECORDINGS = {
    "eeg-formats/brainvision/test.vhdr": (mne.io.read_raw, {"eeg": 26, "misc": 6}),
    "eeg-formats/brainvision/test_old_layout_latin1_software_filter.vhdr": (
        mne.io.read_raw,
        {"eeg": 25, "eog": 4},
    ),
    "eeg-formats/eeglab/eeglab_data_epochs_ica.set": (
        mne.read_epochs_eeglab,
        {"eeg": 30, "eog": 2},
    ),
    "emg/Example Data 1.vhdr": (mne.io.read_raw, {"emg": 4}),
    "tep-left-m1/left-m1-ave.fif": (lambda path: mne.read_evokeds(path)[0], {"eeg": 62}),
}


@pytest.mark.parametrize("name", RECORDINGS)
def test_recordings_agree_with_mne(name, data_dir, said):
    reader, counts = RECORDINGS[name]
    ours, theirs = read_recording(data_dir / name), reader(data_dir / name)
    assert_allclose(ours.get_data(), theirs.get_data(), rtol=1e-6)
    assert_allclose(ours.times, theirs.times)
    assert pd.Series(ours.get_channel_types()).value_counts().to_dict() == counts
    assert not has_measured_positions(ours.info)
    assert said() == ""
    if isinstance(ours, mne.io.BaseRaw):
        pulses = "Stimulus/S255"
        assert marker_samples(ours, pulses) == marker_samples(theirs, pulses)


def test_a_real_average_in_other_units(real_tep):
    def scaled(factor):
        return prepare_recording(real_tep.copy().apply_function(lambda data: factor * data))

    for factor in (1e6, 1e-6):
        assert_allclose(scaled(factor).data, real_tep.data)
    for factor in (1e3, 1e-3):
        with pytest.raises(InputError, match=r"input\.unit"):
            scaled(factor)


def test_every_other_file_is_refused_as_a_recording(data_dir):
    found = find_recordings(data_dir)
    assert {path.relative_to(data_dir).as_posix() for path in found} == {
        *RECORDINGS,
        "emg/brainsight-mep-map.txt",
    }
    parts = {part for path in found for part in recording_files(path)}
    for path in data_dir.rglob("*"):
        if path.is_file() and path not in parts:
            cause = {"ID01.mat": "no sampling rate"}.get(path.name, "not a recording")
            with pytest.raises(InputError, match=cause):
                read_recording(path)


def test_mep_sweeps_and_their_table(data_dir):
    path = data_dir / "mep-sweeps" / "ID01.mat"
    epochs = read_recording(path, InputOptions(sweep_rate_hz=3000, pulse_ms=50))
    assert_allclose(epochs.get_data()[:, 0], 1e-6 * loadmat(path)["meps"].T)
    assert epochs.times[150] == 0
    table = read_trial_table(path.with_name("ID01_features.csv"))
    assert_allclose(
        table, pd.read_csv(path.with_name("ID01_features.csv"))[["Amplitude", "Latency"]]
    )


def test_brainsight_sweeps_give_the_vendors_amplitudes(data_dir):
    path = data_dir / "emg" / "brainsight-mep-map.txt"
    epochs = read_recording(path)
    amplitudes = 1e6 * np.ptp(epochs.get_data(tmin=0.010, tmax=0.0901)[:, 0], axis=1)
    assert np.median(abs(amplitudes - epochs.metadata["vendor_uv"])) < 0.01
    assert (len(epochs), epochs.info["sfreq"], (amplitudes > 50).sum()) == (181, 3000, 102)
    coil = read_navigation(path)
    assert (coil.space, coil.normals) == ("mni", None)
    assert_array_equal(coil.positions, epochs.metadata[["x_mm", "y_mm", "z_mm"]])


@pytest.mark.parametrize(
    ("pattern", "space", "count"),
    [
        ("*_brainsightcoord.txt", "brainsight", 101),
        ("*_niftialignedcoord.txt", "scanner_ras", 101),
        ("*_v14.txt", "scanner_ras", 3),
        ("InstrumentMarker*", "mni", 1),
        ("*Coil0*", "mni", 21),
    ],
)
def test_navigation_exports(pattern, space, count, data_dir):
    coil = read_navigation(next(data_dir.glob(f"navigation/*/{pattern}")))
    assert (coil.space, len(coil.names), len(coil.positions)) == (space, count, count)
    centre = np.mean(list(coil.fiducials.values()), axis=0) if coil.fiducials else np.zeros(3)
    assert (np.sum((centre - coil.positions) * coil.normals, axis=1) > 0).all()


def test_one_session_in_two_coordinate_systems_is_one_geometry(data_dir):
    def geometry(name):
        coil = read_navigation(data_dir / "navigation" / "brainsight" / name)
        matrix = mne.transforms.get_ras_to_neuromag_trans(**coil.fiducials)
        return mne.transforms.apply_trans(matrix, coil.positions)

    assert_allclose(
        geometry("niiImage_brainsightcoord.txt"),
        geometry("niiImage_niftialignedcoord.txt"),
        atol=0.05,
    )


@pytest.mark.parametrize("pattern", ["*_empty.txt", "*Coil1*"])
def test_empty_exports(pattern, data_dir):
    with pytest.raises(InputError, match="is an empty"):
        read_navigation(next(data_dir.glob(f"navigation/*/{pattern}")))


def test_real_sidecars_beside_a_recording(data_dir, tmp_path, said):
    for file in (data_dir / "bids-sidecars").iterdir():
        shutil.copy(file, tmp_path)
    table = pd.read_csv(next(tmp_path.glob("*electrodes.tsv")), sep="\t", index_col="name")
    stem = "sub-CON001_ses-async14ms_task-spTMS_run-01_eeg"
    path = write_brainvision(tmp_path, names=table.index, stem=stem, fmt="binary_int16")
    path.write_text(path.read_text().replace("=1000.0", "=50"))
    with path.with_suffix(".eeg").open("r+b") as data:
        data.truncate(2 * len(table) * 8_043_903)  # a sparse file of the real length
    raw = read_recording(path)
    truth = {name: row[:3] for name, row in zip(table.index[:64], table.to_numpy(), strict=False)}
    assert largest_error(positions(raw), truth) < 1e-6
    assert has_measured_positions(raw.info)
    assert raw.get_channel_types()[64:] == ["emg", "emg", "ecg", "eog", "eog"]
    events = pd.read_csv(next(tmp_path.glob("*events.tsv")), sep="\t")
    for label in ("Stimulus/A", "Out/A"):
        assert (
            marker_samples(raw, label) == events["sample"][events["trial_type"] == label].tolist()
        )
    assert (raw.info["line_freq"], said()) == (60, "")
