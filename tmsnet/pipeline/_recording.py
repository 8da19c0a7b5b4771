"""One recording, from its file to its result folder, and that folder back to objects."""

import contextvars
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from tmsnet._core.files import StrPath
from tmsnet._core.progress import track
from tmsnet._core.warning_kinds import warn
from tmsnet._result import Result
from tmsnet._summary import location, recording_summary
from tmsnet.errors import InsufficientDataError, SettingsError, WindowError
from tmsnet.pipeline._drawing.figure_queue import FigureQueue
from tmsnet.pipeline._folder.provenance import check_stored, read_provenance
from tmsnet.pipeline._folder.store import Notes, ResultStore
from tmsnet.pipeline._inputs import Input, hash_inputs, import_user_code, input_name
from tmsnet.pipeline._settings import Settings, read_toml
from tmsnet.pipeline._settings_text import settings_toml
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.sequence import STEPS, Step, plan_keys, steps_until
from tmsnet.pipeline._warnings import collect_warnings

_MEASURE_FILES = ("emg/measures.tsv", "tep/measures.tsv", "source-indices/measures.tsv")


def run_recording(
    recording: Input,
    out: StrPath,
    settings: Settings,
    *,
    until: str = "report",
    name: str | None = None,
    force: bool = False,
) -> Result:
    """Run the steps that are not yet stored under these inputs and settings, or all of them."""
    steps, name = steps_until(until), name or input_name(recording)
    with _store(recording, out, settings, name, force) as store:
        result = _run_steps(recording, settings, name, steps, store)
    result.provenance = read_provenance(result.path)
    for step in STEPS:  # those of an earlier run that went further
        if step not in steps and step.name in store.steps:
            if step.name != "report" and not store.is_current(step.name):
                break  # it is damaged, and is made again by the run that reaches it
            _restore(result, step, store.steps[step.name])
    return result


def summarise_recording(
    recording: Input, out: StrPath, settings: Settings, *, until: str, force: bool
) -> list[str]:
    """`run_recording`, for its summary alone. If nothing has changed, no result is loaded."""
    steps, name = steps_until(until), input_name(recording)
    with _store(recording, out, settings, name, force) as store:
        names = [step.name for step in steps]
        if store.summary.get("steps") == names and all(map(store.is_current, names)):
            for step in names:
                store.repeat_warnings(step)
        else:
            _run_steps(recording, settings, name, steps, store)
    return [*store.summary["lines"], location(Path(out).absolute())]


def _store(
    recording: Input, out: StrPath, settings: Settings, name: str, force: bool
) -> ResultStore:
    fingerprints = hash_inputs(recording, settings)
    return ResultStore(
        out,
        kind="recording",
        plan=plan_keys(settings, fingerprints, name),
        inputs=fingerprints.by_path,
        summaries={"settings.toml": lambda _: settings_toml(settings), "measures.tsv": _measures}
        | {file: partial(_outcomes, file) for file in ("outcomes.tsv", "outcome-contrasts.tsv")},
        about={"name": name},
        force=force,
    )


def _run_steps(
    recording: Input, settings: Settings, name: str, steps: list[Step], store: ResultStore
) -> Result:
    import_user_code(settings)
    values = settings.model_dump(mode="json", exclude_none=True)
    result = Result(path=store.folder.absolute(), name=name, settings=values)
    with FigureQueue(settings.figures) as figures:
        if steps[-1].name == "report" and not store.is_current("report"):
            figures.start(store.folder, compile_kernels=not store.is_current("contrast"))
        context = Context(
            recording, settings, result, figures, "file" in settings.conditions.factors
        )
        for step in track(steps, f"Analysing {name}"):
            try:
                store.step(step.name, partial(step.compute, context, settings, result))
            except (InsufficientDataError, WindowError) as error:
                if not _can_report_so_far(step, steps, store):
                    raise
                reason = f"The analysis stopped at the step '{step.name}'. {error}"
                store.step("report", partial(_report_so_far, reason, context, settings, result))
                raise type(error)(f"{error} The report has the steps before this one.") from error
            result.provenance = read_provenance(result.path)
            _restore(result, step, store.steps[step.name])
            if settings.tep.extra_measures:
                _refuse_namesakes(result)
            figures.offer(step.name, result)
    *lines, _ = recording_summary(result)  # the last says where the folder is now
    store.summary = {"steps": [step.name for step in steps], "lines": lines}
    return result


def _can_report_so_far(failed: Step, steps: list[Step], store: ResultStore) -> bool:
    """Whatever could be cleaned gets a report, unless that would remove an earlier run's result."""
    is_between = failed.stage not in ("clean", "report") and steps[-1].name == "report"
    return is_between and all(map(store.is_current, store.steps))


def _report_so_far(
    reason: str, context: Context, settings: Settings, result: Result, folder: Path
) -> Notes:
    with collect_warnings() as said:
        warn("left-out", reason)
    stopped = replace(result, warnings=[*result.warnings, *said])
    return STEPS[-1].compute(context, settings, stopped, folder)


def _refuse_namesakes(result: Result) -> None:
    """Other steps add to `measures.tsv` too, before and after the user's functions."""
    table = result.measures
    if table is not None and len(twice := table[table.duplicated(["condition", "measure"])]):
        raise SettingsError(
            f"tmsnet has a measure '{twice['measure'].iloc[0]}' of its own. Give that of "
            "tep.extra_measures a new name."
        )


def load_recording(folder: Path, provenance: dict[str, Any]) -> Result:
    """Every step that is stored in a recording's result folder."""
    stored = provenance["steps"]
    check_stored(folder, provenance, ["settings.toml"])
    if not provenance["complete"]:
        warn(
            "unfinished",
            "The run in '%s' did not finish. It holds these steps: %s.",
            folder,
            ", ".join(stored),
        )
    result = Result(
        path=folder.absolute(),
        name=provenance["name"],
        # Read off the record of opened files, or a step that loads this result would depend on
        # every one of its settings.
        settings=contextvars.Context().run(read_toml, folder / "settings.toml"),
        provenance=provenance,
    )
    for step in STEPS:
        if step.name in stored:
            result.provenance = read_provenance(result.path)
            _restore(result, step, stored[step.name])
    return result


def _restore(result: Result, step: Step, record: dict[str, Any]) -> None:
    cast(dict[str, Any], result.details)[step.name] = record["details"]
    result.omitted |= record["omitted"]
    result.warnings = list(dict.fromkeys(result.warnings + record["warnings"]))
    step.restore(result)


def _measures(store: ResultStore) -> str | None:
    """`measures.tsv` joins the tables of several steps, which have the same columns."""
    stored = {file for step in store.steps.values() for file in step["files"]}
    paths = [store.folder / file for file in _MEASURE_FILES if file in stored]
    # One of them may be damaged, and waiting for its step to run again.
    texts = [path.read_text("utf-8", "replace") for path in paths if path.is_file()]
    if not texts:
        return None
    return texts[0] + "".join(text.partition("\n")[2] for text in texts[1:])


def _outcomes(file: str, store: ResultStore) -> str | None:
    """The table of the last step that has one: those at ROIs join the others late."""
    stored = {file for step in store.steps.values() for file in step["files"]}
    for own in (f"outcomes/with-rois/{file}", f"outcomes/channels/{file}"):
        if own in stored and (store.folder / own).is_file():
            return (store.folder / own).read_text("utf-8", "replace")
    return None
