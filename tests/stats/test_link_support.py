import pandas as pd

from tmsnet.stats._link_support import mark_significant_links, withhold_side_effects

SPAN = ["source", "target", "start_ms", "stop_ms"]
EDGES = pd.DataFrame(
    [("M1", "S1", 50, 200, "mep"), ("S1", "PM", 50, 200, "sham")], columns=[*SPAN, "condition"]
)
CONTRAST = pd.DataFrame(
    [
        ("C3", None, 50, 70, "tep", 9.0),
        ("M1", "S1", 60, 180, "adtf", 0.3),
        ("S1", "M1", 100, 140, "adtf", 0.02),
        ("S1", "PM", 100, 140, "adtf", -0.03),
        ("S1", "SMA", 240, 280, "adtf", 0.02),
        ("PM", "SMA", 100, 140, "adtf", 0.02),
        ("PM", "S1", 100, 140, "adtf", 0.4),
    ],
    columns=[*SPAN, "measure", "difference"],
).assign(first="mep", second="no-mep")


def test_only_the_side_effects_of_a_significant_link_are_withheld():
    table = withhold_side_effects(mark_significant_links(CONTRAST, EDGES))
    assert table[["source", "link_significant", "withheld_copies"]].to_numpy().tolist() == [
        ["C3", None, ""],
        ["M1", True, "S1 -> M1; S1 -> PM"],
        ["S1", False, ""],  # later
        ["PM", False, ""],  # elsewhere
        ["PM", False, ""],  # larger
    ]


def test_nothing_is_withheld_without_a_significant_link():
    for edges in (None, EDGES[:0]):
        table = withhold_side_effects(mark_significant_links(CONTRAST, edges))
        pd.testing.assert_frame_equal(table[list(CONTRAST)], CONTRAST)
    assert withhold_side_effects(mark_significant_links(CONTRAST[:0], EDGES)).empty
