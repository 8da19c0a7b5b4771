import head_support as support
import mne
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from tmsnet.errors import InputError, LimitError
from tmsnet.head import load_head, make_head, template_head
from tmsnet.head._head import cortex_points, stored_forms
from tmsnet.head._mesh import Projector, transform
from tmsnet.head._mri import refusals
from tmsnet.head._mri.affine_registration import Alignment
from tmsnet.head._mri.bias import correct_bias
from tmsnet.head._mri.brain_outline import Outline, find_outline
from tmsnet.head._mri.shells import RAYS
from tmsnet.head._mri.skull import fit_skull
from tmsnet.head._mri.template_brain import BRAIN_CENTRE, brain_depth
from tmsnet.head._mri.volume import Volume, box
from tmsnet.viz import plot_head_slices

TO_QFORM = support.rotation([5, 0, -10], [4, 20, 0])


@pytest.fixture(scope="module")
def simulated():
    return support.simulated_t1(1.5)


@pytest.fixture(scope="module")
def head(simulated, tmp_path_factory):
    image = support.reordered(simulated[0])
    image.set_qform(TO_QFORM @ image.affine, code=1, update_affine=False)
    return make_head(image, "sub-01", tmp_path_factory.mktemp("subjects"))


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


def test_both_forms_of_the_nifti_are_stored(head):
    forms = stored_forms(head)
    assert {name: form.code for name, form in forms.items()} == {"sform": 2, "qform": 1}
    np.testing.assert_allclose(forms["qform"].to_scanner, np.linalg.inv(TO_QFORM), atol=1e-3)


def test_the_picture_maps_the_skull_and_the_depth_of_the_brain(head, simulated):
    skull, depth = (
        axes.collections[0].get_array().data for axes in plot_head_slices(head).axes[9:11]
    )
    found, top = support.in_scanner(head), support.upper(head, "outer_skull")
    true = Projector(simulated[1]["inner_skull"])(found["outer_skull"].points).distance
    assert np.abs(skull - true)[top].mean() < 1
    scalp_and_skull = Projector(simulated[1]["inner_skull"])(found["outer_skin"].points).distance
    assert 2 < np.median((depth - scalp_and_skull)[top]) < 7  # the simulated fluid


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


def test_an_oblique_dicom_series_gives_the_niftis_surfaces(head, simulated, tmp_path):
    oblique = support.rotation([12, -7, 5], [3, -8, 20])
    image = nib.Nifti1Image(10 * np.asarray(simulated[0].dataobj), oblique @ simulated[0].affine)
    built = make_head(support.write_dicom(tmp_path / "dicom", image), "sub", tmp_path)
    expected = {name: support.in_scanner(head)[name].moved(oblique) for name in simulated[1]}
    assert (
        max(support.surface_errors(built, expected).values()) < 0.4
    )  # the rays do not turn with it


def test_wide_ventricles_and_sulci(tmp_path):
    old, truth = support.simulated_t1(2.0, atrophy=(12, 2.5))
    head = make_head(old, "old", tmp_path)
    errors = support.surface_errors(head, truth)
    # Voxels of 2 mm hide the dura, so the inner skull errs by 2.4 mm without atrophy too.
    assert errors["inner_skull"] < 3 and errors["outer_skull"] < 1 and errors["outer_skin"] < 1
    true = transform(support.SIMULATED_POSE, 1000 * cortex_points(template_head()))
    assert np.median(np.linalg.norm(support.in_scanner(head)["white"].points - true, axis=1)) < 2.5
    assert any("fits poorly" in text and "left temporal lobe" in text for text in head.warnings)


@pytest.mark.parametrize(
    ("name", "crown"),
    [("child", (2.5, 6)), ("temporal-muscle", (4, 10)), ("bright-marrow", (7, 10))],
)
def test_clinical_heads_at_2_mm(name, crown, data_dir, tmp_path):
    path = data_dir.parent / "cases" / "heads" / f"{name}.nii.gz"
    if not path.is_file():
        pytest.skip("The hard cases are not beside the test data.")
    head = make_head(support.resampled(nib.load(path), 2.0), "case", tmp_path)
    skull = support.skull_by_part(head)
    assert (skull["left"] + skull["right"]) / 2 <= 6 and crown[0] <= skull["crown"] <= crown[1]
    faults = " ".join(text for text in head.warnings if "may be wrong" in text)
    # The frontal bone of bright-marrow is 16 mm thick in the image.
    assert "step" not in faults and "temple" not in faults and "crown" not in faults


def volume_of(image):
    return Volume(np.asarray(image.dataobj), image.affine)


def test_a_gain_is_removed_from_the_scalp_too(simulated):
    image = support.resampled(simulated[0], 3.0)
    plain, biased = (
        correct_bias(volume_of(each), support.SIMULATED_POSE)
        for each in (image, support.with_bias(image))
    )
    scalp = (simulated[1]["outer_skull"].points + simulated[1]["outer_skin"].points) / 2
    assert np.percentile(np.abs(np.log(biased.at(scalp) / plain.at(scalp))), 90) < 0.08


def layered_ball(tops, levels):
    """An image of concentric layers. `tops(x, y, z)` gives their outer radii by direction."""
    grid = box(BRAIN_CENTRE[None], 1.5, margin=110)
    offsets = grid.grid_points() - BRAIN_CENTRE
    radius = np.linalg.norm(offsets, axis=-1)
    within = [radius < top for top in tops(*np.moveaxis(offsets, -1, 0) / np.maximum(radius, 1))]
    return grid.holding(ndimage.gaussian_filter(np.select(within, levels, 0.0), 0.4))


def test_the_inner_skull_passes_under_thick_marrow_and_over_the_fissure():
    def tops(x, y, z):
        thickening = 9 * np.clip((y - 0.5) / 0.3, 0, 1)
        cleft = 9 * np.clip(1.5 - np.abs(x) / 0.1, 0, 1) * (y < 0.3)
        inner = 80 - thickening
        return inner - 3 - cleft, inner, inner + 1.5, 85.5, 87, 93  # brain, fluid, table, marrow...

    image = layered_ball(tops, [0.8, 0.2, 0.1, 1.0, 0.1, 1.5])
    brain, true, *_ = tops(*RAYS.points.T)
    outline = Outline(BRAIN_CENTRE, brain)
    found = fit_skull(image, np.eye(4), outline, BRAIN_CENTRE[None] + 10).shells.inner_skull
    x, y, z = RAYS.points.T
    for part in ((y > 0.8) & (z > 0.3), (np.abs(x) < 0.05) & (y < 0.1) & (z > 0.5)):
        assert np.abs(found - true)[part].mean() < 1.5


def test_where_no_bone_shows_an_old_head_still_gets_a_usual_skull():
    image = layered_ball(lambda x, y, z: (80, 85, 95), [0.8, 0.25, 1.0])  # brain, fluid, the rest
    outline = Outline(BRAIN_CENTRE, np.full(len(RAYS.points), 80.0))
    pial = BRAIN_CENTRE + 83.5 * RAYS.points  # the template's cortex overshoots a shrunken brain
    fit = fit_skull(image, np.eye(4), outline, pial)
    shells, crown = fit.shells, RAYS.points[:, 2] > 0.8
    assert 6 < np.median((shells.outer_skull - shells.inner_skull)[crown]) < 7.5
    assert shells.inner_skull[crown].min() > 83.5
    assert (shells.outer_skin - shells.outer_skull)[crown].min() > 3
    assert fit.limits["no dark bone shows, so the skull has at least a usual thickness"][
        crown
    ].all()


def test_a_brain_far_inside_the_templates_is_not_confused_with_marrow():
    grid = brain_depth()
    layers = [grid.data > depth for depth in (13, 2, -3)]  # brain, fluid, marrow
    image = grid.holding(np.select(layers, [0.8, 0.25, 1.0], 0.0))
    outline = find_outline(image, np.eye(4), BRAIN_CENTRE)
    depth = grid.at(BRAIN_CENTRE + outline.radii[:, None] * RAYS.points)
    assert np.median(depth[RAYS.points[:, 2] > 0]) == pytest.approx(13, abs=1.5)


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

    def check(data):
        image = whole.holding(data / 110)
        outline = find_outline(image, pose, transform(pose, BRAIN_CENTRE))
        refusals.check_surroundings(image, pose, outline)

    check(whole.data * (whole.data > 30))  # black fluid and bone are not missing
    with pytest.raises(InputError, match="leaves out"):
        check(whole.data * (height < 50))
    with pytest.raises(InputError, match="cut off"):
        check(whole.data * (height < 72))
    with pytest.raises(InputError, match="MP2RAGE"):
        check(np.maximum(whole.data, 50))


@pytest.fixture(scope="module")
def tissues(simulated):
    """The template's T1 on the simulated head's grid, and the insides of its three surfaces."""
    grid = volume_of(support.resampled(simulated[0], 3.0))
    brain = volume_of(nib.load(template_head().mri_path)).moved(support.SIMULATED_POSE).on(grid)
    return brain, [support.inside(mesh, grid) for mesh in simulated[1].values()]


def other_contrast(tissues, fluid_grey_white, bone, scalp, air=0):
    brain, insides = tissues
    layers = [np.interp(brain.data, [30, 75, 110], fluid_grey_white), bone, scalp]
    return brain.holding(ndimage.gaussian_filter(np.select(insides, layers, air), 0.4))


def test_a_t2_is_refused_as_one(tissues, tmp_path):
    t2 = other_contrast(tissues, [230, 110, 75], bone=20, scalp=110)
    with pytest.raises(InputError, match="T2-weighted"):
        make_head(nib.Nifti1Image(t2.data, t2.affine), "sub", tmp_path)


def test_a_ct_or_a_flair_is_named(tissues):
    ct = other_contrast(tissues, [1008, 1040, 1028], bone=2200, scalp=1030)
    for image in (ct, ct.holding(np.clip(ct.data - 1000, 0, 80))):
        with pytest.raises(InputError, match="it is a CT"):
            refusals.check_alignment(image, Alignment(support.SIMULATED_POSE, 0.1))
    flair = other_contrast(tissues, [15, 110, 85], bone=20, scalp=110)
    with pytest.raises(InputError, match=r"not T1-weighted.*FLAIR"):
        refusals.check_contrast(flair, support.SIMULATED_POSE)


def test_a_weak_match_stands_only_if_no_other_pose_does(simulated):
    image = volume_of(support.resampled(simulated[0], 3.0))
    refusals.check_alignment(image, Alignment(support.SIMULATED_POSE, 0.35, rival=0.2))
    with pytest.raises(InputError, match="no pose stands out"):
        refusals.check_alignment(image, Alignment(support.SIMULATED_POSE, 0.45, rival=0.4))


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
    with pytest.raises(InputError, match="no DICOM images"):
        make_head(tmp_path, "sub", tmp_path)
    nib.save(nifti((40, 40, 40)), path)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(InputError, match="cut short"):
        make_head(path, "sub", tmp_path)
    path.write_text("not an image")
    with pytest.raises(InputError, match="not a readable"):
        make_head(path, "sub", tmp_path)
