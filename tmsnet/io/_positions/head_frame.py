"""From points in any unit and axes to metres in head coordinates, checked against their names."""

from dataclasses import replace

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._positions.layout import Layout, layout_from_info
from tmsnet.io._positions.nets import facing_as_its_net
from tmsnet.io._positions.point_fits import (
    FIDUCIALS,
    Affine,
    Points,
    distances,
    fit_affine,
    fit_similarity,
    fit_sphere,
    stack,
    to_head_frame,
    unit_vectors,
)
from tmsnet.io._positions.standard import (
    builtin_positions,
    onto_standard_scalp,
    standard_fiducials,
    standard_positions,
    standard_sphere,
)
from tmsnet.io._recordings.channel_names import standard_names
from tmsnet.io._tables.text import listing

MIN_ELECTRODES = 8  # fewer show neither a head's size nor its shape

_HEAD_RADIUS_M = (0.055, 0.14)
_SPHERE_TOLERANCE = 0.005  # of the radius; real heads depart from a sphere by 2% or more
_TEMPLATE_TOLERANCE_M = 0.0003  # below the error of any digitiser
_MISFIT_M = 0.02  # of a whole cap from its names, as a median
_STRAY_M = 0.035  # of one point from its name: more than the step to the next 10-10 site
_SAME_FRAME_M = 0.025
_TOO_WIDE = 1.08  # width over length. A head has 0.75 to 0.95, and a spherical layout up to 1.05.

_REMEDY = (
    'Correct the positions, or set input.positions to "standard" to go by the names or to '
    '"measured" to go by the positions.'
)


def has_measured_positions(info: mne.Info) -> bool:
    """Whether the EEG positions were measured on a head, and are not a template or a sphere.

    Parameters
    ----------
    info
        The recording's channels and their positions. Bad channels count too.

    Returns
    -------
    bool
        False also if the positions are too few or too flat to span a head.
    """
    eeg = [info.ch_names[index] for index in mne.pick_types(info, eeg=True, exclude=())]
    points = {n: p for n, p in layout_from_info("", info).located().items() if n in eeg}
    return spans_a_head(points) and not is_idealised(points)


def spans_a_head(points: Points) -> bool:
    """False for a handful of points, a flat drawing, or one placeholder repeated."""
    cloud = np.unique(stack(points), axis=0)
    if len(cloud) < max(MIN_ELECTRODES, len(points) / 2):
        return False
    extents = np.linalg.svd(cloud - cloud.mean(axis=0), compute_uv=False)
    return bool(extents[2] > 1e-3 * extents[0])


def is_idealised(points: Points) -> bool:
    """Whether positions, in any unit, are too regular to have been measured."""
    cloud = stack(points)
    if _is_spherical(cloud):
        return True
    scale = _metres_per_unit(cloud)
    if scale is None:
        return 0.4 < fit_sphere(cloud)[1] < 1.5  # normalised to a unit head
    cloud = cloud * scale
    named, sites = _anchors(dict(zip(points, cloud, strict=True)))
    departures = [distances(cloud, onto_standard_scalp(cloud))]
    departures += [_asymmetry(cloud, axis) for axis in range(3)]
    if len(sites) >= MIN_ELECTRODES:
        for template in (standard_positions(), builtin_positions("colin27_1005")):
            target = stack(template, sites)
            departures.append(distances(fit_similarity(named, target, scale=False)(named), target))
    return any(np.quantile(values, 0.75) < _TEMPLATE_TOLERANCE_M for values in departures)


def measured_in_head_frame(layout: Layout, *, checked: bool = True) -> Layout:
    """Measured points in head coordinates, with fiducials, and without stray electrodes."""
    layout = in_metres(replace(layout, electrodes=layout.located()))
    named, sites = _anchors(layout.electrodes)
    if len(sites) < MIN_ELECTRODES:
        layout = _orient_without_names(facing_as_its_net(layout) if checked else layout)
    elif checked:
        layout = _check_against_names(layout)
    elif not layout.fiducials:
        layout = _with_fiducials(layout, fit_similarity(stack(standard_positions(), sites), named))
    return replace(layout.moved(to_head_frame(layout.fiducials)), oriented=True)


def idealised_in_head_frame(layout: Layout) -> Layout:
    """A template's electrodes on the standard scalp: by their names, or else by their angles."""
    points = layout.located()
    sites = standard_names(points)
    placed = {name: standard_positions()[site] for name, site in sites.items()}
    others = [name for name in points if name not in sites]
    if len(sites) >= MIN_ELECTRODES:
        named, target = stack(points, sites), stack(placed)
        move = fit_affine(named, target)
        if np.median(distances(move(named), target)) > _MISFIT_M:
            warn(
                "channel-order",
                f"The template positions in {layout.origin} do not match the channel names. The "
                "names were trusted: check that they are in the order of the data.",
            )
        estimates = move(stack(points, others))
    elif _is_spherical(stack(points)):
        # Spherical layouts put Fpz, T7 and Oz near the equator, as this one does.
        sphere = builtin_positions("easycap-M1")
        known = standard_names(sphere)
        target = stack(standard_positions(), known.values())
        move = fit_affine(unit_vectors(stack(sphere, known)), target)
        layout = _upright(facing_as_its_net(layout))
        centre, _ = fit_sphere(stack(layout.located()))
        estimates = move(unit_vectors(stack(layout.electrodes, others) - centre))
    else:
        adult = standard_sphere()[1] / fit_sphere(stack(points))[1]
        in_head = measured_in_head_frame(layout.moved(Affine(adult * np.eye(3), np.zeros(3))))
        estimates = stack(in_head.electrodes, others)
    placed |= zip(others, onto_standard_scalp(estimates), strict=True)
    ordered = {name: placed[name] for name in points}
    return Layout(layout.origin, ordered, standard_fiducials(), oriented=True)


def in_metres(layout: Layout) -> Layout:
    """Scale from mm, cm or m, whichever gives a head."""
    cloud = stack(layout.located())
    scale = _metres_per_unit(cloud)
    if scale is None:
        raise InputError(
            f"The positions in {layout.origin} lie on a head of radius {fit_sphere(cloud)[1]:.3g}, "
            "which is not a head's size in mm, cm or m. Convert them to millimetres, or set "
            'input.positions to "standard".'
        )
    return layout.moved(Affine(scale * np.eye(3), np.zeros(3)))


def _metres_per_unit(cloud: np.ndarray) -> float | None:
    _, radius = fit_sphere(cloud)
    low, high = _HEAD_RADIUS_M
    return next((scale for scale in (1.0, 0.01, 0.001) if low < radius * scale < high), None)


def _is_spherical(cloud: np.ndarray) -> bool:
    centre, radius = fit_sphere(cloud)
    return np.quantile(abs(distances(cloud, centre) - radius), 0.75) < _SPHERE_TOLERANCE * radius


def _asymmetry(cloud: np.ndarray, axis: int) -> np.ndarray:
    """How far each point's mirror image lies from the nearest point."""
    mirrored = cloud * np.where(np.arange(3) == axis, -1, 1)
    return distances(mirrored[:, np.newaxis], cloud).min(axis=1)


def _anchors(points: Points) -> tuple[np.ndarray, list[str]]:
    """The points that have standard names, and those names."""
    sites = standard_names(points)
    return stack(points, sites), list(sites.values())


def _fit_to_names(points: Points, *, mirror: bool) -> tuple[Affine, np.ndarray]:
    """The move to the standard head, unswayed by a few stray points, and each point's misfit."""
    named, sites = _anchors(points)
    target = stack(standard_positions(), sites)
    spread = distances(named, np.median(named, axis=0))
    kept = spread <= 2.5 * np.median(spread)
    for _ in range(3):
        move = fit_similarity(named[kept], target[kept], mirror=mirror)
        misfit = distances(move(named), target)
        kept = misfit <= max(_STRAY_M, np.median(misfit))
    return move, misfit


def _check_against_names(layout: Layout) -> Layout:
    move, misfit = _fit_to_names(layout.electrodes, mirror=False)
    if np.median(_fit_to_names(layout.electrodes, mirror=True)[1]) < 0.5 * np.median(misfit):
        return _check_against_names(_unmirrored(layout))
    named = standard_names(layout.electrodes)
    strays = [name for name, error in zip(named, misfit, strict=True) if error > _STRAY_M]
    if np.median(misfit) > _MISFIT_M or len(strays) > max(2, 0.1 * len(named)):
        raise InputError(
            f"The positions in {layout.origin} do not match the electrodes' names: "
            f"{listing(strays or named)} lie far from where those names belong. {_REMEDY}"
        )
    if strays:
        warn(
            "electrode-positions",
            f"In {layout.origin}, {listing(strays)} lay up to {1e3 * misfit.max():.0f} mm from "
            "where the name belongs, or far from the scalp. Those positions were not used; "
            'input.positions = "measured" keeps them.',
        )
        kept = {name: point for name, point in layout.electrodes.items() if name not in strays}
        layout = replace(layout, electrodes=kept)
    if layout.fiducials and _fiducial_misfit(layout, move) > _STRAY_M:
        warn(
            "electrode-positions",
            f"The nasion and ear points in {layout.origin} do not fit its electrodes. They were "
            "estimated from the electrodes instead.",
        )
        layout = replace(layout, fiducials={})
    return layout if layout.fiducials else _with_fiducials(layout, move.inverse())


def _unmirrored(layout: Layout) -> Layout:
    move, _ = _fit_to_names(layout.electrodes, mirror=True)
    if layout.fiducials and _fiducial_misfit(layout, move) > 2 * _STRAY_M:
        raise InputError(
            f"In {layout.origin}, left and right are swapped: the electrodes with left-side names "
            f"lie by the right ear. {_REMEDY}"
        )
    warn(
        "electrode-positions",
        f"The positions in {layout.origin} are a mirror image of their names. They were mirrored "
        "back, so that C3 is on the left.",
    )
    return layout.moved(Affine(np.diag([-1.0, 1, 1]), np.zeros(3)))


def _fiducial_misfit(layout: Layout, to_standard: Affine) -> float:
    moved = to_standard(stack(layout.fiducials, FIDUCIALS))
    return float(distances(moved, stack(standard_fiducials(), FIDUCIALS)).max())


def _with_fiducials(layout: Layout, from_standard: Affine) -> Layout:
    """Estimate the fiducials. Points that are already in a head frame stay where they are."""
    estimates = from_standard(stack(standard_fiducials(), FIDUCIALS))
    on_axes = estimates * [[0, 1, 0], [1, 0, 0], [1, 0, 0]]
    facing_forward = estimates[0, 1] > 0 and estimates[1, 0] < 0 < estimates[2, 0]
    if facing_forward and distances(estimates, on_axes).max() < _SAME_FRAME_M:
        estimates = on_axes
    return replace(layout, fiducials=dict(zip(FIDUCIALS, estimates, strict=True)))


def _orient_without_names(layout: Layout) -> Layout:
    if layout.fiducials:
        if np.median(to_head_frame(layout.fiducials)(stack(layout.electrodes))[:, 2]) < 0:
            raise InputError(
                f"By the fiducials in {layout.origin}, the electrodes lie below the ears: the left "
                "and right ear points are swapped, or an axis is mirrored. Correct the file."
            )
        return layout
    centre, radius = fit_sphere(stack(_upright(layout).electrodes))
    scale = radius / standard_sphere()[1]
    return _with_fiducials(layout, Affine(scale * np.eye(3), centre - scale * standard_sphere()[0]))


def _upright(layout: Layout) -> Layout:
    """With no standard names to go by, the axes come from the fiducials or must be RAS."""
    if layout.fiducials:
        return layout.moved(Affine(to_head_frame(layout.fiducials).matrix, np.zeros(3)))
    cloud = stack(layout.located())
    x, y, z = unit_vectors(cloud - fit_sphere(cloud)[0]).mean(axis=0)
    width, length, _ = np.ptp(cloud, axis=0)
    # A cap covers the top of a head, which is longer than it is wide. Front and back look alike.
    sideways = width > length * (1.05 if _is_spherical(cloud) else 1)
    if layout.oriented:
        if width > _TOO_WIDE * length:
            warn(
                "electrode-positions",
                f"By its stated axes, the cap in {layout.origin} is wider than it is long, so it "
                "may be turned by 90°. Add rows named NAS, LPA and RPA.",
            )
        return layout
    if z < max(abs(x), abs(y)) or abs(x) > 0.06 or sideways:
        raise InputError(
            f"{layout.origin} has neither fiducials nor 10-05 names to show which way the head "
            "faces, and its axes do not look like x right, y forward, z up. Add rows named NAS, "
            "LPA and RPA."
        )
    warn(
        "electrode-positions",
        f"{layout.origin} has neither fiducials nor 10-05 names, so x was taken to point right, "
        "y forward and z up. If not, add rows named NAS, LPA and RPA.",
    )
    return layout
