"""Nothing of a patient's identity reaches a head, a result or the terminal."""

import gzip
import re

import head_support as support
import mne
import numpy as np
import pytest

import tmsnet
from tmsnet.errors import InputError
from tmsnet.head import make_head
from tmsnet.head._mri import building
from tmsnet.pipeline._inputs import hash_inputs
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._settings_text import settings_toml
from tmsnet.report import write_report

IDENTITY = re.compile(rb"quillfeather|marzipan|48151623|19410307", re.IGNORECASE)


def files_that_identify(folder):
    def content(path):
        stored = path.read_bytes()
        return gzip.decompress(stored) if stored[:2] == b"\x1f\x8b" else stored

    files = [path for path in folder.rglob("*") if path.is_file()]
    assert len(files) > 10
    return [path for path in files if IDENTITY.search(bytes(path) + content(path))]


def test_a_folder_named_after_the_patient(cli, tmp_path, monkeypatch):
    fits, fit_t1 = [], building.fit_t1

    def fit_once(t1):
        """Both commands read the same voxels, and the fit takes seconds."""
        if not fits:
            fits.append(fit_t1(t1))
        return fits[0]

    monkeypatch.setattr(building, "fit_t1", fit_once)
    image = support.simulated_t1(3.0)[0]
    export = tmp_path / "QUILLFEATHER_Marzipan_19410307"
    support.write_dicom(export / "ZX48151623", image, description="t1 Marzipan Quillfeather")
    assert files_that_identify(export)
    info, times = support.standard_info(), np.arange(-300, 400) / 1000
    response = np.outer([ch["loc"][0] for ch in info["chs"]], np.exp(-np.square(times / 0.01 - 6)))
    noise = np.random.default_rng(0).normal(0, 2e-7, response.shape)
    mne.EvokedArray(1e-4 * response + noise, info, times[0], nave=50).save(tmp_path / "tep-ave.fif")

    out = tmp_path / "out"
    run = "run", tmp_path / "tep-ave.fif", "--out", out, "--until", "sources"
    calls = [
        cli("head", export, "--subject", "sub-01", "--subjects-dir", out / "heads"),
        cli(*run, "--mri", export),
        cli(*run, "--config", out / "settings.toml", "--mri", export),
    ]
    assert [status for status, _, _ in calls] == [0, 0, 0], calls
    assert "head: up to date" in calls[2][2]
    write_report(tmsnet.load(out), {}, out / "report.html")
    assert not files_that_identify(out)
    assert not IDENTITY.search(repr(calls).encode())

    status, _, errors = cli(*run, "--config", out / "settings.toml")
    assert status and "--mri" in errors


@pytest.mark.parametrize("kind", ["folder", "archive", "mistyped"])
def test_the_path_is_not_stored_whatever_the_headers_say(kind, tmp_path):
    path = tmp_path / "JaneDoe_1970-03-12"
    if kind == "folder":
        path.mkdir()
    elif kind == "archive":
        path.write_bytes(b"PK" + bytes(400))
    settings = Settings(files={"mri": str(path)})
    with pytest.raises(InputError) as refusal:  # a study stores this
        assert "JaneDoe" not in repr(hash_inputs(None, settings))
        make_head(path, "s", tmp_path / "heads")
    assert "JaneDoe" not in settings_toml(settings) + str(refusal.value)


def test_the_path_of_a_nifti_stays(tmp_path):
    assert "s01.nii.gz" in settings_toml(Settings(files={"mri": str(tmp_path / "s01.nii.gz")}))
