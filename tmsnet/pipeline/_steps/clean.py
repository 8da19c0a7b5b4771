"""Cleaned trials, and the record of what was done to them."""

from pathlib import Path

import mne

from tmsnet import io
from tmsnet._core.details import CleanDetails
from tmsnet._core.files import safe_name
from tmsnet._core.simulated import is_simulated
from tmsnet._result import Result
from tmsnet.clean import StepRecord, clean_recording
from tmsnet.errors import InputError
from tmsnet.io._internal import added_reference
from tmsnet.pipeline._copies import warn_of_copies
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._inputs import input_paths, open_recording
from tmsnet.pipeline._steps.by_file import clean_by_file
from tmsnet.pipeline._steps.context import Context


def compute(context: Context, folder: Path) -> Notes[CleanDetails]:
    settings = context.settings
    template = _read_template(context)
    recording = None
    if len(paths := input_paths(context.recording)) > 1:
        warn_of_copies(paths)
    if context.by_file:
        cleaned, sfreq, simulated = clean_by_file(context.recording, settings, template)
    else:
        recording = open_recording(context.recording, settings)
        cleaned = clean_recording(recording, settings.clean, template=template, seed=settings.seed)
        sfreq, simulated = recording.info["sfreq"], is_simulated(recording.info)
    if cleaned.epochs is None:
        file_formats.write_averages(
            {"all": cleaned.evoked}, folder / "cleaning" / "cleaned-ave.fif"
        )
    else:
        file_formats.write_epochs(cleaned.epochs, folder / "clean-epo.fif")
    if cleaned.emg is not None:
        file_formats.write_epochs(cleaned.emg, folder / "emg-epo.fif")
    if cleaned.quality is not None:
        file_formats.write_quality(cleaned.quality, folder / "quality")
    io.write_table(cleaned.channels, folder / "channels.tsv")
    io.write_table(cleaned.trials, folder / "cleaning" / "pulses.tsv")
    _write_records(cleaned.steps, folder / "cleaning")
    details: CleanDetails = {
        "rank": cleaned.rank,
        "fill_window_s": cleaned.fill_window,
        "input_sfreq": sfreq,
        "simulated": simulated,
    }
    if recording is not None:
        details["added_reference"] = added_reference(recording.info)
    return Notes(details)


def restore(result: Result) -> None:
    folder = result.path
    if (folder / "clean-epo.fif").exists():
        result.epochs = file_formats.read_epochs(folder / "clean-epo.fif")
    else:
        result.evokeds = file_formats.read_averages(folder / "cleaning" / "cleaned-ave.fif")
    if (folder / "emg-epo.fif").exists():
        result.emg = file_formats.read_epochs(folder / "emg-epo.fif")
    if (folder / "quality" / "quality.json").exists():
        result.quality = file_formats.read_quality(folder / "quality")
    result.channels = io.read_written_table(folder / "channels.tsv")
    result.trials = io.read_written_table(folder / "cleaning" / "pulses.tsv")
    result.cleaning = _read_records(folder / "cleaning")
    result.simulated = result.details["clean"]["simulated"]


def _read_template(context: Context) -> mne.Evoked | None:
    path = context.settings.files.template
    if path is None:
        return None
    template = io.read_recording(path)
    if not isinstance(template, mne.Evoked):
        raise InputError(
            f"files.template must be an average, and '{path}' is not. Run that recording with "
            "--until clean and give its tep-ave.fif."
        )
    return template


def _write_records(records: list[StepRecord], folder: Path) -> None:
    index = []
    for number, record in enumerate(records, start=1):
        stem = f"{number:02}-{safe_name(record.name)}"
        entry = {key: getattr(record, key) for key in ("name", "applied", "summary", "details")}
        files = {}
        if record.table is not None:
            files["table"] = f"{stem}.tsv"
            io.write_table(record.table, folder / files["table"])
        if record.review is not None:
            files["review"] = f"{stem}.nc"
            folder.mkdir(exist_ok=True)
            file_formats.write_dataset(record.review, folder / files["review"])
        for side in ("before", "after"):
            if (average := getattr(record, side)) is not None:
                files[side] = f"{stem}-{side}-ave.fif"
                file_formats.write_averages({side: average}, folder / files[side])
        index.append(entry | {"files": files})
    file_formats.write_json(index, folder / "steps.json")


def _read_records(folder: Path) -> list[StepRecord]:
    records = []
    for entry in file_formats.read_json(folder / "steps.json"):
        for part, file in entry.pop("files").items():
            if part == "table":
                entry[part] = io.read_written_table(folder / file)
            elif part == "review":
                entry[part] = file_formats.read_dataset(folder / file)
            else:
                entry[part] = file_formats.read_averages(folder / file)[part]
        records.append(StepRecord(**entry))
    return records
