"""What the parent process knows of a finished recording: its provenance, never its trials."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, cast

import mne
import pandas as pd

from tmsnet import io
from tmsnet._core.details import RecordingDetails
from tmsnet._core.warning_kinds import warn
from tmsnet.pipeline._folder.file_formats import read_averages
from tmsnet.pipeline._folder.provenance import read_provenance
from tmsnet.pipeline._study.design.recordings import Entry


@dataclass(frozen=True)
class Member:
    """A recording that is done."""

    entry: Entry
    folder: Path
    steps: dict[str, dict[str, Any]]
    """The stored steps, as in `provenance.json`."""

    @classmethod
    def read(cls, entry: Entry, study_folder: Path) -> "Member":
        folder = study_folder / entry.name
        return cls(entry, folder, read_provenance(folder)["steps"])

    @property
    def details(self) -> RecordingDetails:
        return cast(RecordingDetails, {name: step["details"] for name, step in self.steps.items()})

    @property
    def counts(self) -> dict[str, int]:
        """Kept trials by condition; empty for a recording that is only an average."""
        return self.details["conditions"].get("n_trials", {})

    def fingerprint(self) -> list[Any]:
        """All that the group level can depend on. It measures its outcomes itself."""
        apart = ("report", "outcomes", "roi_outcomes")
        keys = {name: step["key"] for name, step in self.steps.items() if name not in apart}
        return [self.entry.name, self.entry.labels, self.entry.mirrored, keys]

    def evoked(self) -> mne.Evoked:
        return read_averages(self.folder / "tep-ave.fif")["all"].pick("eeg")

    def source_map(self) -> mne.SourceEstimate:
        stem = self.details["sources"]["maps"]["all"]
        return mne.read_source_estimate(self.folder / f"{stem}-lh.stc")

    def table(self, name: str) -> pd.DataFrame | None:
        path = self.folder / f"{name}.tsv"
        return io.read_written_table(path) if path.is_file() else None


def condition_pairs(members: Sequence[Member]) -> list[tuple[str, str]]:
    """The pairs that the recordings compare, if any chooses among its conditions.

    Crossed conditions are not all compared, and nor is one person's `mep` with another's
    `large-mep`.
    """
    chosen = [member.details["conditions"].get("pairs") for member in members]
    if not any(chosen):
        return []
    if {"mep", "mep-size"} <= {member.details["conditions"].get("by") for member in members}:
        warn(
            "study-labels",
            "Some recordings were split into MEP and no MEP, and others into large and small "
            'MEPs, so each contrast has only some of the people. Set conditions.by = "mep" or '
            '"mep-size" to split all alike.',
        )
    pairs = (
        (first, second)
        for member, own in zip(members, chosen, strict=True)
        for first, second in own or combinations(sorted({*member.counts} - {"all"}), 2)
    )
    return list(dict.fromkeys(pairs))
