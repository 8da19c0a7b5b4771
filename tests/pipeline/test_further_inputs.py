"""Runs with a subject folder, digitised electrodes, a navigation export or a separate EMG file."""

import os
import shutil
import sys

import mne
import nibabel as nib
import numpy as np
import pytest
from io_support import write_brainvision

import tmsnet
from tmsnet.errors import LimitError
from tmsnet.pipeline import _inputs
from tmsnet.pipeline._inputs import hash_inputs
from tmsnet.pipeline._settings import Settings
from tmsnet.simulate import SimulationOptions, simulate_recording


def test_a_freesurfer_head_is_kept_with_the_result(data_dir, tmp_path):
    tmsnet.run(
        data_dir / "tep-left-m1" / "left-m1-ave.fif",
        tmp_path / "out",
        subject="sample_ecog",
        subjects_dir=data_dir / "head",
        navigation=data_dir / "emg" / "brainsight-mep-map.txt",
        until="sources",
    )
    result = tmsnet.load(shutil.move(tmp_path / "out", tmp_path / "moved"))
    assert result.head.kind == "freesurfer"
    assert result.head.path.is_relative_to(tmp_path / "moved")
    hand_area = [-36, -19, 58]
    assert np.linalg.norm(result.stimulated_point - hand_area) < 25
    p60 = result.sources.set_index("peak").loc["P60", ["mni_x", "mni_y", "mni_z"]]
    assert np.linalg.norm(p60.to_numpy(float) - hand_area) < 30


def test_a_separate_emg_file_is_aligned_though_it_starts_late(tmp_path):
    options = SimulationOptions(n_trials=24, channels=["C3", "Cz", "C4", "Pz"], artifacts="mild")
    simulation = simulate_recording(options, seed=5)
    truth = simulation.truth.trials
    late = truth["onset_s"][2] + 1
    simulation.raw.copy().pick("emg").crop(late).save(tmp_path / "emg_raw.fif", verbose="error")
    eeg = simulation.raw.copy().pick("eeg")
    result = tmsnet.run(eeg, tmp_path / "out", emg=tmp_path / "emg_raw.fif", until="clean")
    assert result.trials["condition"].tolist() == ["all"] * 3 + truth["condition"][3:].tolist()
    assert result.emg.metadata["trial"].tolist() == list(range(3, 24))


def test_a_dicom_folder_is_fingerprinted_without_the_names_of_its_files(tmp_path):
    (tmp_path / "DOE_JANE.1.ima").write_bytes(b"one")
    evoked = mne.EvokedArray(np.zeros((1, 3)), mne.create_info(1, 100.0, "eeg"))
    settings = Settings(files={"mri": str(tmp_path)})
    before = hash_inputs(evoked, settings)
    assert "DOE_JANE" not in repr(before)
    (tmp_path / "DOE_JANE.1.ima").write_bytes(b"two")
    assert hash_inputs(evoked, settings).of("mri") != before.of("mri")


@pytest.mark.skipif(sys.platform != "linux", reason="It needs sparse files.")
@pytest.mark.parametrize("name", ["rec.eeg", "rec.vmrk", "t1.nii"])
def test_a_file_past_a_limit_is_refused_before_it_is_hashed(name, tmp_path, monkeypatch):
    header, mri = write_brainvision(tmp_path), tmp_path / "t1.nii"
    image = nib.Nifti1Image(np.zeros((2, 2, 2), "f4"), np.eye(4)).header
    image.set_data_shape((700, 700, 700))
    mri.write_bytes(image.binaryblock + bytes(4))
    os.truncate(tmp_path / name, 120 * 2**31)
    monkeypatch.setattr(_inputs, "file_sha256", lambda path: pytest.fail(f"{path} was hashed"))
    with pytest.raises(LimitError):
        hash_inputs(header, Settings(files={"mri": str(mri)}))
