"""The main findings of a result, in a few sentences."""

from collections.abc import Iterator
from typing import Any

from tmsnet._core.propagation_words import is_of_propagation
from tmsnet._result import Result
from tmsnet._summary import is_induced, is_of_coupling, reference_second, shown_pair
from tmsnet.connectivity._internal import LINK
from tmsnet.report._cleaning import applied_steps
from tmsnet.report._designs import design_findings
from tmsnet.report._field import field_findings
from tmsnet.report._links import link_findings
from tmsnet.report._oscillations import oscillation_findings
from tmsnet.report._outcomes import outcome_findings
from tmsnet.report._propagation import propagation_findings
from tmsnet.report._sources import region_name, source_findings
from tmsnet.report._words import counted, listed, signed, span, trials_of
from tmsnet.viz._internal import describe_difference, is_unsupported, result_peaks


def main_findings(result: Result) -> list[str]:
    parts = (
        propagation_findings,
        _data,
        _outcomes,
        _peaks,
        field_findings,
        link_findings,
        _differences,
        _earlier_differences,
    )
    return [
        text for part in (*parts, oscillation_findings, design_findings) for text in part(result)
    ]


def _data(result: Result) -> Iterator[str]:
    sentences = []
    if result.epochs is None:
        sentences.append("The input was an average, without single trials.")
    elif result.trials is not None:
        sentences.append(
            f"{len(result.epochs)} of {counted(len(result.trials), 'trial')} were kept."
        )
    if result.channels is not None:
        eeg = result.channels[result.channels["type"] == "eeg"]
        if bad := list(eeg["name"][eeg["status"] == "bad"]):
            sentences.append(f"Bad channels: {len(bad)} of {len(eeg)} ({', '.join(bad)}).")
    details = result.details.get("conditions", {})
    counts = {name: n for name, n in details.get("n_trials", {}).items() if name != "all"}
    if details.get("by") == "mep":
        sentences.append(
            f"Of the kept trials, {counts['mep']} had an MEP and {counts['no-mep']} none."
        )
    elif counts:
        sentences.append(f"Trials by condition: {listed(f'{c} ({n})' for c, n in counts.items())}.")
    if sentences:
        yield " ".join(sentences)
    for step in applied_steps(result):
        if "kept_share" in step.details:
            yield step.summary


def _outcomes(result: Result) -> Iterator[str]:
    yield from outcome_findings(*map(result.tables.get, ("outcome-contrasts", "outcomes")))


def _peaks(result: Result) -> Iterator[str]:
    if result.peaks is None:
        return
    peaks = result_peaks(result)
    if peaks is None or peaks.empty:
        yield "No peak of the TEP rises clearly above the baseline."
        return
    rows = peaks.to_dict("records")
    times = (f"{signed(row['latency_ms'])} ms ({row['peak']})" for row in rows)
    yield f"The TEP peaks at {listed(times)}."
    if early := [row["peak"] for row in rows if row.get("too_early")]:
        yield (
            f"{listed(early)} came before cleaning can be trusted, so the size and the source "
            "there may be distorted."
        )
    if "region" in peaks:
        yield from source_findings(peaks)


def _differences(result: Result) -> Iterator[str]:
    if result.contrast is None:
        return
    table = reference_second(result, result.contrast)
    table = table.assign(size=-table["difference"].abs())
    pairs = dict.fromkeys(
        shown_pair(result, test["pair"]) for test in result.details["contrast"]["tested"]
    )
    if table.empty:
        between = listed(map(trials_of, next(iter(pairs)))) if len(pairs) == 1 else "the conditions"
        yield f"No difference between {between} is significant."
    for (first, second), rows in table.groupby(["first", "second"], sort=False):
        ranked = rows.sort_values(["p_corrected", "size"]).to_dict("records")
        ranked = [row for row in ranked if not is_of_propagation(row)]  # these have their own
        if not ranked:
            continue
        firm = [row for row in ranked if not is_unsupported(row)]
        best = {row["measure"]: row for row in reversed(firm)}
        clearest = [best[measure] for measure in (LINK, "tep", "source") if measure in best]
        named = clearest or (firm or ranked)[:1]
        text = (
            f"In {trials_of(first)}, against {trials_of(second)}, "
            f"{'; '.join(map(_difference, named))}. The contrast has "
            f"{counted(len(rows), 'significant difference')} in all."
        )
        if doubtful := len(ranked) - len(firm):
            text += (
                f" Of these, {doubtful} may come from a change in power, not in coupling: the link "
                "itself is not significant at that time."
            )
        if is_induced(result) and any(is_of_coupling(row["measure"]) for row in named):
            text += " Links and their flow are of induced coupling: the TEP was removed first."
        yield text


def _earlier_differences(result: Result) -> Iterator[str]:
    if (table := result.tables.get("contrast-baseline")) is None:
        return
    table = reference_second(result, table)
    found = table[table["p_corrected"] <= result.details["contrast"]["alpha"]]
    if found.empty:
        yield "Before the pulse, the conditions did not differ significantly."
    for (first, second), rows in found.groupby(["first", "second"], sort=False):
        clearest = rows.sort_values("z", key=lambda z: -z.abs()).to_dict("records")[:2]
        yield (
            f"The state before the pulse differed. In {trials_of(first)}, against "
            f"{trials_of(second)}, {'; '.join(map(_difference, clearest))}."
        )


def _difference(row: dict[str, Any]) -> str:
    words = ("more positive", "more negative") if row["measure"] == "tep" else ("higher", "lower")
    name = describe_difference(row)
    name = {
        "tep": f"the {name}",
        LINK: f"the link {name}",
        "source": f"the source in {region_name(str(row['source']))}",
    }.get(row["measure"], name)
    earlier = ", as it already was before the pulse" * (row.get("before_pulse") is True)
    return (
        f"{name} is {words[bool(row['difference'] < 0)]} at "
        f"{span([row['start_ms'], row['stop_ms']])} (corrected p = {row['p_corrected']:.2g})"
        f"{earlier}"
    )
