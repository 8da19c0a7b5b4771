"""Brainsight's text export: a few declarations, then tab-separated tables."""

import re
from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd

from tmsnet._core.files import StrPath
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._recordings.channel_names import fiducial_name
from tmsnet.io._recordings.source import check_size
from tmsnet.io._tables.reading import Table, column_key
from tmsnet.io._tables.text import existing_file, read_text

_AXES = ("loc_x", "loc_y", "loc_z")
_TIMING = ("emg_start", "emg_end", "emg_res")


@dataclass(frozen=True)
class Export:
    system: str  # as declared
    tables: dict[str, Table]  # by first column: sample_name, target_name, electrode_name...


def is_brainsight(text: str) -> bool:
    return bool(
        re.search(r'(?im)^"?#\s*(created by:\s*brainsight|\w[\w ]* name"?\t.*loc\. x)', text)
    )


def parse_export(text: str, name: str) -> Export:
    if not is_brainsight(text):
        raise InputError(f"{name} is not a Brainsight text export.")
    system = ""
    tables: dict[str, Table] = {}
    table = None
    for number, line in enumerate(text.split("\n"), start=1):
        cells = [cell.strip().strip('"') for cell in line.rstrip().split("\t")]
        if cells[0].startswith("#") and len(cells) > 1 and cells[0].casefold().endswith("name"):
            keys = [column_key(cell) for cell in cells]
            table = tables.setdefault(keys[0], Table(name, keys, [], "\t"))
        elif cells[0].startswith("#") and len(cells) == 1:
            declared = re.match(r"#\s*coordinate system:(.*)", cells[0], re.IGNORECASE)
            system = declared[1].strip() if declared else system
        elif any(cells) and table is not None:
            # A row that stops short of its position is cut off. Later cells may just be blank.
            needed = table.keys.index("loc_z") + 1 if "loc_z" in table.keys else 1
            if not needed <= len(cells) <= len(table.keys):
                raise InputError(
                    f"{name}, line {number} has {len(cells)} values under {len(table.keys)} "
                    "headers. The file is truncated or edited: export it again."
                )
            table.rows.append((number, cells + [""] * (len(table.keys) - len(cells))))
    return Export(system, {key: table for key, table in tables.items() if table.rows})


def vectors(table: Table, keys: tuple[str, ...] = _AXES) -> np.ndarray:
    """Three columns as (row, 3), NaN where they are absent or the coil was not tracked."""
    if not set(keys) <= set(table.keys):
        return np.full((len(table.rows), 3), np.nan)
    return np.column_stack([table.numbers(key) for key in keys])


def landmarks(export: Export) -> dict[str, np.ndarray]:
    """The nasion and ear points (mm): those marked on the image, or else those on the head."""
    for key in ("planned_landmark_name", "session_landmark_name"):
        if key in export.tables:
            table = export.tables[key]
            labelled = zip(map(fiducial_name, table.cells(key)), vectors(table), strict=True)
            found = {name: point for name, point in labelled if name and np.isfinite(point).all()}
            if len(found) == 3:
                return found
    return {}


def read_brainsight_emg(path: StrPath) -> mne.BaseEpochs:
    """Read the EMG sweeps of a Brainsight export.

    Parameters
    ----------
    path
        A text export of the samples with their EMG data. Samples without EMG are skipped, with a
        warning.

    Returns
    -------
    mne.Epochs
        (sweep, channel, time) in volts, on the export's own time axis. The metadata have `sample`,
        the coil's `x_mm`, `y_mm` and `z_mm` in the export's coordinate system, Brainsight's
        peak-to-peak amplitude `vendor_uv` (of the first channel; `vendor_uv_2` is that of `EMG 2`)
        and, where exported, `onset_s`, `intensity` and `isi_ms`.

    Raises
    ------
    InputError
        If the file is no Brainsight export, has no EMG or is truncated, or its sweeps differ in
        timing.
    """
    path = existing_file(path)
    table = parse_export(read_text(path), path.name).tables.get("sample_name")
    keys = [key for key in (table.keys if table else ()) if re.fullmatch(r"emg_data_\d+", key)]
    filled = {key: table.texts(key).notna().to_numpy() for key in keys} if table else {}
    keys = [key for key in keys if filled[key].any()]
    if table is None or not keys or not set(_TIMING) <= set(table.keys):
        raise InputError(
            f"{path.name} is a Brainsight export with no EMG waveforms, so it is not a recording. "
            "Export the samples with their EMG data, or give it as files.navigation."
        )
    complete = np.all([filled[key] for key in keys], axis=0)
    if not complete.all():
        warn(
            "trials-in-file",
            f"{(~complete).sum()} samples of {path.name} have no EMG, and were skipped.",
        )
        rows = [row for row, keep in zip(table.rows, complete, strict=True) if keep]
        table = Table(table.name, table.keys, rows, table.delimiter)
    check_size(path.name, len(keys), 2, len(table.rows))
    start_ms, stop_ms, step_ms = (_shared(table, key) for key in _TIMING)
    if step_ms <= 0 or stop_ms <= start_ms:
        raise InputError(f"{path.name} gives its EMG no valid time axis. Export it again.")
    data = _sweeps(table, keys, (stop_ms - start_ms) / step_ms)
    names = [f"EMG {key.rpartition('_')[2]}" for key in keys]
    info = mne.create_info(names, round(1e3 / step_ms, 3), "emg")
    return mne.EpochsArray(
        1e-6 * data, info, tmin=start_ms / 1e3, metadata=_metadata(table, keys), verbose="warning"
    )


def _shared(table: Table, key: str) -> float:
    values = table.numbers(key, filled=True)
    if np.ptp(values):
        row = int(np.flatnonzero(values != values[0])[0])
        raise table.fault(row, key, "the sweeps differ in timing. Export each session alone.")
    return float(values[0])


def _sweeps(table: Table, keys: list[str], expected: float) -> np.ndarray:
    """(sweep, channel, time), in µV."""
    sweeps: list[np.ndarray] = []
    for key in keys:
        for row, cell in enumerate(table.cells(key)):
            try:
                sweep = np.array(cell.replace(",", ".").rstrip(";").split(";"), dtype=float)
            except ValueError as error:
                raise table.fault(row, key, f"{error}. Export it again.") from error
            if abs(len(sweep) - expected) > 1.5 or (sweeps and len(sweep) != len(sweeps[0])):
                problem = f"{len(sweep)} samples of {expected:.0f}. The file is truncated."
                raise table.fault(row, key, problem)
            sweeps.append(sweep)
    return np.reshape(sweeps, (len(keys), len(table.rows), -1)).swapaxes(0, 1)


def _metadata(table: Table, channels: list[str]) -> pd.DataFrame:
    metadata = pd.DataFrame(vectors(table), columns=["x_mm", "y_mm", "z_mm"])
    metadata.insert(0, "sample", table.cells("sample_name"))
    columns = {
        "stim_power": "intensity",
        "stim_power_a": "intensity",
        "stim_pulse_interval": "isi_ms",
    }
    for position, key in enumerate(channels):
        number = key.rpartition("_")[2]
        columns[f"emg_peak_to_peak_{number}"] = f"vendor_uv_{number}" if position else "vendor_uv"
    for key, name in columns.items():
        if key in table.keys and table.share_of_numbers(key) == 1:
            metadata[name] = table.numbers(key)
    if (onsets := sample_onsets(table)) is not None:
        metadata["onset_s"] = onsets
    return metadata


def sample_onsets(table: Table) -> np.ndarray | None:
    """Seconds since the first sample, if each has a time."""
    if "time" not in table.keys:
        return None
    days = table.cells("date") if "date" in table.keys else ["2000-01-01"] * len(table.rows)
    stamps = [f"{day} {time}" for day, time in zip(days, table.cells("time"), strict=True)]
    times = pd.Series(pd.to_datetime(stamps, format="ISO8601", errors="coerce"))
    return (times - times.min()).dt.total_seconds().to_numpy() if times.notna().all() else None
