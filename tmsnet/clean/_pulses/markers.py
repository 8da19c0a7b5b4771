"""Choosing the markers that stand for pulses."""

import re
from collections import defaultdict

import mne
import numpy as np

from tmsnet._core.options import suggest
from tmsnet._core.resampling import nearest
from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import is_epochs, runs
from tmsnet.clean._data.reader import Reader, is_join
from tmsnet.errors import InputError, SettingsError

Markers = dict[str, np.ndarray]
"""The sorted samples of each kind of marker."""

_NEVER_A_PULSE = re.compile(r"bad|edge", re.IGNORECASE)
_A_REMARK = re.compile(r"new segment|comment|syncstatus|impedance", re.IGNORECASE)
_FEWEST_REMARKS = 3  # "TMS block begins" is no pulse
_LOST_SHARE, _MOST_LOST_IN_A_ROW = 0.2, 2  # of the markers: what a faulty trigger line may miss
_SAYS_PULSE = re.compile(r"tms|pulse", re.IGNORECASE)


def read_markers(reader: Reader) -> Markers:
    """The annotations of continuous data, or its trigger channel if it has none."""
    found = defaultdict(list)
    for start, _, name in reader.annotations():
        if not (_NEVER_A_PULSE.match(name) or is_join(name)):
            found[name].append(start)
    for name in [name for name in found if _A_REMARK.match(name)]:
        if not _SAYS_PULSE.search(name) or len(found[name]) < _FEWEST_REMARKS:
            del found[name]
    triggers = mne.pick_types(reader.info, stim=True)
    if not found and len(triggers):
        raw = reader.inst
        names = [raw.ch_names[pick] for pick in triggers]
        for sample, _, code in mne.find_events(raw, names, shortest_event=1, verbose="error"):
            found[str(code)].append(sample - raw.first_samp)
    return {name: np.unique(samples) for name, samples in found.items()}


def event_names(reader: Reader) -> list[str]:
    """The marker of each trial, for data that are already cut."""
    inst = reader.inst
    if not is_epochs(inst):
        return [""]
    if inst.metadata is not None and "marker" in inst.metadata:
        return inst.metadata["marker"].fillna("").astype(str).tolist()
    by_code = {code: name for name, code in inst.event_id.items()}
    return [by_code[code] for code in inst.events[:, 2]]


def named_markers(
    wanted: tuple[str, ...], known: list[str], setting: str = "clean.pulses.markers"
) -> list[str]:
    """The kinds that the user names. "S1" also means "Stimulus/S  1"."""

    def plain(name: str) -> str:
        return name.replace(" ", "").lower()

    chosen = []
    for name in wanted:
        matches = [k for k in known if plain(k) == plain(name)]
        matches = matches or [k for k in known if plain(k).endswith("/" + plain(name))]
        if not matches:
            hint = suggest(name, known) if known else "The recording has no markers."
            raise SettingsError(f"{setting} names no marker '{name}'. {hint}")
        chosen += matches
    return list(dict.fromkeys(chosen))


def share_near(samples: np.ndarray, targets: np.ndarray, reach: int) -> float:
    """The share of `samples` that have a target within `reach` samples."""
    if not len(samples) or not len(targets):
        return 0.0
    return float(np.mean(np.abs(targets[nearest(targets, samples)] - samples) <= reach))


def guess_pulse_markers(markers: Markers, reach: int) -> list[str]:
    """The kinds that mark pulses, where no artifact can confirm them."""
    if not markers:
        raise InputError(
            "No TMS pulse was found: the recording has neither markers nor a pulse artifact. If "
            "it does hold pulses, lower clean.pulses.threshold."
        )
    if named := [name for name in markers if _SAYS_PULSE.search(name)]:
        return named
    commonest = max(markers, key=lambda name: len(markers[name]))
    together = [k for k in markers if share_near(markers[k], markers[commonest], reach) >= 0.9]
    others = [k for k in markers if k not in together]
    if sum(len(markers[k]) for k in others) <= len(markers[commonest]) // 10:
        return together
    listing = ", ".join(f"'{name}' ({len(samples)})" for name, samples in markers.items())
    raise InputError(
        "No TMS pulse artifact was found, so it is unclear which markers, if any, are pulses: "
        f"{listing}. Name them in clean.pulses.markers."
    )


def label_pulses(pulses: np.ndarray, markers: Markers, reach: int) -> tuple[list[str], np.ndarray]:
    """Each pulse's marker, and that marker's lag behind it in samples (NaN if it has none).

    Where every pulse has two markers, all get the same one. Where a general marker comes with
    markers that split the pulses into conditions, they get those.
    """
    lags = {}
    for name, samples in markers.items():
        lag = (samples[nearest(samples, pulses)] - pulses).astype(float)
        if (np.abs(lag) <= reach).any():
            lags[name] = np.where(np.abs(lag) <= reach, lag, np.nan)
    has = {name: np.isfinite(lag) for name, lag in lags.items()}
    ranked = sorted(lags, key=lambda k: (-has[k].sum(), np.nanmean(np.abs(lags[k])), k))
    twin_of = {
        name: next(k for k in ranked if (has[k] & has[name]).sum() >= 0.8 * has[k].sum())
        for name in ranked
    }
    kinds = [name for name in ranked if twin_of[name] == name]
    if len(kinds) > 2 and _split(has[kinds[0]], [has[name] for name in kinds[1:]]):
        kinds = [*kinds[1:], kinds[0]]

    labels, lag_of = np.full(len(pulses), "", object), np.full(len(pulses), np.nan)
    for name in [*kinds, *ranked]:
        free = has[name] & (labels == "")
        labels[free], lag_of[free] = twin_of[name], lags[name][free]
    return labels.tolist(), lag_of


def with_lost_markers(labels: list[str]) -> list[str]:
    """Give the only marker to the odd trial that lacks it. Many such may be another protocol."""
    lacking, kinds = np.array(labels) == "", set(labels) - {""}
    if not kinds or not lacking.any():
        return labels
    longest = np.diff(runs(lacking)).max()
    if longest <= _MOST_LOST_IN_A_ROW and lacking.sum() <= max(1, _LOST_SHARE * len(labels)):
        return [max(kinds)] * len(labels) if len(kinds) == 1 else labels
    warn(
        "markers",
        f"{lacking.sum()} of {len(labels)} trials have no marker, and were analysed with the "
        "marked ones. To leave them out, name the markers in clean.pulses.markers.",
    )
    return labels


def _split(general: np.ndarray, specific: list[np.ndarray]) -> bool:
    """Whether nearly every pulse with the general marker has exactly one specific marker."""
    return bool(np.mean(np.sum(specific, axis=0)[general] == 1) >= 0.9)
