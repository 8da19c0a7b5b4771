"""A figure is declared once, as docs/architecture.md says."""

import inspect
import subprocess
import sys
from typing import get_args
from unittest import mock

import numpy as np
from PIL import Image
from study_support import SETTINGS, write_recording

import tmsnet
from tmsnet.pipeline._steps.sequence import STEPS
from tmsnet.report import _recording
from tmsnet.viz import _catalogue
from tmsnet.viz._catalogue import CATALOGUE, Figure, Place, need
from tmsnet.viz._style import paper_figure


@mock.patch.dict(CATALOGUE)
@mock.patch.dict(_catalogue._CAPTIONS)
def test_a_declared_figure_is_listed_drawn_and_in_the_report(tmp_path, cli):
    @Figure("latencies", after="tep", place="tep-measures")
    def _latencies(s):
        """The latency of each peak."""
        with paper_figure(s.options) as figure:
            figure.add_subplot(facecolor="red").plot(need(s.result.peaks, "peaks")["latency_ms"])
        return figure

    assert "The latency of each peak." in cli("plot", tmp_path, "--list")[1]
    write_recording(tmp_path / "a-epo.fif", seed=0)
    settings = SETTINGS | {
        "sources": {"indices": False},
        "connectivity": {"n_surrogates": 100},
        "figures": {"only": ["latencies"], "dpi": 50},
    }
    result = tmsnet.run(tmp_path / "a-epo.fif", tmp_path / "out", set=settings)
    with Image.open(result.path / "figures" / "latencies.png") as picture:
        assert (np.asarray(picture) == (255, 0, 0)).all(axis=2).mean() > 0.5
    page = (result.path / "report.html").read_text("utf-8")
    (section,) = [part for part in page.split("<h2") if "The latency of each peak." in part]
    assert ">TEP</h2>" in section and "data:image/jpeg" in section


def test_each_figure_waits_for_a_real_step_and_each_place_is_in_the_report():
    assert {figure.after for figure in CATALOGUE.values()} <= {s.name for s in STEPS[:-1]}
    source = inspect.getsource(_recording)
    assert [place for place in get_args(Place) if f'_pictures("{place}")' not in source] == []


def test_settings_are_checked_without_the_drawing_libraries():
    code = (
        "import sys; from tmsnet.pipeline._settings import build_settings;"
        "build_settings({'figures': {'only': ['summary']}}); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"matplotlib", "vtkmodules", "pyvista"} & set(done.stdout.split())
