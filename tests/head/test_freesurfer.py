from types import SimpleNamespace

import head_support as support
import mne
import nibabel as nib
import numpy as np
import pytest

from tmsnet.errors import InputError
from tmsnet.head import load_head
from tmsnet.head._head import cortex_points, read_mesh
from tmsnet.head._mesh import Mesh, Projector


@pytest.fixture
def subject(template, tmp_path):
    """The template without its manifest is a small FreeSurfer subject."""
    folder = template.save(tmp_path).path.rename(tmp_path / "bert")
    (folder / "tmsnet.json").unlink()
    t1 = folder / "mri" / "T1.mgz"
    coarse = nib.load(t1).slicer[::4, ::4, ::4]
    nib.save(nib.MGHImage(np.asarray(coarse.dataobj), coarse.affine), t1)
    return folder


def rescale(path, factor):
    points, triangles = read_mesh(path)
    mne.write_surface(path, factor * points, triangles, overwrite=True, verbose="error")


def listing(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_real_subject_keeps_its_cortex_and_bem(freesurfer_dir):
    before = listing(freesurfer_dir)
    head = load_head(freesurfer_dir.name, freesurfer_dir.parent)
    assert (head.kind, head.reliable_normals, head.warnings) == ("freesurfer", True, ())
    apart = 1000 * cortex_points(head) - support.matching_white(freesurfer_dir)
    assert np.linalg.norm(apart, axis=1).mean() < 0.5
    theirs = Projector(read_mesh(freesurfer_dir / "bem" / "inner_skull.surf"))
    assert np.abs(theirs(1000 * head.bem_surfaces()["inner_skull"].points).distance).mean() < 0.05
    assert listing(freesurfer_dir) == before


def test_crossing_surfaces_are_parted_with_a_warning(subject):
    rescale(subject / "bem" / "outer_skull.surf", 1.08)
    head = load_head("bert", subject.parent)
    _, outer, skin = head.bem_surfaces().values()
    assert Projector(outer)(skin.points).distance.min() > 0.001
    assert "moved apart" in head.warnings[0]


def test_a_bem_that_cuts_the_cortex_is_refused(subject):
    rescale(subject / "bem" / "inner_skull.surf", 0.8)
    with pytest.raises(InputError, match="around this subject's cortex"):
        load_head("bert", subject.parent)


def test_without_a_bem_one_is_fitted_around_its_own_cortex(subject, template, monkeypatch):
    def fit(image, pial):
        np.testing.assert_allclose(pial, 1000 * cortex_points(template, "pial"), atol=1e-3)
        bem = {n: Mesh(1010 * m.points, m.triangles) for n, m in template.bem_surfaces().items()}
        return SimpleNamespace(bem=bem, warnings=())

    monkeypatch.setattr("tmsnet.head._freesurfer.fit_t1", fit)
    (subject / "bem" / "outer_skin.surf").unlink()
    head = load_head("bert", subject.parent)
    fitted, usual = (h.bem_surfaces()["inner_skull"].points for h in (head, template))
    np.testing.assert_allclose(fitted, 1.01 * usual, atol=1e-6)
    assert "fitted to its T1" in head.warnings[0]


def test_unfinished_or_missing_subject(subject):
    (subject / "surf" / "rh.sphere.reg").unlink()
    with pytest.raises(InputError, match=r"lacks surf/rh\.sphere\.reg"):
        load_head("bert", subject.parent)
    with pytest.raises(InputError, match="Did you mean 'bert'"):
        load_head("Bertt", subject.parent)
