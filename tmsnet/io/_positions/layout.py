"""Digitised points as a file gives them, in any unit and coordinate system."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import mne
import numpy as np
from mne.io.constants import FIFF

from tmsnet.errors import InputError
from tmsnet.io._positions.point_fits import FIDUCIALS, Affine, Points, stack
from tmsnet.io._recordings.channel_names import fiducial_name
from tmsnet.io._tables.text import listing

_CARDINALS = {
    FIFF.FIFFV_POINT_NASION: "nasion",
    FIFF.FIFFV_POINT_LPA: "lpa",
    FIFF.FIFFV_POINT_RPA: "rpa",
}
# Where each direction lies along right, anterior and superior.
_DIRECTIONS = {"R": (0, 1), "L": (0, -1), "A": (1, 1), "P": (1, -1), "S": (2, 1), "I": (2, -1)}
_AXES_OF_SYSTEM = {
    **dict.fromkeys(("CTF", "EEGLAB", "4DBTI", "BTI", "4D", "KITYOKOGAWA", "ASA"), "ALS"),
    **dict.fromkeys(("CAPTRAK", "NEUROMAG", "ELEKTA", "CHIETI", "ITAB", "ACPC"), "RAS"),
    **dict.fromkeys(("MNI", "SPM", "FSAVERAGE", "SCANRAS", "TAL", "NIFTI"), "RAS"),
    "DICOM": "LPS",
}


@dataclass(frozen=True)
class Layout:
    """Electrodes in the file's order (NaN where it gives no position), and the other points."""

    origin: str  # the file's name, for messages
    electrodes: Points
    fiducials: Points = field(default_factory=dict)  # all three, or none
    head_shape: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    oriented: bool = False  # the axes are known to run right, forward and up

    def located(self) -> Points:
        return {name: point for name, point in self.electrodes.items() if np.isfinite(point).all()}

    def moved(self, move: Affine) -> "Layout":
        def apply(points: Points) -> Points:
            return dict(zip(points, move(stack(points)), strict=True))

        return replace(
            self,
            electrodes=apply(self.electrodes),
            fiducials=apply(self.fiducials),
            head_shape=move(self.head_shape),
        )

    def in_system(self, system: str | None) -> "Layout":
        """Turn the axes to RAS from a declared system, such as `CTF` or `LPS`, if it is known."""
        name = (system or "").upper()
        axes = next((a for key, a in _AXES_OF_SYSTEM.items() if name.startswith(key)), name)
        if len(axes) != 3 or not set(axes) <= set(_DIRECTIONS):
            return self
        matrix = np.zeros((3, 3))
        for column, letter in enumerate(axes):
            row, sign = _DIRECTIONS[letter]
            matrix[row, column] = sign
        if np.linalg.matrix_rank(matrix) < 3:
            return self
        return replace(self.moved(Affine(matrix, np.zeros(3))), oriented=True)

    def to_montage(self, frame: str = "head") -> mne.channels.DigMontage:
        return mne.channels.make_dig_montage(
            self.located(),
            **self.fiducials,
            hsp=self.head_shape if len(self.head_shape) else None,
            coord_frame=frame,
        )


def make_layout(origin: str, labelled: Iterable[tuple[str, Iterable[float]]]) -> Layout:
    """Sort labelled points into electrodes, fiducials and (without a label) head-shape points."""
    electrodes, head_shape = [], []
    landmarks: dict[str, list[np.ndarray]] = {}
    for label, coordinates in labelled:
        point = np.array(list(coordinates), dtype=float)
        missing = not np.isfinite(point).all()
        landmark = fiducial_name(label)
        if landmark and not missing:
            landmarks.setdefault(landmark, []).append(point)  # often digitised twice
        elif not label and not missing:
            head_shape.append(point)
        elif label and not landmark:
            electrodes.append((label, np.full(3, np.nan) if missing or not point.any() else point))
    repeated = [
        name for name, count in Counter(name for name, _ in electrodes).items() if count > 1
    ]
    if repeated:
        raise InputError(f"{origin} lists {listing(repeated)} more than once. Keep one of each.")
    fiducials = {name: np.mean(points, axis=0) for name, points in landmarks.items()}
    return Layout(origin, dict(electrodes), _complete(fiducials), np.reshape(head_shape, (-1, 3)))


def layout_from_montage(origin: str, montage: mne.channels.DigMontage) -> Layout:
    stored = montage.get_positions()
    labelled = list((stored["ch_pos"] or {}).items())
    labelled += [(name, stored[name]) for name in FIDUCIALS if stored[name] is not None]
    labelled += [("", point) for point in (() if stored["hsp"] is None else stored["hsp"])]
    return replace(make_layout(origin, labelled), oriented=stored["coord_frame"] != "unknown")


def layout_from_info(origin: str, info: mne.Info) -> Layout:
    labelled = [(ch["ch_name"], ch["loc"][:3]) for ch in info["chs"]]
    points = info["dig"] or ()
    reaches = [np.linalg.norm(p["r"]) for p in points if p["kind"] == FIFF.FIFFV_POINT_CARDINAL]
    # Where a file has no fiducials, MNE makes up three at one distance from the origin.
    genuine = bool(reaches) and np.ptp(reaches) > 1e-6
    for point in points:
        if genuine and point["kind"] == FIFF.FIFFV_POINT_CARDINAL and point["ident"] in _CARDINALS:
            labelled.append((_CARDINALS[point["ident"]], point["r"]))
        elif point["kind"] == FIFF.FIFFV_POINT_EXTRA:
            labelled.append(("", point["r"]))
    return replace(make_layout(origin, labelled), oriented=True)


def _complete(fiducials: Points) -> Points:
    """The fiducials, if there are three that span a plane."""
    if len(fiducials) < 3:
        return {}
    nasion, left, right = stack(fiducials, FIDUCIALS)
    return fiducials if np.cross(right - left, nasion - left).any() else {}
