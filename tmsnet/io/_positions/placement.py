"""Give every EEG channel of a recording a position."""

from dataclasses import replace

import mne
import numpy as np

from tmsnet._core.options import suggest
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, SettingsError
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.head_frame import (
    MIN_ELECTRODES,
    idealised_in_head_frame,
    is_idealised,
    measured_in_head_frame,
    spans_a_head,
)
from tmsnet.io._positions.layout import Layout, layout_from_montage
from tmsnet.io._positions.point_fits import Points, distances, fit_affine, stack
from tmsnet.io._positions.standard import standard_fiducials, standard_positions
from tmsnet.io._recordings.channel_names import (
    channel_number,
    plain_name,
    standard_names,
    type_from_name,
)
from tmsnet.io._recordings.source import Source, retype
from tmsnet.io._tables.text import listing

_SMALLEST_CAP = 9  # with fewer channels and no EEG name, a file is an EMG recording


def builtin_layout(kind: str) -> Layout:
    known = mne.channels.get_builtin_montages()
    if kind not in known:
        raise SettingsError(f"input.montage cannot be '{kind}'. {suggest(kind, known)}")
    return layout_from_montage(f"the {kind} montage", mne.channels.make_standard_montage(kind))


def place_electrodes(source: Source, given: Layout | None, options: InputOptions) -> None:
    """Set the positions: those `given`, or else the recording's own, or else the standard ones."""
    eeg = source.names("eeg")
    if not eeg:
        return
    layout = _matched(given, eeg, source.name) if given else source.layout
    layout = _in_head_frame(layout, eeg, options, supplied=given is not None)
    sites = standard_names(eeg)
    if layout is None and len(sites) < len(eeg) / 2:
        layout = _assumed(source, eeg)
    if layout is None:
        positions = {name: standard_positions()[site] for name, site in sites.items()}
        layout = Layout("", positions, standard_fiducials())
    else:
        layout = replace(layout, electrodes=layout.electrodes | _estimates(layout, sites))
    _retype_unplaced(source, [name for name in eeg if name not in layout.electrodes])
    eeg = source.names("eeg")
    if eeg:
        layout = replace(layout, electrodes={name: layout.electrodes[name] for name in eeg})
        _check_distinct(layout)
        source.inst.set_montage(layout.to_montage(), match_case=True)


def _assumed(source: Source, eeg: list[str]) -> Layout | None:
    if source.assumed_layout is None:
        return None
    layout, how = source.assumed_layout
    points = {name: point for name, point in layout.located().items() if name in eeg}
    if not spans_a_head(points):
        return None
    warn(
        "channel-order",
        f"The channels of {source.name} have neither 10-05 names nor positions, and {how}. Before "
        "trusting a map or a source, give the electrodes (--electrodes) or the cap "
        "(input.montage).",
    )
    return idealised_in_head_frame(replace(layout, electrodes=points))


def _keys(names: list[str]) -> dict[str, str]:
    """What identifies each name: its 10-05 site, its number, or its plain spelling."""
    sites = standard_names(names)
    numbers = {name: number for name in names if (number := channel_number(name)) is not None}
    first = 0 if 0 in numbers.values() else 1
    return {
        name: sites.get(name)
        or (f"#{numbers[name] - first}" if name in numbers else f"~{plain_name(name)}")
        for name in names
    }


def _matched(layout: Layout, eeg: list[str], recording: str) -> Layout:
    """The layout with its electrodes under the channels' names."""
    located = layout.located()
    keys = _keys(list(layout.electrodes))
    by_key = {keys[name]: point for name, point in located.items()}
    if len(by_key) < len(located):
        twice = [name for name in located if list(keys.values()).count(keys[name]) > 1]
        raise InputError(f"In {layout.origin}, {listing(twice)} name one electrode. Keep one.")
    found = {name: by_key[key] for name, key in _keys(eeg).items() if key in by_key}
    if len(found) >= len(eeg) / 2:
        return replace(layout, electrodes=found)
    # Unlabelled points follow the order of the channels, which the names' check then confirms.
    sites = standard_names(eeg)
    if all(key.startswith("#") for key in by_key) and len(located) == len(sites):
        warn(
            "electrode-positions",
            f"The numbered points of {layout.origin} were matched to channels by order.",
        )
        return replace(layout, electrodes=dict(zip(sites, located.values(), strict=True)))
    raise InputError(
        f"Only {len(found)} of the {len(eeg)} EEG channels of {recording} ({listing(eeg, 4)}) are "
        f"among the {len(located)} electrodes of {layout.origin} ({listing(located, 4)}). Use the "
        "same names in both, or name the channels with input.rename."
    )


def _in_head_frame(
    layout: Layout | None, eeg: list[str], options: InputOptions, *, supplied: bool
) -> Layout | None:
    template = options.montage != "auto"
    if layout is None or (options.positions == "standard" and not template):
        return None
    points = {name: point for name, point in layout.located().items() if name in eeg}
    layout = replace(layout, electrodes=points)
    if not spans_a_head(points):
        if supplied:
            raise InputError(
                f"{layout.origin} does not describe a head: it needs 3-D positions for at least "
                f"{MIN_ELECTRODES} of the EEG channels. Leave it out to use standard positions."
            )
        return None
    if template or (options.positions == "auto" and is_idealised(points)):
        if supplied and not template:
            warn(
                "electrode-positions",
                f"{layout.origin} holds a template layout, not measured positions. The electrodes "
                "were placed on the standard head.",
            )
        return idealised_in_head_frame(layout)
    return measured_in_head_frame(layout, checked=options.positions == "auto")


def _estimates(layout: Layout, sites: dict[str, str]) -> Points:
    """Positions for the channels with standard names that the layout lacks."""
    missing = [name for name in sites if name not in layout.electrodes]
    if not missing:
        return {}
    standard = {name: standard_positions()[site] for name, site in sites.items()}
    if is_idealised(layout.electrodes):
        return {name: standard[name] for name in missing}
    known = {name: layout.electrodes[name] for name in sites if name in layout.electrodes}
    if not spans_a_head(known):
        return {}
    warp = fit_affine(stack(standard, known), stack(known))
    residuals = stack(known) - warp(stack(standard, known))
    estimates = {}
    for name in missing:  # the whole cap's fit, and what the neighbours add to it
        weights = (distances(stack(standard, known), standard[name]) + 1e-3) ** -4
        estimates[name] = warp(standard[name]) + weights @ residuals / weights.sum()
    warn(
        "electrode-positions",
        f"{layout.origin} gives no usable position for {listing(missing)}, so the standard "
        "position was fitted to the other electrodes.",
    )
    return estimates


def _retype_unplaced(source: Source, unplaced: list[str]) -> None:
    # Converters call every channel EEG. One with no position cannot be used as that.
    doubted = source.declared_types - source.chosen_types
    named = {name: kind for name in unplaced if name in doubted and (kind := type_from_name(name))}
    if named:
        retype(source.inst, named)
        warn(
            "channels",
            f"{source.name}: {listing(named)} are listed as EEG but have no position, and were "
            "typed by their names. input.types changes that.",
        )
    unplaced = [name for name in unplaced if name not in named]
    if not unplaced:
        return
    n_eeg = len(source.names("eeg"))
    insisted = [name for name in unplaced if name in source.chosen_types]
    if insisted or len(unplaced) >= max(_SMALLEST_CAP, n_eeg / 4):
        raise InputError(
            f"{source.name}: the EEG channels {listing(insisted or unplaced)} have neither a "
            "10-05 name nor a position. Give an electrode file (--electrodes) or the cap "
            "(input.montage), name them (input.rename), or give their type (input.types)."
        )
    if len(unplaced) == n_eeg and not source.names("emg"):
        retype(source.inst, dict.fromkeys(unplaced, "emg"))
        warn(
            "channels",
            f"{source.name} has no channel with an EEG name, so {listing(unplaced)} were taken for "
            "EMG. input.types changes that.",
        )
    else:
        retype(source.inst, dict.fromkeys(unplaced, "misc"))
        warn(
            "channels",
            f"{source.name}: {listing(unplaced)} had neither a known name nor a position, and will "
            "not be analysed. To use such a channel, set input.rename or input.types.",
        )


def _check_distinct(layout: Layout) -> None:
    names, cloud = list(layout.electrodes), stack(layout.electrodes)
    same = np.argwhere(np.triu(distances(cloud[:, np.newaxis], cloud) < 1e-4, k=1))
    if len(same):
        first, second = same[0]
        raise InputError(
            f"{layout.origin} puts {names[first]} and {names[second]} in the same place. Correct "
            'or remove one, or set input.positions to "standard".'
        )
