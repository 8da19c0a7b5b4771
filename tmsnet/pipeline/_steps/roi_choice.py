"""Where the coil was, as far as a run can tell, and the ROIs that follow from that."""

import numpy as np

from tmsnet._core.details import SiteDetails
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InsufficientDataError
from tmsnet.head._internal import electrode_place
from tmsnet.pipeline._steps.context import Context
from tmsnet.source import Roi, make_rois
from tmsnet.source._internal import first_source, label_vertices, nearest_vertex, suited_set, under


def choose_rois(context: Context) -> tuple[str, list[Roi], SiteDetails | None]:
    """ROIs come from all trials together, so that they favour no condition."""
    result, settings, site = context.result, context.settings, find_site(context)
    assert result.sources is not None
    choice: str = "table" if settings.files.rois else settings.rois.choice
    # Only the default takes a site that was not measured. Other ROIs are what the user asked for.
    point = result.stimulated_point
    if choice == "peaks" and site and site["known_from"] != "response":
        point = np.array(site["mni"])
    try:
        rois = make_rois(
            settings.files.rois or choice,
            context.head,
            settings.rois,
            stc=result.stcs["all"],
            peaks=result.sources[result.sources["condition"] == "all"],
            stimulated_point=point,
            field=result.coil_field,
        )
    except InsufficientDataError:
        choice = (site and site["suited_set"]) or "motor"
        warn(
            "no-usual-peak",
            f"The TEP has too few peaks with a clear source to place ROIs at, so the {choice} ROIs "
            "were used. Choose others with --rois.",
        )
        rois = make_rois(choice, context.head, settings.rois, stimulated_point=point)
    return choice, rois, site


def find_site(context: Context) -> SiteDetails | None:
    """From the best evidence that there is."""
    result, head, electrode = context.result, context.head, None
    assert result.sources is not None
    seen = [
        s.details["artifact_channel"] for s in result.cleaning if "artifact_channel" in s.details
    ]
    named = context.settings.tep.site
    if result.stimulated_point is not None:
        known_from = "point" if result.details["coregistration"]["stimulated_mni"] else "field"
        vertex = nearest_vertex(head, result.stimulated_point)
    elif named != "auto" or seen:
        known_from, electrode = ("artifact", seen[0]) if named == "auto" else ("electrode", named)
        vertex = under(electrode_place(head, electrode, result.coregistration), head)
    else:
        peaks = result.sources[result.sources["condition"] == "all"]
        known_from, first = "response", first_source(result.stcs["all"], peaks)
        if first is None:
            return None
        vertex = first
    return {
        "known_from": known_from,
        "electrode": electrode,
        "mni": head.mni[vertex].round(1).tolist(),
        "region": label_vertices(head, "desikan", np.array([vertex]))[0],
        "suited_set": suited_set(head.mni[vertex]),
    }
