import mne
import numpy as np
import pytest

from tmsnet.errors import InputError, SettingsError
from tmsnet.head import load_head
from tmsnet.head._head import cortex_points
from tmsnet.head._mesh import Projector


def vertex_at(head, mni):
    return np.linalg.norm(head.mni - mni, axis=1).argmin()


def test_is_small_and_carries_its_notice(template):
    files = [path for path in template.subjects_dir.rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 10e6
    assert (template.subjects_dir / "NOTICE.md") in files


def test_surfaces_nest_around_the_cortex(template):
    inner, outer, skin = template.bem_surfaces().values()
    assert Projector(inner)(cortex_points(template)).distance.max() < -0.003
    assert Projector(inner)(outer.points).distance.min() > 0.002
    assert Projector(outer)(skin.points).distance.min() > 0.002


def test_plain_mne_reads_it(template):
    where = {"subject": template.subject, "subjects_dir": template.subjects_dir}
    labels = {label.name: label for label in mne.read_labels_from_annot(**where, verbose="error")}
    ours = np.flatnonzero(template.atlas("desikan") == "precentral-rh")
    np.testing.assert_array_equal(labels["precentral-rh"].vertices + 10242, ours)
    mni305 = mne.vertex_to_mni(np.arange(100), 0, **where, verbose="error")
    assert 1 < np.linalg.norm(mni305 - template.mni[:100], axis=1).mean() < 3


@pytest.mark.parametrize(
    ("mni", "region", "area"),
    [
        ((-37, -21, 58), "precentral-lh", "BA4-lh"),
        ((38, -19, 56), "precentral-rh", "BA4-rh"),
        ((-28, -8, 60), "precentral-lh", "BA6-lh"),
        ((-40, -28, 54), "postcentral-lh", "BA3-lh"),
        ((-6, -4, 60), "superiorfrontal-lh", "BA6-lh"),
        ((10, -84, 6), "pericalcarine-rh", "BA17-rh"),
        ((-52, 14, 16), "parsopercularis-lh", "BA44-lh"),
    ],
)
def test_names_well_known_places(template, mni, region, area):
    vertex = vertex_at(template, mni)
    assert (template.atlas("desikan")[vertex], template.atlas("brodmann")[vertex]) == (region, area)


@pytest.mark.parametrize("hemi", ["lh", "rh"])
def test_central_areas_follow_the_folds(template, hemi):
    hand_level = (np.abs(template.mni[:, 0]) > 30) & (template.mni[:, 2] > 45)
    area = {
        n: hand_level & (template.atlas("brodmann") == f"BA{n}-{hemi}") for n in (6, 4, 3, 1, 2)
    }
    assert set(template.atlas("desikan")[area[4]]) == {f"precentral-{hemi}"}
    assert set(template.atlas("desikan")[area[3] | area[1]]) == {f"postcentral-{hemi}"}
    forward = [template.mni[vertices, 1].mean() for vertices in area.values()]
    assert forward == sorted(forward, reverse=True)
    depth = {n: template.sulc[vertices].mean() for n, vertices in area.items()}
    assert depth[1] < 0 < min(depth[3], depth[2]), "1 is the crown, between two sulci"


def test_mni_maps_are_inverse_and_agree_with_the_vertices(template):
    np.testing.assert_allclose(template.to_mni(cortex_points(template)), template.mni, atol=1e-6)
    np.testing.assert_allclose(template.to_mni(template.from_mni([1, 2, 3])), [1, 2, 3])


def test_unknown_names_are_refused(template):
    with pytest.raises(SettingsError, match="Did you mean 'brodmann'"):
        template.atlas("broadman")
    with pytest.raises(SettingsError, match="hemisphere"):
        template.surface("white", "left")


def test_saved_copy_loads_even_when_renamed(template, tmp_path):
    template.save(tmp_path).path.rename(tmp_path / "other")
    np.testing.assert_array_equal(load_head("other", tmp_path).fiducials, template.fiducials)


def test_save_spares_a_folder_of_the_users(template, tmp_path):
    theirs = tmp_path / template.subject / "notes.txt"
    theirs.parent.mkdir()
    theirs.write_text("mine")
    with pytest.raises(InputError, match="not written by tmsnet"):
        template.save(tmp_path)
    assert theirs.read_text() == "mine"


@pytest.mark.parametrize(("text", "cause"), [("{", "damaged"), ('{"format_version": 99}', "newer")])
def test_bad_manifest(tmp_path, text, cause):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "tmsnet.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_head("sub", tmp_path)
