"""Files, formats and movies."""

import logging
from dataclasses import replace
from xml.etree import ElementTree

import imageio_ffmpeg
import matplotlib as mpl
import numpy as np
import pytest
from PIL import Image, ImageSequence
from viz_support import coloured_centre, make_dataset, make_stc

from tmsnet import viz
from tmsnet._result import Result
from tmsnet.errors import InputError, SettingsError, WindowError
from tmsnet.viz import FigureOptions, _catalogue


def svg_texts(path):
    return ["".join(node.itertext()) for node in ElementTree.parse(path).findall(".//{*}text")]


def test_formats_have_the_size_asked_for_and_editable_text(made_up, tmp_path):
    options = FigureOptions(formats=("png", "svg", "pdf"), width_mm=127, latencies_ms=(60,))
    before = dict(mpl.rcParams)
    png, svg, pdf = viz.save_figures(made_up, tmp_path, options, names=["sources"])["sources"]
    with Image.open(png) as picture:
        assert picture.width == 5 * 300
        assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.01)
    texts = svg_texts(svg)
    assert {"L", "R", "60 ms", "sLORETA (pA·m)"} <= set(texts)
    assert "Simulated data." in " ".join(texts)
    assert b"/FontFile2" in pdf.read_bytes()  # TrueType
    assert b"/Type3" not in pdf.read_bytes()
    assert dict(mpl.rcParams) == before
    assert sorted(tmp_path.iterdir()) == [pdf, png, svg]


def test_a_returned_figure_keeps_its_style_and_users_text(tmp_path):
    name = r"$\alpha$ <b>&"
    with mpl.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        viz.plot_flow(make_dataset([name, "b"], ["all"], [])).savefig(tmp_path / "flow.svg")
    assert name in svg_texts(tmp_path / "flow.svg")


def test_letters_that_the_font_lacks_give_one_warning(made_up, tmp_path, caplog, recwarn):
    result = replace(made_up, connectivity=make_dataset(["運動野", "感覚野"], ["all"], []))
    viz.save_figures(result, tmp_path, FigureOptions(dpi=50), names=["flow"])
    assert [record.getMessage()[:10] for record in caplog.records] == ["Some names"]
    assert not recwarn


@pytest.fixture
def stopped_early(made_up, tmp_path):
    return Result(path=tmp_path, name="early", evokeds={"all": made_up.evoked})


def test_a_partial_result_gets_the_figures_that_apply(stopped_early, tmp_path, caplog):
    assert list(viz.save_figures(stopped_early, tmp_path, FigureOptions(dpi=50))) == [
        "summary",
        "channels",
    ]
    assert not caplog.records


def test_a_listed_figure_that_does_not_apply_is_a_warning(stopped_early, tmp_path, caplog):
    assert viz.save_figures(stopped_early, tmp_path, FigureOptions(only=["contrast"])) == {}
    assert "'contrast' needs a contrast" in caplog.text


def test_bad_requests_are_explained_and_write_nothing(stopped_early, tmp_path):
    with pytest.raises(InputError, match="'network' needs connectivity"):
        viz.save_figures(stopped_early, tmp_path, names=["network"])
    with pytest.raises(SettingsError, match="Did you mean 'summary'"):
        viz.save_figures(stopped_early, tmp_path, names=["sumary"])
    with pytest.raises(WindowError, match="5000 ms is outside"):
        viz.save_figures(stopped_early, tmp_path, FigureOptions(latencies_ms=(5000,)))
    with pytest.raises(WindowError, match=r"figures\.window_ms"):
        viz.save_figures(stopped_early, tmp_path, FigureOptions(window_ms=(2000, 3000)))
    assert not list(tmp_path.iterdir())


def test_a_failing_figure_is_a_warning_unless_asked_for(
    stopped_early, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(_catalogue.CATALOGUE["channels"], "make", lambda subject: 1 / 0)
    with caplog.at_level(logging.WARNING):
        assert list(viz.save_figures(stopped_early, tmp_path, FigureOptions(dpi=50))) == ["summary"]
    assert "'channels' could not be drawn: division by zero" in caplog.text
    with pytest.raises(ZeroDivisionError):
        viz.save_figures(stopped_early, tmp_path, names=["channels"])


def gif_frames(path):
    with Image.open(path) as movie:
        return [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(movie)]


def test_the_source_movie_follows_a_source_that_changes_side(made_up, tmp_path):
    stc, later = make_stc((-35, -10, 60)), make_stc((35, -10, 60))
    stc.data[:, stc.times > 0.061] = later.data[:, stc.times > 0.061]
    options = FigureOptions(views=("dorsal",), window_ms=(56, 68), threshold=0.3, dpi=50)
    paths = [tmp_path / "a.gif", tmp_path / "a.mp4"]
    gif, mp4 = viz.save_source_movie(stc, made_up.head, paths, options)
    frames = gif_frames(gif)
    height, width, _ = frames[0].shape
    x = [coloured_centre(frame[: height // 2, : int(0.8 * width)])[0] for frame in frames]
    assert max(x[:2]) + 0.1 < min(x[2:])
    assert (frames[0][0, 0] == 255).all()
    assert imageio_ffmpeg.count_frames_and_secs(mp4)[0] == len(frames) == 4


def test_the_flow_movie_drops_arrows_that_have_ended(made_up, tmp_path):
    options = FigureOptions(window_ms=(112, 128), dpi=70)
    (gif,) = viz.save_figures(made_up, tmp_path, options, names=["flow-movie"])["flow-movie"]
    above_the_scales = [frame[: len(frame) * 2 // 3] for frame in gif_frames(gif)]
    assert [coloured_centre(frame) is not None for frame in above_the_scales] == [True, True, False]


def test_a_movie_needs_a_known_format(made_up, tmp_path):
    with pytest.raises(SettingsError, match=r"\.gif or \.mp4"):
        viz.save_source_movie(made_up.stcs["all"], made_up.head, tmp_path / "a.avi")
