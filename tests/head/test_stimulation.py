import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from head_support import rotation

from tmsnet.errors import InputError
from tmsnet.head import stimulated_point
from tmsnet.head._coregistration.coil_placement import place_coil
from tmsnet.head._coregistration.stimulation import coil_poses
from tmsnet.head._head import MANIFEST
from tmsnet.head._mesh import Projector, transform, unit
from tmsnet.head._mri.t1_file import read_t1
from tmsnet.io import CoilPositions, read_navigation

HAND = np.array([-37.0, -16.0, 63.0])


@pytest.fixture
def coil(template):
    """Three pulses 3 mm above the scalp, aimed at the left hand knob."""
    scalp = Projector(template.bem_surfaces()["outer_skin"])(template.from_mni([HAND]))
    centre = template.to_mni(scalp.points + 0.003 * scalp.normals)
    positions = centre + np.array([[0, 0, 0], [0, 1, 0], [0, -1, 0]])
    return CoilPositions(positions, unit(HAND - positions), ("a", "b", "c"), "mni")


def moved(coil, affine, **changes):
    positions, normals = transform(affine, coil.positions), coil.normals @ affine[:3, :3].T
    return replace(coil, positions=positions, normals=normals, **changes)


def test_reaches_the_gyrus_under_the_coil(coil, template):
    for form in (coil, replace(coil, normals=None)):
        point = stimulated_point(form, template)
        assert np.linalg.norm(point - HAND) < 6
        assert template.atlas("desikan")[(template.mni == point).all(axis=1)] == "precentral-lh"


def test_a_sample_off_the_head_is_left_out_and_named(coil, template, caplog):
    stray = replace(coil, positions=coil.positions + np.array([[0], [0], [300]]))
    assert np.linalg.norm(stimulated_point(stray, template) - HAND) < 6
    assert "1 well above the scalp (c)" in caplog.text


def test_scanner_coordinates_go_through_the_images_header(coil, template, tmp_path):
    head = replace(template.save(tmp_path), kind="mri")
    to_scanner = rotation([10, 0, 20], [5, 40, -30])
    t1 = nib.load(head.mri_path)
    nib.save(nib.MGHImage(np.asarray(t1.dataobj), to_scanner @ t1.affine), head.mri_path)
    in_head = replace(coil, positions=1000 * head.from_mni(coil.positions))
    point = stimulated_point(moved(in_head, to_scanner, space="scanner_ras"), head)
    assert np.linalg.norm(point - HAND) < 6


def test_another_space_needs_landmarks(coil, template, caplog):
    pose = rotation([0, 0, 180], [90, 120, 100])
    foreign = moved(coil, pose, space="brainsight")
    with pytest.raises(InputError, match="image that tmsnet does not have"):
        stimulated_point(foreign, template)
    landmarks = transform(pose, template.to_mni(template.fiducials))
    foreign = replace(
        foreign, fiducials=dict(zip(("lpa", "nasion", "rpa"), landmarks, strict=True))
    )
    assert (
        np.linalg.norm(stimulated_point(foreign, template) - stimulated_point(coil, template)) < 4
    )
    assert "three landmarks" in caplog.text


def test_coil_that_cannot_belong_to_the_head(coil, template):
    with pytest.raises(InputError, match="from the scalp"):
        stimulated_point(moved(coil, rotation([0, 0, 0], [0, 0, 60])), template)
    with pytest.raises(InputError, match="tilted"):
        stimulated_point(replace(coil, normals=-coil.normals), template)


def test_a_coil_in_the_head_is_refused_and_a_planned_target_is_not(coil, template):
    deep = replace(coil, positions=np.tile(HAND, (3, 1)))
    with pytest.raises(InputError, match="inside the head"):
        stimulated_point(deep, template)
    planned = replace(deep, planned=True, headings=np.tile([0.0, 1, 0], (3, 1)))
    assert np.linalg.norm(stimulated_point(planned, template) - HAND) < 4
    assert np.isnan(coil_poses(planned, template)).all()


def test_a_coil_that_hovers_is_doubted(coil, template, caplog):
    stimulated_point(coil, template)
    assert not caplog.text
    stimulated_point(replace(coil, positions=coil.positions - 19 * coil.normals), template)
    assert "above the scalp, so the stimulated point is doubtful" in caplog.text


SFORM, QFORM = rotation([10, 0, 20], [5, 40, -30]), rotation([-5, 3, 0], [0, -25, 10])


@pytest.fixture
def personal(template, tmp_path):
    """The template as if built from a NIfTI whose forms lead from surface RAS to two worlds."""

    def build(sform=SFORM, qform=QFORM, codes=(4, 1)):
        head = replace(template.save(tmp_path), kind="mri")
        t1 = nib.load(head.mri_path).slicer[::2, ::2, ::2]
        nifti = nib.Nifti1Image(np.asarray(t1.dataobj), None)
        nifti.set_sform(sform @ t1.affine, codes[0])
        nifti.set_qform(qform @ t1.affine, codes[1])
        scan = read_t1(nifti)
        nib.save(nib.MGHImage(np.asarray(t1.dataobj), scan.image.affine), head.mri_path)
        manifest = json.loads((head.path / MANIFEST).read_text())
        manifest["forms"] = {
            name: {"code": code, "to_scanner": matrix.tolist()}
            for name, (code, matrix) in scan.forms.items()
        }
        (head.path / MANIFEST).write_text(json.dumps(manifest))
        return head

    return build


def exported(coil, head, world, system, **changes):
    in_head = replace(coil, positions=1000 * head.from_mni(coil.positions))
    return moved(in_head, world, space="scanner_ras", system=system, **changes)


@pytest.mark.parametrize(
    ("system", "codes", "world"),
    [
        ("NIfTI:Q:Scanner", (4, 1), QFORM),
        ("NIfTI:S:MNI-152", (4, 1), SFORM),
        ("NIfTI:S:Talairach", (3, 1), SFORM),
        ("NIfTI:Aligned", (2, 1), SFORM),
        ("NIfTI:Aligned", (2, 2), QFORM),
        ("", (2, 1), QFORM),
    ],
)
def test_coordinates_go_through_the_form_that_is_named(
    system, codes, world, coil, personal, caplog
):
    head = personal(codes=codes)
    placed = place_coil(exported(coil, head, world, system), head)
    np.testing.assert_allclose(placed.positions, head.from_mni(coil.positions), atol=1e-6)
    assert not caplog.text


def test_an_sform_that_stretches_the_head_does_not_set_its_size(coil, personal):
    to_atlas = SFORM @ np.diag([1.1, 1.05, 1.2, 1])
    head = personal(sform=to_atlas)
    np.testing.assert_allclose(nib.load(head.mri_path).header.get_zooms(), 2, rtol=1e-5)
    point = stimulated_point(exported(coil, head, to_atlas, "NIfTI:S:MNI-152"), head)
    assert np.linalg.norm(point - HAND) < 6


def test_a_wrong_system_is_refused_and_the_likely_one_named(coil, personal):
    head = personal()
    with pytest.raises(InputError, match=r"as the MRI's sform, .* fit the head as the MRI's qform"):
        stimulated_point(exported(coil, head, QFORM, "NIfTI:S:MNI-152"), head)
    with pytest.raises(InputError, match=r"fit the head as .*MNI coordinates"):
        stimulated_point(replace(coil, space="scanner_ras", system="NIfTI:S:MNI-152"), head)
    lps = rotation([0, 0, 180]) @ SFORM
    with pytest.raises(InputError, match=r"sform with x and y reversed \(LPS"):
        stimulated_point(exported(coil, head, lps, "NIfTI:S:MNI-152"), head)


@pytest.mark.parametrize("turn", [0, 180])
def test_landmarks_tell_whether_a_world_runs_ras_or_lps(turn, coil, personal, caplog):
    centred = rotation([0, 0, 0], [0, 18, 0])  # so that a half turn leaves the coil on the scalp
    head = personal(centred, centred)
    world = rotation([0, 0, turn]) @ centred
    with pytest.raises(InputError, match="does not say which"):
        stimulated_point(exported(coil, head, world, "World"), head)
    points = transform(world, 1000 * head.fiducials)
    marks = dict(zip(("lpa", "nasion", "rpa"), points, strict=True))
    point = stimulated_point(exported(coil, head, world, "World", fiducials=marks), head)
    assert np.linalg.norm(point - HAND) < 6
    assert ("read as LPS" in caplog.text) == bool(turn)


def test_a_head_stored_without_its_forms_says_so(coil, template, tmp_path, caplog):
    head = replace(template.save(tmp_path), kind="mri")
    point = stimulated_point(exported(coil, head, np.eye(4), "NIfTI:Q:Scanner"), head)
    assert np.linalg.norm(point - HAND) < 6
    assert "kept only its sform" in caplog.text


def test_an_images_mni_code_is_not_silently_taken_for_mni(coil, template, caplog):
    stimulated_point(replace(coil, space="scanner_ras", system="NIfTI:S:MNI-152"), template)
    assert "Unless that image was normalised" in caplog.text


def test_poses_are_rigid_and_nan_off_the_head(coil, personal):
    head = personal()
    forward = unit(np.cross(coil.normals, [-1.0, 0, 0]))
    assert (forward[:, 1] > 0.9).all()
    stray = replace(coil, positions=coil.positions + np.array([[0], [0], [300]]))
    export = exported(stray, head, QFORM, "NIfTI:Q:Scanner", headings=forward @ QFORM[:3, :3].T)
    poses = coil_poses(export, head)
    expected = np.stack(
        [np.cross(forward, coil.normals), forward, coil.normals, head.from_mni(coil.positions)], -1
    )
    np.testing.assert_allclose(poses[:2, :3], expected[:2], atol=1e-5)
    np.testing.assert_array_equal(poses[:2, 3], [[0, 0, 0, 1]] * 2)
    assert np.isnan(poses[2]).all()
    assert np.isnan(coil_poses(coil, head)).all()


@pytest.mark.parametrize("pattern", ["*/*Coil0*", "*/*_niftialignedcoord.txt"])
def test_real_coils_face_the_head_with_the_handle_behind(pattern, data_dir, template):
    poses = coil_poses(read_navigation(next(data_dir.glob(f"navigation/{pattern}"))), template)
    poses = poses[np.isfinite(poses[:, 0, 0])]
    np.testing.assert_allclose(np.linalg.det(poses), 1)
    assert (np.sum(poses[:, :3, 2] * unit(poses[:, :3, 3]), axis=1) < -0.7).all()
    assert np.median(poses[:, 1, 1]) > 0.3


def test_a_dicom_projects_world_is_the_world_of_its_nifti_export(data_dir, template):
    folder = data_dir.parent / "cases" / "awkward-files" / "real"
    if not folder.is_dir():
        pytest.skip("The hard cases are not beside the test data.")
    world, nifti = (
        read_navigation(folder / f"dcmimage_{name}coord.txt") for name in ("world", "niftialigned")
    )
    np.testing.assert_array_equal(world.positions, nifti.positions)
    np.testing.assert_array_equal(coil_poses(world, template), coil_poses(nifti, template))
    assert coil_poses(world, template)[0, 0, 3] < 0  # on the side of its landmark LPA


def test_one_session_exported_in_two_spaces_gives_one_point(data_dir, template, caplog):
    folder = data_dir / "navigation" / "brainsight"
    first, second = (
        stimulated_point(read_navigation(folder / f"niiImage_{space}coord.txt"), template)
        for space in ("brainsight", "niftialigned")
    )
    np.testing.assert_array_equal(first, second)
    assert "not at one site" in caplog.text
