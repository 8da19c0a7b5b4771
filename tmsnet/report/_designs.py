"""What a recording's report says of splits by size, joined files and trial-by-trial relations."""

from collections.abc import Iterator, Sequence

from tmsnet._core.details import RelationDetails
from tmsnet._result import Result
from tmsnet.report._page import Table
from tmsnet.report._words import counted, listed, percent, span
from tmsnet.stats._internal import TRIALS_A_DRIFT_TERM
from tmsnet.viz._internal import describe_difference

MEP_FEEDBACK = (
    "A difference that goes with the MEP need not be its cause. The MEP's own sensory feedback "
    "from the twitching muscle reaches the cortex from about 40 ms, so a later difference may be "
    "its effect."
)
_FILES = (
    "The test is of these trials of this person. Whatever else changed between the recordings, "
    "such as alertness or the place of the coil or the cap, is part of the difference."
)
_SLOPE = (
    "A slope is in µV for the TEP and GMFP, and in the unit of the maps for sources: for a "
    "doubling of the MEP, or for one unit of another column."
)


def design_findings(result: Result) -> Iterator[str]:
    yield from _split(result)
    for relation in _relations(result):
        table, name = result.tables["relation"], _name(relation["column"])
        rows = table[table["predictor"] == relation["column"]]
        if rows.empty:
            yield f"From trial to trial, neither the TEP nor a source follows {name} significantly."
            continue
        ranked = rows.assign(size=-rows["slope"].abs()).sort_values(["p_corrected", "size"])
        best = ranked.to_dict("records")[0]
        yield (
            f"{describe_difference({'target': '', **best})} "
            f"{'rises' if best['slope'] > 0 else 'falls'} with {name} from trial to trial at "
            f"{span([best['start_ms'], best['stop_ms']])} (corrected p = "
            f"{best['p_corrected']:.2g}), of {counted(len(rows), 'significant relation')} in all."
        )


def design_caveats(result: Result) -> list[str]:
    """What a reader of the contrast must keep in mind."""
    factors = result.details.get("conditions", {}).get("by", "").split("/")
    related = [relation["column"] for relation in _relations(result)]
    of_meps = {"mep", "mep-size", "mep_uv"} & {*factors, *related}
    return [*_split(result), *[MEP_FEEDBACK] * bool(of_meps), *[_FILES] * ("file" in factors)]


def relation_blocks(result: Result) -> list[str | Table]:
    if (table := result.tables.get("relation")) is None:
        return []
    if table.empty:
        return ["No trial-by-trial relation is significant."]
    return [_SLOPE, Table(table, "Significant trial-by-trial relations", len(table) > 15)]


def design_methods(result: Result) -> Iterator[str]:
    yield from _split(result)
    for relation in (relations := _relations(result)):
        value = "log MEP size" if relation["column"] == "mep_uv" else relation["column"]
        yield (
            f"The TEP, GMFP and source maps of {relation['n_trials']} trials were regressed on "
            f"{value}, allowing for {_allowed(relation['adjusted_for'])}."
        )
    if relations:
        yield (
            "The predictor's residuals were permuted among neighbouring trials, and these tests "
            f"shared an error rate of {percent(result.details['contrast']['alpha'])} of their own."
        )
    if relations or "split" in result.details.get("conditions", {}):
        yield f"Drift was modelled by one cosine for every {TRIALS_A_DRIFT_TERM} trials."


def _split(result: Result) -> Iterator[str]:
    if (split := result.details.get("conditions", {}).get("split")) is None:
        return
    high, low = split["medians"]
    allowing = f"after allowing for {_allowed(split['adjusted_for'])}"
    if split["column"] == "mep_uv":
        yield (
            f"Trials with an MEP were split into large and small at the median of log MEP size, "
            f"{allowing}. The halves have median MEPs of {high:.0f} and {low:.0f} µV."
        )
    else:
        yield (
            f"Trials were split into high and low at the median of {split['column']}, {allowing}. "
            f"The halves have medians of {high:.4g} and {low:.4g}."
        )


def _relations(result: Result) -> list[RelationDetails]:
    return result.details["contrast"].get("relations", []) if "contrast" in result.details else []


def _allowed(covariates: Sequence[str]) -> str:
    return listed(["drift over the session", *covariates])


def _name(column: str) -> str:
    return "MEP size" if column == "mep_uv" else column
