"""Any name in a FIF file, which holds only ASCII channel names and Latin-1 labels.

A name that FIF would spoil is stored under a plain one, and the last line of `info["description"]`
lists the true ones. They therefore stay with the file wherever it is copied.
"""

import html
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import mne

from tmsnet.io._recordings.source import Recording

_Named = TypeVar("_Named", bound=Recording | mne.Info)

_MARK = "\nTrue names: "
_UNSAFE_IN_CHANNEL = re.compile(r"[^ -~]|&#|\{COLON\}")
_UNSAFE_IN_LABEL = re.compile(r"[^ -~\xa0-\xff]|&#|;")


def write_epochs(epochs: mne.BaseEpochs, path: Path) -> None:
    _with_safe_names([epochs])[0].save(path, verbose="warning")


def read_epochs(path: Path) -> mne.BaseEpochs:
    return restore_names(mne.read_epochs(path, verbose="warning"))


def write_evokeds(evokeds: Sequence[mne.Evoked], path: Path) -> None:
    mne.write_evokeds(path, _with_safe_names(evokeds), verbose="warning")


def read_evokeds(path: Path) -> list[mne.Evoked]:
    return [restore_names(evoked) for evoked in mne.read_evokeds(path, verbose="warning")]


def write_info(info: mne.Info, path: Path) -> None:
    mne.io.write_info(path, _with_safe_names([info])[0], verbose="warning")


def read_info(path: Path) -> mne.Info:
    return restore_names(mne.io.read_info(path, verbose="warning"))


def restore_names(item: _Named) -> _Named:
    """Give what MNE has read its true names, in place."""
    info = _info(item)
    description, mark, listed = (info["description"] or "").rpartition(_MARK)
    if mark:
        true = json.loads(listed)
        _rename(item, true["channels"], true["labels"])
        info["description"] = description or None
    return item


def unescape_labels(inst: Recording) -> None:
    """Undo MNE's own way with a label outside Latin-1, which leaves `&#945;` for α."""

    def true(labels: Iterable[str]) -> dict[str, str]:
        return {x: re.sub(r"&#[0-9]+;", lambda m: html.unescape(m[0]), x) for x in labels}

    if isinstance(inst, mne.io.BaseRaw):
        inst.annotations.rename(true(inst.annotations.description))
    else:
        _rename(inst, {}, true(_labels(inst)))


def _with_safe_names(items: Sequence[_Named]) -> list[_Named]:
    """The contents of one file, copied only if a name has to change."""
    channels = _plain_names(_info(items[0]).ch_names, _UNSAFE_IN_CHANNEL)
    labels = _plain_names([label for item in items for label in _labels(item)], _UNSAFE_IN_LABEL)
    if not channels and not labels:
        return list(items)
    true = {
        "channels": {plain: name for name, plain in channels.items()},
        "labels": {plain: name for name, plain in labels.items()},
    }
    listed = json.dumps(true).replace("&", r"\u0026")
    copies = [item.copy() for item in items]
    for copy in copies:
        _rename(copy, channels, labels)
        _info(copy)["description"] = (_info(copy)["description"] or "") + _MARK + listed
    return copies


def _plain_names(names: Sequence[str], unsafe: re.Pattern[str]) -> dict[str, str]:
    """A distinct stand-in for each unsafe name: `EMG Rücken` becomes `EMG Rucken`."""
    taken, plain = set(names), {}
    for name in dict.fromkeys(filter(unsafe.search, names)):
        letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
        stem = re.sub(r"[^ -~]|[&;{]", "_", "".join(letters))
        candidates = (f"{stem}~{n}" if n > 1 else stem for n in range(1, len(taken) + 3))
        plain[name] = next(text for text in candidates if text and text not in taken)
        taken.add(plain[name])
    return plain


def _info(item: Recording | mne.Info) -> mne.Info:
    return item if isinstance(item, mne.Info) else item.info


def _labels(item: Recording | mne.Info) -> list[str]:
    if isinstance(item, mne.Evoked):
        return [item.comment or ""]
    return list(item.event_id) if isinstance(item, mne.BaseEpochs) else []


def _rename(
    item: Recording | mne.Info, channels: Mapping[str, str], labels: Mapping[str, str]
) -> None:
    # Another program may have dropped channels since the list was written.
    if present := {old: new for old, new in channels.items() if old in item.ch_names}:
        item.rename_channels(present, verbose="warning")
    if isinstance(item, mne.Evoked):
        item.comment = labels.get(item.comment, item.comment)
    elif isinstance(item, mne.BaseEpochs):
        item.event_id = {labels.get(label, label): code for label, code in item.event_id.items()}
