"""Left and right swapped, at the scalp and on the cortex."""

import re
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from tmsnet.errors import SettingsError
from tmsnet.head import template_head

_TEN_FIVE = re.compile(r"((?:N|Fp|AF|F|FT|FC|C|T|TP|CP|P|PO|O|I|A|M)+[pP]?)(z|10|[1-9])(h?)")
_AREAS = "M1|S1|DLPFC|PFC|PMd|PMv|PMC|PPC|IPL|SPL|IFG|V1"
_SIDES = {
    "left": rf"left|(?<![a-z])(l|lh)(?![a-z0-9])|^l({_AREAS})",
    "right": rf"right|(?<![a-z])(r|rh)(?![a-z0-9])|^r({_AREAS})",
    "midline": r"midline|vertex",
}


def hemisphere_of(site: str) -> str:
    """The stimulated side, from a site such as "right-M1", "lDLPFC" or "F4"."""
    sides = [side for side, words in _SIDES.items() if re.search(words, site, re.IGNORECASE)]
    if len(sides) == 1:
        return sides[0]
    # M1 and A1 are electrodes too, but as sites they are areas of either hemisphere.
    if (match := _TEN_FIVE.fullmatch(site)) and match[1] not in ("M", "A"):
        return "midline" if match[2] == "z" else ("right", "left")[int(match[2]) % 2]
    raise SettingsError(
        'group.mirror needs the stimulated side. Add hemisphere = "left", "right" or "midline".'
    )


def mirrored_channel(name: str) -> str | None:
    """The 10-5 name of the electrode opposite, or None for a name of another system."""
    match = _TEN_FIVE.fullmatch(name)
    if match is None:
        return None
    if match[2] == "z":
        return name
    number = int(match[2])
    return f"{match[1]}{number + 1 if number % 2 else number - 1}{match[3]}"


@cache
def mirrored_vertices() -> np.ndarray:
    """For each vertex, the nearest one to its mirror image: the cortex is not quite symmetric."""
    head = template_head()
    opposite = np.empty(len(head.mni), int)
    sides = np.split(np.arange(len(head.mni)), 2)
    for own, other in (sides, sides[::-1]):
        cortex = other[head.cortex_mask[other]]
        opposite[own] = cortex[KDTree(head.mni[cortex]).query(head.mni[own] * [-1, 1, 1])[1]]
    return opposite
