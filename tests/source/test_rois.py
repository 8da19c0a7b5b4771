import mne
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from tmsnet.errors import InputError, InsufficientDataError, SettingsError
from tmsnet.source import RoiOptions, make_rois, roi_table
from tmsnet.source._roi_sets import suited_set

M1, NEAR_M1, RIGHT, FRONT, BACK = [
    (-36, -19, 58), (-42, -24, 52), (36, -19, 58), (-36, 38, 28), (16, -92, 14)
]  # fmt: skip


def rois_of_maps(head, *maps, fit=None, first_ms=100, **more):
    """Each map is a list of bumps, (centre, height), and is one peak."""
    data = [
        sum(h * np.exp(-np.sum((head.mni - centre) ** 2, axis=1) / 128) for centre, h in bumps)
        for bumps in maps
    ]
    stc = mne.SourceEstimate(np.transpose(data), [np.arange(10242)] * 2, first_ms / 1e3, 0.02)
    peaks = pd.DataFrame({"peak": "P", "latency_ms": 1e3 * stc.times})
    if fit:
        peaks["fit"] = fit
    return make_rois("peaks", head, stc=stc, peaks=peaks, **more)


def assert_centres(rois, expected):
    distances = np.linalg.norm([roi.centre for roi in rois] - np.array(expected), axis=1)
    assert distances.max() < 10


def test_overlapping_peaks_merge(head):
    rois = rois_of_maps(head, [(M1, 1)], [(RIGHT, 1)], [(NEAR_M1, 1)], [(FRONT, 1), (BACK, 0.9)])
    assert_centres(rois, [M1, RIGHT, FRONT])
    assert [roi.radius_mm for roi in rois] == [None, 10, 10]
    assert rois[1].name == "precentral-rh"


def test_the_highest_further_maxima_make_up_three(head):
    rois = rois_of_maps(head, [(M1, 1), (BACK, 0.3), (FRONT, 0.8), (RIGHT, 0.6)])
    assert_centres(rois, [M1, FRONT, RIGHT])


def test_one_maximum_is_too_few(head):
    stc = mne.SourceEstimate(np.eye(20484, 1), [np.arange(10242)] * 2, 0.1, 0.02)
    with pytest.raises(InsufficientDataError, match="--rois motor"):
        make_rois("peaks", head, stc=stc, peaks=pd.DataFrame({"peak": ["P"], "latency_ms": [100]}))


def test_the_default_is_the_site_its_mirror_image_and_the_placed_peaks(head):
    maps = [(M1, 1), (NEAR_M1, 0.1), (RIGHT, 0.9)], [(BACK, 1)], [(RIGHT, 1)], [(RIGHT, 1)]
    fit = ["one-source", "one-source", "too-weak", ""]
    rois = rois_of_maps(head, *maps, fit=fit, stimulated_point=FRONT)
    assert [roi.name for roi in rois[:2]] == ["stimulated", "contralateral"]
    assert_centres(rois, [FRONT, (36, 38, 28), M1, BACK])
    weak = rois_of_maps(head, *maps, fit="too-weak", stimulated_point=FRONT)
    assert_centres(weak, [FRONT, (36, 38, 28)])
    with pytest.raises(InsufficientDataError, match="no peak"):
        rois_of_maps(head, *maps, fit="too-weak")


def test_without_a_site_an_early_peak_is_mirrored_and_its_lesser_maxima_are_not_used(head):
    rois = rois_of_maps(head, [(M1, 1), (BACK, 0.9)], fit="one-source", first_ms=30)
    assert_centres(rois, [M1, RIGHT])


def test_default_rois_lie_25_mm_apart(head):
    places = np.random.default_rng(0).normal((-15, -10, 60), 14, (12, 3))
    rois = rois_of_maps(head, *([(at, 1)] for at in places), stimulated_point=(-6, -6, 60))
    assert pdist([roi.centre for roi in rois]).min() >= 25
    assert "contralateral" not in [roi.name for roi in rois]


@pytest.mark.parametrize(
    ("name", "site", "regions"),
    [
        ("prefrontal", (42, 30, 38), "rostralmiddlefrontal parsopercularis caudalmiddlefrontal"),
        ("parietal", (-40, -70, 45), "inferiorparietal superiorparietal lateraloccipital"),
    ],
)
def test_each_set_lies_in_its_areas_and_is_suggested_for_its_site(head, name, site, regions):
    rois = make_rois(name, head)
    assert roi_table(rois, head)["region"][:3].tolist() == [f"{r}-lh" for r in regions.split()]
    assert pdist([roi.centre for roi in rois]).min() >= 25
    assert (suited_set(site), suited_set(RIGHT), suited_set(BACK)) == (name, "motor", None)


def test_the_stimulated_point_gets_an_roi_unless_one_covers_it(head):
    rois = rois_of_maps(head, [(NEAR_M1, 1)], [(RIGHT, 1)], [(BACK, 1)], stimulated_point=M1)
    assert (len(rois), rois[0].name) == (3, "stimulated")
    assert len(make_rois("motor", head, stimulated_point=M1)) == 8
    assert make_rois("motor", head, stimulated_point=FRONT)[8].name == "stimulated"
    assert (
        len(make_rois("motor", head, RoiOptions(add_stimulated=False), stimulated_point=FRONT)) == 8
    )
    with pytest.raises(InputError, match="MNI millimetres"):
        make_rois("motor", head, stimulated_point=(-0.036, -0.019, 0.058))


def test_motor_rois_are_disjoint_and_in_their_areas(head):
    rois = make_rois("motor", head, RoiOptions(radius_mm=15))
    vertices = np.concatenate([roi.vertices for roi in rois])
    assert len(set(vertices)) == len(vertices)
    areas = [f"BA{n}-{side}" for side in ("lh", "rh") for n in (4, 1, 6, 6)]
    assert roi_table(rois, head)["brodmann"].tolist() == areas
    assert "postcentral-lh" not in head.atlas("desikan")[rois[0].vertices]
    assert rois[3].vertices.max() < 10242 <= rois[7].vertices.min()


def test_the_desikan_atlas_has_68_rois(head):
    table = roi_table(make_rois("Desikan", head), head)
    assert len(table) == 68
    assert (table["name"] == table["region"]).all()
    assert (table["name"].str.endswith("-lh") == (table["x"] < 0)).all()


def test_a_table_gives_spheres_and_the_midline_spans_both_sides(head):
    table = pd.DataFrame([("a", *M1, 6), ("b", 0, -6, 60, np.nan)], columns=[*"nxyz", "radius_mm"])
    small, midline = make_rois(table.rename(columns={"n": "name"}), head)
    inside = np.flatnonzero(np.linalg.norm(head.mni - M1, axis=1) <= 6)
    np.testing.assert_array_equal(small.vertices, inside)
    assert midline.radius_mm == 10
    assert midline.vertices.min() < 10242 <= midline.vertices.max()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("a", -60, -20, 110)], "holds no cortex"),
        ([("a", *M1), ("a", *RIGHT)], "used twice"),
        ([("a", "left", 0, 0)], "needs numbers"),
        ([], "no rows"),
    ],
)
def test_a_bad_table_is_refused(head, rows, message):
    with pytest.raises(InputError, match=message):
        make_rois(pd.DataFrame(rows, columns=["name", "x", "y", "z"]), head)


def test_a_misspelt_choice_gets_a_suggestion(head):
    with pytest.raises(SettingsError, match="Did you mean 'brodmann'"):
        make_rois("brodman", head)
