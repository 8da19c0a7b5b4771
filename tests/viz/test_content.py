"""Figures show the numbers that they were given."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import FancyArrowPatch
from viz_support import LEFT_HAND, blob, coloured_centre, drawn_texts, make_dataset, make_evoked

from tmsnet import viz
from tmsnet.errors import InputError, NonFiniteError, SettingsError, WindowError
from tmsnet.viz import FigureOptions
from tmsnet.viz._links import Links


def network(result, dataset=None, **options):
    options = FigureOptions(dpi=50, **options)
    dataset = result.connectivity if dataset is None else dataset
    figure = viz.plot_network(dataset, result.rois, result.head, options, contrast=result.contrast)
    return figure, [axes for axes in figure.axes if axes.images]


def arrows(axes):
    """Each arrow by the numbers of the nodes nearest to its tail and its head."""
    nodes = {int(t.get_text()): t.get_position() for t in axes.texts if t.get_text().isdigit()}

    def node_at(point):
        return min(nodes, key=lambda node: np.linalg.norm(np.subtract(nodes[node], point)))

    patches = [patch for patch in axes.patches if isinstance(patch, FancyArrowPatch)]
    return {tuple(map(node_at, patch._posA_posB)): patch for patch in patches}


def stars(axes):
    return sum(line.get_marker() == "*" for line in axes.lines)


def test_arrows_run_from_source_to_target_on_one_scale(made_up):
    figure, panels = network(made_up, latencies_ms=(60, 100, 200))
    mep, mep_later, mep_last, no_mep, *_ = sorted(panels, key=lambda a: a.get_subplotspec().num1)
    assert (mep.get_ylabel(), no_mep.get_ylabel()) == ("MEP", "No MEP")
    assert set(arrows(mep)) == {(1, 2), (2, 1), (1, 5)}
    assert not arrows(mep_last)
    assert mep_last.get_xlabel() == "No significant link"
    # 1 → 2 is 0.5 with an MEP and 0.25 without; 2 → 1 is 0.25 with one.
    strong, weak, equal = arrows(mep)[1, 2], arrows(no_mep)[1, 2], arrows(mep)[2, 1]
    assert strong.get_arrowstyle().tail_width > 1.3 * weak.get_arrowstyle().tail_width
    assert weak.get_facecolor() == equal.get_facecolor() != strong.get_facecolor()
    assert [stars(mep), stars(no_mep), stars(mep_later)] == [1, 1, 0]
    assert "M1-lh" in dict(drawn_texts(figure))


@pytest.mark.parametrize(("flow", "largest"), [("outflow", 0), ("inflow", 1)])
def test_node_size_shows_the_chosen_flow(made_up, flow, largest):
    _, (mep, _) = network(made_up, latencies_ms=(60,), node_size=flow)
    assert mep.collections[-1].get_sizes().argmax() == largest


def test_a_possible_copy_is_marked_in_its_own_condition(made_up):
    edges = made_up.edges.assign(condition="no-mep", possible_copy_of=["", "", "M1-lh -> S1-lh"])
    options = FigureOptions(dpi=50, latencies_ms=(100,))
    figure = viz.plot_network(
        made_up.connectivity, made_up.rois, made_up.head, options, edges=edges
    )
    assert [[text.get_text() for text in axes.texts].count("?") for axes in figure.axes[:2]] == [
        0,
        1,
    ]
    rows = viz.plot_edges(made_up.connectivity, edges=edges).axes[0].get_yticklabels()
    assert [row.get_text() for row in rows if "?" in row.get_text()] == ["M1-lh → M1-rh ?"]


def test_a_difference_in_a_link_that_never_passes_is_not_drawn(made_up):
    flags = pd.array([None, None, False], dtype="boolean")
    result = replace(made_up, contrast=made_up.contrast.assign(link_significant=flags))
    figure, panels = network(result, latencies_ms=(60,))
    assert [stars(axes) for axes in panels] == [0, 0]
    assert "only if the link is then significant" in " ".join(figure.get_supxlabel().split())


def test_untested_links_are_called_untested(made_up):
    dataset = made_up.connectivity.assign_attrs(test="none")
    figure, panels = network(made_up, dataset, latencies_ms=(200,))
    assert len(arrows(panels[0])) == 8
    assert "No link was tested" in figure.get_supxlabel()


def test_chosen_latencies_miss_no_significant_link():
    dataset = make_dataset(list("abc"), ["all"], [(0, 1)])
    dataset["significant"].loc[{"time": [0.248], "source": "c", "target": "a"}] = True
    links = Links(dataset, "broadband")
    times = links.telling_times([0.03, 0.06], 4)
    shown = {(k.source, k.target) for time in times for k in links.at(0, links.sample(time))}
    assert shown == {(0, 1), (2, 0)}


def test_flow_and_spectra_keep_the_direction():
    dataset = make_dataset(list("abc"), ["all"], [(2, 0)])
    outflow, inflow = (axes.images[0].get_array() for axes in viz.plot_flow(dataset).axes)
    assert (outflow.max(axis=1).argmax(), inflow.max(axis=1).argmax()) == (2, 0)
    assert outflow.max() == pytest.approx(0.5 / 2, abs=0.01)

    (grid,) = viz.plot_link_spectra(dataset).axes
    brightest = max(grid.images, key=lambda image: image.get_array()[..., 1].max())
    left, right, bottom, top = brightest.get_extent()
    above = [text.get_text() for text in grid.texts if left < text.xy[0] < right]
    beside = [text.get_text() for text in grid.texts if bottom < text.xy[1] < top]
    assert (above, beside) == (["From\nc"], ["To a"])


def test_the_threshold_sets_the_coloured_area_and_the_bar(made_up):
    areas = []
    for threshold in (0.3, 0.8):
        options = FigureOptions(views=("left",), threshold=threshold, dpi=60)
        values = 4e-9 * blob(LEFT_HAND) / blob(LEFT_HAND).max()
        figure = viz.plot_cortex(made_up.head, values, options, label="MNE", unit="A·m")
        areas.append((np.ptp(figure.axes[0].images[0].get_array(), axis=-1) > 50).sum())
        assert {"MNE (nA·m)", "4", f"{4 * threshold:g}"} <= set(dict(drawn_texts(figure)))
    assert areas[0] > 3 * areas[1] > 0


def test_negative_values_are_blue(made_up):
    options = FigureOptions(views=("dorsal",), threshold=0.4, dpi=60)
    figure = viz.plot_cortex(made_up.head, blob(LEFT_HAND) - blob((30, 30, 45)), options)
    picture = figure.axes[0].images[0].get_array().astype(int)
    warmth = picture[..., 0] - picture[..., 2]
    assert (
        np.nonzero(warmth > 40)[1].max() < picture.shape[1] / 2 < np.nonzero(warmth < -40)[1].min()
    )


@pytest.mark.parametrize("extra", ["rois", "desikan", "brodmann", "electrodes", "bem"])
def test_each_extra_changes_the_picture(made_up, extra):
    def picture(*show):
        options = FigureOptions(views=("left",), surface="pial", show=show, dpi=60)
        parts = {"rois": made_up.rois, "coregistration": made_up.coregistration}
        figure = viz.plot_cortex(made_up.head, np.zeros(20484), options, **parts)
        return figure.axes[0].images[0].get_array()

    bare = picture()
    assert coloured_centre(bare) is None
    assert not np.array_equal(picture(extra), bare)


def test_mep_sweeps_follow_their_trial_numbers():
    import mne

    sizes = np.array([400.0, 10.0, 900.0])
    times = np.arange(-100, 201) / 2000
    data = 1e-6 * sizes[:, None, None] * np.exp(-(((times - 0.025) / 0.002) ** 2))
    metadata = pd.DataFrame({"trial": [7, 3, 5]})
    emg = mne.EpochsArray(
        data, mne.create_info(["FDI"], 2000, "emg"), tmin=-0.05, metadata=metadata
    )
    trials = metadata.assign(mep_uv=sizes, mep_latency_ms=22.0).sort_values("trial")
    sweeps = viz.plot_meps(emg, trials, "FDI", threshold_uv=50).axes[0]
    with_mep, without = (
        [line[:, 1].max() for line in c.get_segments()] for c in sweeps.collections
    )
    np.testing.assert_allclose([*with_mep, *without], [400, 900, 10])


@pytest.mark.parametrize(
    ("draw", "error", "words"),
    [
        (lambda r: viz.plot_cortex(r.head, np.ones(100)), InputError, "20,484"),
        (lambda r: viz.plot_cortex(r.head, np.full(20484, np.nan)), NonFiniteError, "NaN"),
        (lambda r: network(r, latencies_ms=(900,)), WindowError, "figures.latencies_ms"),
        (lambda r: network(r, band="alfa"), SettingsError, "figures.band"),
        (lambda r: viz.plot_network(r.connectivity, r.rois[1:], r.head), InputError, "M1-lh"),
        (lambda r: viz.plot_link_spectra(r.connectivity, condition="MEP"), InputError, "'mep'"),
        (lambda r: FigureOptions(width_mm=600, dpi=1200), SettingsError, "pixels wide"),
        (lambda r: FigureOptions(width_mm=85, font_pt=12), SettingsError, "at least 144"),
        (lambda r: FigureOptions(only=["netwrok"]), SettingsError, "'network'"),
        (lambda r: FigureOptions(surface="inflated", show=["bem"]), SettingsError, "pial"),
    ],
)
def test_bad_arguments_are_explained(made_up, draw, error, words):
    with pytest.raises(error, match=words):
        draw(made_up)


def test_a_contrast_of_an_unknown_condition_is_refused_by_name():
    evokeds = {"mep": make_evoked(), "no-mep": make_evoked(0.5)}
    with pytest.raises(InputError, match=r"no condition 'nomep'. Did you mean 'no-mep'"):
        viz.plot_contrast(pd.DataFrame(), ("mep", "nomep"), evokeds)
