"""A study's result folder, as objects."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import mne
import pandas as pd
import xarray as xr

from tmsnet import io
from tmsnet._core.details import StudyDetails
from tmsnet._core.files import StrPath
from tmsnet._core.options import suggest
from tmsnet._core.warning_kinds import ranked, warn
from tmsnet._result import Result
from tmsnet._summary import as_html, location, study_outcome_summary, study_summary, warning_summary
from tmsnet.errors import InputError
from tmsnet.head import template_head
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.provenance import check_stored, read_provenance
from tmsnet.pipeline._recording import load_recording
from tmsnet.pipeline._settings import read_toml


@dataclass(repr=False, kw_only=True)
class StudyResult:
    """What `tmsnet.run` and `tmsnet.load` return for a study. It holds no recording's trials.

    Attributes
    ----------
    path
        The result folder.
    name
        The study's name, for titles.
    recordings
        `recordings.tsv`.
    simulated
        Whether any recording of the group level was simulated.
    settings
        The settings of the whole study, nested as in `settings.toml`.
    warnings
        Those of the group level and the recordings' serious ones, the most serious first. All of
        the recordings' own are in `tables["warnings"]`.
    omitted
        Each test or measure that was left out, with the reason.
    details
        What was chosen from the data: `frame` has the shared rate, trial count and peaks, and
        `group` the people of each contrast.
    tables
        The tables in `group/`, by name.
    evokeds
        The grand averages, by their name in `tables["averages"]`.
    stcs
        The mean source maps on the template, by the same names.
    data
        Every value that was tested, for each person.
    """

    path: Path
    name: str
    recordings: pd.DataFrame
    simulated: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    omitted: dict[str, str] = field(default_factory=dict)
    details: StudyDetails = field(default_factory=StudyDetails)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    evokeds: dict[str, mne.Evoked] = field(default_factory=dict)
    stcs: dict[str, mne.SourceEstimate] = field(default_factory=dict)
    data: xr.Dataset | None = None

    @property
    def failed(self) -> pd.DataFrame:
        """The rows of `recordings` that failed."""
        return self.recordings[self.recordings["status"] == "failed"]

    @property
    def contrast(self) -> pd.DataFrame | None:
        """The significant differences, or None if no contrast was tested."""
        return self.tables.get("contrast")

    def load(self, recording: str) -> Result:
        """Read one recording's result.

        Parameters
        ----------
        recording
            Its name in the `recording` column of `recordings`.

        Returns
        -------
        Result
            Every step that its folder holds.

        Raises
        ------
        InputError
            If there is no such recording, or its result is missing, damaged or changed.
        """
        names = self.recordings["recording"].tolist()
        if recording not in names:
            raise InputError(f"There is no recording '{recording}'. {suggest(recording, names)}")
        return load_recording(self.path / recording, read_provenance(self.path / recording))

    def _summary(self) -> list[str]:
        return [
            *(["These data are SIMULATED."] if self.simulated else []),
            *study_summary(self.recordings, self.tables, self.warnings),
            *study_outcome_summary(self.tables, self.settings.get("group", {}).get("alpha", 0.05)),
            *warning_summary(self.warnings),
            location(self.path),
        ]

    def __repr__(self) -> str:
        return "\n".join([f"<StudyResult '{self.name}'>", *self._summary()])

    def _repr_html_(self) -> str:
        return as_html(f"Study: {self.name}", self._summary(), self.warnings)


def load_study(out: StrPath) -> StudyResult:
    """Read a study's result folder."""
    provenance = read_provenance(Path(out))
    if not provenance["complete"]:
        steps = ", ".join(provenance["steps"])
        warn(
            "unfinished", "The study in '%s' did not finish. It holds these steps: %s.", out, steps
        )
    return read_study_result(Path(out).absolute(), provenance)


def read_study_result(folder: Path, provenance: dict[str, Any]) -> StudyResult:
    steps = {name: step for name, step in provenance["steps"].items() if name != "report"}
    files = [Path(file) for step in steps.values() for file in step["files"]]
    check_stored(folder, provenance, ["recordings.tsv", "settings.toml"])
    tables = {f.stem: io.read_written_table(folder / f) for f in files if f.suffix == ".tsv"}
    details = cast(StudyDetails, {name: step["details"] for name, step in steps.items()})
    result = StudyResult(
        path=folder,
        name=provenance["name"],
        recordings=tables.pop("recordings"),
        simulated="tables" in details and details["tables"]["simulated"],
        settings=read_toml(folder / "settings.toml"),
        warnings=[text for _, text in ranked(provenance["warnings"])],
        omitted={what: why for step in steps.values() for what, why in step["omitted"].items()},
        details=details,
        tables=tables,
    )
    if "group" in steps:
        group = folder / "group"
        result.data = file_formats.read_dataset(group / "data.nc")
        result.evokeds = file_formats.read_averages(group / "grand-ave.fif")
        result.stcs = {
            row.name: mne.read_source_estimate(group / f"{row.stc}-lh.stc", template_head().subject)
            for row in tables["averages"].dropna(subset="stc").itertuples()
        }
    return result
