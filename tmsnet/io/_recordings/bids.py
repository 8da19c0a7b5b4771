"""BIDS sidecars beside a recording. Where they exist they overrule the recording's own header."""

import logging
import re
from pathlib import Path

import mne
import numpy as np

from tmsnet.errors import InputError
from tmsnet.io._positions.electrodes import coordinate_system_file, read_json, read_layout
from tmsnet.io._positions.head_frame import MIN_ELECTRODES
from tmsnet.io._positions.layout import Layout
from tmsnet.io._recordings.channel_names import plain_name
from tmsnet.io._recordings.markers import make_markers, relative_annotations, set_markers
from tmsnet.io._recordings.source import Source, declared_type, retype
from tmsnet.io._tables.reading import read_table
from tmsnet.io._tables.text import listing, read_text

logger = logging.getLogger(__name__)

_KINDS = ("channels.tsv", "events.tsv", "electrodes.tsv", "eeg.json")


def sidecar_files(path: Path) -> list[Path]:
    found = find_sidecars(path)
    system = coordinate_system_file(found["electrodes.tsv"]) if "electrodes.tsv" in found else None
    return [*found.values(), *filter(None, [system])]


def find_sidecars(path: Path) -> dict[str, Path]:
    """For each kind, the nearest and most specific file that applies, by BIDS inheritance."""
    match = re.fullmatch(r"(.+)_e[em]g", path.name.partition(".")[0])
    if not match:
        return {}
    own = set(match[1].split("_"))
    folders = [path.absolute().parent]
    while folders[-1].name in ("eeg", "emg") or folders[-1].name in own:
        folders.append(folders[-1].parent)
    found = {}
    for kind in _KINDS:
        for folder in folders:
            entities = {file: file.name.split("_")[:-1] for file in folder.glob(f"*_{kind}")}
            fitting = [
                file
                for file, parts in entities.items()
                if all(part in own or part.startswith("space-") for part in parts)
            ]
            if fitting:
                # Of several spaces, the digitiser's own has not been warped to a template.
                found[kind] = min(
                    fitting,
                    key=lambda f: (
                        -len(own & set(entities[f])),
                        "CapTrak" not in f.name,
                        len(f.name),
                        f,
                    ),
                )
                break
    return found


def apply_sidecars(source: Source, path: Path) -> None:
    """Apply the channels' types and bad marks, the events, the mains rate and the reference."""
    found = find_sidecars(path)
    if "channels.tsv" in found:
        _apply_channels(source, found["channels.tsv"])
    if "events.tsv" in found and isinstance(source.inst, mne.io.BaseRaw):
        _apply_events(source.inst, found["events.tsv"], source.name)
    if "eeg.json" in found:
        _apply_description(source, found["eeg.json"])


def sidecar_layout(path: Path) -> Layout | None:
    electrodes = find_sidecars(path).get("electrodes.tsv")
    # Converters write the file even when every position is n/a.
    if electrodes and read_table(electrodes, numeric=("x",))["x"].count() >= MIN_ELECTRODES:
        return read_layout(electrodes)
    return None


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
        logger.warning(f"{path.name} lists {listing(unknown)}, which {source.name} does not have.")
    rows = [(n, t, s) for n, t, s in zip(names, table["type"], table["status"], strict=True) if n]
    retype(source.inst, {name: kind for name, text, _ in rows if (kind := declared_type(text))})
    status = {name: str(text).casefold() for name, _, text in rows}
    marked = source.inst.info["bads"]
    source.inst.info["bads"] = [
        name
        for name in channels
        if status.get(name) == "bad" or (name in marked and status.get(name) != "good")
    ]


def _apply_events(raw: mne.io.BaseRaw, path: Path, recording: str) -> None:
    if "\n" not in read_text(path).strip():  # only a header
        return
    table = read_table(path, numeric=("onset", "duration"))
    if "onset" not in table:
        raise InputError(f"{path.name} has no onset column. Add one, in seconds.")
    table = table.reindex(columns=["onset", "duration", "trial_type", "value"])
    kinds, values = table["trial_type"], table["value"]
    # A type that comes with several values is several kinds of marker.
    mixed = values.groupby(kinds).nunique().gt(1)
    labels = [
        f"{kind}/{value}" if mixed.get(kind, False) else kind or value or "event"
        for kind, value in zip(
            kinds.astype(object).fillna(""), values.astype(object).fillna(""), strict=True
        )
    ]
    markers = make_markers(table["onset"].to_numpy(), labels, table["duration"].to_numpy(float))
    own = relative_annotations(raw)
    for onset, duration, label in zip(own.onset, own.duration, own.description, strict=True):
        listed = (markers.description == label) & np.isclose(markers.onset, onset, atol=1e-3)
        if label.upper().startswith(("BAD", "EDGE")) and not listed.any():
            markers.append(onset, duration, label)
    set_markers(raw, markers, recording)


def _apply_description(source: Source, path: Path) -> None:
    stated = read_json(path)
    info = source.inst.info
    if stated.get("PowerLineFrequency") in (50, 60):
        info["line_freq"] = float(stated["PowerLineFrequency"])
    if stated.get("EEGReference") not in (None, "n/a"):
        source.reference = str(stated["EEGReference"])
    rate = stated.get("SamplingFrequency")
    if isinstance(rate, int | float) and not np.isclose(rate, info["sfreq"], rtol=1e-3):
        logger.warning(
            f"{path.name} gives a sampling rate of {rate:g} Hz, and {source.name} itself "
            f"{info['sfreq']:g} Hz, which was used."
        )
