"""How the ROIs were chosen, in the words of a methods paragraph."""

from collections.abc import Sequence

from tmsnet._result import Result
from tmsnet._summary import SITE_EVIDENCE
from tmsnet.report._words import listed


def roi_origin(result: Result) -> str:
    details, settings = result.details["connectivity"]["rois"], result.settings["rois"]
    choice, site, around = details["choice"], details.get("site"), f"{settings['radius_mm']:g} mm"
    names = [roi.name for roi in result.rois]
    is_spheres = all(roi.radius_mm for roi in result.rois)
    origin = {
        "peaks": f"{around} around source maxima at the peaks of the TEP of all trials",
        "field": f"the stimulated region and {around} around the source maxima outside it",
        "desikan": "from the Desikan–Killiany atlas",
        "brodmann": "from the Brodmann areas",
        "table": "at given MNI coordinates" if is_spheres else "given as parcels of the cortex",
    }.get(choice, f"{around} around fixed coordinates in the {choice} network")
    is_guessed = site is not None and site["known_from"] == "response"
    if choice == "peaks" and site and is_guessed and settings["add_stimulated"]:
        origin += ", and the mirror image of the first unless that lay near the midline"
    elif choice == "peaks" and site and "stimulated" in names:
        evidence = SITE_EVIDENCE[site["known_from"]].format(**site)
        origin += f", with one at the stimulated site, taken from {evidence}"
    elif choice != "field" and result.stimulated_point is not None and "stimulated" in names:
        origin += ", with one at the stimulated point"
    if choice in ("peaks", "field") and "contralateral" in names:
        origin += ", and one at its mirror image"
    return origin


def shared_sites(known_from: Sequence[str]) -> str:
    evidence = (SITE_EVIDENCE[kind].partition(" (")[0] for kind in known_from)
    return f"They include each stimulated site and its mirror image, taken from {listed(evidence)}."
