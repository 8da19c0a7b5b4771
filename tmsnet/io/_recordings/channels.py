"""Channel names and types."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from tmsnet._core.options import suggest
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, SettingsError
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.layout import Layout
from tmsnet.io._recordings.channel_names import (
    channel_number,
    is_coil,
    is_lettered_cap,
    is_numbered,
    parse_names,
    plain_name,
    standard_names,
    type_from_name,
)
from tmsnet.io._recordings.source import Source, retype
from tmsnet.io._tables.text import listing

_KEPT_TYPES = ("eeg", "emg", "eog", "ecg", "stim", "misc")


def normalise_channels(source: Source, given: Layout | None, options: InputOptions) -> None:
    """Apply the user's names and types, then infer the rest."""
    in_file = list(source.inst.ch_names)
    renames = {_find(key, in_file, "rename"): new for key, new in options.rename.items()}
    _rename(source, renames)
    former = {renames.get(name, name): name for name in in_file}
    _apply_types(source, options.types, former)
    if given is not None:
        _name_by_order(source, given)
    _infer_types(source)
    _standardise(source)


def _find(key: str, names: Iterable[str], setting: str) -> str:
    """The channel that a setting means, whatever its case or decoration."""
    names = list(names)
    if key in names:
        return key
    sites = standard_names(names)
    site = standard_names([key]).get(key)
    found = [n for n in names if plain_name(n) == plain_name(key) or sites.get(n, "") == site]
    if len(found) != 1:
        raise SettingsError(
            f"input.{setting} names '{key}', which is not one channel of the recording. "
            + suggest(key, names)
        )
    return found[0]


def _rename(source: Source, mapping: Mapping[str, str]) -> None:
    mapping = {old: new for old, new in mapping.items() if old != new}
    if not mapping:
        return
    names = source.inst.ch_names
    counts = Counter(mapping.get(name, name) for name in names)
    for new, count in counts.items():
        if count > 1:
            same = [f"'{name}'" for name in names if mapping.get(name, name) == new]
            raise InputError(
                f"{source.name}: the channels {listing(same)} would all be {new}. Give them "
                "different names with input.rename."
            )
    source.inst.rename_channels(mapping)
    source.gains = {mapping.get(name, name): gain for name, gain in source.gains.items()}
    source.chosen_types = {mapping.get(name, name) for name in source.chosen_types}
    source.declared_types = {mapping.get(name, name) for name in source.declared_types}
    if source.layout is not None:
        points = source.layout.electrodes
        renamed = points | {new: points[old] for old, new in mapping.items() if old in points}
        source.layout = replace(source.layout, electrodes=renamed)


def _apply_types(source: Source, types: Mapping[str, str], former: Mapping[str, str]) -> None:
    """`former` maps each channel's name to its name in the file; a setting may use either."""
    current = {old: new for new, old in former.items()}
    chosen = {
        current[key] if key in current and key not in former else _find(key, former, "types"): kind
        for key, kind in types.items()
    }
    retype(source.inst, {n: "misc" if kind == "coil" else kind for n, kind in chosen.items()})
    source.chosen_types |= set(chosen)
    coils = [name for name, kind in chosen.items() if kind == "coil" and not is_coil(name)]
    _rename(source, {name: f"Coil {name}" for name in coils})


def _name_by_order(source: Source, layout: Layout) -> None:
    """Give numbered channels the names in the rows of an electrode file."""
    eeg = source.names("eeg")
    sites = standard_names(eeg)
    numbered = [name for name in eeg if name not in sites and is_numbered(name)]
    row_sites = standard_names(layout.electrodes)
    if len(numbered) <= len(sites) or len(row_sites) < len(layout.electrodes) / 2:
        return
    numbers = [number for name in numbered if (number := channel_number(name)) is not None]
    in_order = is_lettered_cap(numbered) or numbers in (
        list(range(first, first + len(numbered))) for first in (0, 1)
    )
    every_row = [n for n in layout.electrodes if plain_name(n) not in ("gnd", "ref", "ground")]
    scalp_rows = [name for name in layout.located() if type_from_name(name) is None]
    rows = next((rows for rows in (every_row, scalp_rows) if len(rows) == len(numbered)), None)
    if rows is None or not in_order:
        raise InputError(
            f"The {len(numbered)} numbered channels of {source.name} ({listing(numbered, 4)}) "
            f"cannot be matched by order to the {len(scalp_rows)} named electrodes of "
            f"{layout.origin}. List one electrode for each channel, name the channels "
            "(input.rename), or give the type of those that are not EEG (input.types)."
        )
    _rename(source, dict(zip(numbered, rows, strict=True)))
    warn(
        "channels",
        f"The numbered channels of {source.name} were named in the order of {layout.origin}, from "
        f"{numbered[0]} = {rows[0]} to {numbered[-1]} = {rows[-1]}. Check that this is the order "
        "in which they were recorded.",
    )


def _infer_types(source: Source) -> None:
    """Most formats call every channel EEG, and some call every other channel misc."""
    inst = source.inst
    sites = standard_names(inst.ch_names)
    types = {}
    for name, kind in zip(inst.ch_names, inst.get_channel_types(), strict=True):
        if name in source.chosen_types or name in source.declared_types:
            continue
        if kind not in _KEPT_TYPES or is_coil(name):
            types[name] = "misc"
        elif kind in ("eeg", "misc") and name not in sites:
            types[name] = type_from_name(name) or kind
    retype(inst, types)


def _standardise(source: Source) -> None:
    parsed = parse_names(source.names("eeg"))
    references = Counter(reference for _, reference in parsed.values())
    usual = references.most_common(1)[0][0] if references else None
    others = [name for name, (_, reference) in parsed.items() if reference not in (usual, None)]
    if len(others) > len(parsed) / 4:
        raise InputError(
            f"The EEG channels of {source.name} have different references ({listing(others, 4)}), "
            "as in a bipolar montage. Export them against one common reference. If the names "
            "mislead, set input.rename."
        )
    if others:
        retype(source.inst, dict.fromkeys(others, "misc"))
        warn(
            "channels",
            f"{source.name}: {listing(others)} had another reference than the rest of the EEG, and "
            "will not be analysed.",
        )
    _rename(source, {name: site for name, (site, _) in parsed.items() if name not in others})
    source.reference = source.reference or usual
