"""The families of measures that reach the group level. Settings read this, so it imports little."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from tmsnet.connectivity._internal import LINK


class Family(NamedTuple):
    """Measures that are stored, tested and drawn together."""

    taken_by: str
    """The function in `_measures.py` that gives its values, with their nodes, times and unit."""
    title: str = ""
    """In figures, in place of each measure's own name."""
    needs: Literal["tep", "sources", "connectivity"] = "tep"
    """The stage that every recording must have reached."""
    nodes: Literal["channel", "vertex", "separate"] = "separate"
    """Neighbouring channels or vertices form clusters, and are drawn as maps."""
    tested: bool = True
    """Whether `group.measures` offers it for contrasts and correlations."""
    averaged: bool = True
    """Whether its mean over time says something, and so goes into `values.tsv`."""
    part_of: str = ""
    """A name in `group.measures` that selects it too, and so by default."""
    share: float | None = None
    """Its own part of a contrast's alpha, if some people usually lack its values. It has fewer
    arrangements then, and would never stand out in a joint test with the others."""


FAMILIES = {
    "tep": Family("channel_series", "TEP", nodes="channel", averaged=False),
    "roi": Family("roi_series", "ROI", "connectivity", averaged=False),
    "gmfp": Family("field_power", "GMFP"),
    "rms": Family("field_power", tested=False),
    "measures": Family("single_values"),
    "peaks": Family("peaks"),
    "meps": Family("motor_responses", part_of="measures"),
    "trials": Family("trial_count", tested=False),
    "indices": Family("source_indices", needs="sources", part_of="measures"),
    LINK: Family("connectivity", "Link", "connectivity"),
    "flow": Family("connectivity", needs="connectivity"),
    "graph": Family("connectivity", needs="connectivity"),
    "change": Family("connectivity", needs="connectivity", tested=False, averaged=False),
    "evidence": Family("connectivity", needs="connectivity", tested=False, averaged=False),
    "propagation": Family("propagation", needs="connectivity", part_of="flow", share=0.25),
    "source": Family("source_map", "Source map", "sources", "vertex", averaged=False),
    # These two are tested apart, in `_oscillations.py`.
    "oscillations": Family("oscillations", tested=False, averaged=False),
    "roi_oscillations": Family("oscillations", needs="connectivity", tested=False, averaged=False),
}


def chosen_families(measures: Collection[str]) -> list[str]:
    """Those that `group.measures` selects."""
    return [name for name, family in FAMILIES.items() if {name, family.part_of} & {*measures}]
