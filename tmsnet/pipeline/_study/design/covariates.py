"""A study's covariates: read, matched to its recordings, and reduced to a value a person."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tmsnet import io
from tmsnet._core.options import suggest
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, SettingsError
from tmsnet.io._internal import column_key
from tmsnet.pipeline._settings import anchor_path
from tmsnet.pipeline._study.design.bids_entities import entities
from tmsnet.pipeline._study.design.comparisons import Comparison, person_means
from tmsnet.pipeline._study.design.recordings import Entry, label_table
from tmsnet.stats._internal import regressors

KEYS = ("subject", "session", "arm", "group", "site")


def read_study_covariates(
    files: Any,
    folder: Path,
    entries: Sequence[Entry],
    adjusted_for: Sequence[str],
    *,
    named_by_user: bool,
) -> pd.DataFrame | None:
    """The keys, the columns of numbers, and those of labels that are in `adjusted_for`."""
    names = [] if files is None else files if isinstance(files, list) else [files]
    if not all(isinstance(name, str) for name in names):
        raise SettingsError(
            "`covariates` must be the path of a table in quotes, or a list of them."
        )
    labels = label_table(list(entries))
    values, keys = pd.DataFrame(index=labels.index), {"subject"}
    for name in names:
        table = io.read_covariates(anchor_path(name, folder), strict=False)
        own, matched_by = _for_each_recording(table, name, entries, labels)
        # A later table is the more specific, as BIDS's sessions are beside its participants.
        values = own.astype(object).combine_first(values)[[*dict.fromkeys([*values, *own])]]
        keys |= matched_by
    values = values.dropna(axis="columns", how="all").infer_objects()
    wanted = [column_key(name) if name not in values else name for name in adjusted_for]
    for name in set(wanted) - set(values):
        hint = suggest(name, values) if values.size else 'Name a table, as in covariates = "a.tsv".'
        raise SettingsError(f"There is no covariate '{name}' to adjust for. {hint}")
    kept = [name for name in values if name in wanted or values[name].dtype.kind == "f"]
    if not kept:
        if names and named_by_user:
            warn("people-left-out", "'%s' has no column of numbers to correlate with.", names[0])
        return None
    if absent := sorted({*labels["subject"]} - {*labels["subject"][values.notna().any(axis=1)]}):
        warn("people-left-out", "The covariates have no values for %s.", ", ".join(absent))
    if len(keys) > 1:  # one BIDS session can have become a session and an arm
        keys |= {"arm"} if labels["arm"].any() else set()
    by = [key for key in KEYS if key in keys]
    return labels[by].join(values[kept]).groupby(by, sort=False).first().reset_index()


def _for_each_recording(
    table: pd.DataFrame, name: str, entries: Sequence[Entry], labels: pd.DataFrame
) -> tuple[pd.DataFrame, set[str]]:
    """The table's values with a row for each entry, and the labels by which they were matched."""
    subjects = set(labels["subject"])
    by_key = {_key(subject): subject for subject in subjects}
    table["subject"] = [s if s in subjects else by_key.get(_key(s)) for s in table["subject"]]
    if table["subject"].isna().all():
        raise InputError(f"'{name}' names none of the study's subjects, such as '{min(subjects)}'.")
    table = table.dropna(subset="subject")
    keys = [key for key in ("subject", "session") if key in table]
    for key in KEYS[2:]:
        if key in table and table.duplicated(keys).any() and labels[key].any():
            keys.append(key)
    if table.duplicated(keys).any():
        raise InputError(f"'{name}' has several rows for one {' and '.join(keys)}. Keep one.")
    rows = {
        (subject, *(_key(label) for label in others)): index
        for index, subject, *others in table[keys].fillna("").itertuples()
    }

    def row_of(entry: Entry) -> Any:
        own = entry.labels.model_dump()
        sessions = (own["session"], entities(entry.files[0].name).get("ses", own["session"]), "")
        tried = (
            (own["subject"], *(_key((own | {"session": s})[key]) for key in keys[1:]))
            for s in sessions
        )
        return next((rows[key] for key in tried if key in rows), -1)

    found = [row_of(entry) for entry in entries]
    if max(found) < 0:
        warn(
            "people-left-out", "No row of '%s' has the %s of a recording.", name, " and ".join(keys)
        )
    values = table.drop(columns=list(KEYS), errors="ignore")
    return values.reindex(found).set_axis(labels.index), set(keys)


def _key(name: str) -> str:
    """Spreadsheets drop leading zeros, and BIDS adds a prefix."""
    return re.sub(r"^(sub-|ses-)?0*(?=.)", "", name.lower())


def at_rows(covariates: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The covariates' values for each of `rows`, which have a study's labels."""
    keys = [key for key in KEYS if key in covariates]
    return rows[keys].merge(covariates, "left", keys).drop(columns=keys).set_axis(rows.index)


def person_values(comparison: Comparison, column: pd.Series) -> tuple[pd.Series, bool]:
    """A covariate as the comparison sees it, by person, and whether that is its change.

    `column` has a value for each row. If it changes within people, it goes through the same
    subtractions as the measures do.
    """
    values, people = column.to_numpy(float)[:, None], comparison.people
    cells = [*comparison.sides, *(comparison.subtracted or ())]
    by_cell = pd.concat(
        [pd.Series(person_means(values, c, sorted({*c}))[:, 0], sorted({*c})) for c in cells],
        axis=1,
    )
    if not (by_cell.max(axis=1) - by_cell.min(axis=1) > 1e-9 * by_cell.abs().max(axis=1)).any():
        return by_cell.mean(axis=1).rename(column.name), False
    first, second = (side[:, 0] for side in comparison.values(values))
    if comparison.paired:
        return pd.Series(first - second, people[0], name=column.name), True
    return pd.Series(np.r_[first, second], [*people[0], *people[1]], name=column.name), True


def adjustment(comparison: Comparison, values: pd.DataFrame) -> pd.DataFrame | None:
    """What `group_contrast` is to adjust for, from `at_rows`. Pairs cancel what does not change."""
    names = [name if name in values else column_key(name) for name in comparison.contrast.adjust]
    found = [person_values(comparison, column) for _, column in regressors(values[names]).items()]
    columns = [column for column, changes in found if changes or not comparison.paired]
    return pd.concat(columns, axis=1) if columns else None
