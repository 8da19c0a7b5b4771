"""`tmsnet mep` of a study: each recording's MEPs, and then the group's tests of them."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from tmsnet import io
from tmsnet._core.details import GroupDetails
from tmsnet._core.files import StrPath, file_sha256
from tmsnet._core.progress import track
from tmsnet._core.warning_kinds import ranked, repeat_warning, warn
from tmsnet._summary import location, study_summary, warning_summary
from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.group._internal import GroupData, analyse_group, combine, single_sheet, value_tables
from tmsnet.pipeline._commands.mep import run_mep
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.provenance import read_provenance, step_key
from tmsnet.pipeline._folder.store import Notes, ResultStore
from tmsnet.pipeline._settings import Layer
from tmsnet.pipeline._settings_text import settings_toml
from tmsnet.pipeline._study.design.reading import read_study
from tmsnet.pipeline._study.design.recordings import Entry, Study, label_table, status_table
from tmsnet.pipeline._study.group.finished_recordings import Member
from tmsnet.pipeline._study.group.recording_measures import mep_values
from tmsnet.pipeline._study.group.tables import join_tables, repeat_serious_warnings, warning_table
from tmsnet.pipeline._warnings import collect_warnings
from tmsnet.report._internal import GroupReport

_JOINED = ("trials", "measures", "recruitment", "paired-pulse", "motor-map")


def run_mep_study(
    path: StrPath, out: StrPath, overrides: Sequence[Layer]
) -> tuple[list[str], bool]:
    """The lines that sum it up, and whether every recording was done."""
    path, out = Path(path).absolute(), Path(out).absolute()
    with collect_warnings() as warnings:
        study = read_study(path, overrides, of_eeg=False)
    name = path.resolve().name if path.is_dir() else path.stem
    plan: dict[str, str] = {}  # filled once the recordings are done
    with ResultStore(
        out,
        kind="mep",
        plan=plan,
        inputs={str(path): file_sha256(path)} if path.is_file() else {},
        summaries={"settings.toml": lambda _: settings_toml(study.settings)},
        about={"name": name},
    ) as store:
        failures = {}
        for entry in track(study.entries, "Measuring MEPs"):
            try:
                run_mep(_emg_file(entry), out / entry.name, entry.settings)
            except InputError as error:
                failures[entry.name] = " ".join(str(error).split())
        members = [Member.read(entry, out) for entry in study.entries if entry.name not in failures]
        plan["study"] = step_key(
            [member.fingerprint() for member in members],
            status_table(study.entries, failures).to_dict("list"),
            study.settings.model_dump(mode="json", include={"group", "contrast", "seed"}),
            None if study.covariates is None else study.covariates.to_csv(),
            warnings,
            name,
        )
        store.step("study", partial(_compute, study, name, members, failures, warnings))
        files = [out / file for file in store.steps["study"]["files"] if file.endswith(".tsv")]
    tables = {file.stem: io.read_written_table(file) for file in files}
    found = [text for _, text in ranked(read_provenance(out)["warnings"])]
    lines = study_summary(tables.pop("recordings"), tables, found)
    return [*lines, *warning_summary(found), location(out)], not failures


def _emg_file(entry: Entry) -> StrPath:
    if entry.settings.files.emg:
        return entry.settings.files.emg
    if len(entry.files) > 1:
        raise InputError("`tmsnet mep` joins no runs. Give each a [[recording]] and a `run`.")
    return entry.files[0]


def _compute(
    study: Study,
    name: str,
    members: Sequence[Member],
    failures: Mapping[str, str],
    from_reading: Sequence[str],
    folder: Path,
) -> Notes[GroupDetails]:
    settings, notes = study.settings, Notes(GroupDetails(contrasts=[]))
    with collect_warnings() as warnings:
        for message in from_reading:
            repeat_warning(message)
        for recording, reason in failures.items():
            warn("recording-failed", "%s failed. %s", recording, reason)
        tables = join_tables(members, dict(zip(_JOINED, _JOINED, strict=True)))
        tables["warnings"] = warning_table(members)
        repeat_serious_warnings(tables["warnings"], len(members))
        try:
            data = _group_data(members)
        except InsufficientDataError as error:
            notes.omit("the group level", error)
        else:
            tables |= value_tables(data)
            if settings.group.enabled:
                options = settings.group.model_copy(update={"measures": ("measures",)})
                tests = analyse_group(
                    data, None, options, study.covariates, settings.contrast.pairs, settings.seed
                )
                tables |= tests.tables()
                notes = Notes(GroupDetails(contrasts=tests.contrasts), tests.omitted)
    recordings = status_table(study.entries, failures)
    io.write_table(recordings, folder / "recordings.tsv")
    file_formats.write_tables(tables, folder / "group")
    GroupReport(
        name=name,
        recordings=recordings,
        tables=tables,
        details={"group": notes.details},
        settings=settings.model_dump(mode="json"),
        omitted=notes.omitted,
        warnings=warnings,
        simulated=any(member.steps["mep"]["details"].get("simulated") for member in members),
        figures={},
    ).write(folder / "group" / "report.html")
    return notes


def _group_data(members: Sequence[Member]) -> GroupData:
    rows, sheets = [], []
    labelled = label_table(member.entry for member in members).to_dict("records")
    for member, labels in zip(members, labelled, strict=True):
        measures, trials = member.table("measures"), member.table("trials")
        assert measures is not None and trials is not None
        kept = trials["condition"][trials["kept"]]
        for condition, own in measures.groupby("condition", sort=False):
            count = len(kept) if condition == "all" else kept.eq(condition).sum()
            rows.append(labels | {"condition": condition})
            sheets.append(
                {
                    "meps": single_sheet(mep_values(own, mirrored=member.entry.mirrored)),
                    "trials": single_sheet(pd.Series({"trials_kept": count}), "trials"),
                }
            )
    if not rows:
        raise InsufficientDataError("No recording has an MEP measure.")
    return combine(pd.DataFrame(rows), sheets, [])
