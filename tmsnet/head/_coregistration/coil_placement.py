"""Puts a navigation export on a head, and checks every position. Metres of surface RAS."""

from dataclasses import dataclass

import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.head._coregistration.navigation_spaces import (
    MAX_LANDMARK_ERROR,
    Reading,
    all_readings,
    declared_readings,
    has_own_image,
    landmarks,
)
from tmsnet.head._head import Head
from tmsnet.head._mesh import Projection, Projector, transform, unit
from tmsnet.io import CoilPositions

_HEIGHT_RANGE = -0.010, 0.025  # of a coil over the scalp
_USUAL_HEIGHT = -0.004, 0.016  # on hair and a cap, with the error of navigation
_MAPPING_ERROR = 0.004  # of the scalp, if the head is not from the navigated image
_MAX_TILT_DEGREES = 45
_USUAL_TILT_DEGREES = 30
_SAME_READING = 0.002
_SAME_REGION = 0.020
_CHECK = (
    "Check that the navigation file belongs to this head and declares its coordinate system "
    "rightly."
)


@dataclass(frozen=True)
class Placement:
    """An export on a head, by one reading of its coordinates. Each array has a row a position."""

    reading: Reading
    positions: np.ndarray
    normals: np.ndarray
    """Into the head; NaN where none was exported."""
    scalp: Projection
    tilts: np.ndarray
    """Degrees between the coil and the scalp; 0 where that is unknown or means nothing."""
    faults: dict[str, np.ndarray]
    """The positions at which no coil can have been, by the reason."""
    landmark_error: float
    usual_height: tuple[float, float]

    @property
    def on_head(self) -> np.ndarray:
        return ~np.any(list(self.faults.values()), axis=0)

    @property
    def in_head(self) -> np.ndarray:
        return self.scalp.distance < _HEIGHT_RANGE[0]

    @property
    def fits(self) -> bool:
        return self.on_head.mean() >= 0.5 and self.landmark_error < MAX_LANDMARK_ERROR

    @property
    def usual(self) -> bool:
        """Whether the coil rests on the head as coils do, and is not merely near it."""
        if not self.fits:
            return False
        height, tilt = (np.median(a[self.on_head]) for a in (self.scalp.distance, self.tilts))
        return self.usual_height[0] <= height <= self.usual_height[1] and tilt < _USUAL_TILT_DEGREES

    def distance_from(self, other: "Placement") -> float:
        return float(np.median(np.linalg.norm(self.positions - other.positions, axis=1)))


def place_coil(coil: CoilPositions, head: Head) -> Placement:
    """Warns of positions that are off the head, and refuses an export in which most are."""
    placements = [_placed(coil, head, reading) for reading in declared_readings(coil, head)]
    fitting = [p for p in placements if p.usual] or [p for p in placements if p.fits]
    if not fitting:
        raise InputError(f"{_misfit(placements[0])} {_likely_system(coil, head, placements[0])}")
    chosen = fitting[0]
    _check_rivals(chosen, fitting[1:])
    if chosen.reading.caveat:
        warn("coil-position", chosen.reading.caveat)
    if not chosen.usual:
        warn("coil-position", "%s %s", _posture(chosen), _likely_system(coil, head, chosen))
    if not chosen.on_head.all():
        warn("coil-position", _left_out(chosen, coil.names))
    return chosen


def _placed(coil: CoilPositions, head: Head, reading: Reading) -> Placement:
    positions = transform(reading.to_head, coil.positions)
    scalp = Projector(head.bem_surfaces()["outer_skin"])(positions)
    normals = np.full_like(positions, np.nan)
    if coil.normals is not None:  # a plane's normal goes by the inverse transpose
        normals = unit(coil.normals @ np.linalg.inv(reading.to_head[:3, :3]))
    cosines = np.nan_to_num(-(normals * scalp.normals).sum(axis=1), nan=1)
    inside, above = scalp.distance < _HEIGHT_RANGE[0], scalp.distance > _HEIGHT_RANGE[1]
    tilts = np.where(inside | above, 0, np.degrees(np.arccos(np.clip(cosines, -1, 1))))
    faults = {
        "inside the head": inside & (not coil.planned),
        "well above the scalp": above,
        "not facing the head": tilts > _MAX_TILT_DEGREES,
    }
    points = landmarks(coil)
    misses = 0 if points is None else transform(reading.to_head, points) - head.fiducials
    slack = 0 if has_own_image(head) and coil.space == "scanner_ras" else _MAPPING_ERROR
    lowest = -np.inf if coil.planned else _USUAL_HEIGHT[0] - slack
    return Placement(
        reading=reading,
        positions=positions,
        normals=normals,
        scalp=scalp,
        tilts=tilts,
        faults=faults,
        # The median, since labs mark the ears in different places and a face may be cut away.
        landmark_error=float(np.median(np.linalg.norm(np.atleast_2d(misses), axis=1))),
        usual_height=(lowest, _USUAL_HEIGHT[1] + slack),
    )


def _check_rivals(chosen: Placement, rivals: list[Placement]) -> None:
    for rival in rivals:
        apart = chosen.distance_from(rival)
        doubt = (
            "The navigation file does not say which of two coordinate systems it is in, and the "
            f"coil lies on the head in both: {chosen.reading.name}, and {rival.reading.name}. "
            f"They put it {1000 * apart:.0f} mm apart."
        )
        if apart > _SAME_REGION:
            raise InputError(
                f"{doubt} Export it with the nasion and both ears as landmarks, or in MNI "
                "coordinates."
            )
        if apart > _SAME_READING:
            warn("coil-position", "%s The first was used.", doubt)


def _misfit(placed: Placement) -> str:
    start = f"Read as {placed.reading.name},"
    if placed.on_head.mean() >= 0.5:
        return (
            f"{start} the navigation file's landmarks lie {1000 * placed.landmark_error:.0f} mm "
            "from the head's nasion and ears."
        )
    fault, rows = max(placed.faults.items(), key=lambda item: item[1].sum())
    measure = (
        f"tilted {np.median(placed.tilts[rows]):.0f}° against"
        if placed.tilts[rows].any()
        else f"a median {1000 * abs(np.median(placed.scalp.distance[rows])):.0f} mm from"
    )
    return f"{start} the coil is {fault}, {measure} the scalp."


def _posture(placed: Placement) -> str:
    height, tilt = (np.median(a[placed.on_head]) for a in (placed.scalp.distance, placed.tilts))
    side = "above the scalp" if height > 0 else "inside the head"
    tilted = f" and is tilted {tilt:.0f}°" if tilt >= _USUAL_TILT_DEGREES else ""
    return (
        f"Read as {placed.reading.name}, the coil lies {1000 * abs(height):.0f} mm {side}{tilted}, "
        "so the stimulated point is doubtful."
    )


def _likely_system(coil: CoilPositions, head: Head, declared: Placement) -> str:
    others = [_placed(coil, head, reading) for reading in all_readings(head)]
    likely: list[Placement] = []
    for other in sorted(others, key=lambda p: (-p.on_head.mean(), np.median(p.tilts) // 10)):
        if other.usual and all(other.distance_from(p) > _SAME_READING for p in (declared, *likely)):
            likely.append(other)
    if likely:
        names = ", or else ".join(p.reading.name for p in likely[:2])
        return f"The positions fit the head as {names}: that is their likely system. {_CHECK}"
    if (coil.positions > 0).all() and coil.space != "brainsight":
        guess = "count from a corner of the image, as voxels and Brainsight's own coordinates do"
    elif np.median(declared.scalp.distance) < 0 and declared.on_head.mean() < 0.5:
        guess = "belong to another image, or were projected onto the brain"
    elif has_own_image(head):
        guess = "belong to another image than this head's"
    else:
        guess = "are in the scanner coordinates of the person's own image (files.mri)"
    return f"They likely {guess}. {_CHECK}"


def _left_out(placed: Placement, names: tuple[str, ...]) -> str:
    parts = []
    for fault, rows in placed.faults.items():
        if count := int(rows.sum()):
            listed = ", ".join(names[row] for row in np.flatnonzero(rows)[:3])
            parts.append(f"{count} {fault} ({listed}{', …' if count > 3 else ''})")
    return f"Of {len(names)} coil positions, these were left out: {'; '.join(parts)}."
