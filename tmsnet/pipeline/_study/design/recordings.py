"""A study as the rest of this package sees it, whether it came from a study file or from BIDS."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pandas as pd

from tmsnet._core.options import Options
from tmsnet.pipeline._settings import Settings

LABELS = ("subject", "session", "site", "group", "run", "arm")


class Labels(Options):
    """Who and what was recorded. An empty label is one that the study does not use."""

    subject: str
    session: str = ""
    site: str = ""
    group: str = ""
    run: str = ""
    arm: str = ""
    hemisphere: Literal["left", "right", "midline", ""] = ""


@dataclass(frozen=True)
class Entry:
    """One recording of a study."""

    name: str
    """Its folder in the study's result."""
    labels: Labels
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


def label_table(entries: tuple[Entry, ...] | list[Entry]) -> pd.DataFrame:
    """`recording` and the labels, with a row for each entry."""
    rows = [{"recording": e.name} | e.labels.model_dump(include=set(LABELS)) for e in entries]
    return pd.DataFrame(rows, columns=["recording", *LABELS])
