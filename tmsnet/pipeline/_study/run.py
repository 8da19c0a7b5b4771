"""A study from start to finish: the recordings in workers, and then the group level."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from tmsnet import io
from tmsnet._core.details import GroupDetails
from tmsnet._core.files import StrPath, file_sha256
from tmsnet._core.progress import track
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import repeat_warning, warn
from tmsnet.errors import InputError, SettingsError
from tmsnet.group._internal import CommonMontage, analyse_group, stored_comparison, value_tables
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.provenance import read_provenance, step_key
from tmsnet.pipeline._folder.store import Notes, ResultStore
from tmsnet.pipeline._inputs import import_user_code, roi_files
from tmsnet.pipeline._settings import Layer
from tmsnet.pipeline._settings_text import settings_toml
from tmsnet.pipeline._steps.sequence import steps_until
from tmsnet.pipeline._study.design.bids import DESCRIPTION_FILE, derivative_description
from tmsnet.pipeline._study.design.reading import read_study
from tmsnet.pipeline._study.design.recordings import Study, label_table, status_table
from tmsnet.pipeline._study.design.summary import design_lines
from tmsnet.pipeline._study.group.by_person import plan_people, write_person_contrasts
from tmsnet.pipeline._study.group.common_montage import write_montage
from tmsnet.pipeline._study.group.finished_recordings import Member, condition_pairs
from tmsnet.pipeline._study.group.leakage import mark_group_copies
from tmsnet.pipeline._study.group.outcomes import write_outcomes
from tmsnet.pipeline._study.group.recording_measures import SHARED_SECTIONS
from tmsnet.pipeline._study.group.stacked_measures import gather
from tmsnet.pipeline._study.group.tables import compare_shares, write_recording_tables
from tmsnet.pipeline._study.result import StudyResult, read_study_result
from tmsnet.pipeline._study.workers.pool import Runner, cluster_runner, default_jobs, local_runner
from tmsnet.pipeline._warnings import collect_warnings

logger = logging.getLogger(__name__)

_MEASURED = "group/by-recording"


def run_study(
    path: StrPath,
    out: StrPath,
    *,
    overrides: Sequence[Layer] = (),
    until: str = "report",
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> StudyResult:
    """Analyse a study file or BIDS root into `out`. A recording that fails does so alone."""
    steps_until(until)
    if scheduler and jobs:
        raise SettingsError("With --scheduler the cluster's workers set the pace. Drop --jobs.")
    path, out = Path(path).absolute(), Path(out).absolute()
    with collect_warnings() as warnings:
        study = read_study(path, overrides)
    import_user_code(*(entry.settings for entry in study.entries))
    for line in design_lines(study):
        logger.info("%s", line)
    name = path.resolve().name if path.is_dir() else path.stem
    plan: dict[str, str] = {}  # filled once the recordings are done
    store = ResultStore(
        out,
        kind="study",
        plan=plan,
        inputs={
            str(f): file_sha256(f)
            for f in (path, study.settings.files.rois)
            if f and Path(f).is_file()
        },
        summaries={
            "settings.toml": lambda _: settings_toml(study.settings),
            DESCRIPTION_FILE: lambda _: derivative_description(name),
        },
        about={"name": name},
        force=force,
    )
    # One thread here too, so that the tables do not depend on the machine's cores.
    with _runner(jobs, scheduler) as runner, store, one_blas_thread():
        _Run(study, name, store, plan, runner, warnings, force).complete(until)
    return read_study_result(out, read_provenance(out))


def _runner(jobs: int | None, scheduler: str | None) -> AbstractContextManager[Runner]:
    return cluster_runner(scheduler) if scheduler else local_runner(jobs or default_jobs())


def _is_analysed(folder: Path) -> bool:
    """Whether a result folder holds every step before the report."""
    try:
        stored = read_provenance(folder)["steps"]
    except InputError:  # it failed before it stored anything
        return False
    return all(step.name in stored for step in steps_until("connectivity"))


@dataclass
class _Run:
    study: Study
    name: str
    store: ResultStore
    plan: dict[str, str]
    runner: Runner
    warnings: list[str]
    """From reading the study."""
    force: bool
    failures: dict[str, str] = field(default_factory=dict)
    without_report: dict[str, str] = field(default_factory=dict)
    """The result folders, within the study's, that lack only their report, and why."""
    people_key: str | None = None
    """Of the comparisons within each person, if the study falls back on them."""

    def complete(self, until: str) -> None:
        self._analyse(until)
        done = [entry for entry in self.study.entries if entry.name not in self.failures]
        members = [Member.read(entry, self.store.folder) for entry in done]
        included, left_out = self._choose(members)
        write_people = self._compare_people(members, until, left_out)
        for folder, reason in sorted(self.without_report.items()):
            left_out[f"the report of {folder}"] = f"Its numbers are used all the same. {reason}"
        self._make_plan(members, included)
        self.store.step("recordings", partial(self._write_recordings, left_out))
        if members:
            self._group_step("tables", partial(write_recording_tables, members))
        if write_people:
            self._group_step("people", write_people)
        if included:
            self._group_step("frame", partial(write_montage, included, self.study.settings))
            frame = file_formats.read_json(self.store.folder / "group" / "frame.json")
            if not self.store.is_current("group"):
                self._measure(included, frame)
                self._make_plan(members, included)
                self.store.step("recordings", partial(self._write_recordings, left_out))
            if measured := [m for m in included if m.entry.name not in self.failures]:
                self._group_step(
                    "group", partial(self._write_group, measured, CommonMontage(**frame))
                )
                self._group_step("outcomes", partial(self._write_outcomes, measured, frame))
        if until == "report":
            self._group_step("report", self._write_report)

    def _analyse(self, until: str) -> None:
        tasks = {
            entry.name: {
                "recording": [str(file) for file in entry.files],
                "out": str(self.store.folder / entry.name),
                "settings": entry.settings.model_dump(mode="json"),
                "until": until,
                "name": entry.name,
            }
            for entry in self.study.entries
        }
        self._share_out("analyse", tasks, "Analysing recordings")

    def _measure(self, members: Sequence[Member], frame: dict[str, Any]) -> None:
        shared = self.study.settings.model_dump(mode="json", include=set(SHARED_SECTIONS))
        sites = self.store.steps["frame"]["details"].get("local_sites", {})
        tasks = {
            member.entry.name: {
                "folder": str(member.folder),
                "out": str(self.store.folder / _MEASURED / member.entry.name),
                "settings": member.entry.settings.model_dump(mode="json")
                | shared
                | {"tep": shared["tep"] | {"site": sites.get(member.entry.name, "auto")}},
                "frame": frame,
                "mirrored": member.entry.mirrored,
            }
            for member in members
        }
        self._share_out("measure", tasks, "Measuring on the common montage")

    def _compare_people(
        self, members: Sequence[Member], until: str, left_out: dict[str, str]
    ) -> Callable[[Path], Notes] | None:
        """Stand in for the contrasts that have too few people. Returns what writes their table."""
        plans, too_small = plan_people(members, self.study.settings)
        if not plans:
            return None
        if not all("contrast" in member.steps for plan in plans for member in plan.members):
            left_out["the contrasts within each person"] = (
                "They stand in where a study is too small for group tests, and need "
                "--until connectivity or later."
            )
            return None
        stage = "report" if until == "report" else "connectivity"
        tasks = {plan.name: plan.arguments(self.store.folder, stage) for plan in plans}
        done = self._results("compare", tasks, "Comparing each person's recordings")
        failures = {name: reason for name, reason in done if reason}
        fingerprints = [member.fingerprint() for plan in plans for member in plan.members]
        pairs = [plan.pairs for plan in plans]
        self.people_key = step_key(fingerprints, pairs, too_small, sorted(failures.items()))
        return partial(write_person_contrasts, plans, too_small, failures, self.store.folder)

    def _results(
        self, kind: str, arguments: Mapping[str, Any], description: str
    ) -> Iterator[tuple[str, str]]:
        """Each task's name as it ends, with why it failed or ""."""
        common = {"kind": kind, "study_folder": str(self.store.folder)}
        forced = {"force": self.force}
        tasks = {name: common | {"arguments": own | forced} for name, own in arguments.items()}
        again = {}
        for name, reason in track(self.runner(tasks), description, len(tasks)):
            own, reason = arguments[name], " ".join(reason.split())
            if reason and own.get("until") == "report" and _is_analysed(Path(own["out"])):
                again[name] = reason
            else:
                yield name, reason
        # A page must not change who is tested. Without it, does the same task succeed?
        no_page = {"until": "connectivity", "force": False}
        tasks = {name: common | {"arguments": arguments[name] | no_page} for name in again}
        for name, reason in self.runner(tasks) if tasks else ():
            if not reason:
                folder = Path(arguments[name]["out"]).relative_to(self.store.folder)
                self.without_report[folder.as_posix()] = again[name]
            yield name, reason and again[name]

    def _share_out(self, kind: str, arguments: Mapping[str, Any], description: str) -> None:
        for name, reason in self._results(kind, arguments, description):
            if reason:
                stage = "At the group level: " if kind == "measure" else ""
                self.failures[name] = stage + reason
                warn("recording-failed", "%s failed. %s", name, self.failures[name])
            elif kind == "analyse":
                logger.info("%s: done", name)

    def _choose(self, members: Sequence[Member]) -> tuple[list[Member], dict[str, str]]:
        """The recordings that take part in the group level, and what is left out of it."""
        options = self.study.settings.group
        if not options.enabled or not all("tep" in member.steps for member in members):
            return [], {}
        included, left_out = [], {}
        for member in members:
            if (n := member.counts.get("all", options.min_trials)) < options.min_trials:
                reason = f"It has {n} trials, and group.min_trials is {options.min_trials}."
                left_out[f"{member.entry.name} from the group level"] = reason
            else:
                included.append(member)
        if len(included) < 2:
            return [], left_out | {"the group level": "It needs two recordings or more."}
        return included, left_out

    def _make_plan(self, members: Sequence[Member], included: Sequence[Member]) -> None:
        """Give each step its key. The store drops a stored step whose key is another."""
        settings, covariates = self.study.settings, self.study.covariates
        values = settings.model_dump(mode="json", exclude={"figures", "files", "clean", "input"})
        rois = [file_sha256(file) for file in roi_files(settings)]
        outcomes = [
            values.pop("outcomes"),
            [m.steps.get("outcomes", {}).get("key") for m in members],
        ]
        entries = label_table(self.study.entries).to_dict("list")
        keys = {"tables": step_key([member.fingerprint() for member in members], outcomes)}
        keys["recordings"] = step_key(
            entries,
            sorted(self.failures.items()),
            sorted(self.without_report.items()),
            self.warnings,
            keys["tables"],
            values["group"],
        )
        if self.people_key:
            keys["people"] = self.people_key
        if included:
            keys["frame"] = step_key([member.fingerprint() for member in included], values, rois)
            scores = None if covariates is None else covariates.to_csv()
            unmeasured = [m.entry.name for m in included if m.entry.name in self.failures]
            keys["group"] = step_key(keys["frame"], scores, unmeasured)
            keys["outcomes"] = step_key(keys["group"], outcomes)
        figures = settings.figures.model_dump(mode="json")
        keys["report"] = step_key(dict(keys), figures, self.name)
        self.plan.update(keys)

    def _group_step(self, name: str, write: Callable[[Path], Notes | None]) -> None:
        def compute(scratch: Path) -> Notes | None:
            (scratch / "group").mkdir()
            return write(scratch / "group")

        self.store.step(name, compute)

    def _write_recordings(self, left_out: Mapping[str, str], folder: Path) -> Notes:
        io.write_table(status_table(self.study.entries, self.failures), folder / "recordings.tsv")
        notes = Notes[dict[str, object]]({})
        for message in self.warnings:
            repeat_warning(message)
        for what, reason in left_out.items():
            notes.omit(what, reason)
        return notes

    def _write_group(self, members: Sequence[Member], common: CommonMontage, folder: Path) -> Notes:
        settings, covariates = self.study.settings, self.study.covariates
        data = gather([m.entry for m in members], self.store.folder / _MEASURED, common, folder)
        file_formats.write_dataset(data.to_dataset(), folder / "data.nc")
        pairs = settings.contrast.pairs or condition_pairs(members)
        tests = analyse_group(data, common.info, settings.group, covariates, pairs, settings.seed)
        compare_shares(
            members, data.rows, (stored_comparison(c, data.rows) for c in tests.contrasts)
        )
        tables = tests.tables()
        if common.rois:
            rois = io.read_written_table(self.store.folder / "group" / "rois.tsv")
            tables |= mark_group_copies(tables, members, rois)
        file_formats.write_tables(value_tables(data) | tables, folder)
        return Notes(GroupDetails(contrasts=tests.contrasts), tests.omitted)

    def _write_outcomes(
        self, members: Sequence[Member], frame: dict[str, Any], folder: Path
    ) -> Notes:
        details = {name: step["details"] for name, step in self.store.steps.items()}
        run = partial(self._results, "outcomes", description="Measuring the outcomes")
        measured = self.store.folder / _MEASURED
        return write_outcomes(self.study, members, frame, details, measured, run, folder)

    def _write_report(self, folder: Path) -> None:
        from tmsnet.pipeline._study.group.report import write_study_report  # slow to import

        result = read_study_result(self.store.folder, read_provenance(self.store.folder))
        write_study_report(result, self.study.settings.figures, folder)
