"""What is known of ready-cut trials, from their metadata or an events.tsv, reaches the run."""

import mne
import numpy as np
import pandas as pd
import pytest
from io_support import NAMES

import tmsnet
from tmsnet.io import read_recording

LABELS = ["active", "sham", "sham"] * 8
ONSETS = 10 + 3.1 * np.arange(24)
QUICK = {"until": "clean", "recipe": "none"}


def make_epochs(metadata=None, seed=0):
    data = np.random.default_rng(seed).normal(0, 5e-6, (24, len(NAMES), 301))
    events = np.c_[np.round(250 * ONSETS), np.zeros(24), np.ones(24)].astype(int)
    info = mne.create_info(list(NAMES), 250, "eeg")
    return mne.EpochsArray(data, info, events, -0.6, {"TMS": 1}, metadata=metadata, verbose="error")


def save(folder, epochs, onsets=None, run=1):
    path = folder / f"sub-01_task-t_run-{run}_eeg.fif"
    epochs.save(path, verbose="error")
    if onsets is not None:
        table = pd.DataFrame({"onset": onsets, "duration": 0, "trial_type": LABELS[: len(onsets)]})
        table = table.assign(trial=table.index + 1, mep_uv=100.5 + table.index)
        table.to_csv(folder / f"sub-01_task-t_run-{run}_events.tsv", sep="\t", index=False)
    return path


@pytest.mark.parametrize(
    ("onsets", "dropped", "warning"),
    [
        (ONSETS, [2, 3], ""),
        ((301 * np.arange(24) + 150) / 250, [], ""),
        (301 * np.arange(24) / 250, [], ""),
        (ONSETS + 1000, [2, 3], "in order"),
    ],
)
def test_the_rows_of_events_find_their_epochs(onsets, dropped, warning, tmp_path, caplog):
    epochs = make_epochs().drop(dropped, verbose="error")
    found = read_recording(save(tmp_path, epochs, onsets)).metadata
    assert found["marker"].tolist() == np.delete(LABELS, dropped).tolist()
    assert found["mep_uv"].tolist() == (100.5 + epochs.selection).tolist()
    said = [record.getMessage() for record in caplog.records if record.name.startswith("tmsnet")]
    assert [warning in text for text in said] == [True] * bool(warning)


def test_events_that_fit_no_epochs_are_not_used(tmp_path, caplog):
    assert read_recording(save(tmp_path, make_epochs(), ONSETS[:20] + 1000)).metadata is None
    assert "events.tsv" in caplog.text and "was not used" in caplog.text


@pytest.mark.parametrize("stored", [False, True])
def test_metadata_give_conditions_and_meps_to_dropped_trials_too(stored, tmp_path):
    meps = np.linspace(10, 900, 24).round()
    columns = {"Condition": pd.Categorical(LABELS), "mep_uv": meps, "kept": "x", "late": meps > 99}
    epochs = make_epochs(pd.DataFrame(columns).assign(trial=np.arange(24) + 5))
    given = save(tmp_path, epochs) if stored else epochs
    settings = {"clean.trials.drop": [6], "contrast.min_trials": 5}
    result = tmsnet.run(given, tmp_path / "out", set=settings, **QUICK)
    trials = result.trials
    assert trials["condition"].tolist() == LABELS and trials["mep_uv"].tolist() == meps.tolist()
    assert trials["kept"].sum() == 23 and trials["late"].tolist() == (meps > 99).tolist()
    assert {name: evoked.nave for name, evoked in result.evokeds.items()} == {
        "all": 23, "active": 8, "sham": 15,
    }  # fmt: skip


@pytest.mark.parametrize("by", ["marker", ["file", "marker"]])
def test_each_file_brings_its_own_columns(by, tmp_path):
    second = make_epochs(pd.DataFrame({"mep_uv": np.arange(24.0)}), seed=1)
    paths = [save(tmp_path, make_epochs(), ONSETS), save(tmp_path, second, run=2)]
    trials = tmsnet.run(paths, tmp_path / "out", set={"conditions.by": by}, **QUICK).trials
    assert trials["mep_uv"].tolist() == [*(100.5 + np.arange(24)), *range(24)]
    assert trials["marker"].tolist() == LABELS + ["TMS"] * 24
