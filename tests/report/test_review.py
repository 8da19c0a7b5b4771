"""Ticks on the report become settings that a new run obeys."""

import re
import shlex
import shutil
import sys
import tomllib

import numpy as np
import pytest
from chromium_support import open_tab
from clean_support import NAMES_19, make_raw, rebuilt

import tmsnet
from tmsnet.report import write_report
from tmsnet.simulate._artifacts import add_artifacts

SETTINGS = {"clean.ica.enabled": True, "clean.ica.n_components": 8, "clean.channels.bad": ["Pz"]}


@pytest.fixture(scope="module")
def raw():
    raw, samples = make_raw(n_trials=14, names=NAMES_19)
    raw = add_artifacts(raw, samples / 1000, level="mild", coil="C3")[0]
    data = raw.get_data()
    data[:, samples[5] + 100 : samples[5] + 350] += np.random.default_rng(0).normal(
        0, 1e-4, (19, 250)
    )
    return rebuilt(raw, data)


@pytest.fixture(scope="module")
def first(raw, tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    return tmsnet.run(raw, folder, set=SETTINGS | {"tep.site": "C4"}, until="tep")


def test_the_kept_share_reaches_the_tables(first):
    measures = first.measures.query("condition == 'all'").set_index("measure")["value"]
    assert 0.5 < measures["kept_share_local_40_80_ms"] < 1.2
    peaks = first.peaks.dropna(subset="latency_ms")
    assert list(peaks["too_early"]) == list(peaks["latency_ms"] < measures["trusted_from_ms"])


def test_an_artifact_on_the_other_side_is_named(first):
    assert any("may be mirrored" in warning for warning in first.warnings)


def test_ticks_become_settings(raw, first, tmp_path):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None or sys.platform == "win32":
        pytest.skip("Chromium is not on the PATH")
    assert list(first.trials.query("not kept")["trial"]) == [5]
    page = write_report(tmsnet.load(first.path), {}, tmp_path / "report.html")
    with open_tab(program, tmp_path / "profile") as tab:
        tab.open(page)
        tab.wait_for("document.querySelector('.rerun')?.hidden")

        def tick(kind, key):
            tab.run(f"document.querySelector(`[data-kind={kind}][data-key='{key}']`).click()")
            return tab.run("document.querySelector('.toml').textContent")

        assert tab.run("document.querySelectorAll('.card .map').length") > 8
        components = tomllib.loads(tick("ica", 7))["clean"]["ica"]
        tick("trials", 5), tick("trials", 2), tick("channels", '"Pz"')
        data = tomllib.loads(tick("channels", '"O1"'))["clean"]
        assert not tab.run("document.querySelector('.later').hidden")
        flags = shlex.split(tab.run("document.querySelector('.flags').textContent"))
        assert tab.console == [] and tab.requests == [page.as_uri()]
    assert components["exclude"] + components["keep"] == [7]
    assert data == {
        "trials": {"drop": [2], "keep": [5]},
        "channels": {"bad": ["O1"], "keep": ["Pz"]},
    }

    chosen = SETTINGS | {f"clean.ica.{key}": value for key, value in components.items()}
    again = tmsnet.run(raw, tmp_path / "ica", set=chosen, until="clean")
    before, after = (next(s.table for s in r.cleaning if s.name == "ica") for r in (first, again))
    assert np.flatnonzero(before["removed"] != after["removed"]).tolist() == [7]
    again = tmsnet.run(raw, tmp_path / "data", set=flags[1::2], until="clean")
    assert list(again.trials.query("not kept")["trial"]) == [2]
    status = again.channels.set_index("name")["status"]
    assert (status["O1"], status["Pz"]) == ("bad", "good")


def test_files_that_were_cleaned_apart_are_reviewed_each_with_its_own_traces(raw, tmp_path):
    raw.save(tmp_path / "pre_raw.fif")
    raw.copy().crop(tmax=0.8 * raw.times[-1]).save(tmp_path / "post_raw.fif")
    files = [tmp_path / "pre_raw.fif", tmp_path / "post_raw.fif"]
    settings = SETTINGS | {"conditions.by": "file", "contrast.min_trials": 5}
    result = tmsnet.run(files, tmp_path / "out", set=settings, until="clean")
    assert list(result.trials.query("not kept")["trial"]) == [5, 14 + 5]
    page = write_report(result, {}, tmp_path / "report.html").read_text("utf-8")
    sizes = dict(re.findall(r"<b>Trial (\d+)</b>.*?±([\d.]+) µV", page, re.DOTALL))
    assert set(sizes) == set(map(str, result.trials["trial"]))
    assert set(sorted(sizes, key=lambda trial: float(sizes[trial]))[-2:]) == {"5", "19"}
    assert page.count("<b>Pz</b>") == 1 and 'data-kind="ica"' not in page
