"""The how-to pages' designs find what was planted: made-up trials with a larger P60."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from study_support import SETTINGS, run_here, write_recording, write_study

import tmsnet
from tmsnet.cli import main
from tmsnet.pipeline._study.group.report import write_study_report
from tmsnet.report import write_report
from tmsnet.viz import FigureOptions

pytestmark = pytest.mark.manual

HOW_TO = Path(__file__).parents[2] / "docs" / "how-to"
PAGES = "".join(page.read_text("utf-8") for page in HOW_TO.glob("*.md"))
BLOCKS = dict(re.findall(r"## (.+)\n\n```\w+\n([^`]+)```", PAGES))
P60 = "measure == 'P60:amplitude_uv' and source == 'GMFP'"
QUICK = SETTINGS | {
    "sources": {"indices": False},
    "connectivity": {"test": "none", "bands_hz": {}, "order": 2},
    "contrast": {"n_permutations": 99, "window_ms": [40, 120]},
    "files": {"rois": "rois.csv"},
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rois.csv").write_text("name,x,y,z\nleft,-37,-21,58\nright,37,-21,58\n")
    Path("quick.toml").write_text(tomli_w.dumps(QUICK))
    return tmp_path


def run_command(title, until="connectivity"):
    words = shlex.split(BLOCKS[title].replace(".vhdr", "-epo.fif"))
    with pytest.raises(SystemExit) as stopped:
        main([*words[1:], "--config", "quick.toml", "--until", until])
    assert stopped.value.code == 0
    return tmsnet.load("results")


def run_study(title, folder, copies, p60_uv, *, without=(), **group):
    """The page's people, repeated. `p60_uv` takes a person's number and a recording's labels."""
    study, recordings = tomllib.loads(BLOCKS[title]), []
    listed = study.pop("recording")
    for copy in range(copies):
        for table in listed:
            person = int(table["subject"]) + 2 * copy
            name = table["file"].replace(table["subject"], f"{person:02}").replace(".vhdr", "")
            if name not in without:
                size, path = p60_uv(person, table), folder / f"{name}-epo.fif"
                file = write_recording(path, seed=len(recordings), p60_uv=size, n_trials=10)
                recordings.append(table | {"subject": f"{person:02}"} | file)
    study["group"] = study.get("group", {}) | {"n_permutations": 199, "measures": ["tep"]} | group
    return run_here(write_study(folder, recordings, **study), folder / "out")


def at_p60(table):
    return table.query("measure == 'tep' and source == 'C3' and start_ms <= 60 <= stop_ms")


def test_large_and_small_meps(folder):
    size = np.random.default_rng(0).normal(size=60)
    write_recording(folder / "s01-epo.fif", seed=0, n_trials=60, p60_uv=8 + 4 * size[:, None])
    pd.DataFrame({"mep_uv": 800 * 2**size}).to_csv("s01.csv", index=False)
    result = run_command("Large and small MEPs")
    row = at_p60(result.contrast).iloc[0]
    assert (row["first"], row["second"]) == ("large-mep", "small-mep") and row.difference > 0
    assert len(result.details["contrast"]["tested"]) == 3
    assert set(result.tables["contrast-baseline"]["first"]) == {"large-mep"}
    assert at_p60(result.tables["relation"]).slope.item() > 1
    assert "source" in set(result.tables["relation"].measure)
    page = write_report(result, {}, folder / "page.html").read_text("utf-8")
    for text in ("at the median of log MEP size", "from about 40 ms", "with MEP size from trial"):
        assert text in page


def test_another_value(folder):
    time = np.random.default_rng(1).normal(300, 40, 40)
    write_recording(folder / "s01-epo.fif", seed=1, n_trials=40, p60_uv=(70 - time / 5)[:, None])
    table = pd.DataFrame({"trial": range(40), "Reaction time": time.round(1)})
    table.to_csv("s01.csv", index=False)
    result = run_command("Another value for each trial")
    row = at_p60(result.contrast).iloc[0]
    assert row["first"] == "high-reaction_time" and row.difference < 0
    assert -0.2 < at_p60(result.tables["relation"]).slope.item() < -0.05


def test_crossed_conditions(folder):
    paired, mep = np.repeat([False, True], 40), np.r_[np.arange(40) % 4 > 0, np.arange(40) % 4 == 0]
    write_recording(folder / "s01-epo.fif", seed=2, n_trials=80, p60_uv=(12 - 8 * paired)[:, None])
    table = {"trial_type": np.where(paired, "paired", "single"), "mep_uv": np.where(mep, 400, 10)}
    pd.DataFrame(table).to_csv("s01.csv", index=False)
    result = run_command("Crossed conditions", until="clean")
    assert result.details["conditions"]["pairs"] == [
        ["paired/mep", "paired/no-mep"],
        ["single/mep", "single/no-mep"],
    ]
    assert result.trials.groupby("stratum").size().to_dict() == {"paired": 40, "single": 40}
    assert result.evokeds["single/no-mep"].nave == 10


def test_one_person_with_two_files(folder):
    write_recording(folder / "pre-epo.fif", seed=3)
    write_recording(folder / "post-epo.fif", seed=4, p60_uv=10, sfreq=500)
    result = run_command("One person, several recordings", until="clean")
    assert result.details["conditions"]["pairs"] == [["post", "pre"]]
    difference = (result.evokeds["post"].get_data("C3") - result.evokeds["pre"].get_data("C3"))[0]
    assert result.evoked.times[difference.argmax()] == pytest.approx(0.06, abs=0.005)
    assert result.trials.trial.tolist() == list(range(48))
    assert list(result.evokeds) == ["all", "pre", "post"]


def test_a_study_of_one_person_falls_back_on_that(folder):
    recordings = [
        {"subject": "1", "session": session}
        | write_recording(folder / f"{session}-epo.fif", seed=size, p60_uv=size)
        for session, size in (("pre", 4), ("post", 10))
    ]
    study = write_study(folder, recordings, **QUICK | {"group": {"measures": ["tep"]}})
    result = run_here(study, folder / "out", until="connectivity")
    row = at_p60(result.tables["person-contrasts"]).iloc[0]
    assert (row.subject, row["first"], row["second"]) == ("1", "post", "pre")
    assert any("too small for group tests of post − pre" in text for text in result.warnings)


def test_a_crossover(folder):
    def size(person, labels):
        return person + (labels["session"] == "post") * (5 + 8 * (labels["arm"] == "active"))

    result = run_study("The labels", folder, 4, size, without=["07_sham_post"], measures=["gmfp"])
    assert result.recordings.recording[0] == "sub-01_ses-pre_arm-active"
    found = result.tables["tests"].set_index("contrast")
    assert found.n_first.to_dict() == {
        "post − pre (arm active)": 4,
        "post − pre (arm sham)": 3,
        "post − pre, active − sham": 3,
        "post − pre": 4,
        "active − sham": 4,
    }
    assert found.peak_ms[:3].between(56, 64).all()
    active, sham, interaction = found.difference[:3]
    assert sham > 0.5 and interaction == pytest.approx(8 / 13 * active, rel=0.25)
    write_study_report(result, FigureOptions(dpi=50), folder)
    assert "Left out: 07 lacks sham post." in (folder / "report.html").read_text("utf-8")
    assert (folder / "figures" / "contrast-3-people.png").exists()


def test_adjusting_for_age(folder):
    ages = dict(enumerate([62, 30, 70, 41, 55, 35, 66, 50], start=1))
    pd.DataFrame({"subject": list(ages), "age": ages.values()}).to_csv(
        "people.tsv", sep="\t", index=False
    )
    result = run_study("Adjusting for covariates", folder, 4, lambda person, _: ages[person] / 2)
    assert set(result.tables["tests"].contrast) == {"patient − control, adjusted for age"}
    assert result.contrast.empty and "roc" not in result.tables
    peaks = [
        result.evokeds[f"{group}/all"].get_data("C3").max() for group in ("patient", "control")
    ]
    assert peaks[0] > 1.4 * peaks[1]


def test_a_change_with_a_change(folder):
    gains = {1: 9, 3: 1, 5: 13, 7: 5}
    rows = [
        (p, s, 50 - 5 * p + g * (s == "post")) for p, g in gains.items() for s in ("pre", "post")
    ]
    pd.DataFrame(rows, columns=["subject", "session", "score"]).to_csv(
        "scores.tsv", sep="\t", index=False
    )

    def size(person, labels):
        return 8 + 2 * gains[person] * (labels["session"] == "post")

    result = run_study("A change with a change", folder, 4, size, measures=["peaks"])
    found = result.tables["correlations"].query(P60)
    row = found.query("covariate == 'change in score'").iloc[0]
    assert (row.contrast, row.rho) == ("post − pre", pytest.approx(1))
