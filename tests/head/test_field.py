import numpy as np
import pytest
from field_support import ON_TOP, placed, size_and_depth, sphere_field
from head_support import rotation

from tmsnet.errors import InputError, SettingsError
from tmsnet.head import FieldOptions, coil_field
from tmsnet.head._field.coils import built_in_coil, read_ccd
from tmsnet.head._field.cortical_field import _choose_intensity
from tmsnet.head._field.induction import induced_field
from tmsnet.head._field.poses import coil_movement, navigated_pose, pose_at_electrode
from tmsnet.head._mesh import Mesh, Projector, icosphere, unit
from tmsnet.io import CoilPositions, read_navigation

MAGSTIM = built_in_coil("magstim-70")
HEADER = (
    "# a.ccd version 1.1;coilname=Mine;dIdtmax=150,100;stimulator=Rapid 2,Other;\n2\n# dipoles\n"
)
DIPOLES = "-0.04 0 -0.005 0 0 -0.03\n0.04 0 -0.005 0 0 0.03\n"


@pytest.fixture(scope="module")
def over_c3(template):
    return coil_field(template, FieldOptions(at="C3", didt_a_per_us=100))


def degrees_between(a, b):
    return np.degrees(np.arccos(np.clip(unit(a) @ unit(b), -1, 1)))


def test_the_field_in_a_sphere_is_the_exact_one():
    """A tilted coil, whose field the surface charge changes most."""
    sphere, rng = icosphere(4), np.random.default_rng(0)
    dipoles = placed(MAGSTIM, rotation([15, 5, 30], [0.02, 0.01, 0.012]) @ ON_TOP)
    rays = unit(rng.normal(size=(300, 3)) + np.array([0, 0, 2]))
    points = np.repeat([0.072, 0.065, 0.055], 100)[:, None] * rays
    found = induced_field(Mesh(0.075 * sphere.points, sphere.triangles), *dipoles, points)
    exact = sphere_field(*dipoles, points)
    errors, sizes = (np.linalg.norm(a, axis=1).reshape(3, -1) for a in (found - exact, exact))
    assert (errors.max(axis=1) < 0.02 * sizes.max(axis=1)).all()


@pytest.mark.parametrize(
    ("name", "measured", "depth"), [("magstim-70", 1.35, 14.1), ("magventure-c-b60", -1.09, 13.3)]
)
def test_the_coils_have_the_published_size_sign_and_depth(name, measured, depth):
    size, half_depth = size_and_depth(built_in_coil(name))
    assert size == pytest.approx(measured, rel=0.02)
    assert half_depth == pytest.approx(depth, rel=0.03)


def test_the_usual_pose_over_c3_drives_current_forwards_and_inwards(over_c3):
    value, label = (over_c3.table.set_index("measure")[key] for key in ("value", "label"))
    assert label["region"] in ("precentral-lh", "postcentral-lh")
    assert 80 < value["peak_v_per_m"] < 150
    assert 15 < value["coil_to_cortex_mm"] < 25
    assert 1500 < value["half_peak_area_mm2"] < 6000
    x, y, _ = unit(over_c3.vectors[over_c3.peak_vertex])
    assert x > 0.3 and y > 0.5
    with pytest.raises(InputError, match="own FreeSurfer surfaces"):
        over_c3.to_stc(normal=True)


def test_turning_the_handle_turns_the_field(over_c3, template):
    turned = coil_field(template, FieldOptions(at="C3", angle_deg=135))
    peak = over_c3.peak_vertex
    assert degrees_between(over_c3.vectors[peak], turned.vectors[peak]) == pytest.approx(90, abs=5)
    assert turned.details["intensity"].startswith("1 A/µs, assumed")
    assert over_c3.magnitude[peak] / turned.magnitude[peak] == pytest.approx(100, rel=0.15)


def test_the_handle_points_back_and_away_from_the_midline(template):
    def handle(name, angle=45):
        pose = pose_at_electrode(template, name, FieldOptions(angle_deg=angle), None)
        assert np.linalg.det(pose) == pytest.approx(1)
        return -pose[:3, 1]

    assert degrees_between(handle("Cz", 0), [0, -1, 0]) < 20
    assert degrees_between(handle("Cz", 90), [-1, 0, 0]) < 10
    assert degrees_between(handle("c3"), handle("C4") * [-1, 1, 1]) < 10
    assert degrees_between(handle("Oz", 0), [0, 0, -1]) < 20
    assert degrees_between(handle("T7", 0), [0, -1, 0]) < 20


@pytest.mark.parametrize(
    "file",
    [
        "navigation/localite/TriggerMarkers_Coil0_20240902120533378.xml",
        "navigation/localite/InstrumentMarker20240902120258147.xml",
        "emg/brainsight-mep-map.txt",
    ],
)
def test_real_exports_put_the_coil_on_the_scalp_and_facing_it(file, data_dir, template):
    pose, *_ = navigated_pose(template, read_navigation(data_dir / file), FieldOptions())
    scalp = Projector(template.bem_surfaces()["outer_skin"])(pose[None, :3, 3])
    assert -0.005 < scalp.distance[0] < 0.015
    assert degrees_between(pose[:3, 2], -scalp.normals[0]) < 20
    assert pose[1, 1] > 0  # the handle is behind


def test_a_coil_file_gives_the_same_field_as_the_coil_that_it_holds(over_c3, template, tmp_path):
    rows = np.c_[MAGSTIM.positions, MAGSTIM.moments]
    header = HEADER.replace("\n2\n", f"\n{len(rows)}\n").strip()
    np.savetxt(tmp_path / "a.ccd", rows, header=header, comments="", newline="\r\n")
    options = FieldOptions(intensity_percent=50, stimulator="other")
    field = coil_field(template, options, pose=over_c3.pose, coil_file=tmp_path / "a.ccd")
    assert field.details["coil"] == "Mine"
    assert np.allclose(field.vectors, over_c3.vectors / 2, atol=0.01)


def test_a_bent_coil_rests_on_its_wings(over_c3, template, tmp_path, caplog):
    assert "lifted" not in over_c3.details["pose"]
    x = np.linspace(-0.08, 0.08, 17)
    bent = np.c_[x, 0 * x, 0.55 * np.abs(x) - 0.004]
    rows = np.c_[bent, np.outer(np.sign(x), [0, 0, 0.003])]
    np.savetxt(tmp_path / "a.ccd", rows, header="# bent\n17\n#", comments="")
    field = coil_field(template, FieldOptions(at="C3"), coil_file=tmp_path / "a.ccd")
    scalp = Projector(template.bem_surfaces()["outer_skin"])
    nearest = scalp(bent @ field.pose[:3, :3].T + field.pose[:3, 3]).distance.min()
    assert nearest == pytest.approx(0.004, abs=0.0002)
    assert "lifted by" in field.details["pose"] and not caplog.records
    # A pose that was given is not moved.
    field = coil_field(template, pose=over_c3.pose, coil_file=tmp_path / "a.ccd")
    assert np.array_equal(field.pose, over_c3.pose) and "mm inside the scalp" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a .ccd coil file"),
        ('{"name": "tcd"}', "not a .ccd coil file"),
        (HEADER + DIPOLES.splitlines()[0], "declares 2 dipoles and holds 1"),
        (HEADER + DIPOLES[:-6], "line 5 is not six numbers"),
        (HEADER + DIPOLES.replace("0.03", "0,03"), "line 4 is not six numbers"),
        (HEADER + DIPOLES.replace("0.04", "40"), "must be in metres"),
        (HEADER.replace("150,", "") + DIPOLES, "one number in dIdtmax for each"),
    ],
)
def test_a_faulty_coil_file_is_refused(text, message, tmp_path):
    (tmp_path / "a.ccd").write_text(text + "\n")
    with pytest.raises(InputError, match=message):
        read_ccd(tmp_path / "a.ccd")


def test_the_intensity_is_the_given_one_or_else_the_recorded_one(caplog):
    def didt(recorded=(), **settings):
        return _choose_intensity(FieldOptions(**settings), MAGSTIM, np.array(recorded))[0] / 1e6

    assert didt([80e6], intensity_percent=50, stimulator="Magstim Rapid") == pytest.approx(57.35)
    other = built_in_coil("magventure-c-b60")
    assert _choose_intensity(FieldOptions(), other, np.array([80e6]))[0] == 80e6
    assert not caplog.records
    assert didt([80e6, 81e6, 82e6]) == 81
    assert "81 A/µs were applied to the default coil" in caplog.text
    assert "range from" not in caplog.text
    assert didt([60e6, 80e6, 100e6]) == 80
    assert "from 60 to 100 A/µs" in caplog.text
    for stimulator in (None, "X100"):
        with pytest.raises(SettingsError, match="to 'Rapid' if that is yours"):
            didt(intensity_percent=50, stimulator=stimulator)
    with pytest.raises(SettingsError, match="not both"):
        didt(intensity_percent=50, didt_a_per_us=60)


def test_a_wrong_pose_is_refused(over_c3, template):
    pose = over_c3.pose
    in_mm = np.c_[pose[:, :3], pose[:, 3] * [1e3, 1e3, 1e3, 1]]
    for wrong, message in [
        (None, "needs one pose"),
        (np.full((4, 4), np.nan), "without NaN"),
        (pose * [-1, 1, 1, 1], "not a rotation"),
        (in_mm, "in metres"),
        (pose @ rotation([180, 0, 0]), "facing it"),
        (pose @ rotation([0, 70, 0]), "pass through the skull"),
    ]:
        with pytest.raises(InputError, match=message):
            coil_field(template, pose=wrong)
    with pytest.raises(SettingsError, match="no electrode 'C33'"):
        coil_field(template, FieldOptions(at="C33"))


def test_an_export_without_orientation_gets_the_usual_one_and_a_warning(over_c3, template, caplog):
    centre, inward = over_c3.pose[:3, 3], over_c3.pose[:3, 2]
    for depth, planned in ((0, False), (0.022, True)):
        point = template.to_mni([centre + depth * inward])
        export = CoilPositions(point, None, ("a",), "mni", planned=planned)
        pose, _, words = navigated_pose(template, export, FieldOptions())
        assert np.linalg.norm(pose[:3, 3] - centre) < 0.004
        assert degrees_between(pose[:3, 1], over_c3.pose[:3, 1]) < 5
        assert "handle assumed 45°" in words
    assert "gives no orientation" in caplog.text


def test_shifts_tilts_and_turns_are_measured_from_the_usual_pose(over_c3):
    moves = [np.eye(4)] * 5 + [rotation([0, 0, 0], [0, 0.008, 0]), rotation([12, 0, 0])]
    poses = over_c3.pose @ np.array([*moves, rotation([0, 0, 20]), rotation([0, 0, 4])])
    _, y, z, centre = poses[:, :3].transpose(2, 0, 1)
    table = coil_movement(CoilPositions(1e3 * centre, z, (), "mni", headings=y), FieldOptions())
    assert table["coil_shift_mm"].tolist() == [0] * 5 + [8, 0, 0, 0]
    assert table["coil_turn_deg"].tolist() == [0] * 6 + [12, 20, 4]
    assert np.flatnonzero(table["coil_moved"]).tolist() == [5, 6, 7]
