"""Bends the template's brain onto the person's, by demons registration. Millimetres."""

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

from tmsnet.head._mesh import transform
from tmsnet.head._mri.brain_outline import Outline
from tmsnet.head._mri.template_brain import away_from_ventricles, brain_depth, template_brain
from tmsnet.head._mri.volume import Volume, box

_LEVELS = ((4.0, 30, 1.4), (2.5, 25, 1.3))  # voxel size, iterations, smoothing in voxels


@dataclass(frozen=True)
class Warp:
    """Takes points of the template to the image's scanner RAS."""

    shifts: tuple[Volume, ...]
    to_image: np.ndarray
    match: float
    """Correlation of template and warped image inside the brain, away from the ventricles."""

    def __call__(self, points: np.ndarray) -> np.ndarray:
        shift = np.stack([axis.at(points, outside=0) for axis in self.shifts], axis=-1)
        return transform(self.to_image, points + shift)


def warp_template(t1: Volume, to_image: np.ndarray, outline: Outline) -> Warp:
    depth = brain_depth()
    person = _stripped_like_template(t1, to_image, outline)
    field = None
    for voxel, iterations, smoothing in _LEVELS:
        grid = box(depth.points(depth.data > 0), voxel, margin=8)
        fixed, moving = (v.blurred_to(voxel).on(grid).to_itk() for v in (template_brain(), person))
        demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetStandardDeviations(smoothing)
        demons.SetMaximumRMSError(0.0)
        if field is None:
            field = demons.Execute(fixed, moving)
        else:
            field = demons.Execute(fixed, moving, sitk.Resample(field, fixed))
    shifts = tuple(grid.holding(axis) for axis in sitk.GetArrayFromImage(field).T)
    interior = depth.points(depth.data > 5)
    interior = interior[away_from_ventricles(interior)]
    warped = person.at(Warp(shifts, np.eye(4), 0.0)(interior), outside=0)
    return Warp(shifts, to_image, float(np.corrcoef(warped, template_brain().at(interior))[0, 1]))


def _stripped_like_template(t1: Volume, to_image: np.ndarray, outline: Outline) -> Volume:
    """The person's brain alone, on the template's grid and with the template's intensities."""
    template, depth = template_brain(), brain_depth()
    grid = template.moved(to_image)
    values = t1.blurred_to(2).on(grid, outside=np.nan).data
    core = (depth.data > 3) & np.isfinite(values)
    levels = np.linspace(0.01, 0.99, 25)
    own, wanted = (np.r_[0, np.quantile(v[core], levels)] for v in (values, template.data))
    near = depth.data > -12
    kept = np.zeros_like(values)
    kept[near] = np.clip(0.75 - outline.height(grid.points(near)) / 2, 0, 1)
    matched = kept * np.interp(values, own, wanted)
    return template.holding(np.where(np.isfinite(values), matched, template.data))
