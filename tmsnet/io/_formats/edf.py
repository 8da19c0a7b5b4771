"""EDF and BDF. MNE reads the samples; the header's other statements are checked here."""

import re
import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._options import InputOptions
from tmsnet.io._recordings.channel_names import type_from_name
from tmsnet.io._recordings.markers import relative_annotations, set_markers
from tmsnet.io._recordings.source import Source, check_size, retype, volts_per_unit
from tmsnet.io._tables.text import decode_label, listing

_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
_SCALED_BY_MNE = ("uV", "µV", "\x83ÊV", "mV")  # it takes any other unit for volts


@dataclass(frozen=True)
class _Header:
    width: int  # bytes a sample
    discontinuous: bool
    n_records: int
    record_s: float
    labels: list[str]
    units: list[str]
    counts: list[int]  # samples a record

    @property
    def size(self) -> int:
        return 256 * (len(self.labels) + 1)

    @property
    def record_size(self) -> int:
        return self.width * sum(self.counts)


def read(path: Path, options: InputOptions) -> Source:
    header = _read_header(path)
    signals = [i for i, label in enumerate(header.labels) if label not in _ANNOTATION_LABELS]
    fastest = max((header.counts[i] for i in signals), default=0)
    n_records = (path.stat().st_size - header.size) // max(header.record_size, 1)
    check_size(path.name, len(signals), n_records * fastest)
    if n_records < header.n_records:
        warn(
            "file-damaged",
            f"{path.name} is truncated: {n_records * header.record_s:g} of its "
            f"{header.n_records * header.record_s:g} s remain, and were read.",
        )
    raw = _open(path, header)
    markers = relative_annotations(raw)
    if header.discontinuous:
        markers = _close_gaps(path, header, n_records)
    if header.width == 3 and "Status" in raw.ch_names:
        for onset in _restarts(raw):
            markers.append(onset, 0.0, "boundary")
    set_markers(raw, markers, path.name)

    source = Source(path.name, raw)
    _read_units(source, [header.units[i] for i in signals])
    slow = [
        name for name, i in zip(raw.ch_names, signals, strict=True) if header.counts[i] < fastest
    ]
    if any(name not in source.names("misc") and type_from_name(name) != "misc" for name in slow):
        raw.load_data()  # MNE resamples each piece that it reads, which would leave steps
        warn(
            "channels",
            f"{path.name}: {listing(slow)} had a lower sampling rate, and were resampled to "
            f"{raw.info['sfreq']:g} Hz. That spreads a pulse artifact in time.",
        )
    return source


def _read_header(path: Path) -> _Header:
    with path.open("rb") as stream:
        fixed = stream.read(256).decode("latin-1").replace("\x00", " ")
        count = int(fixed[252:256]) if len(fixed) == 256 else 0
        per_signal = stream.read(256 * count).decode("latin-1").replace("\x00", " ")
    if len(fixed + per_signal) < 256 * (count + 1):
        raise EOFError("it ends within its header")

    def field(start: int, width: int) -> list[str]:
        first = start * count
        return [per_signal[first + i * width :][:width].strip() for i in range(count)]

    return _Header(
        width=3 if fixed.startswith("\xff") else 2,
        discontinuous=fixed[192:197] in ("EDF+D", "BDF+D"),
        n_records=int(fixed[236:244]),
        record_s=float(fixed[244:252]),
        labels=field(0, 16),
        units=field(96, 8),
        counts=[int(text) for text in field(216, 8)],
    )


def _open(path: Path, header: _Header) -> mne.io.BaseRaw:
    suffix, reader = (
        (".bdf", mne.io.read_raw_bdf) if header.width == 3 else (".edf", mne.io.read_raw_edf)
    )
    if path.suffix.lower() != suffix:
        raise InputError(f"{path.name} is in {suffix[1:].upper()} format. Rename it to {suffix}.")
    # Latin-1 accepts any bytes. Labels that are valid UTF-8, as the standard asks, are then mended.
    with warnings.catch_warnings():
        if header.discontinuous:  # MNE leaves them on the clock's axis, so they are read again
            warnings.filterwarnings("ignore", "Omitted .* annotation")
        raw = reader(path, encoding="latin-1")
    raw.annotations.rename(_mended(raw.annotations.description))
    raw.rename_channels(_mended(raw.ch_names))
    return raw


def _mended(labels: Iterable[str]) -> dict[str, str]:
    return {label: decode_label(label.encode("latin-1")) for label in labels}


def _restarts(raw: mne.io.BaseRaw) -> np.ndarray:
    """BioSemi raises bit 16 of Status whenever it starts to save, and so after each pause."""
    status = np.round(raw.get_data([raw.ch_names.index("Status")])[0]).astype(np.int64)
    return (np.flatnonzero(np.diff(status >> 16 & 1) > 0) + 1) / raw.info["sfreq"]


def _read_units(source: Source, units: list[str]) -> None:
    """A channel with no unit is taken to share that of the others."""
    stated = Counter(filter(None, map(volts_per_unit, units)))
    source.unit = stated.most_common(1)[0][0] if stated else 1e-6
    triggers = source.names("stim")
    for name, unit in zip(source.inst.ch_names, units, strict=True):
        if name in triggers or unit in _SCALED_BY_MNE or unit == "V":
            continue
        if type_from_name(name) == "stim":
            continue
        size = volts_per_unit(unit) if unit.strip("?") and unit != "n/a" else source.unit
        if size is None:
            retype(source.inst, {name: "misc"})
        else:
            source.gains[name] = size


def _close_gaps(path: Path, header: _Header, n_records: int) -> mne.Annotations:
    """The markers of a paused recording on the time axis of its samples, with its breaks."""
    channels = [i for i, label in enumerate(header.labels) if label in _ANNOTATION_LABELS]
    edges = header.width * np.cumsum([0, *header.counts])
    records = np.memmap(path, np.uint8, "r", header.size, (n_records, header.record_size))
    starts, events = [], []
    for record in records:
        text = b"\x00".join(record[edges[i] : edges[i + 1]].tobytes() for i in channels)
        entries = re.findall(rb"([+-][0-9.]+)(?:\x15([0-9.]*))?\x14([^\x00]*)", text)
        starts.append(float(entries[0][0]))  # each record opens with its own time
        for onset, duration, labels in entries:
            events += [(float(onset), float(duration or 0), x) for x in labels.split(b"\x14") if x]

    def place(time: float) -> tuple[float, bool]:
        """A clock time on the axis of the samples, and whether it falls in a pause."""
        record = max(bisect_right(starts, time) - 1, 0)
        paused = record in pauses and time - starts[record] >= header.record_s
        within = header.record_s if paused else time - starts[record]
        return record * header.record_s + within, paused

    pauses = set(np.flatnonzero(np.diff(starts) > header.record_s + 1e-4).tolist())
    markers, lost = mne.Annotations([], [], []), []
    for onset, duration, label in events:
        (start, paused), (stop, _) = place(onset), place(onset + duration)
        if paused and stop <= start:
            lost.append(decode_label(label))
        else:
            markers.append(start, stop - start, decode_label(label))
    if lost:
        warn(
            "markers",
            f"{path.name}: {len(lost)} markers ({listing(dict.fromkeys(lost), 4)}) were set while "
            "the recording was paused, and were left out.",
        )
    for record in pauses:
        markers.append((record + 1) * header.record_s, 0.0, "boundary")
    return markers
