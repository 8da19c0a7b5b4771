"""DICOM series, written here, and one from a scanner that nibabel ships."""

import gzip
import locale
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from head_support import rotation, write_dicom

from tmsnet.errors import InputError
from tmsnet.head._mri.dicom import read_dicom


def image(seed=0, slices=32, handedness=1):
    data = np.random.default_rng(seed).integers(0, 900, (10, 12, slices)).astype(np.float32)
    pose = rotation([20, -35, 50], [30, -60, 10])
    return nib.Nifti1Image(data, pose @ np.diag([1.0, 1.2, 1.5 * handedness, 1]))


def assert_same(read, written):
    read, written = (nib.as_closest_canonical(each) for each in (read, written))
    np.testing.assert_allclose(read.affine, written.affine, atol=1e-3)
    np.testing.assert_array_equal(read.get_fdata(), written.get_fdata())


@pytest.mark.parametrize("handedness", [1, -1])
def test_slices_are_stacked_by_position(handedness, tmp_path):
    written, encoding = image(handedness=handedness), locale.getencoding()
    assert_same(read_dicom(write_dicom(tmp_path, written), None), written)
    assert locale.getencoding() == encoding


def test_the_only_3d_t1_is_taken_from_a_whole_export(tmp_path):
    write_dicom(tmp_path / "a", image(1, slices=3), 1, "t1_localizer")
    write_dicom(tmp_path / "a", image(2), 2, "t2_space_flair")
    write_dicom(tmp_path / "b" / "c", image(3), 3, "Sag 3D BRAVO")
    write_dicom(tmp_path / "b", image(4), 4, "T1 reformat", **{"0008|0008": "DERIVED\\SECONDARY"})
    shutil.copytree(tmp_path / "b" / "c", tmp_path / "copy")
    (tmp_path / "README.txt").write_text("Open with the viewer.")
    assert_same(read_dicom(tmp_path, None), image(3))


def test_two_t1s_are_listed_without_the_patient_and_one_can_be_chosen(tmp_path):
    write_dicom(tmp_path, image(1), 5, "t1_mprage")
    write_dicom(tmp_path, image(2), 9, "t1_mprage Gd QUILLFEATHER 07.03.1941")
    with pytest.raises(
        InputError, match=r"head\.mri_series.*5 't1_mprage'.*9 't1_mprage Gd"
    ) as told:
        read_dicom(tmp_path, None)
    assert "QUILLFEATHER" not in str(told.value) and "1941" not in str(told.value)
    for wanted, seed in ((9, 2), ("5", 1), ("gd", 2), ("T1_mprage", 1)):
        assert_same(read_dicom(tmp_path, wanted), image(seed))
    with pytest.raises(InputError, match="no series that match '7'"):
        read_dicom(tmp_path, 7)


def test_a_missing_slice(tmp_path):
    write_dicom(tmp_path, image())
    (tmp_path / f"Quillfeather.5.{np.random.default_rng(5).permutation(32)[10]}").unlink()
    with pytest.raises(InputError, match=r"1\.5 to 3\.0 mm apart, so some are missing"):
        read_dicom(tmp_path, None)


def test_a_ct_or_a_second_patient(tmp_path):
    write_dicom(tmp_path, image(), 2, "Head", **{"0008|0060": "CT"})
    with pytest.raises(InputError, match="is a CT"):
        read_dicom(tmp_path, None)
    write_dicom(tmp_path, image(), **{"0010|0020": "another"})
    with pytest.raises(InputError, match="2 patients"):
        read_dicom(tmp_path, None)


def test_a_real_multi_frame_file(tmp_path):
    shipped = Path(nib.__file__).parent / "nicom" / "tests" / "data" / "philips_mprage.dcm.gz"
    if not shipped.is_file():
        pytest.skip("This nibabel has no test data.")
    (tmp_path / "IM_0001").write_bytes(gzip.decompress(shipped.read_bytes()))
    read = read_dicom(tmp_path / "IM_0001", None)
    # The positions of its first and last frames, as pydicom reads them, turned to RAS.
    ends = nib.affines.apply_affine(read.affine, [[0, 0, 0], [0, 0, 175]])
    np.testing.assert_allclose(ends, [[-92.71, 125.13, 136.50], [82.19, 125.13, 142.42]], atol=0.01)
