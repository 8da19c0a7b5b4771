"""Released programs keep working, and stored results keep opening."""

import runpy
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_support import run_here

import tmsnet
from tmsnet.cli import main
from tmsnet.head import load_head, template_head
from tmsnet.pipeline._provenance import FORMAT_VERSION
from tmsnet.pipeline._settings import build_settings, read_toml

HERE = Path(__file__).parent


def unpack(name, folder):
    with tarfile.open(HERE / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def test_the_released_interface_is_still_there():
    current = runpy.run_path(str(HERE.parents[1] / "tools" / "list_interface.py"))["interface"]()
    released = [line.split() for line in (HERE / "interface.txt").read_text("utf-8").splitlines()]
    assert len(released) > 100
    assert [name for name, *_ in released if name not in current] == []
    lost = {name: set(words) - set(current[name]) for name, *words in released}
    assert {name: words for name, words in lost.items() if words} == {}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_result_opens_whole(version, tmp_path):
    folder = unpack(f"result-v{version}", tmp_path) / "result"
    result = tmsnet.load(folder)
    assert list(result.evokeds) == list(result.stcs) == ["all", "mep", "no-mep"]
    assert len(result.epochs) == result.trials["kept"].sum() == result.evoked.nave
    for name in ("channels", "peaks", "measures", "sources", "edges", "flow", "graph", "contrast"):
        stored = pd.read_csv(folder / f"{name}.tsv", sep="\t")
        assert set(stored) <= set(getattr(result, name))
        assert len(stored) == len(getattr(result, name))
    assert [roi.name for roi in result.rois] == list(result.connectivity["source"].values)
    assert result.cleaning and result.quality.advice is not None
    assert len(result.coregistration.electrodes) == 19
    assert build_settings(read_toml(folder / "settings.toml")).clean.sfreq_hz == 200


def test_a_stored_result_can_be_drawn_again(tmp_path):
    folder = unpack("result-v1", tmp_path) / "result"
    with pytest.raises(SystemExit, match="0"):
        main(["plot", str(folder), "links"])
    assert list((folder / "figures").glob("links.*"))


def test_a_stored_study_opens_whole_and_its_file_runs_again(tmp_path):
    folder = unpack("study-v1", tmp_path) / "study"
    stored = tmsnet.load(folder / "result")
    assert set(stored.tables) == {path.stem for path in (folder / "result/group").glob("*.tsv")}
    assert stored.data is not None and len(stored.recordings) == 4
    assert len(stored.load("sub-03").epochs) == 20
    again = run_here(folder / "study.toml", folder / "result")
    assert again.failed.empty
    assert list(again.evokeds) == list(stored.evokeds) != []


def test_a_stored_head_opens_whole(tmp_path):
    """It was built from a simulated T1, whose voxels were then blanked to save space."""
    head = load_head("sub-01", unpack("head-v1", tmp_path) / "subjects")
    template = template_head()
    assert head.kind == "mri" and head.mri_path.exists()
    assert list(head.bem_surfaces()) == list(template.bem_surfaces())
    for atlas in ("desikan", "brodmann"):
        np.testing.assert_array_equal(head.atlas(atlas), template.atlas(atlas))
    white = np.vstack([head.surface("white", side)[0] for side in ("lh", "rh")])
    assert np.median(np.linalg.norm(head.to_mni(white) - template.mni, axis=1)) < 2
