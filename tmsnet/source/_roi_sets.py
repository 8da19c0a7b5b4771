"""The named sets of ROIs, and which of them suits a stimulated site."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from tmsnet.head import Head
from tmsnet.source._rois import Roi, sphere

# MNI millimetres on the left; the right is their mirror image. An area at x = 0 is one ROI, since
# EEG cannot tell the two medial walls apart. M1 and S1 are the hand areas.
_FEF = (-28.0, -4.0, 56.0)
_IPL = (-44.0, -64.0, 42.0)
SETS = {
    "motor": {
        "M1": (-36.0, -19.0, 58.0),
        "S1": (-47.0, -32.0, 55.0),
        "premotor": (-23.0, -4.0, 62.0),
        "SMA": (-6.0, -6.0, 60.0),
    },
    "prefrontal": {
        "DLPFC": (-38.0, 38.0, 30.0),
        "IFG": (-50.0, 22.0, 8.0),
        "FEF": _FEF,
        "IPL": _IPL,
        "dmPFC": (0.0, 42.0, 40.0),
    },
    "parietal": {
        "IPL": _IPL,
        "SPL": (-22.0, -58.0, 62.0),
        "occipital": (-24.0, -92.0, 14.0),
        "FEF": _FEF,
        "precuneus": (0.0, -62.0, 42.0),
    },
}
# The areas of each set that are stimulated. The others are where their responses go.
_TARGETS = {
    "motor": ("M1", "S1", "premotor", "SMA"),
    "prefrontal": ("DLPFC", "IFG", "dmPFC"),
    "parietal": ("IPL", "SPL", "precuneus"),
}
_SUITED_MM = 30.0  # about the step between two 10-10 electrodes
_SIDE = "^(left|right|[lr]h?)"
_BEHIND_SULCUS = ("postcentral", "supramarginal", "superiorparietal")


def set_rois(name: str, head: Head, radius_mm: float) -> list[Roi]:
    """The left hemisphere's ROIs, the right's, and those on the midline. They share no vertex."""
    areas = SETS[name]
    spheres = [
        sphere(f"{area}-{hemisphere}", (side * x, y, z), radius_mm, head)
        for hemisphere, side in (("lh", 1), ("rh", -1))
        for area, (x, y, z) in areas.items()
        if x != 0
    ]
    spheres += [sphere(area, at, radius_mm, head) for area, at in areas.items() if at[0] == 0]
    distances = cdist(head.mni, [roi.centre for roi in spheres])
    if name == "motor":
        # A vertex goes to the nearest centre on its own side of the central sulcus.
        behind = np.array([str(n).startswith(_BEHIND_SULCUS) for n in head.atlas("desikan")])
        sensory = np.array([roi.name.startswith("S1") for roi in spheres])
        distances = np.where(behind[:, None] == sensory, distances, np.inf)
    owner = distances.argmin(axis=1)
    return [replace(r, vertices=r.vertices[owner[r.vertices] == i]) for i, r in enumerate(spheres)]


def named_area(site: str) -> tuple[float, float, float] | None:
    """The place on the left of the one area that a site's name holds, as "left-DLPFC" does."""
    places = {area.lower(): place for areas in SETS.values() for area, place in areas.items()}
    words = re.findall(r"[a-z0-9]+", site.lower())
    found = {places[w] for word in words for w in (word, re.sub(_SIDE, "", word)) if w in places}
    return found.pop() if len(found) == 1 else None


def suited_set(point: ArrayLike) -> str | None:
    """The set that was made for a site near this point (MNI mm), if there is one."""
    x, y, z = np.asarray(point, float)
    distances = {
        name: cdist([(-abs(x), y, z)], [SETS[name][area] for area in areas]).min()
        for name, areas in _TARGETS.items()
    }
    nearest = min(distances, key=distances.__getitem__)
    return nearest if distances[nearest] <= _SUITED_MM else None
