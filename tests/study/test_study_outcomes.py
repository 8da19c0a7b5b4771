"""Planned outcomes from a study file to its tables and report."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from study_support import CHANNELS, change_times, run_here, write_recording, write_study

import tmsnet
from tmsnet import io
from tmsnet._core.factors import CELL
from tmsnet.group import GroupContrast, GroupOptions, default_contrasts
from tmsnet.group._internal import StudyOutcomes, outcome_tables, resolve
from tmsnet.stats import retest_reliability

P60 = {"name": "P60", "channels": ["C3"], "window_ms": [56, 66]}
QUIET = {"name": "quiet", "channels": ["P4"], "window_ms": [200, 280], "kind": "peak-to-peak"}
# The mean of the P60's three samples, less what the average reference takes.
SHARE = np.exp(-0.5 * (np.array([-4, 0, 4]) / 8) ** 2).mean() * 0.75
FEW_MEASURES = {"n_permutations": 199, "measures": ["gmfp"]}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The P60 grows by 2 µV, and the second session has four times the trials."""
    folder = tmp_path_factory.mktemp("outcomes")
    recordings = [
        {"subject": str(person), "session": session}
        | write_recording(
            folder / f"{person}-{session}-epo.fif",
            seed=10 * person + gain,
            p60_uv=2 * person + gain,
            n_trials=n_trials,
        )
        for person in range(1, 7)
        for session, gain, n_trials in (("pre", 0, 12), ("post", 2, 48))
    ]
    path = write_study(folder, recordings, outcomes=[P60, QUIET], group=FEW_MEASURES)
    return path, run_here(path, folder / "out")


def test_every_test_is_listed_with_its_interval(study):
    result = study[1]
    table = io.read_written_table(result.path / "group" / "outcomes.tsv").set_index("outcome")
    p60, quiet = table.loc["P60"], table.loc["quiet"]
    assert (p60["contrast"], p60["n"], p60["p"]) == ("post − pre", 6, 2 / 2**6)
    assert p60["ci_low"] < 2 * SHARE < p60["ci_high"]
    values = result.tables["outcome-values"].query("outcome == 'P60'")
    wide = values.pivot(index="subject", columns="session", values="value")
    expected = stats.ttest_rel(wide["post"], wide["pre"]).confidence_interval()
    assert [p60["ci_low"], p60["ci_high"]] == pytest.approx(expected)
    assert quiet["ci_low"] < 0 < quiet["ci_high"]  # unmatched, it would fall by 1 µV
    assert "P60, post − pre" in repr(result)


def test_reliability_between_and_within_sessions(study):
    tables = study[1].tables
    values = tables["outcome-values"].query("outcome == 'P60'")
    wide = values.pivot(index="subject", columns="session", values="value")
    retest = tables["reliability"].set_index("outcome")
    assert retest.loc["P60", "icc"] == pytest.approx(retest_reliability(wide)["icc"])
    assert retest.loc["P60", "icc"] > 0.7 > retest.loc["quiet", "icc"]
    halves = tables["split-half"].groupby("outcome")["reliability"]
    assert halves.min()["P60"] > 0.9 > halves.max()["quiet"]
    agreement = tables["concordance"].set_index("time_ms")["concordance"]
    assert agreement.loc[55:65].min() > 0.8 > 0.3 > agreement.loc[200:].mean()


def test_the_report_has_a_figure_for_each_outcome(study, tmp_path):
    from tmsnet.pipeline._study.group.report import write_study_report
    from tmsnet.viz import FigureOptions

    write_study_report(study[1], FigureOptions(dpi=72), tmp_path)
    drawn = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert {"outcome-P60", "outcome-quiet", "concordance"} <= drawn
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "P60 (the mean amplitude, at C3, 56–66 ms)" in page and "Split halves" in page
    assert "Planned outcomes, post − pre: P60, 1." in page


@pytest.fixture
def mixed(tmp_path):
    """One person was stimulated on the right, and another lacks Pz and has fewer trials."""
    own = {
        "1": {},
        "2": {"side": "4"},
        "3": {"channels": [name for name in CHANNELS if name != "Pz"], "n_trials": 16},
    }
    recordings = [
        {"subject": person, "site": "M1", "hemisphere": "right" if "side" in made else "left"}
        | write_recording(tmp_path / f"{person}-epo.fif", seed=int(person), p60_uv=10, **made)
        for person, made in own.items()
    ]
    return write_study(tmp_path, recordings, group=FEW_MEASURES | {"mirror": True})


def test_outcomes_that_are_added_later_repeat_no_other_work(mixed, tmp_path):
    values = run_here(mixed, tmp_path / "out").tables["outcome-values"].set_index("outcome")
    assert {"GMFP 40–80 ms", "Cz 80–150 ms"} <= set(values.index)
    early = values.loc["early local peak-to-peak"]
    assert (early["noise_floor"] > 0).all() and set(early["n_trials"]) == {16}

    before, outcomes = change_times(tmp_path), [P60, P60 | {"name": "Pz", "channels": ["Pz"]}]
    (tmp_path / "out" / "group" / "values.tsv").unlink()  # as after a run that failed
    result = run_here(mixed, tmp_path / "out", set={"outcomes": outcomes})
    changed = {file.name for file, at in change_times(tmp_path).items() if before.get(file) != at}
    assert not changed & {"clean-epo.fif", "field-power.tsv", "measures.npz"}
    values = result.tables["outcome-values"].set_index("outcome")["value"]
    assert values["P60"].tolist() == pytest.approx([10 * SHARE] * 3, abs=1)
    assert values["Pz"].count() == 3
    assert any("Pz was interpolated" in text and "sub-3" in text for text in result.warnings)


def test_a_recording_tests_its_outcomes_at_channels_and_then_at_rois(tmp_path):
    files = write_recording(tmp_path / "a-epo.fif", seed=0, n_trials=40, n_meps=20, mep_gain=2)
    at_roi = {"name": "M1", "roi": "M1-lh", "window_ms": [56, 66]}
    narrowed = {"name": "beta", "window_ms": [20, 200], "kind": "band-power", "band_hz": [20, 30]}
    outcomes = [at_roi, P60, at_roi | narrowed]
    options = {
        "trials": tmp_path / files["trials"],
        "recipe": "none",
        "rois": "motor",
        "set": {"outcomes": outcomes, "tep.late.n_permutations": 99, "sources.indices": False}
        | {"connectivity.test": "none", "contrast.n_permutations": 19, "contrast.relate": "none"},
    }
    tmsnet.run(tmp_path / files["file"], tmp_path / "out", until="tep", **options)
    early = io.read_written_table(tmp_path / "out" / "outcome-contrasts.tsv").iloc[0]
    assert early["contrast"] == "mep − no-mep" and early["ci_low"] < 4 * SHARE < early["ci_high"]
    assert early["p_corrected"] == pytest.approx(3 * early["p"])  # the ROI's are still to come
    result = tmsnet.run(tmp_path / files["file"], tmp_path / "out", until="connectivity", **options)
    table = io.read_written_table(tmp_path / "out" / "outcomes.tsv")
    assert table["unit"].unique().tolist() == ["nA·m", "µV", "(nA·m)²"] and (table["se"] > 0).all()
    series = result.connectivity["roi_series"].sel(roi="M1-lh", epoch_time=slice(0.055, 0.065))
    assert table["value"][:3].tolist() == pytest.approx(1e9 * series.mean("epoch_time"), rel=1e-3)


def outcomes_of(labels, values):
    rows = pd.DataFrame(labels).reindex(columns=["subject", *CELL], fill_value="")
    rows["condition"] = "all"
    return StudyOutcomes(rows, rows.assign(outcome="x", unit="µV", value=values))


def test_three_sessions_get_an_omnibus_test_and_a_trend():
    labels = {"subject": np.repeat([*"abcdefgh"], 3), "session": ["t1", "t2", "t3"] * 8}
    rng = np.random.default_rng(0)
    outcomes = outcomes_of(labels, np.tile([0, 2, 4], 8) + rng.normal(0, 0.5, 24))
    comparisons = [resolve(c, outcomes.rows) for c in default_contrasts(outcomes.rows)]
    tests = outcome_tables(outcomes, comparisons, GroupOptions())["outcome-omnibus"]
    assert tests["test"].tolist() == ["omnibus", "trend"] and (tests["p_corrected"] < 0.01).all()
    assert tests["slope"][1] == pytest.approx(2, abs=0.3)


def test_an_outcome_is_adjusted_as_its_contrast_is():
    rng = np.random.default_rng(1)
    age = np.repeat([60, 45], 10) + rng.normal(0, 8, 20)
    labels = {"subject": [f"s{n}" for n in range(20)], "group": np.repeat(["old", "young"], 10)}
    outcomes, found = outcomes_of(labels, age / 5 + rng.normal(0, 0.3, 20)), []
    for adjust in ((), ("age",)):
        contrast = GroupContrast(factor="group", levels=("old", "young"), adjust=adjust)
        comparisons, scores = [resolve(contrast, outcomes.rows)], pd.DataFrame({"age": age})
        found.append(
            outcome_tables(outcomes, comparisons, GroupOptions(), scores)["outcomes"].iloc[0]
        )
    values, model = outcomes.values["value"], np.c_[np.arange(20) < 10, np.ones(20), age]
    expected = values[:10].mean() - values[10:].mean(), np.linalg.lstsq(model, values)[0][0]
    assert [row["difference"] for row in found] == pytest.approx(expected)
    assert found[1]["n"] == 20
