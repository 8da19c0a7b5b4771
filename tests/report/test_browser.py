"""The report in a real browser, with no network and no GPU."""

import io
import shutil
import sys

import numpy as np
import pytest
from chromium_support import open_tab
from PIL import Image
from viz_support import RIGHT_HAND, coloured_centre, make_result, with_propagation

from tmsnet import viz

CLOCK = "document.querySelector('.now').textContent"


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None or sys.platform == "win32":
        pytest.skip("Chromium is not on the PATH")
    with open_tab(program, tmp_path_factory.mktemp("profile")) as tab:
        yield tab


def brain(tab):
    return np.asarray(Image.open(io.BytesIO(tab.canvas(".brain"))))[..., :3]


def show(tab, layer):
    tab.run(
        f"Object.assign(document.querySelector('.layer'), {{value: '{layer}'}})"
        ".dispatchEvent(new Event('input', {bubbles: true}))"
    )


def test_regions_light_up_at_their_onsets(tab, tmp_path):
    result = with_propagation(make_result(), [(0, 25), (4, 90)])  # left M1, then right M1
    tab.open(viz.interactive_view(result).save(tmp_path / "a.html"))
    tab.wait_for(CLOCK)
    assert "B\xa0M1-rh (82 ms)" in tab.run("document.querySelector('.key').textContent")
    both = coloured_centre(brain(tab))
    tab.drag(".time", (0.5, 0.5), (0.45, 0.5))
    assert 20 < float(tab.run(CLOCK).split()[0]) < 80
    assert coloured_centre(brain(tab))[0] < min(0.45, both[0] - 0.03)
    tab.drag(".time", (0.5, 0.5), (0.02, 0.5))
    assert coloured_centre(brain(tab)) is None
    show(tab, "network")
    assert "TEP was removed first" in tab.run("document.querySelector('.link-scale').textContent")
    assert tab.console == []


def test_the_brain_turns_and_the_slider_moves(tab, finished, hostile):
    path = finished.path / "report.html"
    tab.open(path)
    tab.wait_for(CLOCK)
    show(tab, "network")
    first, time = brain(tab), tab.run(CLOCK)
    assert coloured_centre(first) is not None

    tab.drag(".brain", (0.5, 0.5), (0.6, 0.3))
    turned = brain(tab)
    assert (turned != first).any(axis=-1).mean() > 0.1
    assert tab.run(CLOCK) == time

    tab.drag(".time", (0.5, 0.5), (0.8, 0.5))
    assert float(tab.run(CLOCK).split()[0]) > 150
    assert (brain(tab) != turned).any()

    assert hostile in tab.run("document.querySelector('.key').textContent")
    assert tab.run("[...document.images].map((image) => image.naturalWidth > 0)") == [True, True]
    assert tab.console == []
    assert tab.requests == [path.as_uri()]


def test_right_is_right_in_the_viewer(tab, tmp_path):
    result = make_result(source=RIGHT_HAND, conditions=[])
    result.connectivity = None
    tab.open(
        viz.interactive_view(result, viz.FigureOptions(threshold=0.5)).save(tmp_path / "a.html")
    )
    tab.wait_for(CLOCK)
    centres = {}
    for view in ("dorsal", "right", "left-medial"):
        tab.run(f"document.querySelector('[data-view={view}]').click()")
        centres[view] = coloured_centre(brain(tab))
    assert centres["dorsal"][0] > 0.55
    assert centres["right"][1] < 0.4
    assert centres["left-medial"] is None
    assert tab.console == []
