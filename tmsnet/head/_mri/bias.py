"""Removes the smooth gain of a T1, and puts white matter at 1."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from tmsnet.head._mri.template_brain import brain_depth, template_brain
from tmsnet.head._mri.volume import Volume, box, local_mean

_FLUID_RATIO = 0.65  # of what the template leads one to expect
_USUAL_FLUID = 0.12  # the share of a healthy brain that may be that dark


def correct_bias(t1: Volume, to_image: np.ndarray) -> Volume:
    """N4 in the brain. Outside it, the gain keeps its slope across the head."""
    depth = brain_depth()
    grid = box(depth.points(depth.data > 0), 4.0, margin=60)
    image = t1.blurred_to(2.5).on(grid.moved(to_image)).data
    inside = depth.on(grid, outside=-1).data > 2
    inside &= image > 0.2 * np.median(image[inside])

    # What the template explains is taken out first, since N4 is slow to find a strong gain.
    expected = np.maximum(template_brain().on(grid).data, 0.05)
    ratio = np.log(np.where(inside, image / expected, 1))
    tissue = inside
    slope, log_gain = _smooth_gain(ratio, tissue & (expected > 0.6))
    for _ in range(3):
        fluid = inside & (ratio - log_gain < np.log(_FLUID_RATIO))
        if fluid.sum() < _USUAL_FLUID * inside.sum():
            break
        tissue = inside & ~fluid  # wide ventricles and sulci are not a low gain
        slope, log_gain = _smooth_gain(ratio, tissue & (expected > 0.6))
    flat = grid.holding(np.where(inside, image / np.exp(log_gain), 1))
    log_gain += _n4_log_gain(flat, tissue)

    nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    beyond = slope + ndimage.gaussian_filter((log_gain - slope)[tuple(nearest)], 1.5)
    log_gain = np.where(inside, log_gain, beyond)
    white = np.median((image / np.exp(log_gain))[tissue & (expected > 0.92)])
    gain = grid.holding(white * np.exp(log_gain)).moved(to_image)
    return t1.holding(t1.data / gain.on(t1, outside=float(gain.data.max())).data)


def _smooth_gain(ratio: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The plane that fits `ratio` in `mask`, and that plus the local mean of what it leaves.

    A local mean alone is flat at the edge of its mask, which is where the cortex lies.
    """
    terms = np.stack([*np.indices(mask.shape), np.ones(mask.shape)], axis=-1)
    slope = terms @ np.linalg.lstsq(terms[mask], ratio[mask])[0]
    return slope, slope + local_mean(ratio - slope, mask, 5)


def _n4_log_gain(image: Volume, mask: np.ndarray) -> np.ndarray:
    around = ndimage.find_objects(mask.astype(np.uint8))[0]
    cropped = image.holding(image.data[around]).to_itk()
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations([10, 10, 10])
    n4.Execute(cropped, sitk.Cast(image.holding(mask[around]).to_itk(), sitk.sitkUInt8))
    log_gain = np.zeros_like(image.data)
    log_gain[around] = sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(cropped)).T
    return log_gain
