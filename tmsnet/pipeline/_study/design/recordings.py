"""A study as the rest of this package sees it, whether it came from a study file or from BIDS."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tmsnet._core.factors import LABELS
from tmsnet.pipeline._settings import Settings


@dataclass(frozen=True)
class Entry:
    """One recording of a study."""

    name: str
    """Its folder in the study's result."""
    labels: dict[str, str]
    """Each of `LABELS`. An empty label is one that the study does not use."""
    files: tuple[Path, ...]
    settings: Settings
    mirrored: bool


@dataclass(frozen=True)
class Study:
    """A study that has passed every check that needs no long work."""

    entries: tuple[Entry, ...]
    settings: Settings
    """Those that hold for the whole study, and so for the group level."""
    covariates: pd.DataFrame | None
    """`subject`, the other labels that the values differ by, and a column for each covariate."""


def label_table(entries: Iterable[Entry]) -> pd.DataFrame:
    """`recording` and the labels, with a row for each entry."""
    rows = [{"recording": entry.name} | entry.labels for entry in entries]
    return pd.DataFrame(rows, columns=["recording", *LABELS])


def status_table(entries: Iterable[Entry], failures: Mapping[str, str]) -> pd.DataFrame:
    """`recordings.tsv`. `failures` has the reason of each recording that failed, by name."""
    table = label_table(entries)
    table["reason"] = [failures.get(name, "") for name in table["recording"]]
    table["status"] = ["failed" if reason else "done" for reason in table["reason"]]
    columns = ["subject", "session", "status", "reason", "site", "group", "run", "recording"]
    return table[list(dict.fromkeys([*columns, *LABELS]))]
