"""Calls that a user may well make, and that must work or say what is wrong."""

import errno
import shutil

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from study_support import SETTINGS, write_recording, write_study

import tmsnet
from tmsnet._core.files import atomic_path
from tmsnet.errors import InputError, SettingsError, TmsnetError
from tmsnet.pipeline._folder.file_formats import write_dataset
from tmsnet.pipeline._study.design.reading import read_study

BY_FILE = SETTINGS | {"conditions": {"by": "file"}}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("files") / f"{name}-epo.fif" for name in "abc"]
    for seed, path in enumerate(paths):
        write_recording(path, seed=seed)
    return paths


def test_trials_of_any_file_can_be_dropped(files, tmp_path):
    def dropping(*numbers):
        settings = BY_FILE | {"clean.trials.drop": numbers}
        return tmsnet.run(files, tmp_path, set=settings, until="clean").trials

    lost = dropping(23, 24, 30, 71).query("~kept")
    assert list(zip(lost.trial, lost.file, strict=True)) == [
        (23, "a"), (24, "b"), (30, "b"), (71, "c"),
    ]  # fmt: skip
    with pytest.raises(SettingsError, match="trial 72, and the last is 71"):
        dropping(72)


@pytest.mark.parametrize("settings", [BY_FILE, SETTINGS], ids=["conditions", "runs"])
def test_a_copy_of_a_recording_is_named(settings, files, tmp_path):
    copy = shutil.copy(files[0], tmp_path / "copy-epo.fif")
    result = tmsnet.run([*files[:2], copy], tmp_path / "out", set=settings, until="clean")
    assert [w for w in result.warnings if "byte for byte" in w] == [
        f"'{copy}' holds the same samples as '{files[0]}', byte for byte."
    ]


def test_a_renamed_brainvision_copy_in_a_study_is_named(tmp_path, caplog):
    for name, seed in (("a", 0), ("b", 1), ("c", 0)):
        data = np.random.default_rng(seed).normal(0, 5e-6, (2, 5000))
        raw = mne.io.RawArray(data, mne.create_info(["C3", "C4"], 1000, "eeg"))
        raw.export(tmp_path / f"{name}.vhdr", verbose="error")
    read_study(write_study(tmp_path, [{"subject": n, "file": f"{n}.vhdr"} for n in "abc"]))
    assert caplog.text.count("byte for byte") == 1
    assert f"c.vhdr' holds the same samples as '{tmp_path / 'a.vhdr'}'" in caplog.text


@pytest.mark.parametrize(
    ("first", "second", "alike"),
    [
        ("patient", "patient.", True),
        ("healthy control", "Healthy_control", True),
        ("follow-up", "followup", True),
        ("g01", "g1", True),
        ("1.5 mg", "15 mg", False),
        ("1.05", "1.5", False),
        ("MEP+", "MEP-", False),
    ],
)
def test_labels_that_differ_by_a_slip_are_named(first, second, alike, files, tmp_path, caplog):
    recordings = [
        {"subject": file.name[0], "group": group, "file": str(file)}
        for group, file in zip((first, second), files, strict=False)
    ]
    read_study(write_study(tmp_path, recordings))
    assert ("count as different groups" in caplog.text) == alike


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"trials": ["a", "b"]}, "a path or a DataFrame"),
        ({"electrodes": pd.DataFrame({"name": ["a", "b"]})}, r'to_csv\("electrodes.csv"'),
        ({"electrodes": np.zeros((3, 3))}, "`electrodes` must be a path"),
        ({"config": {"seed": 1}}, "go in `set`"),
        ({"set": {"files.trials": pd.DataFrame({"mep_uv": [1, 2]})}}, "files.trials"),
    ],
)
def test_an_object_in_place_of_a_file_is_refused_plainly(arguments, words, files, tmp_path):
    with pytest.raises(SettingsError, match=words):
        tmsnet.run(files[0], tmp_path, **arguments)


def test_a_data_frame_serves_as_the_trial_table(files, tmp_path):
    def trials_with(table):
        return tmsnet.run(files[0], tmp_path, set=SETTINGS, trials=table, until="clean").trials

    table = pd.DataFrame({"condition": ["a", "b"] * 12, "mep_uv": [np.nan, *np.arange(23) + 0.125]})
    found = trials_with(table)
    pd.testing.assert_frame_equal(found[list(table)], table, check_dtype=False)
    backwards = trials_with(table.rename_axis("trial")[::-1])
    pd.testing.assert_frame_equal(backwards[list(table)], table, check_dtype=False)
    assert trials_with(found.assign(mep_uv=7.0))["mep_uv"].eq(7).all()


def test_a_list_of_objects_is_refused_plainly(files, tmp_path):
    with pytest.raises(InputError, match="a list of paths"):
        tmsnet.run([mne.read_epochs(file) for file in files], tmp_path)


def test_a_run_that_stops_early_returns_what_load_does(files, tmp_path):
    tmsnet.run(files[0], tmp_path, set=SETTINGS, until="tep")
    result, loaded = (
        tmsnet.run(files[0], tmp_path, set=SETTINGS, until="clean"),
        tmsnet.load(tmp_path),
    )
    pd.testing.assert_frame_equal(result.peaks, loaded.peaks)
    for part in ("details", "settings", "provenance", "warnings", "omitted"):
        assert getattr(result, part) == getattr(loaded, part), part
    changed = SETTINGS | {"tep.peaks.threshold_sd": 4}
    assert tmsnet.run(files[0], tmp_path, set=changed, until="clean").peaks is None


def test_figures_are_listed_without_a_folder(cli):
    status, output, _ = cli("plot", "--list")
    assert status == 0 and "\nsummary " in output


def test_a_full_disk_is_named_and_the_run_can_be_repeated(files, tmp_path, monkeypatch, cli):
    def write(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    flags = "run", files[0], "--out", tmp_path, "--recipe", "none", "--until", "tep"
    with monkeypatch.context() as patch:
        patch.setattr("tmsnet.pipeline._steps.clean._write_records", write)
        status, _, errors = cli(*flags)
    assert status == 1 and f"The disk of '{tmp_path}' is full" in errors and "Errno" not in errors
    assert cli(*flags)[0] == 0


def test_a_dataset_that_finds_no_room_does_not_crash_the_process(tmp_path):
    resource = pytest.importorskip("resource")
    dataset, limits = (
        xr.Dataset({"a": ("x", np.arange(1e5))}),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(TmsnetError, match="is full"), atomic_path(tmp_path / "a.nc") as path:
            write_dataset(dataset, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
