"""Each quick way of drawing gives the picture that the library's plain way does."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import AxesImage
from viz_support import LEFT_HAND, blob

from tmsnet import viz
from tmsnet.head import template_head
from tmsnet.viz._cortex.meshes import Cortex, Scale
from tmsnet.viz._cortex.radius import Radius, outline
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.scene import Camera


@pytest.mark.parametrize(
    ("view", "surface"), [("left", "inflated"), ("dorsal", "pial"), ("left-medial", "white")]
)
def test_a_map_painted_onto_a_rendered_view_is_the_map_rendered_whole(view, surface):
    if not viz.has_opengl():
        pytest.skip("There is no OpenGL")
    cortex = Cortex(template_head(), surface)
    camera = Camera.framing(view, cortex.bare)
    signed = blob(LEFT_HAND) - blob((-8, 30, 45))
    scenes = [
        cortex.painted(signed, Scale.fitting(signed, 0.4)),
        cortex.bare + outline(cortex, Radius(np.array([-10, -20, 65]), 25, "one source")),
    ]
    with rendering() as renderer:
        bare = renderer.render(cortex.bare, camera, 240).astype(int)
        for meshes in scenes:
            patched = renderer.render(meshes, camera, 240).astype(int)
            whole = renderer.render([replace(m, marks=None) for m in meshes], camera, 240)
            assert np.mean(np.abs(whole - bare).max(axis=2) > 20) > 0.003
            # Rounding may give a pixel on an edge to the other triangle.
            assert np.mean(np.abs(whole - patched).max(axis=2) > 20) < 0.0003
            assert np.abs(whole - patched).mean() < 0.1


@pytest.mark.parametrize("zoomed", [False, True])
def test_a_cortex_lies_where_matplotlib_would_put_it(zoomed, monkeypatch):
    options = viz.FigureOptions(views=("left",), dpi=100)
    figure = viz.plot_cortex(template_head(), blob(LEFT_HAND), options)
    figure.fix_layout()
    image = figure.axes[0].images[0]
    if zoomed:
        image.set_extent(3 * np.array(image.get_extent()))
    quick = np.asarray(figure.picture(), int)
    monkeypatch.setattr(type(image), "make_image", AxesImage.make_image)
    plain = np.asarray(figure.picture(), int)
    errors = {
        (down, right): np.abs(np.roll(quick, (down, right), (0, 1)) - plain).mean()
        for down in (-1, 0, 1)
        for right in (-1, 0, 1)
    }
    assert min(errors, key=errors.get) == (0, 0) and errors[0, 0] < 0.5
