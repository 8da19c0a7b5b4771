"""What goes wrong on Windows and macOS, brought about here by its cause."""

import ast
import io
import os
import stat
import sys
from pathlib import Path

import mne
import networkx as nx
import numpy as np
import pytest
from study_support import SETTINGS, run_here, write_recording, write_study

import tmsnet
from tmsnet._core import files
from tmsnet.cli import main
from tmsnet.errors import InputError
from tmsnet.head import make_head

CONDITIONS = ["Sham", "sham", "con"]
QUICK = {
    "sources": {"indices": False},
    "connectivity": {"window_ms": [60, 100], "n_surrogates": 99, "bands_hz": {"beta": [13, 30]}},
    "contrast": {"n_permutations": 199},
}
ROIS = "name,x,y,z\nleft,-36,-19,58\nright,36,-19,58\n"


def printed(monkeypatch, encoding, *arguments):
    """(exit status, all output) of a command whose streams have this encoding."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        main([str(argument) for argument in arguments])
    return stop.value.code, stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "spelt"),
    [("cp1252", "post - pre 5 kOhm é \\u6761"), ("utf-8", "post − pre 5 kΩ é 条")],
)
def test_any_text_is_printed_in_any_encoding(encoding, spelt, tmp_path, monkeypatch):
    path = tmp_path / "post − pre 5 kΩ é 条.toml"
    for expected in (0, 2):  # the second time, the file exists
        status, text = printed(monkeypatch, encoding, "init", "--out", path)
        assert status == expected and spelt in text


def test_no_text_file_is_opened_in_the_machines_own_encoding():
    def lacks_encoding(call):
        name = getattr(call.func, "attr", getattr(call.func, "id", ""))
        text = ast.unparse(call)
        if name == "read_text":  # tmsnet's own function of that name takes a path
            return not call.args and "encoding=" not in text
        if name == "open" and (text.startswith(("os.", "Image.")) or "b'" in text):
            return False
        return name in ("open", "write_text", "loadtxt", "savetxt") and "encoding=" not in text

    def faults(code):
        calls = (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call))
        return [ast.unparse(call) for call in calls if lacks_encoding(call)]

    assert len(faults("p.read_text(); p.write_text(t); open(p); p.open('w'); p.open('rb')")) == 4
    for path in Path(tmsnet.__file__).parent.rglob("*.py"):
        assert faults(path.read_text("utf-8")) == [], path


def hold_open(monkeypatch, held, attempts=np.inf):
    """As Windows does, refuse to move, replace or remove this file, or a folder that it is in."""
    refused = []

    def guarded(function):
        def call(*paths, **options):
            if len(refused) < attempts and any(held.is_relative_to(path) for path in paths):
                refused.append(function)
                raise PermissionError(13, "It is being used by another process")
            return function(*paths, **options)

        return call

    for name in ("rename", "replace", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(files, "_WAITS_S", [0] * len(files._WAITS_S))
    return refused


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def rerun(tmp_path, cli):
    """Arguments that would replace every file of a finished result in `tmp_path / "out"`."""
    write_recording(tmp_path / "a-epo.fif", seed=0)
    write_recording(tmp_path / "b-epo.fif", seed=1)
    options = ["--out", tmp_path / "out", "--recipe", "none", "--until", "tep"]
    assert cli("run", tmp_path / "a-epo.fif", *options)[0] == 0
    return ["run", tmp_path / "b-epo.fif", *options]


def test_a_file_held_open_is_named_and_nothing_is_lost(rerun, tmp_path, cli, monkeypatch):
    before = contents(tmp_path / "out")
    for name in ("trials.tsv", "peaks.tsv", "measures.tsv", "provenance.json"):
        with monkeypatch.context() as patch:
            hold_open(patch, tmp_path / "out" / name)
            status, _, errors = cli(*rerun)
        assert status == 1 and f"{name}' is open in another program" in errors
        assert contents(tmp_path / "out") == before
    assert cli(*rerun)[0] == 0
    assert contents(tmp_path / "out") != before


def test_a_file_held_for_a_moment_is_waited_for(rerun, tmp_path, cli, monkeypatch):
    before = tmsnet.load(tmp_path / "out").evoked.data
    refused = hold_open(monkeypatch, tmp_path / "out" / "peaks.tsv", attempts=3)
    assert cli(*rerun)[0] == 0 and len(refused) == 3
    assert not np.array_equal(tmsnet.load(tmp_path / "out").evoked.data, before)


@pytest.mark.parametrize("which", ["old", "new"])
def test_a_folder_that_cannot_be_replaced_stays(which, tmp_path, monkeypatch):
    old = tmp_path / "head" / "T1.mgz"
    old.parent.mkdir()
    old.write_bytes(b"old")
    with pytest.raises(PermissionError, match="head' is open"):  # noqa: SIM117
        with files.atomic_path(old.parent) as scratch:
            scratch.mkdir()
            (scratch / "T1.mgz").write_bytes(b"new")
            hold_open(monkeypatch, old if which == "old" else scratch / "T1.mgz", attempts=6)
    assert contents(tmp_path) == {old: b"old"}


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    """A result, and the rights of each folder that a file was moved out of, by the file."""
    folder, moved, replace = tmp_path_factory.mktemp("platforms"), {}, os.replace

    def noting(source, target):
        if Path(source).is_relative_to(folder):
            below = [path for path in Path(source).parents if path.is_relative_to(folder / "out")]
            moved[Path(source)] = {stat.S_IMODE(path.stat().st_mode) for path in below}
        replace(source, target)

    write_recording(folder / "a-epo.fif", seed=0, n_trials=36)
    epochs = mne.read_epochs(folder / "a-epo.fif", verbose="error")
    epochs.events[:, 2] = np.arange(36) % 3
    epochs.event_id = {condition: code for code, condition in enumerate(CONDITIONS)}
    gains = np.tile([4, 4, 1], 12)[:, None, None]
    epochs.apply_function(lambda data: gains * data, channel_wise=False)
    (folder / "rois.csv").write_text(ROIS, "utf-8")
    settings = SETTINGS | QUICK | {"conditions": {"by": "marker"}}
    settings["figures"] = {"only": ["contrast", "sources-conditions"], "dpi": 50}
    umask = os.umask(0o022)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", noting)
        tmsnet.run(epochs, folder / "out", set=settings, rois=folder / "rois.csv")
    os.umask(umask)
    return tmsnet.load(folder / "out"), moved


@pytest.mark.skipif(os.name == "nt", reason="reads POSIX rights")
def test_no_output_comes_from_a_folder_that_only_its_owner_may_read(analysed):
    assert set().union(*analysed[1].values()) == {0o755}


def test_the_longest_scratch_path_is_little_longer_than_the_longest_output(analysed):
    result, moved = analysed
    outputs = {path.name: len(str(path)) for path in result.path.rglob("*")}
    assert max(len(str(path)) - outputs[path.name] for path in moved if path.name in outputs) <= 14
    assert max(len(str(path.relative_to(result.path))) for path in moved) <= 60


def test_conditions_that_differ_only_in_case_keep_their_own_files(analysed):
    result, _ = analysed
    paths = [str(path).lower() for path in result.path.rglob("*")]
    assert len(set(paths)) == len(paths)
    assert len(list(result.path.glob("figures/contrast-*con*.png"))) == 2
    names = files.safe_names(result.evokeds)
    assert names["con"] == "con" and set(CONDITIONS) < set(names)
    for condition, name in names.items():
        assert (
            nx.read_graphml(result.path / f"network-{name}.graphml").graph["condition"] == condition
        )
        stored = mne.read_source_estimate(result.path / f"sources-{name}-lh.stc")
        np.testing.assert_array_equal(stored.data, result.stcs[condition].data)
    assert not np.array_equal(result.stcs["Sham"].data, result.stcs["sham"].data)


def test_a_number_that_tells_names_apart_is_not_another_name():
    names = files.safe_names(["Sham", "sham-2", "sham", "Sham"])
    assert names == {"Sham": "Sham", "sham-2": "sham-2", "sham": "sham-2-2"}


def test_people_whose_names_differ_only_in_case_keep_their_own_folders(tmp_path):
    sessions = [("a", "1"), ("a", "2"), ("A", "3"), ("A", "4")]
    recordings = [
        {"subject": subject, "session": session}
        | write_recording(tmp_path / f"{n}-epo.fif", seed=n)
        for n, (subject, session) in enumerate(sessions)
    ]
    (tmp_path / "rois.csv").write_text(ROIS, "utf-8")
    group = {"contrasts": [{"factor": "session", "levels": list(pair)} for pair in ("21", "43")]}
    study = write_study(tmp_path, recordings, **QUICK, files={"rois": "rois.csv"}, group=group)
    run_here(study, tmp_path / "out", until="connectivity")
    assert len({path.name.lower() for path in tmp_path.glob("out/group/by-person/*")}) == 2


@pytest.mark.parametrize("subject", ["con", "AUX.1", "com3", "what?", "end."])
def test_a_subject_that_windows_cannot_name_is_refused_there(subject, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(InputError, match="Windows allows no folder"):
        make_head("unread.nii", subject, tmp_path)
    with pytest.raises(InputError, match="unread"):
        make_head("unread.nii", "control", tmp_path)
