"""Differences in links, held against the links that are significant.

A link's estimate can differ without there being a link: a change of power does that, and so does a
real change in another link at the same ROI.
"""

from typing import Any

import pandas as pd

from tmsnet.connectivity._internal import LINK, overlapping


def mark_significant_links(contrast: pd.DataFrame, edges: pd.DataFrame | None) -> pd.DataFrame:
    """Add `link_significant`: whether `edges` has a row's link, at that time and in its trials."""

    def is_significant(row: Any) -> bool | None:
        if edges is None or row.measure != LINK:
            return None
        same = (edges["source"] == row.source) & (edges["target"] == row.target)
        in_trials = edges["condition"].isin(["all", row.first, row.second])
        return bool((same & in_trials & overlapping(edges, row.start_ms, row.stop_ms)).any())

    return contrast.assign(link_significant=[is_significant(row) for row in contrast.itertuples()])


def withhold_side_effects(contrast: pd.DataFrame) -> pd.DataFrame:
    """Drop the differences in non-significant links that a larger, significant one explains.

    Adds `withheld_copies`, in which that one's row names them.
    """
    supported = contrast[contrast["link_significant"].eq(True)]
    names: dict[Any, set[str]] = {index: set() for index in contrast.index}
    dropped = []
    row: Any
    for row in contrast[contrast["link_significant"].eq(False)].itertuples():
        causes = supported["difference"].abs()[
            (supported["first"] == row.first)
            & (supported["second"] == row.second)
            & supported[["source", "target"]].isin([row.source, row.target]).any(axis=1)
            & overlapping(supported, row.start_ms, row.stop_ms)
        ]
        if causes.max() > abs(row.difference):
            names[causes.idxmax()].add(f"{row.source} -> {row.target}")
            dropped.append(row.Index)
    named = contrast.assign(withheld_copies=["; ".join(sorted(n)) for n in names.values()])
    return named.drop(index=dropped).reset_index(drop=True)
