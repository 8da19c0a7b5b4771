import head_support as support
import mne
import nibabel as nib
import numpy as np
import pytest

from tmsnet.errors import InputError, LimitError
from tmsnet.head import load_head, make_head
from tmsnet.head._head import cortex_points
from tmsnet.head._mesh import Projector, transform
from tmsnet.head._mri.t1_fit import _check_coverage, _check_surroundings
from tmsnet.head._mri.volume import Volume


@pytest.fixture(scope="module")
def simulated():
    return support.simulated_t1(1.5)


@pytest.fixture(scope="module")
def head(simulated, tmp_path_factory):
    return make_head(support.reordered(simulated[0]), "sub-01", tmp_path_factory.mktemp("subjects"))


def test_finds_the_known_surfaces(head, simulated):
    errors = support.surface_errors(head, simulated[1])
    assert max(errors.values()) < 1.0, errors
    assert np.ptp(np.percentile(support.skull_thickness(head), [5, 95])) > 3.5


def test_finds_the_known_cortex(head, template):
    true = transform(support.SIMULATED_POSE, 1000 * cortex_points(template))
    assert np.median(np.linalg.norm(support.in_scanner(head)["white"].points - true, axis=1)) < 1.5


def test_surfaces_nest_around_the_cortex(head):
    inner, outer, skin = head.bem_surfaces().values()
    assert Projector(inner)(cortex_points(head, "pial")[::5]).distance.max() < 0
    assert Projector(inner)(outer.points).distance.min() > 0.0015
    assert Projector(outer)(skin.points).distance.min() > 0.0015


def test_plain_mne_finds_the_same_places(head, template):
    vertices = np.arange(0, 10242, 50)
    mni305 = mne.vertex_to_mni(vertices, 0, head.subject, head.subjects_dir, verbose="error")
    assert np.linalg.norm(mni305 - 1000 * cortex_points(template)[vertices], axis=1).mean() < 1.5
    model = mne.make_bem_model(head.subject, ico=3, subjects_dir=head.subjects_dir, verbose="error")
    assert [surface["np"] for surface in model] == [642] * 3
    assert load_head("sub-01", head.subjects_dir) == head


def test_an_existing_head_or_folder_is_not_replaced(head, tmp_path):
    with pytest.raises(InputError, match="already a head"):
        make_head("unread.nii", head.subject, head.subjects_dir)
    (tmp_path / "bert" / "surf").mkdir(parents=True)
    with pytest.raises(InputError, match="not written by tmsnet"):
        make_head("unread.nii", "bert", tmp_path, overwrite=True)
    with pytest.raises(InputError, match="cannot name a subject"):
        make_head("unread.nii", "../up", tmp_path)


def test_real_head_tilted_and_biased_at_3_mm(freesurfer_dir, tmp_path):
    tilt = support.rotation([25, 0, 0])
    image = nib.load(freesurfer_dir / "mri" / "T1.mgz")
    image = nib.Nifti1Image(np.asarray(image.dataobj), tilt @ image.affine)
    head = make_head(support.with_bias(support.resampled(image, 3.0)), "real", tmp_path)
    score = support.against_freesurfer(head, freesurfer_dir, tilt)
    assert score.scalp < 1 and score.cortex < 4 and 1 < score.inside_watershed < 5, score
    assert score.pial_enclosed > 0.998
    assert any("too coarse" in message for message in head.warnings)


def volume_of(image):
    return Volume(np.asarray(image.dataobj), image.affine)


def test_skull_stripped(template, tmp_path):
    brain = nib.load(template.mri_path).slicer[::3, ::3, ::3]
    with pytest.raises(InputError, match="skull-stripped"):
        make_head(brain, "sub", tmp_path)
    assert not any(tmp_path.iterdir())


def test_failed_registration(tmp_path):
    noise = np.random.default_rng(0).random((50, 50, 50), np.float32)
    with pytest.raises(InputError, match=r"registration .* failed"):
        make_head(nib.Nifti1Image(noise, np.diag([3.5, 3.5, 3.5, 1])), "sub", tmp_path)


def test_cut_off_or_bright_air(simulated):
    whole, pose = volume_of(simulated[0]), support.SIMULATED_POSE
    height = whole.moved(np.linalg.inv(pose)).grid_points()[..., 2]
    with pytest.raises(InputError, match="leaves out"):
        _check_coverage(whole.holding(whole.data * (height < 50)), pose)
    with pytest.raises(InputError, match="cut off"):
        _check_surroundings(whole.holding(whole.data * (height < 72)), pose)
    with pytest.raises(InputError, match="MP2RAGE"):
        _check_surroundings(whole.holding(np.maximum(whole.data, 50)), pose)


def nifti(shape, voxel=3.0):
    data = np.random.default_rng(0).random(shape, np.float32)
    return nib.Nifti1Image(data, np.diag([voxel, voxel, voxel, 1]))


def mirrored_forms():
    image = nifti((40, 40, 40))
    image.set_qform(np.diag([-3.0, 3, 3, 1]), code=1, update_affine=False)
    return image


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (nifti((40, 40, 40, 2)), "4-D series of 2"),
        (nifti((40, 40, 1)), "single slice"),
        (nifti((40, 40, 40), voxel=5), "too coarse"),
        (nifti((40, 40, 40), voxel=1), "not the size of a head"),
        (nib.Nifti1Image(np.zeros((40, 40, 40), "f4"), np.diag([3, 3, 3, 1.0])), "empty"),
        (nib.Nifti1Image(np.ones((40, 40, 40), "f4"), None), "no orientation"),
        (mirrored_forms(), "mirror images"),
    ],
)
def test_unusable_image(image, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        make_head(image, "sub", tmp_path)


def test_huge_image_is_refused_before_it_is_read(tmp_path):
    data = np.broadcast_to(np.uint8(1), (900, 900, 900))
    with pytest.raises(LimitError):
        make_head(nib.Nifti1Image(data, np.eye(4)), "sub", tmp_path)


def test_unusable_file(tmp_path):
    path = tmp_path / "t1.nii.gz"
    with pytest.raises(InputError, match="does not exist"):
        make_head(path, "sub", tmp_path)
    with pytest.raises(InputError, match="DICOM"):
        make_head(tmp_path, "sub", tmp_path)
    nib.save(nifti((40, 40, 40)), path)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(InputError, match="cut short"):
        make_head(path, "sub", tmp_path)
    path.write_text("not an image")
    with pytest.raises(InputError, match="not a readable"):
        make_head(path, "sub", tmp_path)
