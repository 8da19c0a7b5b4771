from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from head_support import CAP, digitised_info, positions, rotation, standard_info

from tmsnet import io
from tmsnet.errors import InputError
from tmsnet.head import Coregistration, coregister, scale_template
from tmsnet.head._head import cortex_points
from tmsnet.head._mesh import Projector, transform

DIGITISER = rotation([40, -70, 110], [0.3, -0.1, 0.2])


@pytest.fixture
def person(template):
    """The template, taken as someone's own head."""
    return replace(template, kind="mri")


@pytest.fixture
def cap(template, standard):
    """True positions on the scalp, of a cap that sits a little askew."""
    askew = transform(rotation([3, -2, 3]), positions(standard))
    askew += np.random.default_rng(0).normal(0, 0.002, askew.shape)
    return Projector(template.bem_surfaces()["outer_skin"])(askew)


def digitise(electrodes, fiducials, names=CAP):
    return digitised_info(transform(DIGITISER, electrodes), transform(DIGITISER, fiducials), names)


def mean_error_mm(coregistration, true):
    return 1000 * np.linalg.norm(positions(coregistration) - true, axis=1).mean()


def test_c3_lies_over_the_left_hand_area(template, standard):
    places = dict(zip(CAP, positions(standard), strict=True))
    beneath = np.linalg.norm(cortex_points(template, "pial") - places["C3"], axis=1).argmin()
    assert template.atlas("desikan")[beneath] in ("precentral-lh", "postcentral-lh")
    hand = template.from_mni([-37, -21, 58])
    assert min(CAP, key=lambda name: np.linalg.norm(places[name] - hand)) in ("C3", "C1")
    assert np.linalg.norm(template.mni[beneath] - [-37, -21, 58]) < 20


def test_names_alone_are_enough(template, standard):
    bare = mne.create_info([name.upper() for name in CAP], 500.0, "eeg")
    np.testing.assert_array_equal(positions(coregister(bare, template)), positions(standard))


def test_scalp_fit_corrects_poor_fiducials(person, cap):
    raised = cap.points + 0.004 * cap.normals  # the electrodes' own height
    fiducials = person.fiducials + np.array([[0, 0.004, 0.006], [0, 0, 0.006], [0, 0.006, 0.005]])
    info = digitise(raised, fiducials)
    before = [ch["loc"].copy() for ch in info["chs"]]
    result = coregister(info, person)
    assert mean_error_mm(result, cap.points) < 2.5
    assert result.electrodes["distance_mm"].median() == pytest.approx(4, abs=1)
    np.testing.assert_array_equal([ch["loc"] for ch in info["chs"]], before)


def test_given_transform_is_used_in_either_direction(person, cap, tmp_path):
    info = digitise(cap.points, person.fiducials)
    left, nasion, right = person.fiducials
    to_head = mne.transforms.get_ras_to_neuromag_trans(nasion, left, right)
    mne.write_trans(tmp_path / "a-trans.fif", mne.Transform("mri", "head", to_head))
    for trans in (tmp_path / "a-trans.fif", mne.Transform("head", "mri", np.linalg.inv(to_head))):
        assert mean_error_mm(coregister(info, person, trans=trans), cap.points) < 0.05


@pytest.mark.parametrize(
    ("trans", "cause"),
    [
        (mne.Transform("meg", "head"), "between head and MRI"),
        (mne.Transform("head", "mri", np.diag([-1.0, 1, 1, 1])), "not a rotation"),
        (mne.Transform("head", "mri", rotation([0, 0, 0], [0, -0.03, 0.01])), "far from the scalp"),
        ("missing-trans.fif", "not a readable"),
    ],
)
def test_bad_transform(person, cap, trans, cause):
    with pytest.raises(InputError, match=cause):
        coregister(digitise(cap.points, person.fiducials), person, trans=trans)


def test_wrong_unit(person, cap):
    with pytest.raises(InputError, match="unit"):
        coregister(digitise(cap.points / 10, person.fiducials / 10), person)


def test_someone_elses_electrodes(person, cap):
    with pytest.raises(InputError, match="far from the scalp"):
        coregister(digitise(0.8 * cap.points, 0.8 * person.fiducials), person)


def test_mirrored_cap(person, cap):
    with pytest.raises(InputError, match="swapped left and right"):
        coregister(digitise(cap.points * [-1, 1, 1], person.fiducials), person)


def test_one_stray_electrode_is_named_and_moves_no_other(person, cap, caplog):
    is_cz = np.array(CAP)[:, None] == "Cz"
    result = coregister(digitise(cap.points + 0.02 * is_cz * cap.normals, person.fiducials), person)
    assert "Cz (20 mm)" in caplog.text
    assert mean_error_mm(result, cap.points) < 0.5
    with pytest.raises(InputError, match=r"far from the scalp: Cz"):
        coregister(digitise(cap.points + 0.04 * is_cz * cap.normals, person.fiducials), person)


def test_channel_without_a_position(template):
    with pytest.raises(InputError, match="X1 have no position"):
        coregister(mne.create_info(["Cz", "C3", "X1"], 500.0, "eeg"), template)


def test_scaled_template_takes_the_size_of_the_head(template, cap):
    size = np.array([0.86, 0.93, 0.82])
    info = digitise(size * cap.points, size * template.fiducials)
    head = scale_template(info)
    assert head.kind == "scaled"
    np.testing.assert_allclose(cortex_points(head), size * cortex_points(template), atol=0.001)
    assert mean_error_mm(coregister(info, head), size * cap.points) < 1
    assert mean_error_mm(coregister(info, template), cap.points) < 1
    mni305 = mne.vertex_to_mni([0, 9], 0, head.subject, head.subjects_dir, verbose="error")
    np.testing.assert_allclose(mni305, 1000 * cortex_points(template)[[0, 9]], atol=0.01)


def test_standard_positions_cannot_scale_the_template():
    with pytest.raises(InputError, match="not measured"):
        scale_template(standard_info())


def test_real_digitisation_fits_the_scaled_template(data_dir):
    montage = io.read_electrodes(next((data_dir / "bids-sidecars").glob("*electrodes.tsv")))
    info = mne.create_info(montage.ch_names, 1000.0, "eeg").set_montage(montage)
    head = scale_template(info)
    table = coregister(info, head).electrodes.set_index("name")
    assert table["distance_mm"].median() < 3
    c3 = head.to_mni(table.loc["C3", ["x_mm", "y_mm", "z_mm"]].to_numpy(float) / 1000)
    assert np.linalg.norm(c3 - [-63, -22, 70]) < 20


def test_round_trip(standard, tmp_path):
    standard.save(tmp_path)
    loaded = Coregistration.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.electrodes, standard.electrodes)
    np.testing.assert_array_equal(loaded.trans["trans"], standard.trans["trans"])
    np.testing.assert_array_equal(
        *([ch["loc"][:3] for ch in c.info["chs"]] for c in (loaded, standard))
    )
    with pytest.raises(InputError, match="missing or damaged"):
        Coregistration.load(tmp_path / "elsewhere")
