"""Checks a finished head for what no real one has, and names the places. Millimetres."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from tmsnet.head._head import cortex_points, template_head
from tmsnet.head._mesh import SURFACES, Projector, edges
from tmsnet.head._mri import regions
from tmsnet.head._mri.cortex_warp import Warp
from tmsnet.head._mri.shells import RAYS, Shells, smooth
from tmsnet.head._mri.template_brain import brain_depth
from tmsnet.head._mri.volume import Volume

_SHARE_TO_WARN = 0.2  # of a part of the head
_THICKEST_SKULL = {"temple": 7.5, "side": 11.0, "crown": 12.0, "back": 13.0, "front": 14.0}
_THINNEST_CROWN = 3.2  # of an adult
_THICKEST_SCALP = 16.0  # off the temporal muscle
_STEP = 2.8  # in thickness, between vertices about 6 mm apart
_SPIKE = 2.0  # of a vertex over its neighbours
_ASYMMETRY = 2.5
_FLUID_LEVEL = 0.3  # of the way from fluid to white matter
_PATCH_VERTICES = 60  # about 7 cm² of cortex
_POOR_PATCH = 0.3  # the share of it in fluid
_LOBES = {
    "frontal": ("frontal", "pars", "precentral", "paracentral", "anteriorcingulate"),
    "parietal": ("parietal", "postcentral", "supramarginal", "precuneus", "cingulate"),
    "temporal": ("temporal", "bankssts", "fusiform", "entorhinal", "parahippocampal", "insula"),
    "occipital": ("occipital", "lingual", "cuneus", "pericalcarine"),
}


def skull_faults(shells: Shells, places: np.ndarray, maturity: float) -> list[str]:
    """At most one sentence. `places` has where each ray leaves the brain, on the template."""
    inner, outer, skin = shells.meshes().values()
    skull, scalp = Projector(inner)(outer.points).distance, Projector(outer)(skin.points).distance
    parts = regions.part_names(places)
    # At the rim of the vault the surfaces bend towards the base, and the scalp over ears and brow.
    inland = np.where(smooth((parts != "").astype(float), 2) > 0.999, parts, "")
    thickest = np.array([_THICKEST_SKULL.get(part.partition(" ")[2], np.inf) for part in parts])
    thin = np.char.endswith(parts, "crown") & (skull < maturity * _THINNEST_CROWN)
    padded = (scalp > _THICKEST_SCALP) & (regions.temple(places) == 0)
    faults = [
        *_too_thick_or_thin("the skull is too thick", skull, skull > thickest, parts),
        *_too_thick_or_thin("the skull is too thin", skull, thin, parts),
        *_too_thick_or_thin("the scalp is too thick", scalp, padded, inland),
        *_steps(skull, inland),
        *_spikes(shells, inland),
        *_asymmetries(skull, parts),
    ]
    if not faults:
        return []
    return [
        f"The head model may be wrong in places: {'; '.join(faults)}. Check the picture of the "
        "surfaces there."
    ]


def resting_on_limits(limits: dict[str, np.ndarray], places: np.ndarray) -> list[str]:
    """At most one sentence, with each limit on which a sizeable part of a surface rests."""
    parts = regions.part_names(places)
    found = [
        f"{limit}, over {', '.join(f'{share:.0%} of the {part}' for part, share in shares.items())}"
        for limit, rays in limits.items()
        if (shares := _sizeable(rays, parts))
    ]
    if not found:
        return []
    return [
        f"Part of the head model rests on a limit and not on the MRI: {'; '.join(found)}. "
        "Check the picture of the surfaces there."
    ]


def cortex_faults(t1: Volume, warp: Warp) -> list[str]:
    """Names the lobes where the template's warped pial surface lies in fluid."""
    template = template_head()
    cortex = template.cortex_mask
    pial = warp(1000 * cortex_points(template, "pial")[cortex])
    core = warp(brain_depth().points(brain_depth().data > 12)[::3])
    fluid, white = np.nanpercentile(t1.at(core), [0.5, 85])
    in_fluid = t1.at(pial) < fluid + _FLUID_LEVEL * (white - fluid)
    patches = KDTree(pial).query(pial, _PATCH_VERTICES)[1]
    poor = in_fluid[patches].mean(axis=1) > _POOR_PATCH
    labels, index = np.unique(template.atlas("desikan")[cortex], return_inverse=True)
    lobes = np.array([_lobe(label) for label in labels])[index]
    shares = _sizeable(poor, lobes, least=0.07)
    if not shares:
        return []
    listed = ", ".join(f"{share:.0%} of the {lobe} lobe" for lobe, share in shares.items())
    return [
        f"The template's cortex fits poorly over {listed}: much of it lies in fluid there, as with "
        "atrophy or a lesion. Sources and region names in those places are less sure."
    ]


def _lobe(label: str) -> str:
    lobe = next(lobe for lobe, words in _LOBES.items() if any(word in label for word in words))
    return f"{'left' if label.endswith('-lh') else 'right'} {lobe}"


def _sizeable(
    marked: np.ndarray, parts: np.ndarray, least: float = _SHARE_TO_WARN
) -> dict[str, float]:
    shares = {str(part): marked[parts == part].mean() for part in np.unique(parts) if part}
    return {part: share for part, share in shares.items() if share > least}


def _too_thick_or_thin(
    fault: str, thickness: np.ndarray, marked: np.ndarray, parts: np.ndarray
) -> Iterator[str]:
    found = [
        f"{share:.0%} of the {part} ({np.median(thickness[marked & (parts == part)]):.1f} mm)"
        for part, share in _sizeable(marked, parts, least=0.15).items()
    ]
    if found:
        yield f"{fault} over {', '.join(found)}"


def _steps(skull: np.ndarray, parts: np.ndarray) -> Iterator[str]:
    pairs = edges(RAYS.triangles)
    pairs = pairs[(parts[pairs] != "").all(axis=1)]
    heights = np.ptp(skull[pairs], axis=1)
    names, counts = np.unique(parts[pairs[heights > _STEP, 0]], return_counts=True)
    if len(stepped := names[counts >= 4]):
        yield f"the skull has a step of up to {heights.max():.0f} mm at the {', '.join(stepped)}"


def _spikes(shells: Shells, parts: np.ndarray) -> Iterator[str]:
    for name, called in zip(SURFACES, ("inner skull", "outer skull", "scalp"), strict=True):
        radii = getattr(shells, name)
        spiked = (2 * np.abs(radii - smooth(radii, 1)) > _SPIKE) & (parts != "")
        if name == "outer_skin":
            spiked &= ~np.char.endswith(parts, "temple")  # the ears
        if spiked.any():
            yield f"the {called} has a spike at the {', '.join(np.unique(parts[spiked]))}"


def _asymmetries(skull: np.ndarray, parts: np.ndarray) -> Iterator[str]:
    for part in _THICKEST_SKULL:
        left, right = (np.median(skull[parts == f"{side} {part}"]) for side in ("left", "right"))
        if abs(left - right) > _ASYMMETRY:
            yield f"the skull is {left:.1f} mm at the left {part} and {right:.1f} mm at the right"
