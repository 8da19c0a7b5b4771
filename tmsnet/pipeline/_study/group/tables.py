"""Long tables over all recordings, and the outliers among them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tmsnet import io
from tmsnet._core.details import StudyTablesDetails
from tmsnet._core.warning_kinds import (
    kind_of,
    warn,
)
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._kept_share import PREFIX
from tmsnet.pipeline._study.design.comparisons import FACTORS
from tmsnet.pipeline._study.design.covariates import KEYS
from tmsnet.pipeline._study.design.recordings import label_table
from tmsnet.pipeline._study.group.finished_recordings import Member
from tmsnet.pipeline._study.group.measure_arrays import NODE_KEYS
from tmsnet.pipeline._study.group.stacked_measures import GroupData

_JOINED = {
    "trials": "trials",
    "channels": "channels",
    "peaks": "peaks",
    "measures": "measures",
    "sources": "sources",
    "edges": "edges",
    "contrast": "recording-contrasts",
    "relation": "recording-relations",
}
# Column: the sign of a bad deviation, and the least spread that is assumed, so that one lost
# channel is no outlier in a study where nobody else lost any.
_WATCHED = {"trials_kept": (-1, 3.0), "channels_lost": (1, 1.0), "components_removed": (1, 1.0)}
_OUTLIER_Z = 3.5
_MIN_FOR_OUTLIERS = 4


def write_recording_tables(members: Sequence[Member], folder: Path) -> Notes[StudyTablesDetails]:
    """The recordings' own tables end to end, their warnings, and `quality.tsv`."""
    labels = label_table([member.entry for member in members])
    for name, joined in _JOINED.items():
        tables = {m.entry.name: table for m in members if (table := m.table(name)) is not None}
        if tables:
            rows = pd.concat(tables, names=["recording"]).reset_index("recording")
            io.write_table(labels.merge(rows, on="recording"), folder / f"{joined}.tsv")
    warnings = [
        (member.entry.name, name, message, kind_of(message).name)
        for member in members
        for name, step in member.steps.items()
        if name != "report"
        for message in step["warnings"]
    ]
    table = pd.DataFrame(warnings, columns=["recording", "step", "warning", "kind"])
    io.write_table(table, folder / "warnings.tsv")
    quality = labels.join(pd.DataFrame(map(_quality, members)))
    quality["outlier"] = find_outliers(quality)
    if names := quality["recording"][quality["outlier"] != ""].tolist():
        warn("outliers", "These recordings stand out in group/quality.tsv: %s.", ", ".join(names))
    io.write_table(quality, folder / "quality.tsv")
    return Notes({"simulated": any(member.details["clean"]["simulated"] for member in members)})


def _quality(member: Member) -> dict[str, Any]:
    channels, trials = member.table("channels"), member.table("trials")
    assert channels is not None and trials is not None
    eeg = channels[channels["type"] == "eeg"]
    records = file_formats.read_json(member.folder / "cleaning" / "steps.json")
    return {
        "trials": len(trials) if member.counts else np.nan,
        "trials_kept": member.counts.get("all", np.nan),
        "channels": len(eeg),
        "channels_lost": int((eeg["status"] == "bad").sum()),
        "components_removed": sum(r["details"].get("n_components_removed", 0) for r in records),
        "rank": member.details["clean"]["rank"],
    }


def kept_shares(members: Sequence[Member]) -> pd.DataFrame | None:
    """The labels of the recordings that have `kept_share_*` measures, and a column for each."""
    rows = []
    for member in members:
        if (table := member.table("measures")) is not None:
            own = table[(table["condition"] == "all") & table["measure"].str.startswith(PREFIX)]
            if len(own):
                labels = member.entry.labels.model_dump(include=set(KEYS))
                rows.append(
                    labels | dict(zip(own["measure"], own["value"].astype(float), strict=True))
                )
    return pd.DataFrame(rows).groupby(list(KEYS)).mean().reset_index() if rows else None


def find_outliers(quality: pd.DataFrame) -> pd.Series:
    """For each recording, the columns in which it is much worse than the median."""
    flags = {}
    for column, (sign, least_spread) in _WATCHED.items():
        deviation = sign * (quality[column] - quality[column].dropna().median())
        spread = max(least_spread, 1.4826 * deviation.abs().dropna().median())
        flags[column] = (deviation > _OUTLIER_Z * spread) & (deviation.count() >= _MIN_FOR_OUTLIERS)
    return pd.DataFrame(flags).apply(lambda row: " ".join(row.index[row]), axis=1)


def shared_tables(data: GroupData) -> dict[str, pd.DataFrame]:
    """The measures in the group's frame: each person's values, and the ROIs' grand averages."""
    parts = []
    for name, stack in data.stacks.items():
        if name in ("tep", "roi", "source", "change", "evidence"):  # their means say nothing
            continue
        means = pd.DataFrame(stack.values.reshape(-1, len(stack.times))).mean(axis=1)
        cells = data.rows.merge(stack.nodes.to_frame(index=False), how="cross")
        parts.append(cells.assign(family=name, value=means))
    columns = [*data.rows, "family", *NODE_KEYS, "value"]
    tables = {
        "values": pd.concat(parts, ignore_index=True)[columns],
        "gmfp": _over_time(data, "gmfp")
        .drop(columns=NODE_KEYS)
        .rename(columns={"value": "gmfp_uv"}),
    }
    if "roi" in data.stacks:
        series = _over_time(data, "roi").rename(columns={"source": "roi"})
        groups = series.groupby([*FACTORS, "roi", "time_ms"], sort=False)["value"]
        summary = groups.agg(mean="mean", sem="sem", n_people="count").reset_index()
        tables["roi-series"] = summary.assign(unit=data.units["roi"])
    return tables


def _over_time(data: GroupData, name: str) -> pd.DataFrame:
    stack = data.stacks[name]
    cells = data.rows.merge(stack.nodes.to_frame(index=False), how="cross")
    cells = cells.merge(pd.DataFrame({"time_ms": (1e3 * stack.times).round(3)}), how="cross")
    return cells.assign(value=stack.values.ravel())
