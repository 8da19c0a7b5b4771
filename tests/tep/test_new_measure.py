"""A measure is added as docs/architecture.md says, or by a user through `tep.extra_measures`."""

import logging
import sys

import pytest
import xarray as xr
from study_support import SETTINGS, run_here, write_recording, write_study

import tmsnet
from tmsnet.errors import SettingsError
from tmsnet.tep import _measure

LAB = """
def p60(epochs):
    from lab_units import SCALE
    return {"p60_c3": SCALE * epochs.get_data("C3", tmin=0.055, tmax=0.065).mean()}

def spoil(epochs):
    epochs.apply_function(lambda x: 0 * x)
    return {}

listed = lambda epochs: [1]
several = lambda epochs: {"values": epochs.times}
namesake = lambda epochs: {"gmfp_area_uv_ms": 1}
later_namesake = lambda epochs: {"trusted_from_ms": 1}
"""


@pytest.fixture
def lab(tmp_path):
    folder = tmp_path / "lab"
    write_recording(folder / "a-epo.fif", seed=0)
    (folder / "lab.py").write_text(LAB)
    (folder / "lab_units.py").write_text("SCALE = 1e6")
    yield folder
    for name in ("lab", "lab_units"):
        sys.modules.pop(name, None)


def run(lab, *names):
    (lab / "s.toml").write_text(f"tep.extra_measures = {list(names)}")
    return tmsnet.run(
        lab / "a-epo.fif", lab / "out", config=lab / "s.toml", set=SETTINGS, until="tep"
    )


def value(result, name):
    return result.measures.set_index("measure").at[name, "value"]


def people(folder):
    return [
        {"subject": f"s{n}", "session": session}
        | write_recording(folder / f"{n}{session}-epo.fif", seed=n + size, p60_uv=size)
        for n in range(7)
        for session, size in (("pre", 4), ("post", 14))
    ]


@pytest.mark.manual
def test_a_measure_is_a_function_and_a_row(tmp_path, monkeypatch):
    def take(found):
        return {"p60_c3": 1e6 * found.trials.get_data("C3", tmin=0.055, tmax=0.065).mean()}

    row = _measure.Measure("P60", take, of_trials=True)
    monkeypatch.setattr(_measure, "MEASURES", [row])
    group = SETTINGS["group"] | {"measures": ["measures"]}
    study = run_here(write_study(tmp_path, people(tmp_path), group=group), tmp_path / "out")
    assert study.contrast["measure"].tolist() == ["p60_c3"]
    # 10 µV, of which the average reference leaves 0.75, and the mean of 52, 56 and 60 ms 0.83.
    assert study.contrast["difference"].item() == pytest.approx(6.2, abs=0.5)


def test_a_users_measure_follows_edits_and_is_not_imported_by_load(lab, caplog):
    with caplog.at_level(logging.INFO, "tmsnet"):
        first = run(lab, "lab:spoil", "lab:p60")
    assert f"lab:p60, from {lab / 'lab.py'}, {lab / 'lab_units.py'}" in caplog.text
    expected = 1e6 * first.evoked.get_data("C3", tmin=0.055, tmax=0.065).mean()
    assert value(first, "p60_c3") == pytest.approx(expected, rel=1e-4)

    (lab / "lab_units.py").write_text("SCALE = 2e6")
    second = run(lab, "lab:spoil", "lab:p60")
    assert value(second, "p60_c3") == pytest.approx(2 * expected, rel=1e-4)
    before, after = (result.provenance["steps"] for result in (first, second))
    rerun = [name for name in before if before[name]["key"] != after[name]["key"]]
    assert rerun == ["tep", "outcomes"]

    del sys.modules["lab"]
    assert value(tmsnet.load(lab / "out"), "p60_c3") == value(second, "p60_c3")
    assert "lab" not in sys.modules and str(lab) not in sys.path


@pytest.mark.manual
def test_a_users_code_runs_in_a_studys_workers_and_editing_it_reruns_it(lab):
    (lab / "lab_step.py").write_text("scale = lambda e: e.apply_function(lambda x: 1 * x)")
    path = write_study(
        lab,
        people(lab)[:4],
        clean=SETTINGS["clean"] | {"extra_steps": ["lab_step:scale"]},
        tep=SETTINGS["tep"] | {"extra_measures": ["lab:p60"]},
    )

    def tested(run, **options):
        study = run(path, lab / "out", until="tep", **options)
        data = xr.load_dataset(study.path / "group" / "data.nc")
        return data["measures"].values[:, list(data["measures_measure"]).index("p60_c3")]

    first = tested(tmsnet.run, jobs=1)
    (lab / "lab_step.py").write_text("scale = lambda e: e.apply_function(lambda x: 3 * x)")
    assert first.min() > 1 and tested(run_here) == pytest.approx(3 * first, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lab.py:p60", "module:function"),
        ("os:getcwd", "Python's own"),
        ("no_lab:p60", "no_lab.py, which was not found"),
        ("lab:p70", "has no function 'p70'"),
        ("lab:listed", "must return a dict of numbers, not list"),
        ("lab:several", "one finite number or NaN as 'values'"),
        ("lab:namesake", "cannot name a measure 'gmfp_area_uv_ms'"),
        ("lab:later_namesake", "has a measure 'trusted_from_ms' of its own"),
    ],
)
def test_a_faulty_measure_is_named_with_its_fault(lab, name, message):
    with pytest.raises(SettingsError, match=message):
        run(lab, name)


@pytest.mark.parametrize(
    ("code", "message"),
    [("def p60(:", "SyntaxError.*lab.py, line 1"), ("\nimport not_there", "line 2 of .*not_there")],
)
def test_code_that_cannot_be_imported_stops_the_run_before_any_work(lab, code, message):
    (lab / "lab.py").write_text(code)
    with pytest.raises(SettingsError, match=message):
        run(lab, "lab:p60")
    assert not (lab / "out" / "clean-epo.fif").exists()
