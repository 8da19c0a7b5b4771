"""The planned outcomes at channels, or else the default ones, and their contrasts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from tmsnet._core.warning_kinds import warn
from tmsnet._result import Result
from tmsnet._summary import shown_pair
from tmsnet.errors import InsufficientDataError
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.trust import trusted_from_ms
from tmsnet.stats._internal import contrast_outcomes
from tmsnet.tep._internal import (
    Measured,
    as_trials,
    curves_of,
    outcome_table,
    take_defaults,
    take_outcome,
)

FOLDER = "outcomes/channels"


def compute(context: Context, folder: Path) -> Notes:
    settings = context.settings
    notes = Notes[dict[str, object]]({})
    if settings.outcomes:
        found = at_channels(context, notes)
    else:
        site = context.result.details["tep"].get("site", settings.tep.site)
        options = settings.tep.model_copy(update={"site": site})
        found, notes.omitted = take_defaults(as_trials(context.data), options, context.fill_window)
    write_outcomes(context, found, folder / FOLDER)
    return notes


def restore(result: Result) -> None:
    file_formats.restore_tables(result, FOLDER)


def at_channels(context: Context, notes: Notes) -> list[Measured]:
    eeg, found = as_trials(context.data), []
    for outcome in context.settings.outcomes:
        if outcome.roi is None:
            try:
                found.append(take_outcome(outcome, eeg, context.settings.tep, context.fill_window))
            except InsufficientDataError as error:
                notes.omit(f"the outcome '{outcome.name}'", error)
    return found


def write_outcomes(context: Context, found: Sequence[Measured], folder: Path) -> None:
    """The outcomes' values, their curves, and the tests of every pair of conditions."""
    if not found:
        return
    result, settings, labels = context.result, context.settings, context.conditions
    conditions = {"all": np.arange(len(found[0].trials))}
    conditions |= {name: np.flatnonzero(labels == name) for name in result.evokeds if name != "all"}
    table = outcome_table(found, conditions, settings.seed)
    if result.epochs is None:
        table["n_trials"] = np.nan
    table["too_early"] = table["start_ms"].clip(lower=0) < trusted_from_ms(result)
    table["too_early"] &= table["stop_ms"] > 0
    if early := table.query("too_early and planned")["outcome"].unique().tolist():
        warn(
            "response-distorted",
            "These outcomes start before cleaning keeps a known response: %s.",
            ", ".join(early),
        )
    tables = {"outcomes": table, "outcome-curves": _curves(found, conditions)}
    pairs = [shown_pair(result, pair) for pair in context.pairs]
    if pairs:
        untested = max(0, len(settings.outcomes) - len(found))
        tables["outcome-contrasts"] = contrast_outcomes(
            found, conditions, pairs, n_untested=untested, seed=settings.seed
        )
    file_formats.write_tables(tables, folder)


def _curves(found: Sequence[Measured], conditions: dict[str, np.ndarray]) -> pd.DataFrame:
    return pd.concat(
        pd.DataFrame(
            {"condition": condition, "curve": name, "time_ms": measured.times_ms}
            | {"value": measured.curve(members), "unit": measured.curve_unit}
        )
        for name, measured in curves_of(found).items()
        for condition, members in conditions.items()
    )
