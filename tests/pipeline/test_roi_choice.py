"""Which ROIs a run and a study choose, and the user's own."""

from types import SimpleNamespace

import mne
import numpy as np
import pandas as pd
import pytest

import tmsnet
from tmsnet._core.factors import LABELS
from tmsnet.head import template_head
from tmsnet.pipeline import Settings
from tmsnet.pipeline._study.design.recordings import Entry
from tmsnet.pipeline._study.group.shared_rois import shared_rois
from tmsnet.report._rois import roi_origin
from tmsnet.simulate import SimulationOptions, simulate_epochs

QUICK = {"sources.indices": False, "connectivity.test": "none", "connectivity.bands_hz": {}}
LEFT_M1, LEFT_DLPFC, BACK = np.array([(-36, -19, 58), (-38, 38, 30), (16, -92, 14)])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    options = SimulationOptions(n_trials=30, sfreq=250, epoch_ms=(-320, 320))
    average, out = simulate_epochs(options).epochs.average(), tmp_path_factory.mktemp("rois")

    def again(rois=None, **settings):
        return tmsnet.run(
            average, out, recipe="none", until="connectivity", rois=rois, set=QUICK | settings
        )

    return again


def test_a_named_site_gets_rois_on_both_sides_and_a_suggestion(run, caplog):
    result = run(**{"tep.site": "f3"})
    first, second, *_ = result.rois
    assert np.linalg.norm(first.centre - LEFT_DLPFC) < 15
    assert np.linalg.norm(second.centre - LEFT_DLPFC * [-1, 1, 1]) < 15
    assert "named as the site (f3)" in repr(result) and "--rois prefrontal" in repr(result)
    assert "named as the site (f3), and one at its mirror image" in roi_origin(result)

    loaded, stored = tmsnet.load(result.path), result.stcs["all"]
    again = loaded.inverse.apply(loaded.evoked.copy().crop(stored.tmin))
    np.testing.assert_allclose(again.data, stored.data, atol=1e-4 * stored.data.max())
    assert loaded.forward["sol"]["row_names"] == loaded.evoked.ch_names
    assert "stored source maps" not in caplog.text
    result.settings["sources"]["method"] = "MNE"
    assert result.inverse.method == "MNE" and "stored source maps" in caplog.text


def test_a_run_takes_regions_labels_and_tables(run):
    head, site = template_head(), {"tep.site": "f3"}
    chosen = run("desikan:precentral,insula-lh", **site)
    assert [roi.name for roi in chosen.rois] == ["precentral-lh", "precentral-rh", "insula-lh"]
    labels = mne.read_labels_from_annot(
        head.subject, regexp="^precentral", subjects_dir=head.subjects_dir, verbose="error"
    )
    for roi, same in zip(run(labels, **site).rois, chosen.rois[:2], strict=True):
        np.testing.assert_array_equal(roi.vertices, same.vertices)
    table = pd.DataFrame([LEFT_M1, BACK], columns=[*"xyz"]).assign(name=["a", "b"])
    assert [r.radius_mm for r in run(table, **site, **{"rois.radius_mm": 7}).rois] == [7, 7]


def member(label, site=None, mirrored=False):
    """Its peak at 100 ms has a clear source at the back, and that at 200 ms a weak one in M1."""
    mni = template_head().mni * [-1 if mirrored else 1, 1, 1]
    maps = [np.exp(-np.sum((mni - at) ** 2, axis=1) / 128) for at in (BACK, LEFT_M1)]
    peaks = {"condition": "all", "latency_ms": [104, 200], "fit": ["one-source", "too-weak"]}
    return SimpleNamespace(
        entry=Entry("anna", dict.fromkeys(LABELS, "") | {"site": label}, (), Settings(), mirrored),
        details={"connectivity": {"rois": {"site": site}}},
        source_map=lambda: mne.SourceEstimate(np.transpose(maps), [np.arange(10242)] * 2, 0.1, 0.1),
        table=lambda name: pd.DataFrame(peaks),
    )


@pytest.mark.parametrize(
    ("label", "site", "mirrored", "known_from"),
    [
        ("F3", None, False, "label"),
        ("rDLPFC", None, True, "label"),
        ("active", {"known_from": "artifact", "mni": LEFT_DLPFC}, False, "artifact"),
        ("left-M1", {"known_from": "point", "mni": LEFT_DLPFC}, False, "point"),
    ],
)
def test_a_study_shares_the_site_its_mirror_image_and_the_placed_peaks(
    label, site, mirrored, known_from
):
    common = SimpleNamespace(guide={"GMFP": {"N100": 100, "P180": 200}}, window=(0, 0.3))
    _, rois, used = shared_rois([member(label, site, mirrored)] * 2, common, Settings())
    expected = [LEFT_DLPFC, LEFT_DLPFC * [-1, 1, 1], BACK]
    assert used == [known_from]
    assert np.linalg.norm([roi.centre for roi in rois] - np.array(expected), axis=1).max() < 10
