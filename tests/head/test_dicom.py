"""DICOM series, written here, and one from a scanner that nibabel ships."""

import gzip
import locale
import os
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from head_support import rotation, write_dicom

from tmsnet.errors import InputError
from tmsnet.head._mri.dicom import read_dicom
from tmsnet.head._mri.t1_file import read_t1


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


def write_multiframe(path, written, order, moved=0.0, echoes=(2.3,), syntax=None):
    """The slices `order` of each echo, each stored with a slope and an intercept of its own."""

    def item(**values):
        dataset = pydicom.Dataset()
        dataset.update(values)
        return [dataset]

    lps = np.diag([-1, -1, 1, 1]) @ written.affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    cosines = (lps[:3, :2] / spacing[:2]).T.ravel().round(7).tolist()
    frames, groups = [], []
    for number, index in enumerate(order):
        for later, echo in enumerate(echoes):
            place = lps[:3] @ [0, 0, index + moved * (number == 7), 1]
            scale = 1 + number % 3
            frames.append(scale * (written.dataobj[:, :, index].T + 50 * later + number))
            groups += item(
                PlanePositionSequence=item(ImagePositionPatient=place.round(5).tolist()),
                MREchoSequence=item(EffectiveEchoTime=echo),
                PixelValueTransformationSequence=item(
                    RescaleSlope=f"{1 / scale:.14f}", RescaleIntercept=-number
                ),
            )
    (dataset,) = item(
        SOPClassUID=pydicom.uid.EnhancedMRImageStorage,
        SOPInstanceUID="2.25.7",
        Modality="MR",
        SeriesDescription="t1_mprage",
        PerFrameFunctionalGroupsSequence=groups,
        SharedFunctionalGroupsSequence=item(
            PlaneOrientationSequence=item(ImageOrientationPatient=cosines),
            PixelMeasuresSequence=item(PixelSpacing=spacing[1::-1].round(6).tolist()),
        ),
    )
    dataset.set_pixel_data(np.array(frames, np.uint16), "MONOCHROME2", 16)
    if syntax:
        dataset.compress(syntax)
    dataset.save_as(path, enforce_file_format=True)
    return path


def assert_close(read, written):
    assert_same(nib.MGHImage(read.get_fdata().round(2).astype("f4"), read.affine), written)


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize(
    "fault",
    [
        {"order": range(32), "moved": 0.001},
        {"order": np.random.default_rng(0).permutation(32).tolist()},
        {"order": range(32), "echoes": (2.3, 4.6)},
        {"order": range(31, -1, -1), "syntax": pydicom.uid.RLELossless},
    ],
)
def test_each_frame_has_its_own_place_and_slope(fault, handedness, tmp_path):
    written = image(handedness=handedness)
    assert_close(read_dicom(write_multiframe(tmp_path / "a", written, **fault), None), written)


@pytest.mark.parametrize(
    ("order", "message"),
    [([*range(9), *range(10, 32)], "some are missing"), ([*range(32)] * 2, "more than one volume")],
)
def test_missing_and_repeated_frames(order, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_dicom(write_multiframe(tmp_path / "a", image(), order), None)


def test_a_multi_frame_file_that_was_cut_short(tmp_path):
    content = write_multiframe(tmp_path / "a", image(), range(32)).read_bytes()
    for length in range(140, len(content), 997):
        (tmp_path / "a").write_bytes(content[:length])
        with pytest.raises(InputError):
            read_dicom(tmp_path, None)


@pytest.mark.parametrize("codec", ["JPEG", "JPEG2000"])
def test_compressed_slices(codec, tmp_path):
    written, language = image(slices=3), locale.setlocale(locale.LC_ALL)
    for path in list(write_dicom(tmp_path, written).iterdir()):
        sitk.WriteImage(sitk.ReadImage(path), tmp_path / "a.dcm", True, compressor=codec)
        plain, packed = pydicom.dcmread(path), pydicom.dcmread(tmp_path / "a.dcm")
        assert packed.file_meta.TransferSyntaxUID.is_compressed
        plain.file_meta, plain["PixelData"] = packed.file_meta, packed["PixelData"]
        pydicom.dcmwrite(path, plain, implicit_vr=False, little_endian=True, force_encoding=True)
        (tmp_path / "a.dcm").unlink()
    locale.setlocale(locale.LC_ALL, language)
    assert_same(read_dicom(tmp_path, None), written)


GRADIENT_ECHO = {"0018|0020": "GR", "0018|0023": "3D", "0018|0081": "4.6"}


@pytest.mark.parametrize(
    "name", ["t1_mprage_sag_iPAT2", "T1w_visit2", "sT1W_3D_TFE", "MPRAGE Humboldt", "3DT1", "anat"]
)
def test_the_t1_among_other_gradient_echoes(name, tmp_path):
    write_dicom(tmp_path, image(), 1, name, **GRADIENT_ECHO)
    others = ["gre_field_mapping", "tfl_b1map", "3D pCASL", "Sag3DT2"]
    for number, other in enumerate(others, start=2):
        write_dicom(tmp_path, image(number, slices=30), number, other, **GRADIENT_ECHO)
    assert_same(read_dicom(tmp_path, None), image())


@pytest.mark.parametrize(
    ("name", "tags"),
    [("B0 map", {}), ("3D", {"0008|0008": "ORIGINAL\\PRIMARY\\ASL"}), ("3D", {"0018|0020": "EP"})],
)
def test_another_kind_of_image_is_taken_only_if_asked_for(name, tags, tmp_path):
    write_dicom(tmp_path, image(), 5, name, **GRADIENT_ECHO | tags)
    with pytest.raises(InputError, match="no series that is clearly a 3-D T1"):
        read_dicom(tmp_path, None)
    assert_same(read_dicom(tmp_path, 5), image())


@pytest.mark.skipif(sys.platform != "linux", reason="It needs links, and names of any bytes.")
def test_links_and_names_that_are_not_utf8(tmp_path):
    series = write_dicom(tmp_path / "archive", image())
    next(series.iterdir()).rename(series / os.fsdecode(b"M\xfcller"))
    (tmp_path / "export").mkdir()
    (tmp_path / "export" / os.fsdecode(b"Befund_M\xfcller.txt")).touch()
    (tmp_path / "export" / "t1").symlink_to(series)
    (series / "up").symlink_to(tmp_path)
    write_dicom(tmp_path / "someone else", image(slices=2), **{"0010|0020": "another"})
    assert_same(read_dicom(tmp_path / "export", None), image())


def test_real_multi_frame_files(data_dir):
    folder = data_dir.parent / "cases" / "awkward-files" / "dicom"
    if not folder.is_dir():
        pytest.skip("The hard cases are not beside the test data.")
    read = nib.as_closest_canonical(read_dicom(folder / "siemens-sagittal.dcm", None))
    centre = nib.affines.apply_affine(read.affine, (np.array(read.shape) - 1) / 2)
    assert read.shape == (96, 128, 128)
    np.testing.assert_allclose(centre, [5.4, 29.1, -13.8], atol=0.06)
    with pytest.raises(InputError, match="some are missing"):
        read_dicom(folder / "siemens-missing-frames.dcm", None)
    with pytest.raises(InputError, match="no series that is clearly a 3-D T1"):
        read_dicom(folder / "philips-4-volumes.dcm", None)
    assert read_dicom(folder / "philips-4-volumes.dcm", 2001).shape == (80, 80, 53)


@pytest.mark.parametrize(("sform", "excess"), [(1, 1e-4), (0, 1e-4), (1, 0.5)])
def test_a_qform_that_is_slightly_rounded_or_no_rotation(sform, excess, tmp_path, caplog):
    affine = np.diag([-3.0, 3, 3, 1])
    written = nib.Nifti1Image(np.random.default_rng(0).random((40, 40, 40), "f4"), affine)
    written.set_qform(affine, 1)
    written.set_sform(affine, sform)
    written.to_filename(tmp_path / "a.nii")
    with (tmp_path / "a.nii").open("r+b") as file:
        file.seek(260)  # quatern_c
        file.write(np.float32(1 + excess).tobytes())
    np.testing.assert_allclose(read_t1(tmp_path / "a.nii").image.affine, affine, atol=1e-5)
    assert ("no rotation" in caplog.text) == (excess > 0.01)
