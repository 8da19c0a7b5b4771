"""Released programs keep working, and stored results keep opening."""

import runpy
import tarfile
from pathlib import Path

import pandas as pd
import pytest

import tmsnet
from tmsnet.pipeline._provenance import FORMAT_VERSION
from tmsnet.pipeline._settings import build_settings, read_toml

HERE = Path(__file__).parent


def test_the_released_interface_is_still_there():
    current = runpy.run_path(str(HERE.parents[1] / "tools" / "list_interface.py"))["interface"]()
    released = [line.split() for line in (HERE / "interface.txt").read_text("utf-8").splitlines()]
    assert len(released) > 100
    assert [name for name, *_ in released if name not in current] == []
    lost = {name: set(words) - set(current[name]) for name, *words in released}
    assert {name: words for name, words in lost.items() if words} == {}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_result_opens_whole(version, tmp_path):
    with tarfile.open(HERE / f"result-v{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder = tmp_path / "result"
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
