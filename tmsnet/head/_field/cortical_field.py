"""The field of one coil pose on a head's cortex, and the measures of it."""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tmsnet._core.details import FieldDetails
from tmsnet._core.files import StrPath
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, SettingsError
from tmsnet.head._coregistration.alignment import Coregistration
from tmsnet.head._field.coils import Coil, built_in_coil, read_ccd
from tmsnet.head._field.options import FieldOptions
from tmsnet.head._field.poses import (
    LAID_FLAT,
    checked_pose,
    clear_of_scalp,
    navigated_pose,
    pose_at_electrode,
)
from tmsnet.head._head import HEMISPHERES, Head, brain_surface, cortex_points, template_head
from tmsnet.head._mesh import Projector, transform, vertex_normals
from tmsnet.io import CoilPositions

_ASSUMED_DIDT = 1e6
_SAME_INTENSITY = 0.1
_SUNK = 0.001  # m of the windings under the skin, which is about the error of a scalp
_CLEARANCE = 0.004  # of the windings from the inner skull: less than any skull and scalp


@dataclass(frozen=True, eq=False, repr=False)
class CoilField:
    """The electric field of a TMS pulse at each vertex of the white surface. See `coil_field`.

    Attributes
    ----------
    vectors
        (20484, 3) in V/m along the axes of surface RAS, while the coil's current first rises.
    pose
        (4, 4), from the coil's frame to surface RAS in metres.
    outline
        The coil's windings or its edge, (loop, point, 3) in metres of surface RAS.
    head
        The head on which it was computed.
    details
        The `coil`, `didt_a_per_us`, and in words where the `pose` and `intensity` came from.
    """

    vectors: np.ndarray
    pose: np.ndarray
    outline: np.ndarray
    head: Head
    details: FieldDetails

    @property
    def magnitude(self) -> np.ndarray:
        """The field's size at each vertex, in V/m."""
        return np.linalg.norm(self.vectors, axis=1)

    @property
    def normal(self) -> np.ndarray | None:
        """The part that enters the cortex, in V/m. None unless the folds are the person's own."""
        if not self.head.reliable_normals:
            return None
        outward = [vertex_normals(self.head.surface("white", hemi)) for hemi in HEMISPHERES]
        return -np.sum(self.vectors * np.vstack(outward), axis=1)

    @property
    def peak_vertex(self) -> int:
        """Where the field is largest."""
        return int(np.argmax(self.magnitude * self.head.cortex_mask))

    @property
    def stimulated_region(self) -> np.ndarray:
        """The vertices at which the field is at least half of its peak."""
        size = self.magnitude * self.head.cortex_mask
        return np.flatnonzero(size >= size.max() / 2)

    @property
    def table(self) -> pd.DataFrame:
        """`measure`, `value` and `label`, as in `field.tsv`. Words go in `label`."""
        head, peak, centre = self.head, self.peak_vertex, self.pose[:3, 3]
        pial = brain_surface(head)
        scalp = Projector(head.bem_surfaces()["outer_skin"])(centre[None])
        values = {
            "peak_v_per_m": float(f"{self.magnitude[peak]:.4g}"),
            "didt_a_per_us": self.details["didt_a_per_us"],
            **dict(zip(("mni_x", "mni_y", "mni_z"), head.mni[peak].round(1), strict=True)),
            "half_peak_area_mm2": round(1e6 * _vertex_areas(head)[self.stimulated_region].sum()),
            "coil_to_cortex_mm": round(1e3 * np.linalg.norm(pial - centre, axis=1).min(), 1),
            "coil_to_scalp_mm": round(1e3 * scalp.distance[0], 1),
        }
        labels = {
            "region": str(head.atlas("desikan")[peak]),
            "brodmann": str(head.atlas("brodmann")[peak]),
            "coil": self.details["coil"],
            "pose": self.details["pose"],
            "intensity": self.details["intensity"],
        }
        rows = [(name, float(value), "") for name, value in values.items()]
        rows += [(name, np.nan, label) for name, label in labels.items()]
        return pd.DataFrame(rows, columns=["measure", "value", "label"])

    def to_stc(self, normal: bool = False) -> mne.SourceEstimate:
        """The field as a map with one sample.

        Parameters
        ----------
        normal
            Give the part that enters the cortex, and not the size.

        Returns
        -------
        mne.SourceEstimate
            In V/m.

        Raises
        ------
        tmsnet.errors.InputError
            If the normal part is asked of a head whose folds are not the person's own.
        """
        values = self.normal if normal else self.magnitude
        if values is None:
            raise InputError("The field's normal part needs the person's own FreeSurfer surfaces.")
        vertices = [np.arange(len(values) // 2) for _ in HEMISPHERES]
        return mne.SourceEstimate(values[:, None], vertices, 0, 0.001, subject=self.head.subject)

    def __repr__(self) -> str:
        peak = self.peak_vertex
        return (
            f"<CoilField {self.details['coil']} | {self.magnitude[peak]:.3g} V/m in "
            f"{self.head.atlas('desikan')[peak]}, at {self.details['didt_a_per_us']:g} A/µs>"
        )


@one_blas_thread()
def coil_field(
    head: Head | None = None,
    options: FieldOptions | None = None,
    *,
    pose: CoilPositions | ArrayLike | None = None,
    coil_file: StrPath | None = None,
    coregistration: Coregistration | None = None,
) -> CoilField:
    """Compute the electric field that a TMS coil induces on the cortex.

    Parameters
    ----------
    head
        By default the template.
    options
        The coil and the intensity. Without `pose`, also the electrode and the handle's angle.
    pose
        What `tmsnet.io.read_navigation` returned, of which the most central pose is used. Or a
        (4, 4) map from the coil's frame to surface RAS in metres, as from `coil_poses`.
    coil_file
        A SimNIBS `.ccd` file, in place of `options.coil`.
    coregistration
        A recording's electrodes on this head. Without it, `options.at` is a standard position.

    Returns
    -------
    CoilField
        In V/m. If no intensity is known it is for 1 A/µs, and `details["intensity"]` says so.

    Raises
    ------
    tmsnet.errors.SettingsError
        If there is no pose or two, or the electrode or the stimulator is not known.
    tmsnet.errors.InputError
        If the coil file is damaged, or the coil is not on the head.
    """
    from tmsnet.head._field.induction import induced_field  # numba is slow to import

    head, options = head or template_head(), options or FieldOptions()
    coil = built_in_coil(options.coil) if coil_file is None else read_ccd(coil_file)
    matrix, origin, recorded = _choose_pose(head, options, pose, coregistration)
    didt, intensity = _choose_intensity(options, coil, recorded)
    is_behind_face = coil.positions[:, 2].min() <= 0  # or else its file has other axes
    if is_behind_face and (options.at or origin.startswith(LAID_FLAT)):
        gap = options.distance_mm / 1e3 if options.at else 0.0
        matrix, lift = clear_of_scalp(head, matrix, coil.positions, gap)
        if lift:
            origin += f", lifted by {1e3 * lift:.1f} mm so that its windings clear the scalp"
    skull, positions = head.bem_surfaces()["inner_skull"], transform(matrix, coil.positions)
    if Projector(skull)(positions).distance.min() < _CLEARANCE:
        raise InputError(
            "In this pose the coil's windings pass through the skull. Check the pose, or lift the "
            "coil with field.distance_mm. A coil file must have its +z into the head."
        )
    if (sunk := -Projector(head.bem_surfaces()["outer_skin"])(positions).distance.min()) > _SUNK:
        warn(
            "coil-position",
            f"In this pose the coil's windings lie up to {1e3 * sunk:.0f} mm inside the scalp, so "
            "the field is too strong. The pose does not suit this coil or this head.",
        )
    moments = coil.moments @ matrix[:3, :3].T
    vectors = didt * induced_field(skull, positions, moments, cortex_points(head))
    details: FieldDetails = {
        "coil": coil.name,
        "didt_a_per_us": round(didt / 1e6, 3),
        "intensity": intensity,
        "pose": origin,
    }
    return CoilField(vectors, matrix, transform(matrix, coil.outline), head, details)


def _choose_pose(
    head: Head,
    options: FieldOptions,
    pose: CoilPositions | ArrayLike | None,
    coregistration: Coregistration | None,
) -> tuple[np.ndarray, str, np.ndarray]:
    """The pose, its origin in words, and any dI/dt that the navigation system recorded."""
    none = np.empty(0)
    if options.at and pose is None:
        words = (
            f"{options.distance_mm:g} mm over {options.at}, with the handle "
            f"{options.angle_deg:g}° outwards from straight back"
        )
        return pose_at_electrode(head, options.at, options, coregistration), words, none
    if options.at or pose is None:
        raise SettingsError(
            "The field needs one pose of the coil: either an electrode (--at, field.at) or a "
            "navigation export (--navigation)."
        )
    if not isinstance(pose, CoilPositions):
        return checked_pose(pose, head), "as given by a matrix", none
    matrix, rows, words = navigated_pose(head, pose, options)
    recorded = none if pose.didt is None else pose.didt[rows]
    return matrix, words, recorded[np.isfinite(recorded)]


def _choose_intensity(options: FieldOptions, coil: Coil, recorded: np.ndarray) -> tuple[float, str]:
    """dI/dt in A/s, and its origin in words."""
    if options.didt_a_per_us:
        return 1e6 * options.didt_a_per_us, f"{options.didt_a_per_us:g} A/µs, as given"
    if percent := options.intensity_percent:
        stimulator = _stimulator(options.stimulator, coil)
        didt = coil.max_didt[stimulator] * percent / 100
        return didt, f"{didt / 1e6:.4g} A/µs, which is {percent:g}% of the {stimulator}'s output"
    if not len(recorded):
        return _ASSUMED_DIDT, "1 A/µs, assumed because no intensity was given"
    didt = float(np.median(recorded))
    if coil.name == built_in_coil(FieldOptions().coil).name:
        warn(
            "coil-model",
            f"The navigation file's {didt / 1e6:.4g} A/µs were applied to the default coil, "
            f"{coil.name}. The file does not say which coil was used, and for another the field "
            "has a different size and may have the opposite sign.",
        )
    if np.ptp(recorded) > _SAME_INTENSITY * didt:
        warn(
            "coil-moved",
            "The navigation file's pulses range from %.0f to %.0f A/µs. The field is for their "
            "median.",
            recorded.min() / 1e6,
            recorded.max() / 1e6,
        )
    return didt, f"{didt / 1e6:.4g} A/µs, the median in the navigation file"


def _stimulator(asked: str | None, coil: Coil) -> str:
    """Percent means nothing without the stimulator: the same coil differs from one to the next."""
    words = (asked or "").lower().replace("-", " ").split()
    for name in coil.max_didt:
        own = name.lower().replace("-", " ").split()
        if own and words[-len(own) :] == own:  # the maker's name may come first
            return name
    problem = f"The output of '{asked}' is not known" if asked else "Percent needs a stimulator"
    known = " or ".join(f"'{name}'" for name in coil.max_didt)
    choice = f"Set field.stimulator to {known} if that is yours, or give" if known else "Give"
    raise SettingsError(
        f"{problem} for the coil {coil.name}. {choice} the intensity in A/µs (field.didt_a_per_us)."
    )


def _vertex_areas(head: Head) -> np.ndarray:
    areas = []
    for points, triangles in (head.surface("white", hemi) for hemi in HEMISPHERES):
        a, b, c = points[triangles.T]
        thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
        areas.append(np.bincount(triangles.ravel(), thirds.repeat(3), len(points)))
    return np.concatenate(areas)
