from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from head_support import rotation

from tmsnet.errors import InputError
from tmsnet.head import stimulated_point
from tmsnet.head._mesh import Projector, transform, unit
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


def test_a_sample_off_the_head_is_ignored(coil, template):
    stray = replace(coil, positions=coil.positions + np.array([[0], [0], [300]]))
    assert np.linalg.norm(stimulated_point(stray, template) - HAND) < 6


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


def test_one_session_exported_in_two_spaces_gives_one_point(data_dir, template, caplog):
    folder = data_dir / "navigation" / "brainsight"
    first, second = (
        stimulated_point(read_navigation(folder / f"niiImage_{space}coord.txt"), template)
        for space in ("brainsight", "niftialigned")
    )
    np.testing.assert_array_equal(first, second)
    assert "not at one site" in caplog.text
