"""Where the response went: its findings, its section and its methods."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from tmsnet._core import propagation_words as words
from tmsnet._result import Result
from tmsnet._summary import is_induced, reference_second
from tmsnet.connectivity import PropagationResult
from tmsnet.report._page import Callout, Table
from tmsnet.report._references import Citations
from tmsnet.report._words import counted, percent, span, trials_of

_MOST_NAMED = 6
_MEANING = (
    "Each independent waveform of the average was given a dipole. An ROI is reached if one very "
    "likely lies in it, so leakage from another region does not count. An ROI that is not reached "
    "may still have responded: no response of its own was shown. A response named after two ROIs "
    "cannot be given to either, and one outside the ROIs is an equivalent dipole, which can stand "
    "for several regions. No dipole makes the scalp map of one that is not placed.",
    "An onset is when a response has 40% of its peak. An interval that starts at 0, or the word "
    "“by”, means that the response may have been under way when the window began.",
    "The evidence `order` means only that a path's target responds later than its source, as a "
    "response to the coil's click also would. With `trials`, the target's size also follows the "
    "source's from trial to trial, beyond the noise that they share, whether directly or through "
    "another region. Neither proves that the source drives the target.",
)
_FLOW = (
    "Flow is the adaptive DTF with the response kept, averaged over an ROI's links. It is not "
    "tested against chance, and an ROI without a response has only what noise gives it."
)
_OF_AN_AVERAGE = " That of an average describes only the order of its waves."
_EVIDENCE = {
    "order": "Only the order of the onsets supports {paths}.",
    "trials": "In {paths}, the target's size also follows the source's from trial to trial.",
}
_RESPONSE_COLUMNS = (
    "condition name onset_ms onset_low_ms onset_high_ms peak_ms amplitude_uv amplitude p_corrected"
)
_PLACE_COLUMNS = "name likely_rois region mni_x mni_y mni_z radius90_mm"


def _pooled(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["condition"] == "all"]


def propagation_findings(result: Result) -> Iterator[str]:
    if result.propagation is None:
        return
    found = result.propagation
    responses = {r["name"]: r for r in _pooled(found.responses).to_dict("records") if r["reached"]}
    if not responses:
        yield (
            f"No response stands out from the noise in {span(found.details['window_ms'])}, so none "
            "could be followed. That does not show that there is none."
        )
        return
    yield _onsets(list(responses.values()), len(_pooled(found.regions)))
    ends = [(responses[r["follows"]], r) for r in responses.values() if r["follows"]]
    sentences = []
    for evidence in ("trials", "order"):
        paths = [
            f"{_named(source)} → {_named(target)} ({words.delay_length(target, source)})"
            for source, target in ends
            if target["evidence"] == evidence
        ]
        if paths:
            named = f"the path{'s' if len(paths) > 1 else ''} {_some(paths)}"
            sentences.append(_EVIDENCE[evidence].format(paths=named))
    if sentences:
        yield " ".join([*sentences, words.NO_PROOF])
    elif len(responses) > 1:
        yield "No path is given, since no placed response begins clearly later than another."
    if result.contrast is not None:
        yield from _differences(reference_second(result, result.contrast))


def _onsets(responses: list[dict[Any, Any]], n_rois: int) -> str:
    inside, others = (
        [f"{_named(r)} {words.onset_with_interval(r)}" for r in responses if bool(r["roi"]) == has]
        for has in (True, False)
    )
    text = f"No response could be assigned to a single one of the {n_rois} ROIs."
    if inside:
        text = f"The response reached {len(inside)} of the {n_rois} ROIs: {_some(inside)}."
    if others:
        count = counted(len(others), "further response" if inside else "response")
        text += (
            f" {count} {'lies' if len(others) == 1 else 'lie'} in no single ROI: {_some(others)}."
        )
    return f"{text} These are onsets, with 95% intervals."


def _named(response: dict[Any, Any]) -> str:
    return response["roi"] or f"“{response['name']}”"


def _some(items: list[str]) -> str:
    more = f"; and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return "; ".join(items[:_MOST_NAMED]) + more


def _differences(contrast: pd.DataFrame) -> Iterator[str]:
    for (first, second), rows in _by_pair(contrast).items():
        texts = []
        for row in rows:
            when = f" at {span([row['start_ms'], row['stop_ms']])}" if words.has_times(row) else ""
            texts.append(
                f"the {words.difference_name(row)} is {words.difference_size(row)}{when} "
                f"(corrected p = {row['p_corrected']:.2g})"
            )
        yield f"In {trials_of(first)}, against {trials_of(second)}, {_some(texts)}."


def _by_pair(contrast: pd.DataFrame) -> dict[tuple[str, str], list[dict[Any, Any]]]:
    pairs: dict[tuple[str, str], list[dict[Any, Any]]] = {}
    rows = contrast.to_dict("records")
    for row in sorted(filter(words.is_of_propagation, rows), key=words.has_times):
        pairs.setdefault((row["first"], row["second"]), []).append(row)
    return pairs


def difference_table(contrast: pd.DataFrame) -> Table | None:
    """The rows of `contrast.tsv` that are about propagation, in words."""
    rows = [
        {
            "first": first,
            "second": second,
            "measure": words.difference_label(row),
            "in the first": words.difference_size(row),
            "when": span([row["start_ms"], row["stop_ms"]]) if words.has_times(row) else None,
            "p_corrected": row["p_corrected"],
        }
        for (first, second), own in _by_pair(contrast).items()
        for row in own
    ]
    return Table(pd.DataFrame(rows), "Differences in where the response went") if rows else None


def explanation(found: PropagationResult) -> Callout:
    flow = _FLOW + (_OF_AN_AVERAGE if found.details["on_average"] else "")
    return Callout("What onsets and paths can and cannot show", [*_MEANING, flow])


def propagation_tables(found: PropagationResult, band: str) -> list[Table]:
    responses = found.responses[found.responses["reached"].astype(bool)]
    paths = responses[responses["follows"] != ""].drop(columns="p_corrected")
    paths = paths.rename(
        columns={"follows": "source", "name": "target", "path_p_corrected": "p_corrected"}
    )[found.paths.columns]
    places = _pooled(responses).dropna(subset="mni_x")[_PLACE_COLUMNS.split()]
    places = places.rename(columns={"likely_rois": "likely ROIs", "radius90_mm": "90% radius (mm)"})
    flow, graph = (table[table["band"] == band] for table in (found.flow, found.graph))
    flow = flow.melt(["condition", "time_ms", "roi"], ["outflow", "inflow"], "flow")
    graph = graph[graph["node"] == "network"].assign(metric=graph["metric"].str.replace("_", " "))
    return [
        *_tables(found.regions, "Regions"),
        *_tables(paths, "Paths. Strength is the target's size over the source's"),
        *_tables(responses.filter(_RESPONSE_COLUMNS.split()), "Every separate response"),
        *_tables(places.assign(condition="all"), "Their equivalent dipoles (MNI152, mm)"),
        *_tables(_over_time(flow, ["flow", "roi"]), f"Flow, {band}", folded=True),
        *_tables(_over_time(graph, ["metric"]), f"The network's metrics, {band}", folded=True),
    ]


def _tables(rows: pd.DataFrame, caption: str, folded: bool = False) -> list[Table]:
    """All trials, and folded beneath them the conditions."""
    pooled = rows["condition"] == "all"
    tables = [
        Table(rows[pooled].drop(columns="condition"), caption, folded or pooled.sum() > 15),
        Table(rows[~pooled], f"{caption.partition('.')[0]}, by condition", True),
    ]
    return [table for table in tables if len(table.rows)]


def _over_time(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The median and the maximum of each course of `value`."""
    rows, by = rows.dropna(subset="value"), ["condition", *by]
    courses = rows.groupby(by, sort=False)["value"]
    peaks = rows.loc[courses.idxmax()]
    return peaks[by].assign(
        median=courses.median().to_numpy(), maximum=peaks["value"], maximum_at_ms=peaks["time_ms"]
    )


def propagation_methods(result: Result, cite: Citations) -> Iterator[str]:
    if result.propagation is None:
        return
    details = result.propagation.details
    yield (
        f"The propagation of the evoked response{cite('propagation')} was followed in "
        f"{span(details['window_ms'])}, at {details['sfreq']:.4g} Hz."
    )
    noise = "noise made from its baseline" if details["on_average"] else "the trials' noise"
    yield (
        f"The average was whitened in space and time by {noise}, and its independent waveforms "
        f"were counted against random sign flips of that noise (α = {details['alpha']:g})."
    )
    yield (
        "Each waveform was fitted with an equivalent dipole, and dipoles that could not be told "
        "apart were joined into one response. Each of the regions of interest described below "
        "counted as reached if a response very likely lay in it."
    )
    if roi := details["stimulated_roi"]:
        yield f"A prior favoured the region under the coil ({roi}) for the first response."
    yield (
        "A response's onset was the time at which it had 40% of its peak, with a 95% bootstrap "
        "interval that allowed for leakage. A path was drawn to each response that began "
        f"significantly later than another, at an error rate of {percent(details['alpha'])}."
    )
    if "the paths' evidence from trials" in result.propagation.omitted:
        yield "Paths rest on the order of the onsets alone."
    else:
        yield (
            "It counted as supported by the trials if the two responses' sizes covaried over "
            "trials by more than their noise did before the pulse, with conditions and drift "
            "removed."
        )
    data = "the average" if details["on_average"] else "the trials with their response kept"
    yield (
        "Inflow, outflow and graph metrics came from the adaptive directed transfer function"
        f"{cite('dtf')} of a ridge-regularised autoregressive model of {data} (order "
        f"{details['order']}, in a sliding window of {details['width_ms']:g} ms), averaged over "
        f"{span(details['bands_hz']['broadband'], 'Hz')} and by band."
    )
    if count := details["equal_trials"]:
        yield f"The conditions' flow was estimated at equal counts of {count} trials."


def induced_method(result: Result, cite: Citations) -> Iterator[str]:
    if result.connectivity is not None and is_induced(result):
        yield "Induced coupling was estimated with the TEP removed first."
