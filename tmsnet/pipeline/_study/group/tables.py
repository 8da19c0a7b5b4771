"""Long tables over all recordings, and the outliers among them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tmsnet import io
from tmsnet._core.details import StudyTablesDetails
from tmsnet._core.factors import KEYS
from tmsnet._core.warning_kinds import kind_of, warn, warning_kinds
from tmsnet.group._internal import Comparison, at_rows, describe
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.trust import PREFIX, warn_of_unequal_shares
from tmsnet.pipeline._study.design.recordings import label_table
from tmsnet.pipeline._study.group.finished_recordings import Member

_JOINED = {
    "trials": "trials",
    "channels": "channels",
    "peaks": "peaks",
    "measures": "measures",
    "sources": "sources",
    "propagation/regions": "regions",
    "propagation/paths": "paths",
    "edges": "edges",
    "field": "field",
    "emg/recruitment": "recruitment",
    "emg/paired-pulse": "paired-pulse",
    "emg/motor-map": "motor-map",
    "contrast": "recording-contrasts",
    "relation": "recording-relations",
}
# Column: the sign of a bad deviation, and the least spread that is assumed, so that one lost
# channel is no outlier in a study where nobody else lost any.
_WATCHED = {"trials_kept": (-1, 3.0), "channels_lost": (1, 1.0), "components_removed": (1, 1.0)}
_OUTLIER_Z = 3.5
_MIN_FOR_OUTLIERS = 4
_MOST_NAMES = 3


def write_recording_tables(members: Sequence[Member], folder: Path) -> Notes[StudyTablesDetails]:
    """The recordings' own tables end to end, their warnings, and `quality.tsv`."""
    labels = label_table([member.entry for member in members])
    tables = join_tables(members, _JOINED) | {"warnings": warning_table(members)}
    file_formats.write_tables(tables, folder)
    repeat_serious_warnings(tables["warnings"], len(members))
    quality = labels.join(pd.DataFrame(map(_quality, members)))
    quality["outlier"] = find_outliers(quality)
    if names := quality["recording"][quality["outlier"] != ""].tolist():
        warn("outliers", "These recordings stand out in group/quality.tsv: %s.", ", ".join(names))
    io.write_table(quality, folder / "quality.tsv")
    return Notes({"simulated": any(member.details["clean"]["simulated"] for member in members)})


def join_tables(members: Sequence[Member], names: Mapping[str, str]) -> dict[str, pd.DataFrame]:
    """The recordings' tables end to end, with their labels. `names` has each one's new name."""
    labels, joined = label_table([member.entry for member in members]), {}
    for name, new in names.items():
        tables = {m.entry.name: table for m in members if (table := m.table(name)) is not None}
        if tables:
            rows = pd.concat(tables, names=["recording"]).reset_index("recording")
            joined[new] = labels.merge(rows, on="recording")
    return joined


def warning_table(members: Sequence[Member]) -> pd.DataFrame:
    warnings = [
        (member.entry.name, name, message, kind_of(message).name)
        for member in members
        for name, step in member.steps.items()
        if name != "report"
        for message in step["warnings"]
    ]
    return pd.DataFrame(warnings, columns=["recording", "step", "warning", "kind"])


def repeat_serious_warnings(warnings: pd.DataFrame, n_recordings: int) -> None:
    """Warn once of each serious kind in `warnings.tsv`, since the group's numbers inherit it."""
    for kind, rows in warnings.groupby("kind", sort=False):
        if warning_kinds()[str(kind)].rank != "serious":
            continue
        names = list(rows["recording"].unique())
        more = " and others in group/warnings.tsv" if names[_MOST_NAMES:] else ""
        warn(
            str(kind),
            f"In {len(names)} of {n_recordings} recordings ({', '.join(names[:_MOST_NAMES])}{more})"
            f"{', as in the first' if names[1:] else ''}: {rows['warning'].iloc[0]}",
        )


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


def compare_shares(
    members: Sequence[Member], rows: pd.DataFrame, comparisons: Iterable[Comparison]
) -> None:
    """Warn of each contrast on whose sides cleaning kept unequal shares of the response."""
    found = []
    for member in members:
        if (table := member.table("measures")) is not None:
            own = table[(table["condition"] == "all") & table["measure"].str.startswith(PREFIX)]
            if len(own):
                values = own.set_index("measure")["value"].astype(float).to_dict()
                found.append({key: member.entry.labels[key] for key in KEYS} | values)
    if not found:
        return
    shares = at_rows(pd.DataFrame(found).groupby(list(KEYS)).mean().reset_index(), rows)
    for comparison in comparisons:
        sides = comparison.values(shares.to_numpy(float))
        tables = [pd.DataFrame(side, columns=shares.columns) for side in sides]
        warn_of_unequal_shares(describe(comparison.contrast), tables)


def find_outliers(quality: pd.DataFrame) -> pd.Series:
    """For each recording, the columns in which it is much worse than the median."""
    flags = {}
    for column, (sign, least_spread) in _WATCHED.items():
        deviation = sign * (quality[column] - quality[column].dropna().median())
        spread = max(least_spread, 1.4826 * deviation.abs().dropna().median())
        flags[column] = (deviation > _OUTLIER_Z * spread) & (deviation.count() >= _MIN_FOR_OUTLIERS)
    return pd.DataFrame(flags).apply(lambda row: " ".join(row.index[row]), axis=1)
