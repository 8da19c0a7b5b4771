"""How tables, arrays and MNE objects are written into a result folder and read back."""

import json
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import mne
import pandas as pd
import xarray as xr

from tmsnet import io
from tmsnet._result import Result
from tmsnet.clean import QualityReport
from tmsnet.io._internal import fif_names
from tmsnet.pipeline._folder.provenance import PROVENANCE_FILE, read_provenance, to_json


def write_json(value: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(to_json(value), encoding="utf-8")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def write_tables(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        io.write_table(table, folder / f"{name}.tsv")


def read_tables(folder: Path) -> dict[str, pd.DataFrame]:
    """The tables that steps have stored in a result's folder or subfolder, and nobody else's."""
    root = next(path for path in (folder, *folder.parents) if (path / PROVENANCE_FILE).is_file())
    steps = read_provenance(root)["steps"].values()
    paths = sorted(root / file for step in steps for file in step["files"] if file.endswith(".tsv"))
    return {path.stem: io.read_written_table(path) for path in paths if path.parent == folder}


def restore_tables(result: Result, folder: str) -> None:
    """Add a step's further tables to the result, and its measures to those of earlier steps."""
    tables = read_tables(result.path / folder)
    measures = [t for t in (result.measures, tables.pop("measures", None)) if t is not None]
    if measures:
        result.measures = pd.concat(measures, ignore_index=True)
    result.tables |= tables


def by_condition(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One long table with a leading `condition` column."""
    stacked = pd.concat(tables, names=["condition"])
    return stacked.reset_index(level="condition").reset_index(drop=True)


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    """By way of memory, since HDF5 crashes the process when it meets a full disk."""
    buffer = BytesIO()
    dataset.to_netcdf(buffer, engine="h5netcdf")
    path.write_bytes(buffer.getbuffer())


def read_dataset(path: Path) -> xr.Dataset:
    return xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)


def write_epochs(epochs: mne.BaseEpochs, path: Path) -> None:
    fif_names.write_epochs(epochs, path)


def read_epochs(path: Path) -> mne.BaseEpochs:
    return fif_names.read_epochs(path)


def write_averages(averages: Mapping[str, mne.Evoked], path: Path) -> None:
    """Averages in one file, each with its name as its comment."""
    named = [average.copy() for average in averages.values()]
    for name, average in zip(averages, named, strict=True):
        average.comment = name
    path.parent.mkdir(parents=True, exist_ok=True)
    fif_names.write_evokeds(named, path)


def read_averages(path: Path) -> dict[str, mne.Evoked]:
    return {evoked.comment: evoked for evoked in fif_names.read_evokeds(path)}


def write_quality(quality: QualityReport, folder: Path) -> None:
    write_json({"summary": quality.summary, "advice": quality.advice}, folder / "quality.json")
    write_tables(quality.tables, folder)
    fif_names.write_info(quality.info, folder / "quality-info.fif")


def read_quality(folder: Path) -> QualityReport:
    info = fif_names.read_info(folder / "quality-info.fif")
    return QualityReport(
        tables=read_tables(folder), info=info, **read_json(folder / "quality.json")
    )
