"""The ROIs that all of a study's recordings share."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InsufficientDataError, SettingsError
from tmsnet.group import _internal as group
from tmsnet.head import template_head
from tmsnet.head._internal import electrode_place
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._study.design.sites import electrode_of, stimulated_sites
from tmsnet.pipeline._study.group.finished_recordings import Member
from tmsnet.source import Roi, make_rois
from tmsnet.source import _internal as source

_BY_TRUST = ("point", "field", "electrode", "label", "artifact", "response")
# Under one label, a hemisphere is a site of its own if this share of the recordings had it.
_LEAST_SHARE = 0.25


def shared_rois(
    members: Sequence[Member], common: group.CommonMontage, settings: Settings
) -> tuple[str, list[Roi], list[str]]:
    """The kind of ROIs, the ROIs, and what the stimulated sites among them are known from."""
    head, options = template_head(), settings.rois
    choice: str = "table" if settings.files.rois else options.choice
    if choice not in ("peaks", "field"):
        return choice, make_rois(settings.files.rois or choice, head, options), []
    if choice == "field":
        warn("common-ground", "People's fields differ, so the shared ROIs are those of `peaks`.")
    sites, known_from = _sites(members) if options.add_stimulated else ([], [])
    at_sites = [source.sphere(name, centre, options.radius_mm, head) for name, centre in sites]
    at_sites += [m for roi in at_sites for m in source.contralateral(roi, head, options.radius_mm)]
    maps = ((m.source_map(), m.entry.mirrored, _placed_latencies(m)) for m in members)
    n_sites = len({member.entry.labels["site"] for member in members})
    try:
        rois = group.peak_rois(maps, common, at_sites, n_sites, options.radius_mm)
    except InsufficientDataError as error:
        choice = (sites and source.suited_set(sites[0][1])) or "motor"
        warn("no-usual-peak", f"{error} So the shared ROIs are the {choice} ones.")
        return choice, make_rois(choice, head, options), []
    return "peaks", source.named_rois(rois, options.only) if options.only else rois, known_from


def _placed_latencies(member: Member) -> list[float]:
    peaks = member.table("sources")
    assert peaks is not None, "connectivity comes after the sources"
    return source.placed_peaks(peaks[peaks["condition"] == "all"])["latency_ms"].tolist()


def _sites(members: Sequence[Member]) -> tuple[list[tuple[str, np.ndarray]], list[str]]:
    """A name and a centre for each site: its most central place, by the best kind of evidence."""
    by_label: dict[str, list[Member]] = defaultdict(list)
    for member, label in zip(members, stimulated_sites([m.entry for m in members]), strict=True):
        by_label[label].append(member)
    head, sites, used = template_head(), [], set()
    for label, own in by_label.items():
        found = [
            (kind, point) for member in own for kind, point in _evidence(member, label).items()
        ]
        best = min((kind for kind, _ in found), key=_BY_TRUST.index, default=None)
        points = np.reshape([point for kind, point in found if kind == best], (-1, 3))
        sides = [points[points[:, 0] < 0], points[points[:, 0] >= 0]]
        if best == "response":  # a guess, which counts only where most recordings agree
            sides = [side for side in sides if len(side) > len(own) / 2]
        for side in (s for s in sides if len(s) >= max(1, _LEAST_SHARE * len(points))):
            vertex = source.nearest_vertex(head, side[cdist(side, side).sum(axis=0).argmin()])
            name = f"{source.STIMULATED}-{label}" if len(by_label) > 1 else source.STIMULATED
            if best == "response":
                name = source.label_vertices(head, "desikan", np.array([vertex]))[0]
            sites.append((name, head.mni[vertex]))
            used.add(best)
    return sites, [kind for kind in _BY_TRUST if kind in used]


def _evidence(member: Member, label: str) -> dict[str, np.ndarray]:
    """Where one recording and its label put the coil, on the study's common side."""
    found = {}
    if site := member.details["connectivity"]["rois"].get("site"):
        found[site["known_from"]] = np.array(site["mni"])
    if (point := _labelled_site(label)) is not None:
        found["label"] = point
        if member.entry.settings.tep.site == electrode_of(label):
            found.pop("electrode", None)  # it came from the label, whose area is the more exact
    return {kind: at * [-1, 1, 1] if member.entry.mirrored else at for kind, at in found.items()}


def _labelled_site(label: str) -> np.ndarray | None:
    """From a label such as "F3" or "left-DLPFC". Most labels, such as "sham", name no place."""
    head, area = template_head(), source.named_area(label)
    try:
        side = group.hemisphere_of(label)
        if area is not None:
            return np.multiply(area, [{"left": 1, "midline": 0, "right": -1}[side], 1, 1])
        return head.mni[source.under(electrode_place(head, label, None), head)]
    except SettingsError:
        return None
