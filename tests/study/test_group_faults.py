"""What a clinical study needs of the group level, on made-up trials."""

import logging
import tomllib
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import mne
import numpy as np
import pandas as pd
import pytest
from study_support import SETTINGS, run_here, write_recording, write_study

import tmsnet
from tmsnet import tep, viz
from tmsnet._core.warning_kinds import kind_of, warn
from tmsnet.cli import main
from tmsnet.pipeline._steps import tep as tep_step
from tmsnet.pipeline._study import study_template
from tmsnet.pipeline._study.design.reading import read_study
from tmsnet.pipeline._study.design.sites import electrode_of
from tmsnet.pipeline._study.group.leakage import mark_group_copies
from tmsnet.pipeline._study.group.report import write_study_report
from tmsnet.report import _pooled_methods
from tmsnet.report._findings import main_findings
from tmsnet.stats import contrast_tep
from tmsnet.viz import FigureOptions

ARMS = {"sham": 0, "5mg": 6, "20mg": 12}


@pytest.fixture(scope="module")
def doses(tmp_path_factory):
    """Three people at three doses, which raise the P60 at C3 and the MEP. All warn seriously.

    The sham's loudest electrode is on the other side.
    """
    folder, recordings = tmp_path_factory.mktemp("doses"), []
    for seed, (person, (arm, size)) in enumerate(product(range(3), ARMS.items())):
        path = folder / f"{seed}-epo.fif"
        side = "3" if size else "4"
        file = write_recording(path, seed=seed, p60_uv=size or 3, n_trials=10 + person, side=side)
        meps = np.full(10 + person, 100.0 + 100 * size + person)
        pd.DataFrame({"mep_uv": meps}).to_csv(folder / f"{seed}.csv", index=False)
        recordings.append({"subject": f"p{person}", "arm": arm, "trials": f"{seed}.csv"} | file)
    compute = tep_step.compute

    def warning(*arguments):
        warn("artifact-remains", "A large artifact remains.")
        return compute(*arguments)

    study = write_study(folder, recordings, conditions={"by": "none"}, group={"alpha": 0.3})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tep_step, "compute", warning)
        return run_here(study, folder / "out")


def test_meps_and_trials_reach_the_group_with_means_and_units(doses):
    means = doses.tables["descriptives"].query("arm == '5mg'").set_index("measure")
    described = means[["n", "mean", "sd", "unit"]].apply(tuple, axis=1)
    assert described["mep_median_uv"] == (3, 701, 1, "µV")
    assert described["trials_kept"] == (3, 11, 1, "trials")
    units = doses.tables["values"].groupby("measure").unit.first()
    assert units[["lmfp_area_uv_ms", "P60:latency_ms", "rms"]].tolist() == ["µV·ms", "ms", "µV"]
    tests = doses.tables["tests"].set_index(["contrast", "measure"]).sort_index()
    assert tests.difference["20mg − sham", "mep_median_uv"].item() == 1200


def test_three_doses_get_an_omnibus_test_and_a_trend(doses):
    found = doses.tables["omnibus"].query("measure == 'mep_median_uv'").set_index("test")
    assert set(found.contrast) == {"arm: sham, 5mg, 20mg"}
    assert found.slope["trend"] == pytest.approx(600)
    assert found.effect_size["omnibus"] == pytest.approx(1)


def test_local_measures_are_taken_at_one_electrode(doses):
    assert doses.load("sub-p0_arm-sham").details["tep"]["site"] == "C4"
    assert set(doses.details["frame"]["local_sites"].values()) == {"C3"}
    assert doses.tables["outcome-values"].groupby("outcome")["where"].nunique().max() == 1
    sham = doses.tables["values"].query("subject == 'p0' and arm == 'sham'").set_index("measure")
    options = tep.TepOptions(site="C3")
    expected = tep.measure_tep(doses.load("sub-p0_arm-sham").evoked, options=options).measures
    area = expected.set_index("measure").value["lmfp_area_uv_ms"]
    assert sham.value["lmfp_area_uv_ms"] == pytest.approx(area, rel=1e-4)


def test_the_recordings_serious_warnings_come_first(doses):
    assert kind_of(doses.warnings[0]).name == "artifact-remains"
    assert "In 9 of 9 recordings" in doses.warnings[0]
    assert "A large artifact remains." in repr(doses).splitlines()[2]


def test_the_report_has_them_and_gives_no_empty_test_as_a_result(doses, tmp_path):
    tests = doses.tables["tests"].copy()
    tests.loc[tests.contrast == "5mg − sham", ["p_corrected", "significant"]] = np.nan, False
    tables = doses.tables | {"tests": tests, "contrast": tests[tests.significant]}
    write_study_report(replace(doses, tables=tables), FigureOptions(dpi=50), tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("A large artifact remains.") < page.index("Recordings done")
    assert "5mg − sham: not tested" in page and "Not tested, since too few people" in page
    assert "Three or more levels" in page and "Means and SDs" in page
    for text in ("averaged over [10 to 12] trials", "around C3 in everyone", "Gramfort A, Luessi"):
        assert text in page


def test_a_report_that_fails_changes_no_n(tmp_path, monkeypatch):
    def fail(*_):
        raise MemoryError("no room for the page")

    monkeypatch.setattr("tmsnet.pipeline._steps.report.compute", fail)
    monkeypatch.setattr(
        "tmsnet.pipeline._drawing.figure_queue.FigureQueue.start", lambda *_, **__: None
    )
    monkeypatch.setattr("tmsnet.pipeline._study.group.report._figures", lambda *_: ())
    recordings = [
        {"subject": str(n)}
        | write_recording(tmp_path / f"{n}-epo.fif", seed=n, n_trials=10 + 5 * n)
        for n in range(2)
    ]
    (tmp_path / "rois.csv").write_text("name,x,y,z\nleft,-37,-21,58\nright,37,-21,58\n")
    study = write_study(
        tmp_path,
        recordings,
        files={"rois": "rois.csv"},
        sources={"significance": {"n_surrogates": 99}},
        connectivity={"test": "none", "bands_hz": {}, "order": 2},
        group={"measures": ["measures"]},
    )
    result = run_here(study, tmp_path / "out", until="report")
    assert result.failed.empty and result.tables["averages"].n_people.item() == 2
    assert "no room for the page" in result.omitted["the report of sub-1"]

    page = (result.path / "group" / "report.html").read_text("utf-8")
    for text in ("boundary-element", "sLORETA (Pascual", "autoregressive", "Pascual-Marqui RD"):
        assert text in page

    # The smaller recording is measured on all its trials, so its indices are its own.
    values = result.tables["values"].query("family == 'indices'").set_index(["subject", "measure"])
    own = result.load("sub-0").measures.set_index("measure").value
    assert values.value["0"][["scd", "pci"]].tolist() == pytest.approx(
        own[["scd", "pci"]], rel=0.02
    )
    assert values.value["1", "scd"] != pytest.approx(
        result.load("sub-1").measures.set_index("measure").value["scd"]
    )


def test_a_label_names_the_electrode_and_a_sham_takes_the_active_site(tmp_path):
    named = {"F3": "F3", "leftM1": "C3", "rDLPFC": "F4", "f4_sham": "F4", "vertex": "Cz"}
    named |= dict.fromkeys(["M1", "S1", "left premotor", "dmPFC", "F3-F4", "sham"])
    assert {label: electrode_of(label) for label in named} == named
    (tmp_path / "a.edf").write_bytes(b"0")
    recordings = [
        {"subject": "1", "arm": arm, "site": site, "hemisphere": "right", "file": "a.edf"}
        for arm, site in (("active", "M1"), ("sham", "vertex"))
    ]
    study = read_study(write_study(tmp_path, recordings))
    assert [entry.settings.tep.site for entry in study.entries] == ["C4", "C4"]


def test_a_cap_without_the_site_uses_the_nearest_electrode(caplog):
    names = ["Fp1", "F1", "F7", "F4", "C3", "Cz", "C4", "P3", "P4", "Oz"]
    info = mne.create_info(names, 250, "eeg").set_montage("colin27_1020")
    evoked = mne.EvokedArray(np.random.default_rng(0).normal(0, 1e-6, (10, 250)), info, -0.4)
    assert tep.measure_tep(evoked, options=tep.TepOptions(site="F3")).details["site"] == "F1"
    assert "the nearest, F1" in caplog.text


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["s01_leftM1", "s01_F4"], [{"site": "leftM1"}, {"site": "F4"}]),
        (["left_M1_anna", "right_M1_anna", "left_M1_bo"], None),
        (["s01_F3", "s01_sham"], [{"site": "F3"}, {"site": "sham"}]),
        (["s01_v1", "s01_v2"], [{"session": "v1"}, {"session": "v2"}]),
        (
            ["s01_F3_active_test", "s01_F3_sham_retest"],
            [
                {"site": "F3", "session": "test", "arm": "active"},
                {"site": "F3", "session": "retest", "arm": "sham"},
            ],
        ),
    ],
)
def test_init_tells_sites_from_sessions_and_lists_them_first(tmp_path, names, expected):
    expected = expected or [{"site": f"{side}-M1"} for side in ("left", "right", "left")]
    for name in names:
        (tmp_path / f"{name}.edf").write_bytes(b"0")
    text = study_template(tmp_path, tmp_path / "study.toml")
    tables = {table.pop("file"): table for table in tomllib.loads(text)["recording"]}
    assert {table.pop("subject") for table in tables.values()} <= {"s01", "anna", "bo"}
    assert [tables[f"{name}.edf"] for name in names] == expected
    assert text.splitlines().index("[[recording]]") < 45


def test_a_link_that_recordings_took_for_leakage_is_marked_across_people(caplog):
    places = {
        "M1": (-37, -21, 58),
        "far": (37, -21, 58),
        "beside": (42, -32, 56),
        "V1": (0, -90, 5),
    }
    rois = pd.DataFrame(places, list("xyz")).T.rename_axis("name").reset_index()

    def member(withheld):
        """Stimulated on the right, and with names of its own."""
        own = rois.assign(name=rois.name.str.upper() + "'", x=-rois.x + 3)
        edges = {
            "source": ["M1'", "V1'"],
            "target": ["FAR'", "M1'"],
            "withheld_copies": [withheld, ""],
        }
        tables = {"rois": own, "edges": pd.DataFrame(edges)}
        return SimpleNamespace(entry=SimpleNamespace(mirrored=True), table=tables.get)

    def marks(members, *links):
        table = pd.DataFrame(links, columns=["source", "target", "difference"])
        table = table.assign(measure="adtf", start_ms=20, stop_ms=80, where="")
        return mark_group_copies({"changes": table}, members, rois)[
            "changes"
        ].possible_copy_of.tolist()

    with caplog.at_level(logging.WARNING):
        members = [member("M1' -> BESIDE'")] * 5 + [member("")]
        assert marks(members, ("M1", "beside", 0.1), ("V1", "M1", 0.1)) == ["M1 -> far", ""]
    assert "M1 -> beside (of M1 -> far)" in caplog.text
    assert marks([], ("M1", "beside", 0.1), ("M1", "far", 0.3)) == ["M1 -> far", ""]
    assert marks([], ("M1", "beside", -0.1), ("M1", "far", 0.3)) == ["", ""]


def test_methods_that_differ_between_recordings_are_pooled(monkeypatch):
    texts = iter(
        [
            "1 channel was bad: Cz. The pulse was replaced from -2 to 5 ms (Li, 2020).",
            "2 channels were bad: F3, C3. Blinks were removed. The pulse was replaced from -3 to "
            "5 ms (Li, 2020).",
        ]
    )
    monkeypatch.setattr(_pooled_methods, "methods_text", lambda _: ([next(texts)], ["Li"]))
    result = SimpleNamespace(channels=pd.DataFrame({"name": ["F3", "C3", "Cz"]}))
    (_, text), references = _pooled_methods.pooled_methods([result, result])
    assert references == ["Li"] and text == (
        "[1 to 2] channels were bad: [differing channels]. Blinks were removed (1 of 2 "
        "recordings). The pulse was replaced from [-3 to -2] to 5 ms (Li, 2020)."
    )


def test_the_mep_command_takes_a_study(tmp_path, capsys):
    """A threshold of 50% before, and of 40% after."""
    recordings, intensity = [], np.repeat([30, 40, 50, 60], 10)
    for person, (session, threshold) in product(range(7), {"pre": 50, "post": 40}.items()):
        size = np.where(intensity >= threshold, 200 + 10 * person, 5)
        name = f"{person}-{session}.csv"
        pd.DataFrame({"intensity": intensity, "mep_uv": size}).to_csv(tmp_path / name, index=False)
        recordings.append({"subject": str(person), "session": session, "file": name})
    (tmp_path / name).write_text("no,amplitudes\n1,2\n")
    study = write_study(tmp_path, recordings, figures={"dpi": 50})
    with pytest.raises(SystemExit, match="1"):
        main(["mep", str(study), "--out", str(tmp_path / "out")])
    assert "13 of 14 recordings done" in capsys.readouterr().out
    found = pd.read_csv(tmp_path / "out/group/contrast.tsv", sep="\t").set_index("measure")
    assert found.difference[["resting_threshold", "mep_rate"]].tolist() == [-10, 0.25]
    assert set(found.contrast) == {"post − pre"} and "mep_median_uv" not in found.index
    assert len(pd.read_csv(tmp_path / "out/group/recruitment.tsv", sep="\t")) == 13 * 4
    assert "post − pre: differs in meps" in (tmp_path / "out/group/report.html").read_text("utf-8")


def test_a_recordings_text_and_figure_put_the_control_second(tmp_path):
    drug = np.arange(40) % 2 == 1
    file = tmp_path / "a-epo.fif"
    write_recording(file, seed=0, n_trials=40, p60_uv=(2 + 10 * drug)[:, None])
    pd.DataFrame({"trial": range(40), "condition": np.where(drug, "drug", "control")}).to_csv(
        tmp_path / "a.csv", index=False
    )
    result = tmsnet.run(
        file, tmp_path / "out", set=SETTINGS, trials=tmp_path / "a.csv", until="tep"
    )
    pair = ["control", "drug"]
    rows = contrast_tep(result.epochs, result.epochs.metadata.condition, pair, window=(0.02, 0.1))
    result.contrast = rows.query("source == 'C3'").assign(first="control", second="drug")
    result.details["contrast"] = {"pairs": [pair], "tested": [{"pair": pair}], "alpha": 0.05}
    (text,) = [text for text in main_findings(result) if "C3" in text]
    assert text.index("drug") < text.index("control") and "more positive" in text
    legend = viz.draw_figure(result, "contrast").legends[0]
    assert [entry.get_text() for entry in legend.get_texts()] == ["drug", "control"]
    assert (result.contrast.difference < 0).all()
