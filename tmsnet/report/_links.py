"""The findings on connectivity: first what the pulse changed, then what was there anyway."""

from collections.abc import Iterator

import pandas as pd

from tmsnet._result import Result
from tmsnet._summary import ends_elsewhere, is_induced, site_summary
from tmsnet.connectivity._internal import LINK
from tmsnet.report._words import counted, listed, span, trials_of
from tmsnet.viz._internal import INDUCED

_MOST_NAMED = 3


def link_findings(result: Result) -> Iterator[str]:
    if result.edges is None:
        return
    yield from site_summary(result)
    first, *rest = _findings(result, result.edges)
    yield f"{INDUCED} {first}" if is_induced(result) else first
    yield from rest


def _findings(result: Result, edges: pd.DataFrame) -> Iterator[str]:
    details = result.details["connectivity"]
    if details["test"] == "none":
        yield f"Links between {len(result.rois)} ROIs were estimated but not tested."
    elif "baseline_ms" in details and result.changes is not None:
        yield _changes(result.changes, len(result.rois))
        yield from _ongoing(edges, result.changes)
    elif edges.empty:
        yield (
            f"No link between the {len(result.rois)} ROIs is significant. That does not show that "
            "they are unconnected."
        )
    else:
        yield _untested(result, edges)
    if n_withheld := details.get("n_withheld_copies"):
        copies = counted(n_withheld, "weaker link")
        yield f"Not counted: {copies} that leakage from others explains (see the table of links)."


def _changes(changes: pd.DataFrame, n_rois: int) -> str:
    links = changes[changes["measure"] == LINK]
    if links.empty:
        return (
            f"No link between the {n_rois} ROIs changed significantly from before the pulse. A "
            "weak change may have been missed."
        )
    sentences = []
    for verb, rows in (
        ("raised", links[links["difference"] > 0]),
        ("suppressed", links[links["difference"] < 0]),
    ):
        if named := _named(rows.sort_values("difference", key=lambda d: -d.abs())):
            sentences.append(f"The pulse {verb} {counted(len(named), 'link')}{_first(named)}")
    if others := len(changes) - len(links):
        sentences.append(f"With them came {counted(others, 'change')} of flow or graph metrics.")
    return " ".join(sentences)


def _ongoing(edges: pd.DataFrame, changes: pd.DataFrame) -> Iterator[str]:
    changed = set(zip(changes["source"], changes["target"], strict=True))
    ranked = edges.sort_values("strength", ascending=False)
    pairs = dict.fromkeys(zip(ranked["source"], ranked["target"], strict=True))
    rows = edges.groupby(["source", "target"])
    named = [
        ", but ".join([" → ".join(map(str, pair)), *ends_elsewhere(rows.get_group(pair))])
        for pair in pairs
        if pair not in changed
    ]
    if named:
        yield (
            f"Ongoing coupling, with no change from before the pulse shown, was found in "
            f"{counted(len(named), 'link')}{_first(named)} It is no finding about the pulse."
        )


def _untested(result: Result, edges: pd.DataFrame) -> str:
    details, n = result.details["connectivity"], len(result.rois)
    named = _named(edges.sort_values("strength", ascending=False))
    verb = "is" if len(named) == 1 else "are"
    text = f"{len(named)} of the {n * (n - 1)} possible links between ROIs {verb} significant"
    text += _first(named)
    if details["on_average"]:
        return (
            f"{text} They come from an average, so they show the order of its waves, not coupling."
        )
    text += (
        " They were not tested against a baseline, so they may have been there before the pulse."
    )
    if details["test"] != "time-reversal":
        text += " The test in use cannot rule out leakage between ROIs."
    return text


def _named(rows: pd.DataFrame) -> list[str]:
    links = rows.groupby(["source", "target"], sort=False)
    return [f"{source} → {target} ({_when(own)})" for (source, target), own in links]


def _first(named: list[str]) -> str:
    which = "" if len(named) <= _MOST_NAMED else f". The {_MOST_NAMED} strongest"
    return f"{which}: {'; '.join(named[:_MOST_NAMED])}."


def _when(rows: pd.DataFrame) -> str:
    """The times of one link, in all trials together if it is significant there."""
    condition = "all" if (rows["condition"] == "all").any() else rows["condition"].iloc[0]
    spans = rows[rows["condition"] == condition].sort_values("start_ms")[["start_ms", "stop_ms"]]
    if len(spans) > 2:
        times = f"at times within {span([spans['start_ms'].min(), spans['stop_ms'].max()])}"
    else:
        times = listed(map(span, spans.to_numpy()))
    if condition != "all":
        times += f", in {trials_of(condition)}"
    if rows["possible_copy_of"].fillna("").astype(bool).all():
        times += ", possibly a copy of a stronger link"
    return ", but ".join([times, *ends_elsewhere(rows[rows["condition"] == condition])])
