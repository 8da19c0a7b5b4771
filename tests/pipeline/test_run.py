"""Whole runs on simulated recordings."""

import json
import shutil

import mne
import numpy as np
import pandas as pd
import pytest

import tmsnet
from tmsnet.errors import InputError, SettingsError
from tmsnet.simulate import SimulationOptions, simulate_epochs, simulate_recording

QUICK = {
    "connectivity.n_surrogates": 200,
    "contrast.n_permutations": 200,
    "sources.indices": False,
}

COLUMNS = {
    "trials": "trial onset_s kept reason condition mep_uv mep_latency_ms",
    "channels": "name type status reason",
    "peaks": "condition peak channel latency_ms amplitude_uv",
    "measures": "condition measure value",
    "sources": "condition peak latency_ms method mni_x mni_y mni_z region brodmann",
    "rois": "name x y z radius_mm",
    "edges": "condition source target start_ms stop_ms strength p_corrected",
    "flow": "condition time_ms roi inflow outflow",
    "graph": "condition time_ms node metric value",
    "contrast": "measure source target start_ms stop_ms difference p_corrected",
}


def table(folder, name):
    return pd.read_csv(folder / f"{name}.tsv", sep="\t")


def changed_at(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.stat().st_mtime_ns for path in files}


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """A raw file, its true ROIs as a table, and the truth."""
    folder = tmp_path_factory.mktemp("séance 1")
    simulation = simulate_recording(SimulationOptions(artifacts="mild"), seed=11)
    simulation.save(folder / "s1_raw.fif")
    simulation.truth.sources.to_csv(folder / "rois.csv", index=False)
    return folder / "s1_raw.fif", folder / "rois.csv", simulation.truth


def analyse(session, out, **changes):
    return tmsnet.run(session[0], out, rois=session[1], until="connectivity", set=QUICK | changes)


@pytest.fixture(scope="module")
def result(session, tmp_path_factory):
    return analyse(session, tmp_path_factory.mktemp("result"))


@pytest.fixture(scope="module")
def epochs():
    trials = simulate_epochs(SimulationOptions(n_trials=30, sfreq=250), seed=3).epochs
    trials.metadata = None
    return trials


def sort_trials(epochs, tmp_path, rows, **settings):
    pd.DataFrame(rows).to_csv(tmp_path / "table.csv", index=False)
    options = {"recipe": "none", "trials": tmp_path / "table.csv", "until": "clean"}
    return tmsnet.run(epochs, tmp_path / "out", set=settings, **options)


@pytest.mark.parametrize("name", COLUMNS)
def test_each_table_has_its_columns(result, name):
    assert set(COLUMNS[name].split()) <= set(table(result.path, name))


def test_pulses_and_meps_are_the_simulated_ones(result, session):
    trials, truth = table(result.path, "trials"), session[2].trials
    assert np.allclose(trials["onset_s"], truth["onset_s"], atol=0.0015)
    assert (trials["condition"] == truth["condition"]).mean() >= 0.97
    averages = mne.read_evokeds(result.path / "tep-ave.fif", verbose="error")
    assert [average.comment for average in averages] == ["all", "mep", "no-mep"]
    assert averages[0].nave == trials["kept"].sum()
    assert result.simulated


def test_the_stronger_link_of_mep_trials_is_found_at_its_time(result):
    planted = "source == 'M1-lh' and target == 'S1-lh' and start_ms < 190 and stop_ms > 70"
    assert "mep" in set(result.edges.query(planted)["condition"])
    assert result.edges.query("source == 'S1-lh' and target == 'M1-lh'").empty
    rows = result.contrast.query(f"measure == 'adtf' and {planted}")
    assert len(rows) and (rows["difference"] > 0).all() and rows["link_significant"].all()
    assert result.contrast["p_corrected"].max() <= 0.05 + 1e-9


def test_load_gives_back_what_run_returned_from_a_moved_folder(result, tmp_path):
    loaded = tmsnet.load(shutil.copytree(result.path, tmp_path / "moved"))
    for name in ("trials", "peaks", "measures", "sources", "edges", "flow", "graph", "contrast"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
    assert loaded.measures["measure"].tolist() == table(result.path, "measures")["measure"].tolist()
    assert np.array_equal(loaded.stcs["mep"].data, result.stcs["mep"].data)
    assert loaded.epochs.metadata["condition"].isin(["mep", "no-mep", "all"]).all()
    assert not loaded.connectivity["roi_trials"].isnull().any()
    assert (loaded.settings, loaded.warnings) == (result.settings, result.warnings)


def test_a_second_run_does_nothing(result, session):
    before = changed_at(result.path)
    analyse(session, result.path)
    assert changed_at(result.path) == before


def test_a_step_that_is_run_again_repeats_exactly_and_does_not_clean(result, session, tmp_path):
    out = shutil.copytree(result.path, tmp_path / "copy")
    (out / "flow.tsv").unlink()
    with pytest.raises(InputError, match=r"has lost 'flow\.tsv'"):
        tmsnet.load(out)
    before = changed_at(out)
    analyse(session, out, **{"contrast.enabled": False})
    assert changed_at(out)["clean-epo.fif"] == before["clean-epo.fif"]
    for name in ("flow.tsv", "edges.tsv", "graph.tsv"):
        assert (out / name).read_bytes() == (result.path / name).read_bytes()
    assert not (out / "contrast.tsv").exists()


def test_conditions_come_from_a_table_and_stay_text(epochs, tmp_path):
    labels = ["01", "=sham/../x"] * 15
    result = sort_trials(epochs, tmp_path, {"Condition": labels})
    assert result.trials["condition"].tolist() == labels
    expected = result.epochs[::2].average()
    assert np.allclose(result.evokeds["01"].data, expected.data, atol=1e-12)


def test_a_condition_with_too_few_trials_is_left_out_with_a_warning(epochs, tmp_path):
    result = sort_trials(epochs, tmp_path, {"mep_uv": [400] * 3 + [10] * 27})
    assert list(result.evokeds) == ["all", "no-mep"]
    stored = json.loads((result.path / "provenance.json").read_text(encoding="utf-8"))
    assert any("'mep'" in warning and "it has 3" in warning for warning in stored["warnings"])


def test_a_table_of_another_length_is_refused(epochs, tmp_path):
    with pytest.raises(InputError, match=r"29.*30|30.*29"):
        sort_trials(epochs, tmp_path, {"mep_uv": [400] * 29})


def test_conditions_that_the_data_cannot_give_are_refused(epochs, tmp_path):
    with pytest.raises(SettingsError, match="`intensity` column"):
        sort_trials(epochs, tmp_path, {"mep_uv": [400] * 30}, **{"conditions.by": "intensity"})


def test_markers_become_conditions_and_the_input_is_unchanged(epochs, tmp_path):
    marked = epochs.copy()
    marked.events[:, 2] = [1] * 12 + [2] * 18
    marked.event_id = {"active": 1, "sham": 2}
    data = marked.get_data(copy=True)
    result = tmsnet.run(marked, tmp_path, recipe="none", until="clean")
    assert {name: e.nave for name, e in result.evokeds.items()} == {
        "all": 30,
        "active": 12,
        "sham": 18,
    }
    assert np.array_equal(marked.get_data(), data)


def test_qc_writes_tables_and_a_report(session, tmp_path, cli):
    status, printed, _ = cli("qc", session[0], "--out", tmp_path)
    assert status == 0 and "Early local peak-to-peak" in printed
    early = table(tmp_path, "outcomes").iloc[0]
    assert early["noise_floor"] < early["value"] < 30  # the raw artifact has millivolts
    assert len(table(tmp_path, "trials")) == len(session[2].trials)
    worst = table(tmp_path, "channels").nlargest(8, "peak_to_peak_uv")["name"]
    assert "C3" in set(worst)
    assert (tmp_path / "report.html").stat().st_size > 10_000
