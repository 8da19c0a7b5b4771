"""BIDS sidecars beside a recording. Where they exist they overrule the recording's own header."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._positions.electrodes import read_layout
from tmsnet.io._positions.head_frame import MIN_ELECTRODES
from tmsnet.io._positions.layout import Layout
from tmsnet.io._recordings.bids_inheritance import coordinate_system_files, inherited, merged_json
from tmsnet.io._recordings.channel_names import plain_name
from tmsnet.io._recordings.markers import make_markers, relative_annotations, set_markers
from tmsnet.io._recordings.source import Source, declared_type, retype
from tmsnet.io._tables.reading import Table, load_table, read_table
from tmsnet.io._tables.text import listing, read_text

_MOST_CODES = 12


def sidecar_files(path: Path) -> list[Path]:
    tables = [_table_file(path, kind) for kind in ("channels", "events", "electrodes")]
    systems = coordinate_system_files(tables[-1]) if tables[-1] else []
    return [*filter(None, tables), *_descriptions(path), *systems]


def apply_sidecars(source: Source, path: Path) -> None:
    """Apply the channels' types and bad marks, the events, the mains rate and the reference."""
    if channels := _table_file(path, "channels"):
        _apply_channels(source, channels)
    if isinstance(source.inst, mne.io.BaseRaw) and (events := _table_file(path, "events")):
        _apply_events(source.inst, events, source.name)
    _apply_description(source, merged_json(_descriptions(path)))


def sidecar_events(path: Path) -> pd.DataFrame | None:
    """Every column of a recording's `events.tsv`, for the rows that have an `onset`."""
    file = _table_file(path, "events")
    if file is None or (table := _load_events(file)) is None or "onset" not in table.keys:
        return None
    events = pd.DataFrame({key: table.values(key) for key in table.keys if key != "trial_type"})
    if "trial_type" in table.keys:
        events["trial_type"] = table.texts("trial_type")
    return events.assign(onset=table.numbers("onset"))[table.keys].dropna(subset="onset")


def sidecar_markers(path: Path) -> np.ndarray:
    """The marker of each row of `sidecar_events`."""
    file = _table_file(path, "events")
    table = _load_events(file) if file else None
    assert table is not None, "only for a recording that has events"
    texts = {key: table.texts(key) for key in ("trial_type", "value") if key in table.keys}
    rows = pd.DataFrame({"onset": table.numbers("onset")} | texts).dropna(subset="onset")
    return event_labels(rows)


def has_sidecar_events(path: Path) -> bool:
    file = _table_file(path, "events")
    return file is not None and _load_events(file) is not None


def sidecar_layout(path: Path) -> Layout | None:
    electrodes = _table_file(path, "electrodes")
    # Converters write the file even when every position is n/a.
    if electrodes and read_table(electrodes, numeric=("x",))["x"].count() >= MIN_ELECTRODES:
        return read_layout(electrodes)
    return None


def _data_type(path: Path) -> str | None:
    match = re.fullmatch(r".+_(e[em]g)", path.name.partition(".")[0])
    return match[1] if match else None


def _table_file(path: Path, kind: str) -> Path | None:
    """Of the tables that apply, only the nearest and most specific counts."""
    found = inherited(path, f"{kind}.tsv", any_space=True) if _data_type(path) else []
    return found[-1] if found else None


def _descriptions(path: Path) -> list[Path]:
    return inherited(path, f"{_data_type(path)}.json") if _data_type(path) else []


def _apply_channels(source: Source, path: Path) -> None:
    table = read_table(path, required=("name",)).reindex(columns=["name", "type", "status"])
    channels = source.inst.ch_names
    by_plain_name = {plain_name(name): name for name in channels}
    names = [n if n in channels else by_plain_name.get(plain_name(n)) for n in table["name"]]
    unknown = [listed for listed, name in zip(table["name"], names, strict=True) if name is None]
    if len(unknown) > len(names) / 2:
        raise InputError(
            f"{path.name} lists channels ({listing(unknown, 4)}) that {source.name} does not have "
            f"({listing(channels, 4)}). Use the same names in both."
        )
    if unknown:
        warn(
            "channels", f"{path.name} lists {listing(unknown)}, which {source.name} does not have."
        )
    rows = [(n, t, s) for n, t, s in zip(names, table["type"], table["status"], strict=True) if n]
    types = {name: kind for name, text, _ in rows if (kind := declared_type(text))}
    retype(source.inst, types)
    source.declared_types |= set(types)
    status = {name: str(text).casefold() for name, _, text in rows}
    marked = source.inst.info["bads"]
    source.inst.info["bads"] = [
        name
        for name in channels
        if status.get(name) == "bad" or (name in marked and status.get(name) != "good")
    ]


def _load_events(path: Path) -> Table | None:
    if "\n" not in read_text(path).strip():  # only a header
        return None
    times = ("onset", "duration")
    return load_table(path, lambda keys: bool({*times} & {*keys}), "onset", keep_twins=True)


def _are_codes(values: pd.Series) -> bool:
    """Whether a few values recur, as codes do and a counter or a measure does not."""
    n_distinct = values.nunique()
    return 1 < n_distinct <= min(_MOST_CODES, max(2, values.count() / 2))


def event_labels(events: pd.DataFrame) -> np.ndarray:
    """Each row's marker, from the texts `trial_type` and `value`. It is empty without both."""
    table = events.reindex(columns=["trial_type", "value"])
    kinds, values = (table[key].astype(object).fillna("") for key in table)
    # A type that comes with several values is several kinds of marker, unless they only count.
    mixed = table["value"].groupby(table["trial_type"]).agg(_are_codes)
    labels = [
        f"{kind}/{value}" if value and mixed.get(kind, False) else kind or value
        for kind, value in zip(kinds, values, strict=True)
    ]
    return np.array(labels, dtype=object)


def _apply_events(raw: mne.io.BaseRaw, path: Path, recording: str) -> None:
    if (events := _load_events(path)) is None:
        return
    if "onset" not in events.keys:
        raise InputError(f"{path.name} has no onset column. Add one, in seconds.")
    table = pd.DataFrame(
        {key: events.numbers(key) for key in ("onset", "duration") if key in events.keys}
        | {key: events.texts(key) for key in ("trial_type", "value") if key in events.keys}
    ).reindex(columns=["onset", "duration", "trial_type", "value"])
    table, own = table.dropna(subset="onset"), relative_annotations(raw)
    if table.empty:
        warn("markers", f"{path.name} gives no onsets, so the markers of {recording} were used.")
        return
    labels = event_labels(table)
    # A row with no label stands for the recording's own marker at that time, if there is one.
    onsets, unnamed = table["onset"].to_numpy(), labels == ""
    reach, wanted = max(1e-3, 1.5 / raw.info["sfreq"]), np.ones(len(table), bool)
    kept = np.zeros(len(own), bool)
    for index, (onset, label) in enumerate(zip(own.onset, own.description, strict=True)):
        near = abs(onsets - onset) <= reach
        if label.upper().startswith(("BAD", "EDGE")):
            kept[index] = not (labels[near] == label).any()
        else:
            kept[index] = unnamed.all() or (near & unnamed).any()
        wanted &= ~(near & unnamed)
    labels[unnamed] = "event"
    durations = table["duration"].to_numpy(float)
    listed = make_markers(onsets[wanted], labels[wanted].tolist(), durations[wanted])
    set_markers(raw, own[kept] + listed, recording)


def _apply_description(source: Source, stated: dict[str, Any]) -> None:
    info = source.inst.info
    if stated.get("PowerLineFrequency") in (50, 60, "50", "60"):
        info["line_freq"] = float(stated["PowerLineFrequency"])
    if stated.get("EEGReference") not in (None, "n/a"):
        source.reference = str(stated["EEGReference"])
    rate = stated.get("SamplingFrequency")
    if isinstance(rate, int | float) and not np.isclose(rate, info["sfreq"], rtol=1e-3):
        warn(
            "units",
            f"The sidecar of {source.name} gives a sampling rate of {rate:g} Hz, and the file "
            f"{info['sfreq']:g} Hz, which was used.",
        )
