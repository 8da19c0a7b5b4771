import subprocess
import sys
import tomllib

import pytest

import tmsnet


def modules_after(statement):
    code = f"import sys\ntry:\n    {statement}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return set(done.stderr.split())


@pytest.mark.parametrize(
    "statement", ["import tmsnet", "from tmsnet.cli import main; main(['--help'])"]
)
def test_starting_loads_no_heavy_library(statement):
    assert not modules_after(statement) & {"numpy", "mne", "pandas", "pydantic", "matplotlib"}


def test_cleaning_loads_neither_vtk_nor_anatomy():
    loaded = modules_after("from tmsnet.clean import *")
    assert "mne" in loaded
    assert not loaded & {"vtkmodules", "pyvista", "tmsnet.head", "SimpleITK"}


def test_version(cli):
    assert cli("--version")[:2] == (0, f"tmsnet {tmsnet.__version__}\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.vhdr"], "missing.vhdr"),
        (["notes.docx"], "notes.docx"),
        (["broken_raw.fif"], "broken_raw.fif"),
        (["broken_raw.fif", "--until", "source"], "Did you mean 'sources'"),
        (["broken_raw.fif", "--recipe", "best"], "'auto', 'basic' or 'none'"),
        (["broken_raw.fif", "--rois", "motr"], "Did you mean 'motor'"),
        (["broken_raw.fif", "--set", "order"], "KEY=VALUE"),
        (["broken_raw.fif", "--config", "missing.toml"], "missing.toml"),
        (["broken_raw.fif", "--mri", "missing.nii"], "files.mri"),
        (["broken_raw.fif", "--subject", "s1", "--subjects-dir", "."], "no subject 's1'"),
        (["broken_raw.fif", "--jobs", "0"], "at least 1"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.docx").write_text("not EEG")
    (tmp_path / "broken_raw.fif").write_bytes(b"not a FIF file" * 100)
    status, output, errors = cli("run", *arguments, "--out", "out")
    assert (status, output) == (2, "")
    assert message in errors
    assert errors.count("Error: ") == 1
    assert [path.name for path in tmp_path.glob("out/*")] in ([], [".lock"])


def test_plot_refuses_a_folder_that_is_no_result(cli, tmp_path):
    status, _, errors = cli("plot", tmp_path)
    assert status == 2
    assert "not a tmsnet result folder" in errors


def test_init_writes_a_settings_file_once(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init")[0] == 0
    assert tomllib.loads((tmp_path / "tmsnet.toml").read_text("utf-8"))["format_version"] == 1
    status, _, errors = cli("init")
    assert status == 2
    assert "exists" in errors


@pytest.mark.parametrize("name", ["s_raw.fif", "s.vhdr"])
def test_simulate_writes_a_recording_and_says_so(cli, tmp_path, name):
    path = tmp_path / name
    status, output, _ = cli("simulate", "--out", path, "--set", "n_trials=3")
    assert status == 0
    assert "SIMULATED" in output
    assert tmsnet.io.read_recording(path).info["description"].startswith("Simulated")
