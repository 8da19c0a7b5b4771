"""Left is left: in every kind of picture, with OpenGL and without."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from viz_support import LEFT_HAND, RIGHT_HAND, blob, coloured_centre, make_stc, pixels

from tmsnet import viz
from tmsnet.errors import TmsnetError
from tmsnet.head import template_head
from tmsnet.viz import FigureOptions
from tmsnet.viz._cortex import render as _render
from tmsnet.viz._cortex import window as _window


@pytest.fixture(params=["pyvista", "matplotlib"])
def renderer(request, monkeypatch):
    if request.param == "matplotlib":
        monkeypatch.setattr(_render, "has_opengl", lambda: False)
    elif not viz.has_opengl():
        pytest.skip("There is no OpenGL")


def panel(mni, view, **options):
    """Where the source shows in one view, and the marks from left to right."""
    options = FigureOptions(views=(view,), dpi=60, threshold=0.5, **options)
    axes = viz.plot_cortex(template_head(), blob(mni), options).axes[0]
    marks = sorted(axes.texts, key=lambda text: text.get_position()[0])
    return coloured_centre(axes.images[0].get_array()), "".join(t.get_text() for t in marks)


@pytest.mark.parametrize(
    ("mni", "view", "surface", "on_the_left", "marks"),
    [
        (LEFT_HAND, "dorsal", "inflated", True, "LR"),
        (RIGHT_HAND, "dorsal", "pial", False, "LR"),
        ((-25, -95, 5), "posterior", "white", True, "LR"),
        ((-25, 60, 5), "anterior", "inflated", False, "RL"),
        ((-45, -20, -30), "ventral", "inflated", False, "RL"),
        ((-35, 50, 5), "left", "inflated", True, "L"),  # the nose points left
        ((35, 50, 5), "right", "inflated", False, "R"),
        ((-6, 55, 5), "left-medial", "inflated", False, "L"),
    ],
)
def test_a_source_appears_on_its_own_side(renderer, mni, view, surface, on_the_left, marks):
    (x, _), found = panel(mni, view, surface=surface)
    assert x < 0.42 if on_the_left else x > 0.58
    assert found == marks


def test_up_is_up_and_the_far_hemisphere_is_bare(renderer):
    assert panel(LEFT_HAND, "left")[0][1] < 0.3
    assert panel((-25, 60, 15), "dorsal")[0][1] < 0.3
    assert panel(LEFT_HAND, "right")[0] is None


def test_marks_fall_on_the_rendered_place(renderer):
    options = FigureOptions(views=("dorsal", "left"), dpi=90, threshold=0.3)
    head = template_head()
    vertex = np.linalg.norm(head.mni - (-40, -10, 58), axis=1).argmin()
    points = 1e3 * head.surface("inflated", "lh")[0]
    spot = np.r_[np.linalg.norm(points - points[vertex], axis=1) < 6, np.zeros(10242)]
    figure = viz.plot_cortex(head, spot, options, stimulated_point=head.mni[vertex])
    for axes in figure.axes[:2]:
        left, right, bottom, top = axes.images[0].get_extent()
        x, y = coloured_centre(axes.images[0].get_array())
        drawn = left + x * (right - left), top - y * (top - bottom)
        np.testing.assert_allclose(axes.lines[0].get_xydata()[0], drawn, atol=2.5)  # mm


def test_the_scalp_map_has_c3_on_the_left(made_up):
    figure = viz.plot_summary(made_up.evoked, options=FigureOptions(latencies_ms=(60,)))
    picture = pixels(figure)
    box = next(axes for axes in figure.axes if axes.images).bbox
    rows = slice(len(picture) - int(box.y1), len(picture) - int(box.y0))
    scalp = picture[rows, int(box.x0) : int(box.x1)]
    red_columns = np.nonzero(scalp[..., 0] - scalp[..., 2] > 50)[1]
    assert red_columns.mean() < 0.42 * scalp.shape[1]


@pytest.mark.parametrize(
    ("mni", "view"), [((6, -20, 40), "Right medial"), ((-40, -25, -28), "Ventral")]
)
def test_a_hidden_maximum_gets_a_view_that_shows_it(made_up, mni, view):
    options = FigureOptions(latencies_ms=(60,), dpi=80)
    figure = viz.plot_summary(made_up.evoked, None, options, stc=make_stc(mni))
    (axes,) = (axes for axes in figure.axes if axes.get_xlabel() == view)
    assert coloured_centre(axes.images[0].get_array()) is not None


def test_slices_show_the_mri_s_left_on_the_left(tmp_path):
    import nibabel

    head = template_head().save(tmp_path)
    image = nibabel.load(head.mri_path)
    to_ras = image.header.get_vox2ras_tkr()
    x = np.tensordot(to_ras[0, :3], np.indices(image.shape, dtype=np.float32), 1) + to_ras[0, 3]
    left_only = np.where(x < 0, np.asarray(image.dataobj), 0).astype(image.get_data_dtype())
    nibabel.save(nibabel.MGHImage(left_only, image.affine, image.header), head.mri_path)
    for axes in viz.plot_head_slices(head).axes[1:]:
        left, right = np.array_split(axes.images[0].get_array(), 2, axis=1)
        assert left.sum() > 20 * right.sum()
        assert [text.get_text() for text in axes.texts] == ["L", "R"]


def test_the_live_scene_follows_its_slider(made_up):
    if not viz.has_opengl():
        pytest.skip("There is no OpenGL")
    options = FigureOptions(latencies_ms=(0,), threshold=0.5)
    plotter = viz.make_plotter(made_up, options, off_screen=True, window_size=[400, 300])
    x, _ = coloured_centre(plotter.screenshot()[:, :320])  # without the colour bar
    assert x < 200 / 320
    assert not [name for name in plotter.actors if name.startswith("link")]
    (slider,) = getattr(plotter, "widgets", plotter).slider_widgets
    slider.GetRepresentation().SetValue(60)
    slider.InvokeEvent("InteractionEvent")
    assert {"link-0-1", "link-1-0", "link-0-4"} <= set(plotter.actors)
    plotter.close()


def test_the_live_scene_names_the_remedy_without_opengl(made_up, monkeypatch):
    monkeypatch.setattr(_window, "has_opengl", lambda: False)
    with pytest.raises(TmsnetError, match="libosmesa6"):
        viz.make_plotter(made_up)


WITHOUT_OPENGL = """
import logging, sys
logging.basicConfig()
from viz_support import make_result
from tmsnet import viz
options = viz.FigureOptions(dpi=60, latencies_ms=[60], views=["dorsal"], threshold=0.5)
viz.save_figures(make_result(), sys.argv[1], options, names=["sources", "electrodes"])
print(viz.has_opengl())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It hides Linux's OpenGL libraries")
def test_a_machine_without_opengl_gets_figures_and_advice(tmp_path):
    for library in (
        "EGL.so",
        "EGL.so.1",
        "GL.so",
        "GL.so.1",
        "OSMesa.so",
        "OSMesa.so.6",
        "OSMesa.so.8",
    ):
        (tmp_path / f"lib{library}").touch()  # an empty file cannot be loaded
    environment = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY")}
    for name, folder in (("LD_LIBRARY_PATH", tmp_path), ("PYTHONPATH", Path(__file__).parents[1])):
        environment[name] = os.pathsep.join(filter(None, [str(folder), environment.get(name)]))
    command = [sys.executable, "-c", WITHOUT_OPENGL, tmp_path]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stdout.strip()) == (0, "False"), run.stderr
    assert run.stderr.count("libosmesa6") == 1
    picture = np.asarray(Image.open(tmp_path / "sources.png"))
    assert coloured_centre(picture[:, : int(0.8 * picture.shape[1])])[0] < 0.55
    assert (tmp_path / "electrodes.png").is_file()
