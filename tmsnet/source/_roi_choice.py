"""Choose the ROIs: from the response's peaks, a named set, an atlas, or the user's own."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tmsnet._core.options import suggest
from tmsnet._core.sizes import check_limit
from tmsnet.errors import SettingsError
from tmsnet.head import CoilField, Head
from tmsnet.limits import MAX_ROIS
from tmsnet.source._options import RoiOptions
from tmsnet.source._parcels import ATLASES, Parcel, atlas_rois, named_rois, own_rois
from tmsnet.source._peak_rois import peak_rois
from tmsnet.source._roi_sets import SETS, set_rois
from tmsnet.source._rois import STIMULATED, Roi, nearest_vertex, sphere

_CHOICES = ("peaks", "field", *SETS, *ATLASES)


def make_rois(
    spec: str | pd.DataFrame | Parcel | Sequence[Parcel],
    head: Head,
    options: RoiOptions | None = None,
    *,
    stc: mne.SourceEstimate | None = None,
    peaks: pd.DataFrame | None = None,
    stimulated_point: ArrayLike | None = None,
    field: CoilField | None = None,
) -> list[Roi]:
    """Choose the regions of interest.

    Parameters
    ----------
    spec
        One of these:

        - "peaks": the stimulated point, its mirror image and the sources of the peaks. "field"
          takes the whole region that the coil stimulated in place of the point.
        - The set "motor", "prefrontal" or "parietal", or the atlas "desikan" or "brodmann".
        - A table with `name, x, y, z` and optionally `radius_mm`, in MNI millimetres.
        - A file: such a table, a result's `rois.json`, an `.annot`, a `.label` or a folder of them.
        - A list of files, `mne.Label`, `Roi`, or regions of an atlas, such as "precentral-lh".
    head
        The head whose vertices the ROIs hold.
    options
        The radius of spheres, whether the stimulated point gets one, and which ROIs are kept.
    stc
        The source map, for "peaks" and "field".
    peaks
        `peak` and `latency_ms`, for "peaks" and "field". With the `fit` of `assess_peaks`, a peak
        that is weak or unplaced gets no ROI.
    stimulated_point
        (3,) in MNI millimetres. It adds no ROI to "field" or to a whole atlas. Without it, "peaks"
        mirrors the source of the first peak, if that comes within 70 ms.
    field
        From `tmsnet.head.coil_field`, for "field".

    Returns
    -------
    list of Roi
        The regions, for `make_roi_filter`.

    Raises
    ------
    SettingsError
        If `spec` or a name is unknown, or `spec` lacks what it needs.
    InputError
        If a table or file is faulty, a point is not near the cortex, or the map has too few maxima
        for a network.

    Examples
    --------
    >>> from tmsnet.head import template_head
    >>> from tmsnet.source import make_rois
    >>> [roi.name for roi in make_rois(["precentral", "BA46-lh"], template_head())]
    ['precentral-lh', 'precentral-rh', 'BA46-lh']
    """
    options = options or RoiOptions()
    stimulated = None
    if stimulated_point is not None and options.add_stimulated:
        centre = head.mni[nearest_vertex(head, stimulated_point)]
        stimulated = sphere(STIMULATED, centre, options.radius_mm, head)

    choice = spec.lower() if isinstance(spec, str) else None
    if choice in ("peaks", "field"):
        if stc is None or peaks is None:
            raise SettingsError(f"ROIs from '{choice}' need the arguments `stc` and `peaks`.")
        first = _stimulated_region(field, head) if choice == "field" else stimulated
        rois, stimulated = peak_rois(stc, peaks, head, options, first), None
    elif choice in SETS:
        rois = set_rois(choice, head, options.radius_mm)
    elif choice in ATLASES:
        rois = atlas_rois(choice, head)
    elif isinstance(spec, str) and not Path(spec).suffix and not Path(spec).expanduser().exists():
        raise SettingsError(f"Unknown ROIs '{spec}'. {suggest(spec, _CHOICES)}")
    else:
        rois = own_rois(spec, head, options.radius_mm)

    if options.only:
        rois = named_rois(rois, options.only)
    if stimulated is not None and not any(
        roi.name == STIMULATED or np.isin(stimulated.vertices, roi.vertices).any() for roi in rois
    ):
        rois.append(stimulated)
    check_limit(len(rois), MAX_ROIS, "ROIs")
    return rois


def _stimulated_region(field: CoilField | None, head: Head) -> Roi:
    if field is None:
        raise SettingsError(
            "ROIs from 'field' need the coil's field, and so its pose. Give --navigation, or an "
            "electrode as field.at."
        )
    return Roi(STIMULATED, field.stimulated_region, head.mni[field.peak_vertex])
