"""Images with a position in space. Millimetres."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from tmsnet.head._mesh import transform


@dataclass(frozen=True)
class Volume:
    data: np.ndarray
    affine: np.ndarray
    """From voxel indices to millimetres."""

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def at(self, points: np.ndarray, outside: float = np.nan) -> np.ndarray:
        """Linearly interpolated values at points (..., 3)."""
        voxels = np.moveaxis(transform(np.linalg.inv(self.affine), points), -1, 0)
        return ndimage.map_coordinates(self.data, voxels, np.float32, order=1, cval=outside)

    def points(self, mask: np.ndarray) -> np.ndarray:
        return transform(self.affine, np.argwhere(mask))

    def grid_points(self) -> np.ndarray:
        """The position of every voxel, (..., 3)."""
        return transform(self.affine, np.moveaxis(np.indices(self.data.shape), 0, -1))

    def corners(self) -> np.ndarray:
        return transform(
            self.affine, np.array(list(product(*((0, n - 1) for n in self.data.shape))))
        )

    def cropped(self, mask: np.ndarray, margin: int = 0) -> "Volume":
        """The smallest block of voxels around `mask`."""
        spans = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
        block = tuple(slice(max(span[0] - margin, 0), span[-1] + 1 + margin) for span in spans)
        shift = np.eye(4)
        shift[:3, 3] = [part.start for part in block]
        return Volume(self.data[block], self.affine @ shift)

    def holding(self, data: np.ndarray) -> "Volume":
        """Other values on the same grid."""
        return Volume(data.astype(np.float32, copy=False), self.affine)

    def moved(self, affine: np.ndarray) -> "Volume":
        """The same voxels in the space that `affine` leads to."""
        return Volume(self.data, affine @ self.affine)

    def blurred_to(self, resolution: float) -> "Volume":
        """As if it had been scanned with voxels of that size."""
        sigma = np.sqrt(np.maximum((resolution / self.voxel_size) ** 2 - 1, 0)) / 2.355
        return self.holding(ndimage.gaussian_filter(self.data, sigma, truncate=3))

    def on(self, grid: "Volume", outside: float = 0.0) -> "Volume":
        """Interpolated at the voxels of `grid`."""
        matrix = np.linalg.inv(self.affine) @ grid.affine
        # ITK, given voxel indices in NumPy's order, is several times faster at this than SciPy.
        to_voxels = sitk.AffineTransform(matrix[2::-1, 2::-1].ravel(), matrix[2::-1, 3])
        source = sitk.GetImageFromArray(np.asarray(self.data, np.float32))
        size = grid.data.shape[::-1]
        resampled = sitk.Resample(source, size, to_voxels, defaultPixelValue=outside)
        return grid.holding(sitk.GetArrayFromImage(resampled))

    def to_itk(self) -> sitk.Image:
        """For a grid from `box`, whose axes are those of its space."""
        image = sitk.GetImageFromArray(np.ascontiguousarray(self.data.T))
        image.SetSpacing(self.voxel_size.tolist())
        image.SetOrigin(self.affine[:3, 3].tolist())
        return image


def box(points: np.ndarray, step: float, margin: float = 0.0) -> Volume:
    """An empty grid around `points`."""
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    affine = np.diag([step, step, step, 1.0])
    affine[:3, 3] = low
    return Volume(np.zeros(np.ceil((high - low) / step).astype(int) + 1, np.float32), affine)


def local_mean(values: np.ndarray, mask: np.ndarray, sigma: float) -> np.ndarray:
    """The Gaussian-weighted mean of the values inside `mask`. `sigma` is in voxels."""
    total, weight = (ndimage.gaussian_filter(np.float32(a), sigma) for a in (values * mask, mask))
    return total / np.maximum(weight, 1e-12)
