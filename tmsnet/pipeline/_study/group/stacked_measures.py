"""Gather the workers' measures: small arrays for every recording, large ones only as means."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from tmsnet import io
from tmsnet._core.factors import CELL
from tmsnet._core.files import safe_name
from tmsnet._core.warning_kinds import kind_of, warn
from tmsnet.group._internal import CommonMontage, GroupData, combine, from_arrays
from tmsnet.head import template_head
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.provenance import read_provenance
from tmsnet.pipeline._study.design.recordings import Entry, label_table
from tmsnet.pipeline._study.group.recording_measures import MEASURES_FILE


def gather(
    entries: Sequence[Entry], measured: Path, common: CommonMontage, folder: Path
) -> GroupData:
    """Read each recording's measures from `measured`, and write the grand averages to `folder`."""
    rows, sheets, patterns, warnings = [], [], [], {}
    for labels in label_table(entries).to_dict("records"):
        own = measured / labels["recording"]
        warnings[labels["recording"]] = read_provenance(own)["steps"]["measures"]["warnings"]
        with np.load(own / MEASURES_FILE) as arrays:
            stacks = from_arrays(arrays)
            for number, condition in enumerate(arrays["conditions"].tolist()):
                rows.append(labels | {"condition": condition, "number": number})
                sheets.append({name: stack.sheet(number) for name, stack in stacks.items()})
                patterns.append(arrays.get("patterns"))
    _repeat_warnings(warnings)
    table = pd.DataFrame(rows)
    _write_grand_averages(table, measured, common, folder)
    return combine(table, sheets, patterns)


def _repeat_warnings(by_recording: dict[str, list[str]]) -> None:
    """Warn once of each kind. Messages of a kind differ only after their first colon."""
    kinds: dict[str, dict[str, str]] = {}
    for name, messages in by_recording.items():
        for message in messages:
            kinds.setdefault(message.partition(":")[0], {}).setdefault(name, message)
    for found in kinds.values():
        (name, message), *others = found.items()
        likewise = f" (and likewise {len(others)} more)" if others else ""
        warn(kind_of(message).name, "On the common montage, %s%s: %s", name, likewise, message)


def _write_grand_averages(
    table: pd.DataFrame, measured: Path, common: CommonMontage, folder: Path
) -> None:
    """One for each cell of factors and condition, with every person weighing the same."""
    evokeds: dict[str, mne.Evoked] = {}
    index: list[dict[str, Any]] = []
    for _, cell in table.groupby(list(CELL), sort=False):
        labels, n_people = cell.iloc[0][list(CELL)].to_dict(), cell["subject"].nunique()
        weights = 1 / (n_people * cell.groupby("subject")["subject"].transform("size"))
        means: dict[str, np.ndarray] = {}
        for row, weight in zip(cell.itertuples(), weights, strict=True):
            with np.load(measured / row.recording / MEASURES_FILE) as arrays:
                for key in {"evoked", "maps"} & set(arrays):
                    means[key] = means.get(key, 0) + weight * arrays[key][row.number]
                times = arrays.get("source_time")
        name = "/".join(label or "-" for key, label in labels.items() if table[key].any())
        evokeds[name] = common.evoked(means["evoked"].astype(float), n_people)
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
