"""Gather the workers' measures: small arrays for every recording, large ones only as means."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet import io
from tmsnet._core.files import safe_name
from tmsnet._core.warning_kinds import kind_of, warn
from tmsnet.head import template_head
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.provenance import read_provenance
from tmsnet.pipeline._study.design.comparisons import FACTORS, person_means
from tmsnet.pipeline._study.design.recordings import Entry, label_table
from tmsnet.pipeline._study.group.common_grid import Frame
from tmsnet.pipeline._study.group.measure_arrays import Stack, from_arrays, from_dataset, to_dataset
from tmsnet.pipeline._study.group.recording_measures import MEASURES_FILE

ROW_KEYS = ["subject", *FACTORS]


@dataclass(frozen=True)
class GroupData:
    """Every measure, with a row for each person, site, session, group, arm and condition."""

    rows: pd.DataFrame
    stacks: dict[str, Stack]
    units: dict[str, str]

    def to_dataset(self) -> xr.Dataset:
        dataset = to_dataset(self.stacks)
        for name, unit in self.units.items():
            dataset[name].attrs["unit"] = unit
        return dataset.assign_coords({key: ("row", self.rows[key].tolist()) for key in ROW_KEYS})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "GroupData":
        stored = {key: dataset[key].values.tolist() for key in ROW_KEYS if key in dataset.coords}
        rows = pd.DataFrame(stored).reindex(columns=ROW_KEYS, fill_value="")  # older ones lack arm
        stacks = from_dataset(dataset)
        return cls(rows, stacks, {name: dataset[name].attrs["unit"] for name in stacks})


def gather(entries: Sequence[Entry], measured: Path, frame: Frame, folder: Path) -> GroupData:
    """Read each recording's measures from `measured`, and write the grand averages to `folder`."""
    rows, sheets, patterns, notes = [], [], [], {}
    for labels in label_table(list(entries)).to_dict("records"):
        own = measured / labels["recording"]
        notes[labels["recording"]] = read_provenance(own)["steps"]["measures"]
        with np.load(own / MEASURES_FILE) as arrays:
            stacks = from_arrays(arrays)
            for number, condition in enumerate(arrays["conditions"].tolist()):
                rows.append(labels | {"condition": condition, "number": number})
                sheets.append({name: stack.sheet(number) for name, stack in stacks.items()})
                patterns.append(arrays.get("patterns"))
    _repeat_warnings({name: step["warnings"] for name, step in notes.items()})
    table = pd.DataFrame(rows)
    _write_grand_averages(table, measured, frame, folder)

    cells = table.groupby(ROW_KEYS, sort=False).ngroup()
    stacks = {}
    for name in dict.fromkeys(name for found in sheets for name in found):
        stack = Stack.of([found.pop(name, None) for found in sheets])
        if name == "roi":
            with_filter = [row for row, pattern in enumerate(patterns) if pattern is not None]
            signs = aligning_signs(np.array([patterns[row] for row in with_filter]))
            stack.values[with_filter] *= signs[..., None]
        values = person_means(stack.values, cells, range(cells.max() + 1))  # repeated runs
        stacks[name] = Stack(values, stack.nodes, stack.times)
    details = {key: value for step in notes.values() for key, value in step["details"].items()}
    units = {"tep": "µV", "gmfp": "µV", "rms": "µV"}
    units |= {"source": details.get("source_unit", ""), "roi": details.get("roi_unit", "")}
    rows_by_cell = table[ROW_KEYS].drop_duplicates(ignore_index=True)
    return GroupData(rows_by_cell, stacks, {name: units.get(name, "") for name in stacks})


def aligning_signs(patterns: np.ndarray) -> np.ndarray:
    """For scalp patterns (recording, roi, channel), signs that make each ROI's agree.

    The sign of a source is arbitrary. Aligning waveforms instead would make a response of noise.
    """
    unit = patterns / np.linalg.norm(patterns, axis=2, keepdims=True)
    leading = np.linalg.svd(unit.transpose(1, 0, 2), full_matrices=False)[0][..., 0].T
    return np.where(leading * np.where(leading.sum(axis=0) < 0, -1, 1) < 0, -1, 1)


def _repeat_warnings(by_recording: dict[str, list[str]]) -> None:
    """Warn once of each kind. Messages of a kind differ only after their first colon."""
    kinds: dict[str, dict[str, str]] = {}
    for name, messages in by_recording.items():
        for message in messages:
            kinds.setdefault(message.partition(":")[0], {}).setdefault(name, message)
    for found in kinds.values():
        (name, message), *others = found.items()
        likewise = f" (and likewise {len(others)} more)" if others else ""
        warn(kind_of(message).name, "In the group's frame, %s%s: %s", name, likewise, message)


def _write_grand_averages(table: pd.DataFrame, measured: Path, frame: Frame, folder: Path) -> None:
    """One for each site, session, group, arm and condition, with every person weighing the same."""
    evokeds: dict[str, mne.Evoked] = {}
    index: list[dict[str, Any]] = []
    for _, cell in table.groupby(list(FACTORS), sort=False):
        labels, n_people = cell.iloc[0][list(FACTORS)].to_dict(), cell["subject"].nunique()
        weights = 1 / (n_people * cell.groupby("subject")["subject"].transform("size"))
        means: dict[str, np.ndarray] = {}
        for row, weight in zip(cell.itertuples(), weights, strict=True):
            with np.load(measured / row.recording / MEASURES_FILE) as arrays:
                for key in {"evoked", "maps"} & set(arrays):
                    means[key] = means.get(key, 0) + weight * arrays[key][row.number]
                times = arrays.get("source.times")
        name = "/".join(label or "-" for key, label in labels.items() if table[key].any())
        evokeds[name] = frame.evoked(means["evoked"].astype(float), n_people)
        stem = None
        if times is not None:
            stem = f"sources/{len(index) + 1:02}-{safe_name(name.replace('/', '_'))}"
            _write_map(means["maps"], times, folder / stem)
        index.append({"name": name, **labels, "n_people": n_people, "stc": stem})
    file_formats.write_averages(evokeds, folder / "grand-ave.fif")
    io.write_table(pd.DataFrame(index), folder / "averages.tsv")


def _write_map(values: np.ndarray, times: np.ndarray, stem: Path) -> None:
    vertices = [np.arange(len(values) // 2)] * 2
    step = times[1] - times[0] if len(times) > 1 else 1e-3
    stc = mne.SourceEstimate(values, vertices, times[0], step, template_head().subject)
    stem.parent.mkdir(exist_ok=True)
    stc.save(stem, ftype="stc", verbose="warning")
