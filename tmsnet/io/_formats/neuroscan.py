"""Neuroscan's continuous .cnt: a header, a record for each channel, the samples, the events.

MNE's reader misplaces the events of table type 3, does not mark pauses, cannot tell the sample size
of most files, and marks every channel with a name of five letters as bad.
"""

import struct
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.layout import make_layout
from tmsnet.io._recordings.channel_names import is_numbered
from tmsnet.io._recordings.lazy_raw import LazyRaw, Samples
from tmsnet.io._recordings.markers import make_markers, set_markers
from tmsnet.io._recordings.source import AssumedLayout, Source, check_size, unique_names
from tmsnet.io._tables.text import decode_label

_HEADER_BYTES = 900
_CHANNEL = np.dtype(
    {
        "names": ["name", "bad", "place", "baseline", "sensitivity", "calibration"],
        "formats": ["S10", "u1", "(2,)<f4", "<i2", "<f4", "<f4"],
        "offsets": [0, 14, 19, 47, 59, 71],
        "itemsize": 75,
    }
)
_EVENT_BYTES = {1: 8, 2: 19, 3: 19}  # by the type of the table
_PAUSES, _REJECT, _ACCEPT = (0xB, 0xE), 0xC, 0xD  # a DC correction also stops the recording
_STRETCH = 400  # samples: enough for a steady median, and far longer than a pulse
_SAME_EEG_RATIO = 4  # of the steps in neighbouring stretches; in EEG it is seldom over 2
_NOT_EEG_RATIO = 30  # of the steps; those of text and random bytes are about 100 times as large
_NOT_EEG_SHARE = 1 / 64  # of the range. Random bytes step by 1/3 of it, and text by 1/30.
_RIM_DEGREES = 110  # from the vertex, about where a cap ends


class _Event(NamedTuple):
    code: int
    key: int
    flags: int  # the response pad in the low four bits, and the recorder's own in the high four
    sample: int


@dataclass
class _Integers(Samples):
    """Blocks of `run` samples of each channel in turn."""

    path: Path
    n_times: int
    offset: int
    width: int
    run: int
    baselines: np.ndarray

    def read(self, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        first, skipped = divmod(start, self.run)
        shape = (-(-stop // self.run) - first, len(self.baselines), self.run)
        offset = self.offset + first * shape[1] * self.run * self.width
        blocks = np.fromfile(self.path, f"<i{self.width}", int(np.prod(shape)), offset=offset)
        if blocks.size < np.prod(shape):
            raise InputError(f"{self.path} was cut short while it was being read.")
        values = blocks.reshape(shape)[:, picks].swapaxes(0, 1).reshape(len(picks), -1)
        return values[:, skipped : skipped + stop - start] - self.baselines[picks, np.newaxis]


def read(path: Path, options: InputOptions) -> Source:
    header, size = _bytes_at(path, 0, _HEADER_BYTES), path.stat().st_size
    (n_channels,) = struct.unpack_from("<H", header, 370)
    (declared,) = struct.unpack_from("<i", header, 864)
    end, _, block_bytes = struct.unpack_from("<Ifi", header, 886)
    if size > 2**32:
        end += struct.unpack_from("<I", header, 16)[0] << 32
    if end > size:
        raise InputError(f"{path.name} is truncated, and its markers are lost. Copy it again.")
    start = _HEADER_BYTES + _CHANNEL.itemsize * n_channels
    check_size(path.name, n_channels, (end - start) // max(4 * n_channels, 1))
    channels = np.fromfile(path, _CHANNEL, n_channels, offset=_HEADER_BYTES)

    width = _sample_bits(path, header, range(start, end), n_channels, declared, options) // 8
    run = max(block_bytes // width, 1)
    stored = (end - start) // (width * n_channels * run) * run
    events = _events(path, start, end, width * n_channels)
    samples = _Integers(path, stored, start, width, run, channels["baseline"].astype(float))
    n_times = _count_samples(samples, declared, events)
    if n_times < stored:
        reason = "its header counts" if n_times == declared else "look like EEG"
        warn(
            "file-damaged",
            f"Of {path.name}, the {n_times:,} samples that {reason} were read. There is room for "
            f"{stored - n_times:,} more after them.",
        )
    check_size(path.name, n_channels, n_times)

    info = _info(path.name, header, channels)
    gains = 1e-6 / 204.8 * channels["sensitivity"].astype(float) * channels["calibration"]
    raw = LazyRaw(info, [replace(samples, n_times=n_times)], gains)
    set_markers(raw, _markers(events, n_times, info["sfreq"]), path.name)
    drawn = _drawn_layout(path.name, dict(zip(info.ch_names, channels["place"], strict=True)))
    return Source(path.name, raw, unit=1e-6, assumed_layout=drawn)


def _count_samples(samples: _Integers, declared: int, events: list[_Event]) -> int:
    """Other bytes may follow the EEG. The header's count may be stale, and so may the markers."""
    if 0 < declared <= samples.n_times:
        if declared == samples.n_times or not any(e.code and e.sample > declared for e in events):
            return declared
        resumed = any(e.flags >> 4 in _PAUSES and abs(e.sample - declared) <= 1 for e in events)
        if declared > 1 and not _continues(samples, declared, resumed):
            return declared
    return _end_of_eeg(samples)


def _end_of_eeg(samples: _Integers) -> int:
    """Sought from the end backwards, since a saturated or noisy stretch does not end the EEG."""
    usual = _steps(samples, 0, _STRETCH).mean() if samples.n_times > _STRETCH else 0
    wild = max(_NOT_EEG_RATIO * usual, _NOT_EEG_SHARE * 256**samples.width)
    for end in range(samples.n_times, _STRETCH, -_STRETCH) if usual else ():
        steps = _steps(samples, end - _STRETCH, end).mean(axis=0)
        if steps.any() and np.median(steps) < wild:
            break
    else:
        return samples.n_times
    if end == samples.n_times:
        return end
    steps = _steps(samples, end - _STRETCH, end + _STRETCH).mean(axis=0)
    last = int(np.argmax(np.cumsum(np.r_[0, np.where((steps > 0) & (steps < wild), 1, -1)])))
    starts_filling = last < len(steps) and steps[last] == 0
    return end - _STRETCH + last + (0 if starts_filling else 1)


def _continues(samples: _Integers, at: int, resumed: bool) -> bool:
    """Whether most channels go on from their level, and change as much as they did before."""
    before, after = (_steps(samples, first, first + _STRETCH) for first in (at - _STRETCH, at))
    if not after.any():
        return False
    usual, later = (np.median(steps, axis=1) + 0.5 for steps in (before, after))
    alike = (later < _SAME_EEG_RATIO * usual) & (usual < _SAME_EEG_RATIO * later)
    joined = _steps(samples, at - 1, at + 1)[:, 0] < _SAME_EEG_RATIO * usual
    return bool(alike.mean() > 2 / 3 and (resumed or joined.mean() > 0.5))


def _steps(samples: _Integers, start: int, stop: int) -> np.ndarray:
    """By how many of the converter's units each channel changes from sample to sample."""
    every = np.arange(len(samples.baselines))
    return abs(np.diff(samples.read(every, max(start, 0), min(stop, samples.n_times))))


def _bytes_at(path: Path, offset: int, count: int) -> bytes:
    if offset + count > path.stat().st_size:
        raise InputError(f"{path.name} is truncated, and its markers are lost. Copy it again.")
    with path.open("rb") as stream:
        stream.seek(offset)
        return stream.read(count)


def _sample_bits(
    path: Path, header: bytes, data: range, n_channels: int, declared: int, options: InputOptions
) -> int:
    """From the header's count, the samples themselves, or the flag that later versions append."""
    counted = next((b for b in (16, 32) if 8 * len(data) == declared * n_channels * b), None)
    first = data[: 4 * n_channels * _STRETCH]  # other bytes may follow the EEG
    seen = _apparent_bits(path, first, n_channels) or _apparent_bits(path, data, n_channels)
    (appendix,) = struct.unpack_from("<i", header, 12)
    flagged = None
    if data.stop <= appendix < path.stat().st_size - 52:
        flagged = {b"\x00": 16, b"\x01": 32}.get(_bytes_at(path, appendix + 52, 1))
    found = counted or (32 if seen == 32 else flagged or seen)
    if options.cnt_bits == "auto":
        if found is None:
            raise InputError(
                f"{path.name} does not show whether its samples have 16 or 32 bits. Set "
                "input.cnt_bits (32 for SynAmps 2 and NuAmps)."
            )
        return found
    if found and options.cnt_bits not in (found, seen):
        raise InputError(
            f"The samples of {path.name} have {found} bits, and input.cnt_bits is "
            f'{options.cnt_bits}. Set it to "auto".'
        )
    return options.cnt_bits


def _apparent_bits(path: Path, data: range, n_channels: int) -> int | None:
    """The upper half of a 32-bit sample hardly changes. In 16-bit data it is another channel."""
    n_frames = min(len(data) // (4 * n_channels), 2**20 // n_channels)
    halves = np.fromfile(path, "<i2", 2 * n_channels * n_frames, offset=data.start)
    steps = abs(np.diff(halves.reshape(n_frames, n_channels, 2).astype(float), axis=0))
    lower, upper = np.quantile(np.quantile(steps, 0.75, axis=0), 0.75, axis=0)
    if n_channels < 4 or lower < 4:
        return None
    return 32 if upper <= 1 + lower / 100 else 16 if upper > lower / 3 else None


def _info(name: str, header: bytes, channels: np.ndarray) -> mne.Info:
    labels = [decode_label(label.partition(b"\x00")[0]).strip() for label in channels["name"]]
    (sfreq,) = struct.unpack_from("<H", header, 376)
    info = mne.create_info(unique_names(name, labels), sfreq, "eeg")
    info["bads"] = [label for label, bad in zip(info.ch_names, channels["bad"], strict=True) if bad]
    highpass, lowpass = struct.unpack_from("<f2xf", header, 869)
    filters = {"lowpass": header[438] and lowpass, "highpass": header[439] and highpass}
    info = mne.Info(info | {key: hertz for key, hertz in filters.items() if hertz > 0})
    when = b" ".join(text.partition(b"\x00")[0] for text in (header[225:235], header[235:247]))
    with suppress(ValueError):  # often blank, or in the local order, and no result depends on it
        date = datetime.strptime(when.decode("latin-1"), "%m/%d/%y %H:%M:%S")
        info.set_meas_date(date.replace(tzinfo=UTC))
    return info


def _events(path: Path, start: int, end: int, frame_bytes: int) -> list[_Event]:
    kind, length = struct.unpack("<BI4x", _bytes_at(path, end, 9))
    if not length:
        return []
    if kind not in _EVENT_BYTES:
        raise ValueError(f"its table of events has the unknown type {kind}")
    table, size = _bytes_at(path, end + 9, length), _EVENT_BYTES[kind]
    rows = (struct.unpack_from("<HBBI", table, at) for at in range(0, length - size + 1, size))
    # Type 3 counts samples, and the others bytes from the start of the file.
    return [
        _Event(code, key, flags, place if kind == 3 else (place - start) // frame_bytes)
        for code, key, flags, place in rows
    ]


def _markers(events: list[_Event], n_times: int, sfreq: float) -> mne.Annotations:
    """An event's place is the end of its sample, and so the start of the next."""
    rows: list[tuple[int, int, str]] = []
    for index, (code, key, flags, sample) in enumerate(events):
        onset, pad, own = max(sample - 1, 0), flags & 0xF, flags >> 4
        if own in _PAUSES:
            rows.append((sample, 0, "boundary"))
        elif own == _REJECT:
            ends = (event.sample for event in events[index:] if event.flags >> 4 == _ACCEPT)
            rows.append((onset, next(ends, n_times) - sample, f"BAD_{code}"))
        if pad or key:
            rows.append((onset, 0, f"KeyPad Response {pad}" if pad else f"Keyboard Response {key}"))
        if code:
            rows.append((onset, 0, str(code)))
    onsets, durations = (np.array([row[column] for row in rows]) / sfreq for column in (0, 1))
    return make_markers(onsets, [label for _, _, label in rows], durations)


def _drawn_layout(name: str, places: dict[str, np.ndarray]) -> AssumedLayout | None:
    """Numbered channels on a sphere, if their windows on the screen draw a cap and not a grid."""
    places = {label: place for label, place in places.items() if is_numbered(label)}
    flat = np.array(list(places.values()), float)
    if not places or not np.isfinite(flat).all() or not np.ptp(flat, axis=0).all():
        return None
    right, back = (2 * (flat - flat.min(axis=0)) / np.ptp(flat, axis=0) - 1).T
    radius = np.hypot(right, back)
    if radius.max() > 1.25:
        return None
    tilt, turn = np.radians(_RIM_DEGREES) * radius, np.arctan2(-back, right)
    points = np.c_[np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)]
    return AssumedLayout(
        make_layout(name, zip(places, points, strict=True)).in_system("RAS"),
        "were placed by the file's flat drawing of the cap, which may be centimetres off",
    )
