"""A rerun notices a changed input and a damaged result, and nothing else."""

import shutil

import numpy as np
import pytest
from io_support import trials, write_segments
from study_support import SETTINGS, write_recording

import tmsnet
from tmsnet.errors import InputError
from tmsnet.pipeline._inputs import hash_inputs
from tmsnet.pipeline._settings import build_settings


def run(folder, **options):
    return tmsnet.run(folder / "a-epo.fif", folder / "out", set=SETTINGS, until="tep", **options)


def written_at(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.fif")}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    write_recording(folder / "a-epo.fif", seed=0)
    run(folder)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_zeroed_bytes_are_refused_by_load_and_mended_by_a_run(folder, caplog):
    path, before = folder / "out" / "tep-ave.fif", tmsnet.load(folder / "out").evoked.data
    content = path.read_bytes()
    path.write_bytes(content[:-2000] + bytes(1000) + content[-1000:])
    with pytest.raises(InputError, match=r"tep-ave\.fif' is damaged"):
        tmsnet.load(folder / "out")
    assert np.array_equal(run(folder).evoked.data, before)
    assert "tep-ave.fif' was damaged" in caplog.text


def test_files_that_are_not_ours_are_ignored_and_survive_a_forced_run(folder, cli):
    theirs = [folder / "out" / "tep" / name for name in ("._measures.tsv", "notes.tsv")]
    tables, before = set(tmsnet.load(folder / "out").tables), written_at(folder / "out")
    for path in theirs:
        path.write_bytes(b"\x00\x05\x16\x07\xff")
    assert set(tmsnet.load(folder / "out").tables) == set(run(folder).tables) == tables
    assert written_at(folder / "out") == before
    shutil.copy(folder / "out" / "settings.toml", folder)
    flags = ["--out", folder / "out", "--config", folder / "settings.toml", "--until", "tep"]
    assert cli("run", folder / "a-epo.fif", *flags, "--force")[0] == 0
    assert all(time > before[path] for path, time in written_at(folder / "out").items())
    assert all(path.exists() for path in theirs)


def test_every_part_of_a_template_and_of_a_subject_counts(folder):
    template = write_segments(folder, trials()[:1], [])
    surface = folder / "bert" / "bem" / "watershed" / "bert_inner_skull_surface"
    surface.parent.mkdir(parents=True)
    surface.write_text("1")
    files = {"template": str(template), "subject": "bert", "subjects_dir": str(folder)}

    def roles():
        return hash_inputs(folder / "a-epo.fif", build_settings({"files": files})).by_role

    before = roles()
    (surface.parent / ".DS_Store").write_text("1")
    assert roles() == before
    for role, path in (("template", template.with_suffix(".eeg")), ("subject", surface)):
        assert roles()[role] == before[role]
        path.write_bytes(b"2" + path.read_bytes()[1:])
        assert roles()[role] != before[role]
