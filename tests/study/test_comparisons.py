from itertools import product

import mne
import numpy as np
import pandas as pd
import pytest

from tmsnet.group import default_contrasts
from tmsnet.group._comparisons import describe, resolve
from tmsnet.group._designs import resolve_planned
from tmsnet.group._mirror import mirrored_vertices
from tmsnet.group._montage import CommonMontage, positions
from tmsnet.group._options import GroupContrast, GroupOptions
from tmsnet.group._stacks import aligning_signs
from tmsnet.head import template_head
from tmsnet.pipeline._study.group.tables import find_outliers


def study_rows(n=6, sites=("",), sessions=("",), groups=("",), conditions=("all",)):
    cells = product(range(n), sites, sessions, conditions)
    rows = [(f"s{i}", a, b, groups[i % len(groups)], c) for i, a, b, c in cells]
    return pd.DataFrame(rows, columns=["subject", "site", "session", "group", "condition"])


def designs(rows):
    return {describe(c): resolve(c, rows).design for c in default_contrasts(rows)}


def test_two_sites_with_meps():
    assert designs(study_rows(sites=("L", "R"), conditions=("all", "no-mep", "mep"))) == {
        "mep − no-mep (site L)": "paired",
        "mep − no-mep (site R)": "paired",
        "L − R": "paired",
    }


@pytest.mark.parametrize("sessions", [("pre", "post"), ("post", "pre")])
def test_a_treatment_trial(sessions):
    assert designs(study_rows(sessions=sessions, groups=("control", "patient"))) == {
        "post − pre (group control)": "paired",
        "post − pre (group patient)": "paired",
        "patient − control (session pre)": "independent",
        "patient − control (session post)": "independent",
        "post − pre, patient − control": "interaction",
        "post − pre": "paired",
        "patient − control": "independent",
    }


@pytest.mark.parametrize("sessions", [("test", "retest"), ("retest", "test")])
def test_active_is_tested_against_sham_and_a_retest_comes_second(sessions):
    rows = pd.concat(study_rows(sessions=sessions).assign(arm=arm) for arm in ("sham", "active"))
    assert list(designs(rows.reset_index(drop=True)))[-3:] == [
        "retest − test, active − sham",
        "retest − test",
        "active − sham",
    ]


def test_drop_outs_do_not_let_the_session_pass_for_the_group():
    rows = study_rows(n=8, sessions=("pre", "post"), groups=("control", "patient")).drop(index=3)
    rows = rows.reset_index(drop=True).assign(arm="")
    contrast = GroupContrast(factor="group", levels=("patient", "control"))
    comparison = resolve_planned(contrast, rows, GroupOptions())
    assert comparison.missing == {"s1": "post"}
    values = comparison.values(100.0 * (rows.session == "post").to_numpy()[:, None])
    assert set(np.concatenate(values).ravel()) == {50}


def test_a_crossover_is_paired_by_treatment():
    rows = study_rows(sessions=("1", "2"))
    rows["group"] = np.resize(["sham", "active", "active", "sham"], len(rows))
    assert designs(rows) == {"2 − 1": "paired", "active − sham": "paired"}


def test_controls_seen_once_are_compared_only_with_that_session():
    rows = study_rows(sessions=("pre", "post"), groups=("control", "patient"))
    rows = rows.query("group == 'patient' or session == 'pre'").reset_index(drop=True)
    assert list(designs(rows)) == ["post − pre (group patient)", "patient − control (session pre)"]


def test_a_lost_recording_does_not_let_another_factor_into_the_difference():
    rows = study_rows(n=4, sites=("L", "R"), sessions=("pre", "post"))
    rows = rows.drop(index=[0, 12, 13]).reset_index(drop=True)
    values = 1.0 * (rows.site == "L") + 100 * (rows.session == "post")
    comparison = resolve(GroupContrast(factor="site", levels=("L", "R")), rows)
    first, second = comparison.values(values.to_numpy()[:, None])
    assert comparison.people[0] == ["s0", "s1", "s2"]
    assert (first - second).ravel().tolist() == [1, 1, 1]


def test_roi_signs_are_aligned_by_their_scalp_patterns():
    rng = np.random.default_rng(0)
    flips = np.where(rng.random((12, 3)) < 0.25, -1, 1)
    patterns = rng.normal(size=(3, 20)) + 0.5 * rng.normal(size=(12, 3, 20))
    np.testing.assert_array_equal(aligning_signs(flips[..., None] * patterns), flips)


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_cap_with_other_names_is_interpolated(mirrored):
    def cap(name):
        montage = mne.channels.make_standard_montage(name)
        return mne.create_info(montage.ch_names, 250, "eeg").set_montage(montage)

    def field(points):
        return points / np.linalg.norm(points - [0, 0, 0.04], axis=1, keepdims=True) @ [1, 2, 0]

    shared, own = cap("biosemi32"), cap("biosemi128")
    own.rename_channels(lambda name: f"E{name}")
    points = positions(shared, mirrored=False)
    frame = CommonMontage(
        channels=dict(zip(shared.ch_names, map(tuple, points), strict=True)),
        sfreq=250, lowpass=80, samples=(0, 1), fill_window=None, window=(0, 1), n_trials=None,
        n_condition_trials=None,
    )  # fmt: skip
    found = frame.channel_map(own, mirrored=mirrored) @ field(positions(own, mirrored=False))
    expected = field(positions(shared, mirrored=mirrored))
    np.testing.assert_allclose(found, expected - expected.mean(), atol=0.05)


def test_mirrored_vertices_lie_opposite_in_the_same_region():
    head, opposite = template_head(), mirrored_vertices()
    cortex = head.cortex_mask
    gaps = np.linalg.norm(head.mni[opposite] * [-1, 1, 1] - head.mni, axis=1)[cortex]
    assert np.median(gaps) < 3
    under_coil = head.atlas("desikan") == "precentral-rh"
    assert np.mean(head.atlas("desikan")[opposite][under_coil] == "precentral-lh") > 0.7


def test_only_bad_deviations_are_outliers():
    quality = pd.DataFrame(
        {
            "trials_kept": [95, 97, 92, 40, 96, 200],
            "channels_lost": [0, 0, 1, 0, 12, 0],
            "components_removed": [3, 4, 3, 25, 0, 5],
        }
    )
    expected = ["", "", "", "trials_kept components_removed", "channels_lost", ""]
    assert find_outliers(quality).tolist() == expected
