"""The template's T1: the ICBM152 2009a brain, bent to lie under fsaverage's cortex.

The two averages come from different people and differ by a few millimetres. A person's T1 is
registered to this image in order to place the cortex, so that difference would pass to every head.
"""

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from scipy.spatial import KDTree

from tmsnet.head._head import MNI305_TO_MNI152
from tmsnet.head._mesh import vertex_normals
from tmsnet.head._mri.volume import Volume, box

VOXEL_TO_RAS = np.array([[-1, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1.0]])


def read_icbm(nilearn, kind):
    image = nib.load(nilearn / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
    data = image.get_fdata(dtype=np.float32)
    return Volume(data / data.max(), image.affine).moved(np.linalg.inv(MNI305_TO_MNI152))


def under_white_surface(icbm_white, whites, is_cortex):
    """A white-matter map drawn from the surfaces near the cortex, and ICBM's elsewhere."""
    points = np.vstack([white.points for white in whites])
    normals = np.vstack([vertex_normals(white) for white in whites])
    voxels = icbm_white.grid_points().reshape(-1, 3)
    distance, nearest = KDTree(points).query(voxels, distance_upper_bound=8)
    near = np.isfinite(distance)
    near[near] = is_cortex[nearest[near]]
    vertex = nearest[near]
    height = ((voxels[near] - points[vertex]) * normals[vertex]).sum(axis=1)
    drawn = icbm_white.data.flatten()
    trust = np.clip((8 - distance[near]) / 3, 0, 1)
    drawn[near] += trust * (1 / (1 + np.exp(height / 0.9)) - drawn[near])
    return icbm_white.holding(drawn.reshape(icbm_white.data.shape))


def template_t1(nilearn, whites, is_cortex):
    t1 = read_icbm(nilearn, "t1")
    grid = box(t1.points(t1.data > 0), 2.0, margin=10)
    moving = read_icbm(nilearn, "wm").blurred_to(2).on(grid)
    demons = sitk.DiffeomorphicDemonsRegistrationFilter()
    demons.SetNumberOfIterations(40)
    demons.SetStandardDeviations(2.0)
    # Both images carry the brain's outline, which holds it in place.
    outline = t1.holding(t1.data > 0).blurred_to(6).on(grid).data
    fixed = under_white_surface(moving, whites, is_cortex)
    field = demons.Execute(*(grid.holding(v.data + 2 * outline).to_itk() for v in (fixed, moving)))

    conformed = Volume(np.zeros((256,) * 3, np.float32), VOXEL_TO_RAS)
    wanted = grid.holding(np.ones_like(grid.data)).on(conformed).data > 0
    points = conformed.points(wanted)
    shift = [grid.holding(axis).at(points, outside=0) for axis in sitk.GetArrayFromImage(field).T]
    conformed.data[wanted] = t1.at(points + np.column_stack(shift), outside=0)
    return nib.MGHImage(np.round(120 * conformed.data).astype(np.uint8), VOXEL_TO_RAS)
