"""A study's covariates: read, and matched to its recordings."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tmsnet import io
from tmsnet._core.factors import KEYS
from tmsnet._core.options import suggest
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, SettingsError
from tmsnet.io._internal import column_key
from tmsnet.pipeline._settings import anchor_path
from tmsnet.pipeline._study.design.bids_entities import entities
from tmsnet.pipeline._study.design.recordings import Entry, label_table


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
    labels = label_table(entries)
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
        own = entry.labels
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
