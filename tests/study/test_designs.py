"""What labels, file names and tables are understood as."""

import json
import logging
import tomllib
from itertools import product
from types import SimpleNamespace

import mne
import numpy as np
import pandas as pd
import pytest
from study_support import CHANNELS, SETTINGS, write_recording, write_study

import tmsnet
from tmsnet import io
from tmsnet.clean import CleanOptions, StepRecord, clean_recording
from tmsnet.errors import SettingsError
from tmsnet.group import default_contrasts
from tmsnet.group._comparisons import describe, resolve
from tmsnet.group._covariates import at_rows
from tmsnet.pipeline import Settings
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._inputs import CleanedFile, CleanedFiles, file_labels
from tmsnet.pipeline._steps.by_file import clean_by_file
from tmsnet.pipeline._steps.sorting import Sorter
from tmsnet.pipeline._study import study_template
from tmsnet.pipeline._study.design.reading import read_study
from tmsnet.pipeline._study.design.recordings import label_table
from tmsnet.pipeline._study.design.summary import design_lines
from tmsnet.pipeline._study.group.tables import compare_shares

INTERACTION = "post − pre, active − sham"


def crossover_rows(factor):
    cells = product("abcd", ("sham", "active"), ("pre", "post"))
    rows = pd.DataFrame(cells, columns=["subject", factor, "session"]).assign(condition="all")
    return rows.assign(**{key: "" for key in ("site", "group", "arm") if key != factor})


def comparisons(rows):
    return {describe(contrast): resolve(contrast, rows) for contrast in default_contrasts(rows)}


def touch(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"0")


def bids(folder, *names):
    parts = [name.split("_") for name in names]
    folders = ["/".join(p for p in own if p.startswith(("sub-", "ses-"))) for own in parts]
    touch(folder, [f"{f}/eeg/{name}_eeg.edf" for f, name in zip(folders, names, strict=True)])
    return folder


def labels_of(study):
    used = label_table(study.entries).drop(columns=["recording", "subject"]).to_dict("records")
    return sorted(" ".join(f"{k}={v}" for k, v in own.items() if v) for own in used)


@pytest.mark.parametrize("factor", ["arm", "group", "site"])
def test_a_crossover_gives_the_difference_of_the_changes(factor):
    rows = crossover_rows(factor).drop(index=15)
    post, active = rows.session == "post", rows[factor] == "active"
    values = rows.index // 4 + 10.0 * post + 100 * active + 3 * (post & active)
    found = comparisons(rows)
    assert {f"post − pre ({factor} active)", f"post − pre ({factor} sham)"} < set(found)
    comparison = found[INTERACTION]
    assert comparison.paired and comparison.missing == {"d": "active post"}
    assert np.subtract(*comparison.values(values.to_numpy()[:, None])).ravel().tolist() == [3] * 3


def test_arms_of_different_people_and_a_sham_at_its_own_site():
    rows = crossover_rows("arm")
    parallel = rows[rows.subject.isin(["a", "b"]) == (rows.arm == "sham")].reset_index(drop=True)
    assert comparisons(parallel)[INTERACTION].people == (["c", "d"], ["a", "b"])
    rows["site"] = rows.arm.map({"active": "M1", "sham": "vertex"})
    assert comparisons(rows)[INTERACTION].paired


@pytest.mark.parametrize(
    ("sessions", "first"),
    [(["pre", "post"] * 2, "sub-1_ses-pre_group-active"), (list("1234"), "sub-1_ses-1")],
)
def test_folders_name_a_group_only_if_they_must(tmp_path, sessions, first):
    touch(tmp_path, ["a.edf"])
    recordings = [
        {"subject": "1", "session": session, "group": group, "file": "a.edf"}
        for session, group in zip(sessions, ["active"] * 2 + ["sham"] * 2, strict=True)
    ]
    assert read_study(write_study(tmp_path, recordings)).entries[0].name == first


@pytest.mark.parametrize(
    ("pattern", "arms"),
    [
        ("s{n}_{arm}_{time}", ("active", "sham")),
        ("{arm}/P0{n}/{time}", ("lorazepam", "placebo")),
        ("P0{n}{arm}_{time}", ("active", "sham")),
        ("s{n}_{time}{arm}", ("Active", "Sham")),
        ("s{n}_day{day}_{arm}_{time}", ("iTBS", "sham")),
    ],
)
def test_init_finds_arms(tmp_path, pattern, arms):
    cells = list(product((1, 2), arms, ("pre", "post")))
    names = [
        pattern.format(n=n, arm=arm, time=time, day=1 + (n + arms.index(arm)) % 2) + ".edf"
        for n, arm, time in cells
    ]
    touch(tmp_path, names)
    tables = tomllib.loads(study_template(tmp_path, tmp_path / "study.toml"))["recording"]
    found = {t["file"]: (int(t["subject"][-1]), t["arm"], t["session"]) for t in tables}
    assert found == dict(zip(names, cells, strict=True))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["sub-1_task-sham", "sub-1_task-tms"], ["arm=sham", "arm=tms"]),
        (["sub-1_task-tms_acq-brainamp", "sub-2_task-tms_acq-xyz"], ["", ""]),
        (["sub-1_task-tms_acq-lM1", "sub-2_task-tms_acq-F3"], ["site=F3", "site=lM1"]),
        (["sub-1_task-rest_acq-tms", "sub-1_task-rest", "sub-1_task-rest_acq-notms"], [""]),
        (["sub-1_task-rest_acq-tms", "sub-1_task-sham"], ["arm=rest", "arm=sham"]),
        (
            ["sub-1_ses-sham_task-pre", "sub-1_ses-real_task-post"],
            ["session=post arm=real", "session=pre arm=sham"],
        ),
        (
            ["sub-1_task-M1", "sub-1_task-M1sham", "sub-1_task-PFC", "sub-1_task-PFCsham"],
            ["site=M1 arm=active", "site=M1 arm=sham", "site=PFC arm=active", "site=PFC arm=sham"],
        ),
    ],
)
def test_bids_entities_are_mapped_by_what_they_say(tmp_path, names, expected):
    assert labels_of(read_study(bids(tmp_path, *names))) == expected


def test_a_setting_overrules_the_mapping(tmp_path):
    root = bids(tmp_path, "sub-1_task-sham", "sub-1_task-tms")
    study = read_study(root, [{"group": {"bids": {"task": "session"}}}])
    assert labels_of(study) == ["session=sham", "session=tms"]


def test_sessions_tsv_gives_arms_and_scores_and_odd_cells_cost_only_themselves(tmp_path, caplog):
    cells = list(product((1, 2), (1, 2), ("pre", "post")))
    bids(tmp_path, *(f"sub-{n}_ses-{day}_task-tms_acq-{time}" for n, day, time in cells))
    for n, arms in ((1, ("drug", "placebo")), (2, ("placebo", "drug"))):
        (tmp_path / f"sub-{n}/sub-{n}_sessions.tsv").write_text(
            f"session_id\ttreatment\trmt\nses-1\t{arms[0]}\t{n}1\nses-2\t{arms[1]}\t{n}2\n"
        )
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tage\tPANSS+\tPANSS-\tsex\tiq\n"
        "sub-1\t89+\t10\t20\t1\t1OO\nsub-2\t50\t11\t21\t2\t90\nsub-3\t51\t12\t22\t2\t95\n"
    )
    (tmp_path / "participants.json").write_text(json.dumps({"sex": {"Levels": {"1": "female"}}}))
    study = read_study(tmp_path)
    rows = label_table(study.entries)
    values = rows.join(at_rows(study.covariates, rows)).set_index("recording").iloc[:, 6:]
    assert values.loc["sub-1_ses-post_arm-placebo"].fillna(0).to_dict() == {
        "age": 89, "panss_plus": 10, "panss_minus": 20, "iq": 0, "rmt": 12,
    }  # fmt: skip
    assert "'1OO' was taken as missing" in caplog.text
    assert "  contrast: post − pre, drug − placebo; paired interaction, n = 2" in design_lines(
        study
    )
    assert read_study(tmp_path, [{"group": {"adjust": ["sex"]}}]).covariates.sex[0] == "1"
    with pytest.raises(tmsnet.errors.InputError, match="Did you mean 'age'"):
        read_study(tmp_path, [{"group": {"adjust": ["ag"]}}])


def test_every_column_of_events_tsv_reaches_the_trials_of_each_run(tmp_path):
    onsets, paths = 1.5 + 2.0 * np.arange(6), []
    for run in (1, 2):
        data = np.random.default_rng(run).normal(0, 5e-6, (len(CHANNELS), 3500))
        raw = mne.io.RawArray(data, mne.create_info(CHANNELS, 250, "eeg"), verbose="error")
        paths.append(tmp_path / f"sub-1_task-x_run-{run}_eeg.fif")
        raw.save(paths[-1], verbose="error")
        events = pd.DataFrame({"onset": onsets, "duration": 0, "trial_type": ["tms", "tms2"] * 3})
        events = events.assign(value=range(6), coil=list("aaabbb"), rt=100 * run + onsets, run=run)
        events.to_csv(str(paths[-1]).replace("eeg.fif", "events.tsv"), sep="\t", index=False)
    assert set(io.read_recording(paths[0]).annotations.description) == {"tms", "tms2"}
    settings = SETTINGS | {"conditions": {"by": ["coil", "trial_type"]}}
    trials = tmsnet.run(paths, tmp_path / "out", set=settings, until="clean").trials
    assert trials.rt.tolist() == [*(100 + onsets), *(200 + onsets)]
    assert trials.event_run.tolist() == [1] * 6 + [2] * 6
    assert trials.condition[:4].tolist() == ["a/tms", "a/tms2", "a/tms", "b/tms2"]


def sort(table, *, paired_pulses=False, **settings):
    trials, notes = pd.DataFrame(table).assign(kept=True), Notes({})
    labels = {"mep": pd.Series(np.where(trials.mep_uv >= 50, "mep", "no-mep"))}
    sorter = Sorter(trials, labels, Settings(**settings), notes)
    return sorter.sort(paired_pulses=paired_pulses)[0].condition


def test_the_split_by_size_follows_neither_drift_nor_tension():
    own, tension = np.random.default_rng(0).normal(size=(2, 200))
    drift = np.linspace(-2, 2, 200)
    table = {
        "mep_uv": 2000 * np.exp(drift + 0.3 * own + 0.3 * tension),
        "background_uv": np.exp(tension),
    }
    large = sort(table) == "large-mep"
    assert large.sum() == 100 and np.corrcoef(large, own)[0, 1] > 0.7
    assert np.abs(np.corrcoef([large, drift, tension])[0, 1:]).max() < 0.12
    assert set(sort(table, conditions={"by": "mep"})) == {"mep"}
    with pytest.raises(SettingsError, match="Did you mean 'mep-size'"):
        sort(table, conditions={"by": "mepsize"})


def test_measured_paired_pulses_make_the_conditions():
    table = {"isi_ms": [0, 2.5, 10] * 4, "mep_uv": 400}
    assert sort(table, paired_pulses=True)[:3].tolist() == ["isi-0", "isi-2.5", "isi-10"]
    assert set(sort(table | {"isi_ms": [3] * 12}, paired_pulses=True)) == {"mep"}


def test_files_of_one_name_are_named_after_their_folders(tmp_path):
    assert file_labels([tmp_path / "pre" / "a.vhdr", tmp_path / "post" / "a.vhdr"]) == [
        "pre",
        "post",
    ]
    with pytest.raises(SettingsError, match="two files"):
        file_labels([tmp_path / "a.vhdr"])


def test_joined_files_differ_in_nothing_but_their_data(tmp_path, caplog):
    write_recording(tmp_path / "a-epo.fif", seed=0, channels=[*CHANNELS, "T7"])
    epochs, parts = io.read_recording(tmp_path / "a-epo.fif"), []
    for label, channels, bad, share in (("pre", CHANNELS, ["C3"], 0.9), ("post", None, [], 0.7)):
        options = CleanOptions(recipe="none", channels={"bad": bad})
        cleaned = clean_recording(epochs.copy().pick(channels), options)
        details = {"kept_share": {"kept_share_local_15_50_ms": share}}
        cleaned.steps[-1] = StepRecord("kept-share", True, "", details)
        parts.append(CleanedFile(label, cleaned, 250, False))
    joined, *_ = clean_by_file(CleanedFiles(parts, ""), Settings(), None)
    np.testing.assert_allclose(*np.split(joined.epochs.get_data(), 2), atol=1e-12)
    assert joined.rank == np.linalg.matrix_rank(np.hstack(joined.epochs.get_data()), tol=1e-9) == 8
    assert set(joined.channels.query("status == 'bad'").name) == {"C3", "T7"}
    assert "post − pre: 0.70 against 0.90 in kept_share_local_15_50_ms" in caplog.text


def test_two_blink_filters_leave_no_difference_between_joined_files(tmp_path):
    write_recording(tmp_path / "a-epo.fif", seed=0)
    epochs, parts, rng = io.read_recording(tmp_path / "a-epo.fif"), [], np.random.default_rng(0)
    for label in ("pre", "post"):
        cleaned = clean_recording(epochs, CleanOptions(recipe="none"))
        pattern, mixture = rng.normal(size=(2, len(CHANNELS)))
        removal = np.outer(pattern - pattern.mean(), mixture) / 5
        cleaned.epochs.apply_function(lambda x, m=removal: x - m @ x, channel_wise=False)
        averages = {"before": cleaned.evoked, "after": cleaned.epochs.average()}
        cleaned.steps.append(StepRecord("eyes", True, "", {"n_components_removed": 1}, **averages))
        parts.append(CleanedFile(label, cleaned, 250, False))
    joined, *_ = clean_by_file(CleanedFiles(parts, ""), Settings(), None)
    np.testing.assert_allclose(*np.split(joined.epochs.get_data(), 2), atol=1e-12)
    assert joined.rank == np.linalg.matrix_rank(np.hstack(joined.epochs.get_data()), tol=1e-9) == 7


def test_a_contact_that_is_noisy_in_one_file_is_bad_in_both(tmp_path):
    parts, options = [], CleanOptions(recipe="none")
    for gain, label in enumerate(("pre", "post"), start=1):
        write_recording(
            path := tmp_path / f"{label}-epo.fif", seed=gain, channels=[*CHANNELS, "T7"]
        )
        epochs = io.read_recording(path).apply_function(lambda x, g=gain: g * x)
        epochs.apply_function(lambda x, g=gain: g**2 * x, picks="P4")
        parts.append(CleanedFile(label, clean_recording(epochs, options), 250, False))
    joined, *_ = clean_by_file(CleanedFiles(parts, ""), Settings(), None)
    bad = joined.channels.query("status == 'bad'")
    assert bad.name.item() == "P4" and "noisier in post" in bad.reason.item()


@pytest.mark.parametrize(("loss", "warned"), [(0.04, False), (0.1, True)])
def test_a_study_compares_what_cleaning_kept_between_the_sides(loss, warned, caplog):
    rows, members = crossover_rows("arm"), []
    for row in rows.drop(columns="condition").to_dict("records"):
        share = 0.9 - loss * (row["arm"] == "active" and row["session"] == "post")
        table = pd.DataFrame(
            {"measure": ["kept_share_broad_15_50_ms", "pcist"], "value": [share, 9]}
        )
        table = table.assign(condition="all")
        entry = SimpleNamespace(labels=row)
        members.append(SimpleNamespace(entry=entry, table=lambda _, table=table: table))
    with caplog.at_level(logging.WARNING):
        compare_shares(members, rows, comparisons(rows).values())
    assert ("post − pre (arm active): 0.80 against 0.90" in caplog.text) == warned
    assert len(caplog.records) == 2 * warned
