"""How tables, arrays and MNE objects are written into a result folder and read back."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import pandas as pd
import xarray as xr

from tmsnet import io
from tmsnet._result import Result
from tmsnet.clean import QualityReport
from tmsnet.pipeline._folder.provenance import to_json


def write_json(value: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(to_json(value), encoding="utf-8")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def write_tables(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        io.write_table(table, folder / f"{name}.tsv")


def read_tables(folder: Path) -> dict[str, pd.DataFrame]:
    return {path.stem: io.read_written_table(path) for path in sorted(folder.glob("*.tsv"))}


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
    dataset.to_netcdf(path, engine="h5netcdf")


def read_dataset(path: Path) -> xr.Dataset:
    return xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)


def write_averages(averages: Mapping[str, mne.Evoked], path: Path) -> None:
    """Averages in one file, each with its name as its comment."""
    named = [average.copy() for average in averages.values()]
    for name, average in zip(averages, named, strict=True):
        average.comment = name
    path.parent.mkdir(parents=True, exist_ok=True)
    mne.write_evokeds(path, named, verbose="warning")


def read_averages(path: Path) -> dict[str, mne.Evoked]:
    return {evoked.comment: evoked for evoked in mne.read_evokeds(path, verbose="warning")}


def write_quality(quality: QualityReport, folder: Path) -> None:
    write_json({"summary": quality.summary, "advice": quality.advice}, folder / "quality.json")
    write_tables(quality.tables, folder)
    mne.io.write_info(folder / "quality-info.fif", quality.info)


def read_quality(folder: Path) -> QualityReport:
    info = mne.io.read_info(folder / "quality-info.fif", verbose="warning")
    return QualityReport(
        tables=read_tables(folder), info=info, **read_json(folder / "quality.json")
    )
