"""The one electrode at which a study takes the local measures of each stimulation site."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from tmsnet._core.label_words import ARM, CONTROL_ARM
from tmsnet.errors import SettingsError
from tmsnet.group._internal import hemisphere_of
from tmsnet.pipeline._study.design.recordings import Entry
from tmsnet.tep._internal import standard_name

# The electrodes over an area, on the left and on the right.
_AREAS = {
    r"m1(?!\d)|(?<!pre)(?<!supplementary)motor": ("C3", "C4"),
    r"dlpfc|(?<![a-z])[lr]?pfc|prefrontal": ("F3", "F4"),
    r"ppc|parietal": ("P3", "P4"),
}
_AREA_CODES = ("M1", "M2", "A1", "A2")  # electrodes too, but never those under a coil


def electrode_of(site: str, hemisphere: str = "") -> str | None:
    """The electrode that a label such as "F3", "leftM1" or "vertex" names, if it names one."""
    bare = re.sub("left|right", " ", ARM.sub(" ", site), flags=re.IGNORECASE)
    named = {standard_name(word) for word in re.split(r"[\W_]+", bare)} - {None, *_AREA_CODES}
    if named:
        return named.pop() if len(named) == 1 else None
    if "vertex" in site.lower():
        return "Cz"
    with suppress(SettingsError):  # the label gives no side
        side = hemisphere or hemisphere_of(site)
        for area, (left, right) in _AREAS.items():
            if re.search(area, site, re.IGNORECASE):
                return {"left": left, "right": right}.get(side)
    return None


def stimulated_sites(entries: Sequence[Entry]) -> list[str]:
    """Each entry's `site`. A sham at a site of its own takes the active one, if there is one."""
    sites = [entry.labels["site"] for entry in entries]
    active = [entry for entry in entries if not _is_sham(entry.labels)]
    known = {entry.labels["site"] for entry in active}
    for number, entry in enumerate(entries):
        own = {e.labels["site"] for e in active if e.labels["subject"] == entry.labels["subject"]}
        if sites[number] not in known and len(own or known) == 1:
            (sites[number],) = own or known
    return sites


def with_local_sites(entries: Sequence[Entry], hemispheres: Sequence[str]) -> list[Entry]:
    """With `tep.site` set from the labels, where it was left to be found."""
    placed = []
    for entry, site, side in zip(entries, stimulated_sites(entries), hemispheres, strict=True):
        electrode, options = electrode_of(site, side), entry.settings.tep
        if electrode and options.site == "auto":
            options = options.model_copy(update={"site": electrode})
        placed.append(replace(entry, settings=entry.settings.model_copy(update={"tep": options})))
    return placed


def _is_sham(labels: Mapping[str, str]) -> bool:
    return any(CONTROL_ARM.search(labels[factor]) for factor in ("arm", "site", "group"))
