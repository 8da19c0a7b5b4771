"""`tmsnet field`, and runs with a pose of the coil."""

import mne
import numpy as np
import pandas as pd
import pytest
from viz_support import drawn_texts, layout_faults

import tmsnet
from tmsnet import viz
from tmsnet.errors import SettingsError
from tmsnet.head import FieldOptions, template_head
from tmsnet.head._field.poses import pose_at_electrode
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._settings import build_settings
from tmsnet.pipeline._steps.coil_movement import with_coil_movement
from tmsnet.report import write_report
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import make_rois

N_TRIALS = 30
MOVED = [7, 20]


def write_localite(path, onsets, lost=()):
    """A pose over C3 for each pulse, 8 mm further forward in `MOVED`, at 70 A/µs."""
    head = template_head()
    pose = pose_at_electrode(head, "C3", FieldOptions(), None)
    x, y, z = pose[:3, :3].T
    markers = []
    for trial, onset in enumerate(onsets):
        centre = head.to_mni(pose[:3, 3] + 0.008 * y * (trial in MOVED))
        matrix = np.column_stack([z, -y, x, centre]) * (trial not in lost)
        cells = " ".join(f'data{r}{c}="{value}"' for (r, c), value in np.ndenumerate(matrix))
        markers.append(
            f'<TriggerMarker recordingTime="{1e3 * onset:.0f}"><ResponseValues><Value key="valueA" '
            f'response="70"/></ResponseValues><Matrix4D {cells}/></TriggerMarker>'
        )
    body = f'<TriggerMarkerList coordinateSpace="MNI">{"".join(markers)}</TriggerMarkerList>'
    path.write_text(f'<?xml version="1.0"?>{body}', "utf-8")
    return path


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("navigated")
    options = SimulationOptions(n_trials=N_TRIALS, sfreq=250, epoch_ms=(-320, 320))
    epochs = simulate_epochs(options, seed=3).epochs
    epochs.metadata = None
    navigation = write_localite(folder / "markers.xml", 100 + epochs.events[:, 0] / 250)
    settings = {"sources.indices": False}
    out = folder / "out"
    tmsnet.run(epochs, out, recipe="none", navigation=navigation, set=settings, until="sources")
    return tmsnet.load(out)


def test_a_navigated_run_has_the_field_and_each_peaks_distance_from_it(result):
    stored = pd.read_csv(result.path / "field.tsv", sep="\t").set_index("measure")["value"]
    assert stored["didt_a_per_us"] == 70
    assert stored["peak_v_per_m"] == pytest.approx(result.coil_field.magnitude.max(), rel=1e-3)
    peaks = result.sources.set_index("peak")
    assert peaks.loc["P60", "field_distance_mm"] < 5  # left S1
    right = peaks[peaks["mni_x"] > 20]
    assert len(right) and (right["field_distance_mm"] > 40).all()
    assert np.flatnonzero(result.trials["coil_moved"]).tolist() == MOVED
    assert any(f"In 2 of {N_TRIALS} trials the coil" in warning for warning in result.warnings)


def test_the_stimulated_region_is_an_roi_apart_from_the_peaks(result):
    inputs = {"stc": result.stcs["all"], "peaks": result.sources}
    first, *others = make_rois("field", result.head, field=result.coil_field, **inputs)
    assert first.name == "stimulated"
    assert np.array_equal(first.vertices, result.coil_field.stimulated_region)
    assert len(others) >= 2
    assert not any(np.isin(roi.vertices, first.vertices).any() for roi in others)
    with pytest.raises(SettingsError, match="need the coil's field"):
        make_rois("field", result.head, **inputs)


def test_the_summary_and_the_report_show_the_field_and_the_radius(result, tmp_path):
    figure = viz.draw_figure(result, "summary", viz.FigureOptions(dpi=60))
    assert not layout_faults(figure)
    texts = " ".join(text for text, _ in drawn_texts(figure))
    within = f"within {result.sources['radius90_mm'][0]:.0f} mm"
    assert within in texts and "at 70 A/µs" in texts
    page = write_report(result, {}, tmp_path / "report.html").read_text("utf-8")
    assert f"{within} of MNI" in page and "the median in the navigation file" in page


def test_poses_are_matched_by_time_though_one_was_lost(tmp_path, caplog):
    onsets = np.cumsum(np.random.default_rng(0).uniform(2, 3, N_TRIALS))
    trials = pd.DataFrame({"trial": range(N_TRIALS), "onset_s": onsets})

    def flagged(times, lost=()):
        path = write_localite(tmp_path / "markers.xml", times, lost)
        settings = build_settings({"files": {"navigation": str(path)}})
        return with_coil_movement(trials, settings, Notes({})).get("coil_moved")

    moved = flagged(onsets + 500, lost=[3])
    assert np.flatnonzero(moved.fillna(False)).tolist() == MOVED
    assert np.flatnonzero(moved.isna()).tolist() == [3]
    assert flagged(7.0 * np.arange(N_TRIALS), lost=[3]) is None
    assert "29 poses cannot be matched to the 30 pulses" in caplog.text
    assert np.flatnonzero(flagged(7.0 * np.arange(N_TRIALS))).tolist() == MOVED
    assert "they were matched in order" in caplog.text


def test_the_command_gives_the_normal_part_on_own_surfaces(cli, data_dir, tmp_path):
    head = ["--subject", "sample_ecog", "--subjects-dir", data_dir / "head"]
    status, output, _ = cli("field", "--at", "C3", *head, "--out", tmp_path, "--set=figures.dpi=60")
    assert status == 0
    assert "1 A/µs, assumed" in output
    assert (tmp_path / "figures" / "field.png").is_file()
    size, normal = (
        mne.read_source_estimate(tmp_path / f"{name}-lh.stc").data[:, 0]
        for name in ("field", "field-normal")
    )
    assert (np.abs(normal) <= size + 1e-6).all()
    # A field that runs forwards leaves the front wall of a gyrus and enters its back wall.
    areas, strong = template_head().atlas("brodmann"), size > size.max() / 2
    assert (
        normal[strong & (areas == "BA4-lh")].mean()
        > 0
        > normal[strong & (areas == "BA3-lh")].mean()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "either --at ELECTRODE or --navigation FILE"),
        (["--navigation", "a.xml", "--at", "C3"], "either --at ELECTRODE or --navigation FILE"),
        (["--at", "C3", "--coil", "magstim"], "'magstim-70' or 'magventure-c-b60'"),
        (["--at", "C3", "--coil", "none.ccd"], "(files.coil) does not exist"),
        (["--at", "C3", "--intensity", "60"], "Percent needs a stimulator"),
    ],
)
def test_the_command_explains_bad_requests(cli, tmp_path, arguments, message):
    status, _, errors = cli("field", "--out", tmp_path, *arguments)
    assert status == 2
    assert message in " ".join(errors.split())
