"""No label is cut off or lies on another."""

import pandas as pd
import pytest
from viz_support import drawn_texts, layout_faults, make_result

from tmsnet import viz
from tmsnet.viz import FigureOptions

LONG_NAME = "left dorsolateral prefrontal cortex, $x^$ target"
LONG_ROIS = pd.DataFrame(
    [(f"{LONG_NAME} A", -40, 36, 30), (f"{LONG_NAME} B", -42, 26, 38), ("V1", 8, -80, 10)],
    columns=["name", "x", "y", "z"],
).assign(radius_mm=8)
OF_LINKS = ["network", "flow", "links"]
CASES = {
    "one column": ({}, 85, ["summary", "network"]),
    "long names": (
        {
            "rois": LONG_ROIS,
            "links": [(0, 1), (1, 0), (2, 0)],
            "conditions": ["active stimulation at 120% of threshold, $5", "sham coil " * 5, "c"],
        },
        180,
        [*OF_LINKS, "roi-series", "edges", "contrast"],
    ),
    "68 ROIs": (
        {"rois": "desikan", "links": [(i, (7 * i + 3) % 68) for i in range(50)]},
        180,
        [*OF_LINKS, "rois"],
    ),
    "no link": ({"rois": LONG_ROIS, "links": [], "conditions": []}, 180, ["network"]),
}


@pytest.mark.parametrize("case", CASES)
def test_labels_are_whole_and_apart(case):
    content, width, names = CASES[case]
    result, options = make_result(**content), FigureOptions(width_mm=width, dpi=50)
    faults = {name: layout_faults(viz.draw_figure(result, name, options)) for name in names}
    assert not any(faults.values()), faults


def test_the_check_sees_faults(made_up):
    figure = viz.plot_flow(made_up.connectivity)
    for x in (0.5, 0.51, 0.99):
        figure.text(x, 0.3, f"a label at {x}")
    faults = layout_faults(figure)
    assert "'a label at 0.99' is cut off" in faults
    assert "'a label at 0.5' overlaps 'a label at 0.51'" in faults


def test_shortened_names_still_differ():
    result = make_result(rois=LONG_ROIS, links=[], conditions=[])
    texts = [text for text, _ in drawn_texts(viz.plot_flow(result.connectivity))]
    assert len({text for text in texts if text.startswith("left")}) == 2
