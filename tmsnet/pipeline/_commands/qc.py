"""`tmsnet qc`: the quality of a recording, before any cleaning, and the size of its response."""

from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tmsnet import io
from tmsnet._core.files import StrPath
from tmsnet._core.warning_kinds import warn
from tmsnet.clean import QualityReport, assess_quality, clean_recording
from tmsnet.emg import EmgOptions, align_trials
from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.provenance import step_key
from tmsnet.pipeline._folder.store import ResultStore
from tmsnet.pipeline._inputs import Input, hash_inputs, import_user_code, input_name, open_recording
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._settings_text import settings_toml
from tmsnet.pipeline._warnings import collect_warnings
from tmsnet.report import write_quality_report
from tmsnet.tep._internal import as_trials, outcome_table, take_defaults


def run_quality(recording: Input, out: StrPath, settings: Settings) -> QualityReport:
    """Write the quality tables, scalp maps and advice for one recording."""
    fingerprints, name = hash_inputs(recording, settings), input_name(recording)
    sections = {"input", "clean", "emg", "tep", "figures", "seed"}
    used = settings.model_dump(mode="json", include=sections)

    def compute(folder: Path) -> None:
        with collect_warnings() as warnings:
            inst = open_recording(recording, settings)
            quality = assess_quality(inst, settings.clean)
            if settings.files.trials:
                intensities = _intensities(quality, settings.files.trials, settings.emg)
                quality = assess_quality(inst, settings.clean, intensities=intensities)
            try:
                quality.tables["outcomes"] = _default_outcomes(inst, settings)
            except InputError as error:
                warn("left-out", "Left out the size of the response: %s", error)
        file_formats.write_quality(quality, folder)
        write_quality_report(quality, name, folder, options=settings.figures, warnings=warnings)

    with ResultStore(
        out,
        kind="qc",
        plan={"qc": step_key(fingerprints.by_role, used, name)},
        inputs=fingerprints.by_path,
        summaries={"settings.toml": lambda _: settings_toml(settings)},
        about={"name": name},
    ) as store:
        store.step("qc", compute)
        return file_formats.read_quality(store.folder)


def _default_outcomes(
    inst: mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked, settings: Settings
) -> pd.DataFrame:
    """These alone are of the cleaned trials: in raw ones the artifact would pass for a response."""
    import_user_code(settings)
    cleaned = clean_recording(inst, settings.clean, seed=settings.seed)
    eeg = as_trials(cleaned.evoked if cleaned.epochs is None else cleaned.epochs)
    found, omitted = take_defaults(eeg, settings.tep, cleaned.fill_window)
    for what, reason in omitted.items():
        warn("left-out", "Left out %s: %s", what, reason)
    if not found:
        raise InsufficientDataError("None of its windows can be measured.")
    return outcome_table(found, {"all": np.arange(len(eeg.data))}, settings.seed)


def _intensities(quality: QualityReport, path: str, options: EmgOptions) -> np.ndarray:
    table = io.read_trial_table(path)
    if "intensity" not in table:
        raise InputError(f"'{path}' has no `intensity` column, which is all that qc takes from it.")
    pulses = quality.tables["trials"]
    rows = align_trials(pulses, table, options).set_index("trial").reindex(pulses["trial"])
    return rows["intensity"].to_numpy(float)
