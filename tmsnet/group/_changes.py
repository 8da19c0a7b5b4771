"""The change of connectivity from the baseline, across people.

A change of power that everyone shares moves the aDTF through leakage. So a link must also show a
change in the evidence of the people's own tests, which withstands that. Flow and graph metrics
count only while a link changes.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from tmsnet import stats
from tmsnet.connectivity._internal import LINK, overlapping
from tmsnet.group._stacks import NODE_KEYS, Stack

COLUMNS = [*NODE_KEYS, "start_ms", "stop_ms", "difference", "effect_size", "n", "p_corrected"]


def changes_across_people(
    stacks: Mapping[str, Stack], subjects: pd.Series, arguments: Mapping[str, Any]
) -> pd.DataFrame:
    """The significant changes in the rows that `subjects` indexes. `arguments` go to the test."""
    found, evidence = (
        _against_zero(stacks[name], subjects, arguments) for name in ("change", "evidence")
    )
    evidence = evidence[evidence["difference"] > 0]
    links = []
    for row in found[found["measure"] == LINK].to_dict("records"):
        own = evidence[
            (evidence["source"] == row["source"]) & (evidence["target"] == row["target"])
        ]
        if len(own := own[overlapping(own, row["start_ms"], row["stop_ms"])]):
            links.append(row | {"p_corrected": max(row["p_corrected"], own["p_corrected"].min())})
    changed = pd.DataFrame(links, columns=COLUMNS)
    others = [
        row
        for row in found[found["measure"] != LINK].to_dict("records")
        if _has_changed_link(row, changed)
    ]
    return pd.DataFrame(links + others, columns=COLUMNS)


def _has_changed_link(row: Mapping[Any, Any], links: pd.DataFrame) -> bool:
    links = links[overlapping(links, row["start_ms"], row["stop_ms"])]
    ends = {"outflow": ["source"], "inflow": ["target"]}.get(row["measure"], ["source", "target"])
    node = row["source"] or row["target"]
    return bool(len(links)) and (node == "network" or node in links[ends].to_numpy())


def _against_zero(stack: Stack, subjects: pd.Series, arguments: Mapping[str, Any]) -> pd.DataFrame:
    values = stack.by_person(subjects)
    settings = {key: value for key, value in arguments.items() if key != "adjacency"}
    found = stats.group_contrast(values, xr.zeros_like(values), paired=True, **settings)
    found = found[found["significant"].astype(bool)].reset_index(drop=True)
    names = stack.nodes[found["node"].to_numpy(int)].to_frame(index=False)
    return found.assign(**names, n=found["n_first"])[COLUMNS]
