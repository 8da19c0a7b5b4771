import json
import shutil

import numpy as np
import pandas as pd
import pytest
from study_support import CHANNELS, change_times, run_here, write_recording, write_study

import tmsnet
from tmsnet.simulate import SimulationOptions, simulate_epochs


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """MEP trials have twice the P60, and patients a larger one that grows with their score.

    One person was stimulated on the right, one has another rate, one another cap, and one file
    is damaged.
    """
    folder, recordings = tmp_path_factory.mktemp("study"), []
    oddities = {0: {"side": "4"}, 1: {"sfreq": 500}, 2: {"channels": [*CHANNELS[::-1], "T7"]}}
    for i in range(8):
        files = write_recording(
            folder / f"{i}-epo.fif", seed=i, p60_uv=6 + 4 * (i % 2) + i / 4, mep_gain=2,
            n_trials=30, n_meps=10, **oddities.get(i, {}),
        )  # fmt: skip
        group, side = ("control", "patient")[i % 2], "left" if i else "right"
        recordings.append({"subject": f"0{i}", "group": group, "hemisphere": side} | files)
    (folder / "damaged-epo.fif").write_bytes(b"not a recording")
    recordings.insert(3, recordings[0] | {"subject": "99", "file": "damaged-epo.fif"})
    scores = pd.DataFrame({"subject": range(8), "score": range(8)})
    scores.to_csv(folder / "scores.csv", index=False)
    group = {"mirror": True, "n_permutations": 199}
    path = write_study(folder, recordings, covariates="scores.csv", group=group)
    run_here(path, folder / "out")
    return path


@pytest.fixture(scope="module")
def result(study):
    return tmsnet.load(study.parent / "out")


def test_a_damaged_recording_fails_alone(result):
    table = pd.read_csv(result.path / "recordings.tsv", sep="\t")
    assert list(table)[:4] == ["subject", "session", "status", "reason"]
    assert table.status.tolist() == ["done"] * 3 + ["failed"] + ["done"] * 5
    assert "damaged-epo.fif" in result.failed.reason.item()
    assert len(result.load("sub-07").epochs) == 30


def test_the_planted_effects_are_found_with_their_size(result):
    teps = result.contrast.query("measure == 'tep' and source == 'C3'").set_index("contrast")
    assert teps.design.to_dict() == {"mep − no-mep": "paired", "patient − control": "independent"}
    assert teps.peak_ms.between(56, 64).all() and (teps.effect_size > 1).all()
    assert set(result.contrast.family) >= {"tep", "gmfp", "peaks"}
    # The average reference takes a quarter of C3's wave from every channel.
    difference = result.evokeds["control/mep"].data - result.evokeds["control/no-mep"].data
    at = result.evokeds["control/mep"].time_as_index(0.06, use_rounding=True)
    c3, c4 = (result.evokeds["control/mep"].ch_names.index(name) for name in ("C3", "C4"))
    assert 1e6 * difference[[c3, c4], at] == pytest.approx([0.75 * 6.75, -0.25 * 6.75], abs=0.8)


def test_ten_trials_against_twenty_do_not_raise_the_gmfp(result):
    late = result.tables["gmfp"].query("time_ms > 160").groupby("condition").gmfp_uv.mean()
    assert late["mep"] == pytest.approx(late["no-mep"], rel=0.06)
    assert late["mep"] > 1.5 * late["all"]


def test_models_and_correlations(result):
    assert result.tables["anova"].set_index("term").p["group:channel"] < 0.01
    gee = result.tables["gee"]
    assert gee.channel[gee.difference.idxmax()] == "C3"
    roc = result.tables["roc"].set_index(["measure", "source"]).loc["P60:amplitude_uv", "GMFP"]
    assert (roc.auc, roc.sensitivity, roc.specificity) == (1, 1, 1)
    correlations = result.tables["correlations"].set_index(["measure", "source"])
    assert correlations.rho["P60:amplitude_uv", "GMFP"] > 0.7


def test_the_folder_is_a_derivative_with_long_tables(result):
    description = json.loads((result.path / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    peaks = pd.read_csv(result.path / "group" / "peaks.tsv", sep="\t")
    assert peaks.groupby("group").subject.nunique().to_dict() == {"control": 4, "patient": 4}
    assert any("10 channels that every recording has" in warning for warning in result.warnings)


def test_a_second_run_does_nothing_and_a_new_test_setting_only_tests(study, tmp_path):
    out = shutil.copytree(study.parent / "out", tmp_path / "out")
    before = change_times(out)
    run_here(study, out)
    assert change_times(out) == before

    only = {"group.contrasts": [{"factor": "condition", "levels": ["no-mep", "mep"]}]}
    result = run_here(study, out, set=only)
    changed = {path for path, time in change_times(out).items() if before.get(path) != time}
    assert not any("sub-" in str(path) for path in changed if path.name != "settings.toml")
    assert result.contrast.query("source == 'C3'").difference.max() < 0
    assert not (out / "group" / "anova.tsv").exists()


def test_the_report_shows_failures_findings_and_outliers(result, tmp_path):
    from tmsnet.pipeline._study.group.report import write_study_report
    from tmsnet.viz import FigureOptions

    write_study_report(result, FigureOptions(dpi=50), tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in ("damaged-epo.fif", "mep − no-mep: differs in tep", "No recording stands out"):
        assert text in page
    assert page.count("data:image") >= len(list((tmp_path / "figures").iterdir())) == 12


def test_a_mirrored_brain_has_the_same_sources_and_links(tmp_path):
    recordings = []
    for side, sign in (("left", 1), ("right", -1)):
        sources = [
            {"name": name, "mni": (36 * x, -19, 58), "direction": (0, 0.6, 0.8), "ongoing_nam": 80}
            for name, x in (("M1", -sign), ("far", sign))
        ]
        options = SimulationOptions(
            n_trials=30,
            sfreq=250,
            epoch_ms=(-400, 360),
            sources=sources,
            links=[{"source": "M1", "target": "far", "strength": 1.5}],
            waves=[
                {"source": "M1", "latency_ms": 60, "width_ms": 8, "amplitude_nam": 200},
                {"source": "far", "latency_ms": 100, "width_ms": 12, "amplitude_nam": -200},
            ],
        )
        simulate_epochs(options, seed=1 + sign).save(tmp_path / f"{side}-epo.fif")
        recordings.append({"subject": side, "site": f"{side}-M1", "file": f"{side}-epo.fif"})
    study = write_study(
        tmp_path,
        recordings,
        group={"mirror": True},
        sources={"indices": False},
        connectivity={"test": "none", "bands_hz": {}},
    )
    result = run_here(study, tmp_path / "out", until="connectivity")
    rois = result.tables["rois"].set_index("name")[["x", "y", "z"]]
    distances = [np.linalg.norm(rois - mni, axis=1) for mni in [[-36, -19, 58], [36, -19, 58]]]
    assert max(map(min, distances)) < 20
    sender, receiver = (rois.index[distance.argmin()] for distance in distances)
    links = result.tables["values"].query("measure == 'adtf'")
    strongest = links.loc[links.groupby("subject").value.idxmax(), ["source", "target"]]
    assert strongest.to_numpy().tolist() == [[sender, receiver]] * 2
    series = result.tables["roi-series"].query("roi == @sender").groupby("site")["mean"]
    assert np.corrcoef([values for _, values in series])[0, 1] > 0.7
    maps = [stc.data.ravel() for stc in result.stcs.values()]
    assert np.corrcoef(maps)[0, 1] > 0.8
