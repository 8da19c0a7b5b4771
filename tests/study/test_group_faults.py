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
from study_support import run_here, write_recording, write_study

from tmsnet import tep
from tmsnet._core.warning_kinds import kind_of, warn
from tmsnet.pipeline._steps import tep as tep_step
from tmsnet.pipeline._study import study_template
from tmsnet.pipeline._study.design.reading import read_study
from tmsnet.pipeline._study.design.sites import electrode_of
from tmsnet.pipeline._study.group.leakage import mark_group_copies
from tmsnet.pipeline._study.group.report import write_study_report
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
