import json

import mne
import nibabel as nib
import numpy as np
import pytest

from tmsnet import io
from tmsnet.errors import InputError, SettingsError
from tmsnet.source import Roi, RoiOptions, make_rois, roi_table

N = 10242


def same(rois, others):
    return {r.name: r.vertices.tolist() for r in rois} == {
        r.name: r.vertices.tolist() for r in others
    }


def labels_of(head):
    found = mne.read_labels_from_annot(
        head.subject, subjects_dir=head.subjects_dir, verbose="error"
    )
    return [label for label in found if not label.name.startswith("unknown")]


@pytest.fixture(scope="module")
def subject(head, tmp_path_factory):
    """A FreeSurfer subject: the template, with its vertices shuffled and 500 of them twice."""
    folder, rng = tmp_path_factory.mktemp("subjects") / "anna", np.random.default_rng(0)
    for part in ("surf", "label"):
        (folder / part).mkdir(parents=True)
    for hemi in ("lh", "rh"):
        order = rng.permutation(np.r_[:N, :500])
        for name in ("sphere.reg", "white"):
            points, triangles = nib.freesurfer.read_geometry(head.path / "surf" / f"{hemi}.{name}")
            nib.freesurfer.write_geometry(
                folder / "surf" / f"{hemi}.{name}", points[order], triangles
            )
        index, *table = nib.freesurfer.read_annot(head.path / "label" / f"{hemi}.aparc.annot")
        nib.freesurfer.write_annot(folder / "label" / f"{hemi}.aparc.annot", index[order], *table)
    return folder


def test_annotations_and_labels_give_the_atlas_that_they_hold(head, subject, tmp_path):
    atlas = make_rois("desikan", head)
    assert same(make_rois(labels_of(head), head), atlas)
    assert same(make_rois(str(subject / "label" / "rh.aparc.annot"), head), atlas)
    for hemi in ("lh", "rh"):
        index, *table = nib.freesurfer.read_annot(head.path / "label" / f"{hemi}.aparc.annot")
        fine = np.r_[index, np.full(163842 - N, 3)]
        nib.freesurfer.write_annot(tmp_path / f"{hemi}.fine.annot", fine, *table)
    assert same(make_rois(tmp_path / "lh.fine.annot", head), atlas)


def test_a_label_file_is_read_only_if_its_mesh_is_known(head, subject, tmp_path):
    (native,) = mne.read_labels_from_annot(
        "anna", hemi="rh", regexp="^insula", subjects_dir=subject.parent, verbose="error"
    )
    native.save(subject / "label" / "insula")
    assert same(make_rois(subject / "label", head), make_rois(["insula-rh"], head))
    native.save(tmp_path / "insula")
    for given in (tmp_path / "insula-rh.label", [native]):
        with pytest.raises(InputError, match="does not lie on fsaverage"):
            make_rois(given, head)
    next(label for label in labels_of(head) if label.name == "insula-rh").save(tmp_path / "insula")
    assert same(make_rois(tmp_path / "insula-rh.label", head), make_rois(["insula-rh"], head))


def test_a_subset_of_an_atlas(head):
    rois = make_rois("desikan", head, RoiOptions(only=["Precentral", "insula-rh"]))
    assert [roi.name for roi in rois] == ["precentral-lh", "precentral-rh", "insula-rh"]
    assert set(head.atlas("desikan")[rois[2].vertices]) == {"insula-rh"}
    with pytest.raises(SettingsError, match="Did you mean 'insula-rh'"):
        make_rois(["insla-rh"], head)


def test_stored_rois_come_back_whole_or_not_at_all(head, tmp_path):
    m1, s1, *_ = make_rois("motor", head, RoiOptions(radius_mm=15))
    merged = Roi("postcentral-lh", np.union1d(m1.vertices, s1.vertices), head.mni[s1.vertices[0]])
    rois = [m1, merged, *make_rois(["insula-rh"], head)]
    table = roi_table(rois, head)
    io.write_table(table, tmp_path / "rois.tsv")
    for given in (table, tmp_path / "rois.tsv"):
        with pytest.raises(InputError, match="'postcentral-lh' is not a sphere"):
            make_rois(given, head)
    assert same(make_rois(table.tail(1), head), rois[2:])

    stored = json.dumps([vars(roi) for roi in rois], default=np.ndarray.tolist)
    (tmp_path / "rois.json").write_text(stored)
    for name in ("rois.json", "rois.tsv"):
        assert same(make_rois(tmp_path / name, head), rois)
    io.write_table(table.assign(radius_mm=6.0), tmp_path / "rois.tsv")
    assert [roi.radius_mm for roi in make_rois(tmp_path / "rois.tsv", head)] == [6, 6, 6]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("lh.broken.annot", b"\0\0", "as a FreeSurfer annotation"),
        ("parcels.annot", b"", "does not say its hemisphere"),
        ("lh.broken.label", b"#!ascii\n3\n1 2\n", "as a FreeSurfer label"),
        ("rois.json", b'{"M1": [1, 2]}', "is not a rois.json"),
        ("rois.json", b'[{"name":"a","vertices":[],"centre":[1,2,3],"radius_mm":5}]', "vertices"),
    ],
)
def test_a_faulty_file_is_refused(head, tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        make_rois(tmp_path / name, head)
