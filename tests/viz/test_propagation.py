"""The figure of propagation says what the data hold."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageSequence
from viz_support import coloured_centre, drawn_texts, layout_faults, make_result, with_propagation

from tmsnet import viz
from tmsnet.errors import InputError
from tmsnet.viz import FigureOptions

COARSE = FigureOptions(dpi=50)


@pytest.fixture(scope="module")
def travelling(made_up):
    """M1-lh, then M1-rh 20 ms later with its size, then SMA-lh 45 ms later regardless."""
    return with_propagation(made_up)


@pytest.fixture(scope="module")
def figure(travelling):
    return viz.draw_figure(travelling, "propagation", COARSE)


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title() == title)


def test_only_a_path_that_the_trials_support_is_solid(figure):
    axes = panel(figure, "All trials")
    nodes = {text.get_text(): np.array(text.get_position()) for text in axes.texts}
    assert nodes["A"][0] < nodes["C"][0] < 0 < nodes["B"][0]
    styles = {}
    for line in axes.lines:
        if len(line.get_xdata()) > 10 and line.get_color() != "white":
            head, tail = line.get_xydata()[[0, -1]]
            assert tail == pytest.approx(nodes["A"])
            styles[min("BC", key=lambda k: np.linalg.norm(nodes[k] - head))] = line.get_linestyle()
    assert styles == {"B": "-", "C": "--"}


def test_delays_are_given_and_the_path_that_differs_is_marked(figure):
    for title, strength in (("MEP", 1), ("No MEP", 0.5)):
        texts = [text.get_text() for text in panel(figure, title).texts]
        assert "+45 ms" in texts
        (marked,) = (text for text in texts if "*" in text)
        delay, ratio = marked.splitlines()
        assert delay == "+20 ms"
        assert float(ratio.strip("×*")) == pytest.approx(strength, abs=0.05)
    assert not layout_faults(figure)


def test_responses_without_an_roi(travelling):
    found = travelling.propagation
    responses = found.responses.copy()
    second, third = (responses["response"] == index for index in (1, 2))
    responses.loc[second, ["name", "roi"]] = "outside the ROIs, near cuneus-rh", ""
    responses.loc[second, ["mni_x", "mni_y", "mni_z"]] = 15, -85, 38
    responses.loc[third, ["name", "roi", "follows", "evidence"]] = "not placed", "", "", ""
    changed = replace(found, responses=responses)
    figure = viz.plot_propagation(changed, travelling.rois, travelling.head, COARSE)
    axes = panel(figure, "All trials")
    (diamond,) = (line.get_xydata()[0] for line in axes.lines if line.get_marker() == "D")
    assert diamond[0] > 0 and diamond[1] < -50
    assert "C" not in [text.get_text() for text in axes.texts]
    assert "C: not placed" in [text for text, _ in drawn_texts(figure)]


def test_no_response(made_up):
    figure = viz.draw_figure(with_propagation(made_up, ()), "propagation", COARSE)
    assert "No response\nwas found" in [text for text, _ in drawn_texts(figure)]
    assert not layout_faults(figure)


def test_many_conditions_in_one_column():
    result = with_propagation(make_result(conditions=[f"{10 * i}%" for i in range(8, 13)]))
    figure = viz.draw_figure(result, "propagation", FigureOptions(dpi=50, width_mm=85))
    titles = [axes.get_title() for axes in figure.axes if axes.get_title().endswith("%")]
    assert titles == ["80%", "90%", "100%", "110%", "120%"]
    assert not layout_faults(figure)


def test_the_movie_lights_the_left_before_the_right(tmp_path):
    result = with_propagation(make_result(conditions=[]), [(0, 25), (4, 36)])
    options = FigureOptions(window_ms=(15, 32), views=("dorsal",), dpi=50)
    (gif,) = viz.save_figures(result, tmp_path, options, names=["flow-movie"])["flow-movie"]
    with Image.open(gif) as movie:
        frames = [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(movie)]
    maps = [frame[: len(frame) // 2] for frame in frames]
    lit = [[coloured_centre(half) is not None for half in np.array_split(m, 2, 1)] for m in maps]
    assert [lit[0], lit[5], lit[-1]] == [[False, False], [True, False], [True, True]]


def test_a_difference_without_times_has_words_and_no_bar(travelling):
    rows = travelling.contrast[travelling.contrast["measure"] == "propagation:strength"]
    figure = viz.plot_contrast(rows, ("mep", "no-mep"), travelling.evokeds, COARSE)
    texts = [text for text, _ in drawn_texts(figure)]
    assert "Strength of the path M1-lh → M1-rh" in texts
    assert any(text.startswith("greater by 0.") and text.endswith("in MEP") for text in texts)
    assert not any(axes.patches for axes in figure.axes)


def test_what_is_missing_is_named(made_up, travelling):
    with pytest.raises(InputError, match="response's propagation"):
        viz.draw_figure(made_up, "propagation")
    with pytest.raises(InputError, match="ROI that was not given"):
        viz.plot_propagation(travelling.propagation, travelling.rois[1:], travelling.head)
