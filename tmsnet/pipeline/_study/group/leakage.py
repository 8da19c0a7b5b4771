"""Mark the links across people that may be leaked copies of another.

Leakage is alike in everyone, so a test across people makes a copy more significant, not less.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from tmsnet._core.warning_kinds import warn
from tmsnet.connectivity._internal import LINK, near_rois, overlapping
from tmsnet.pipeline._study.group.finished_recordings import Member

# A recording's ROI stands for the nearest shared one within this: twice the default radius, at
# which they still overlap.
_SAME_ROI_MM = 20.0
# The tables that hold links, with the columns that tell their tests apart.
_TESTS = {
    "tests": ["contrast"],
    "contrast": ["contrast"],
    "omnibus": ["contrast", "test"],
    "changes": ["where"],
    "correlations": ["covariate", "where", "contrast"],
}


def mark_group_copies(
    tables: Mapping[str, pd.DataFrame], members: Sequence[Member], rois: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """The tables of tests with `possible_copy_of`. `rois` is the group's `rois.tsv`."""
    centres = rois.set_index("name")[["x", "y", "z"]]
    near = pd.DataFrame(near_rois(centres, len(centres)), centres.index, centres.index)
    known, marked, doubtful = _recorded_copies(members, centres), {}, {}
    for name in (name for name in _TESTS if name in tables):
        table = tables[name].assign(possible_copy_of="")
        found = table[(table["measure"] == LINK) & table.get("significant", True)]
        for _, links in found.groupby(_TESTS[name]):
            for index, row in links.iterrows():
                link = f"{row['source']} -> {row['target']}"
                if original := known.get(link) or _larger_neighbour(row, links, near):
                    table.loc[index, "possible_copy_of"] = doubtful[link] = original
        marked[name] = table
    if doubtful:
        copies = "; ".join(f"{link} (of {original})" for link, original in doubtful.items())
        warn("possible-copies", "These links across people may be leaked copies: %s.", copies)
    return marked


def _larger_neighbour(row: pd.Series, links: pd.DataFrame, near: pd.DataFrame) -> str:
    """The largest finding of the same sign and time between the same or neighbouring ROIs."""
    if "difference" not in links:
        return ""
    alike = links[
        near.loc[row["source"], links["source"]].to_numpy()
        & near.loc[row["target"], links["target"]].to_numpy()
        & overlapping(links, row["start_ms"], row["stop_ms"])
    ]
    best = alike.loc[(np.sign(row["difference"]) * alike["difference"]).idxmax()]
    is_itself = (best["source"], best["target"]) == (row["source"], row["target"])
    return "" if is_itself else f"{best['source']} -> {best['target']}"


def _recorded_copies(members: Sequence[Member], centres: pd.DataFrame) -> dict[str, str]:
    """The links that at least half the recordings that saw them withheld or marked, and as what."""
    seen: Counter[str] = Counter()
    originals: dict[str, list[str]] = defaultdict(list)
    for member in members:
        verdicts: dict[str, str] = {}
        shared = _shared_names(member, centres)
        for link, original in _verdicts(member):
            link, original = shared.get(link, ""), shared.get(original, "")
            if link and link != original:
                verdicts[link] = verdicts.get(link) or original
        seen.update(list(verdicts))
        for link in filter(verdicts.get, verdicts):
            originals[link].append(verdicts[link])
    return {
        link: Counter(own).most_common(1)[0][0]
        for link, own in originals.items()
        if 2 * len(own) >= seen[link]
    }


def _verdicts(member: Member) -> Iterator[tuple[str, str]]:
    """Each link that passed a recording's tests, with what it may be a copy of, or with ""."""
    for name in ("edges", "changes"):
        if (table := member.table(name)) is None:
            continue
        links = table[table["measure"] == LINK] if "measure" in table else table
        columns = ["source", "target", "possible_copy_of", "withheld_copies"]
        links = links.reindex(columns=columns).astype("string").fillna("")
        for source, target, original, copies in links.to_numpy():
            link = f"{source} -> {target}"
            yield link, original
            yield from ((copy, link) for copy in copies.split("; ") if copy)


def _shared_names(member: Member, centres: pd.DataFrame) -> dict[str, str]:
    """From the names of a recording's links to those between the shared ROIs at their places."""
    if (own := member.table("rois")) is None:
        return {}
    gaps = cdist(own[["x", "y", "z"]] * [-1 if member.entry.mirrored else 1, 1, 1], centres)
    names = {
        name: centres.index[gap.argmin()]
        for name, gap in zip(own["name"], gaps, strict=True)
        if gap.min() <= _SAME_ROI_MM
    }
    return {f"{a} -> {b}": f"{names[a]} -> {names[b]}" for a in names for b in names}
