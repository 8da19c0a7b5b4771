"""Simulated and degraded T1 images, digitised caps, and scores against known surfaces."""

import locale
from typing import NamedTuple

import mne
import nibabel as nib
import numpy as np
import SimpleITK as sitk
from numpy.polynomial import legendre
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from tmsnet.head import template_head
from tmsnet.head._bem.solver import lead_field, scalp_transfer
from tmsnet.head._head import cortex_points, read_mesh
from tmsnet.head._mesh import Mesh, Projector, icosphere, transform, unit
from tmsnet.head._mri.template_brain import ventricle_distance
from tmsnet.head._mri.volume import Volume, box
from tmsnet.head._subject_folder import surface_to_scanner

CAP = mne.channels.make_standard_montage("biosemi64").ch_names
UPPER_HEAD_MNI_Z = 0.0


def rotation(degrees, shift=(0, 0, 0)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    affine[:3, 3] = shift
    return affine


SIMULATED_POSE = rotation([15, -6, 8], [12, 30, -25]) @ np.diag([0.9, 0.94, 0.86, 1])


def _volume(image):
    return Volume(np.asarray(image.dataobj, np.float32), image.affine)


def _image(volume):
    return nib.Nifti1Image(volume.data, volume.affine)


def tilted(image, affine):
    """The head turned inside an upright grid."""
    turned = _volume(image).moved(affine)
    return _image(turned.on(box(turned.points(turned.data > 30)[::50], 1.0, margin=10)))


def reordered(image):
    return _image(_volume(image)).as_reoriented([[2, -1], [0, 1], [1, 1]])


def with_bias(image):
    """A gain that runs from 0.5 to 1.5 diagonally across the head."""
    volume = _volume(image)
    along = sum(np.ix_(*(np.arange(n, dtype=np.float32) for n in image.shape)))
    low, high = np.percentile(along[volume.data > 30], [1, 99])
    return _image(volume.holding(volume.data * np.interp(along, [low, high], [0.5, 1.5])))


def with_noise(image, sigma, seed=0):
    volume = _volume(image)
    noise = sigma * np.random.default_rng(seed).standard_normal((2, *image.shape), np.float32)
    return _image(volume.holding(np.hypot(volume.data + noise[0], noise[1])))


def resampled(image, voxel):
    volume = _volume(image)
    grid = box(volume.points(volume.data > 30)[::50], voxel, margin=10)
    return _image(volume.blurred_to(voxel).on(grid))


def inside(mesh, volume, margin=0.0):
    """The voxels that lie `margin` mm within a star-shaped mesh."""
    centre = mesh.points.mean(axis=0)
    offsets, own = volume.grid_points() - centre, mesh.points - centre
    radius, reach = np.linalg.norm(offsets, axis=-1), np.linalg.norm(own, axis=1) - margin
    mask = radius < reach.max()
    unsure = mask & (radius > reach.min())
    mask[unsure] = radius[unsure] < reach[KDTree(unit(own)).query(unit(offsets[unsure]))[1]]
    return mask


def with_atrophy(image, inner_skull, pose, ventricles=8.0, sulci=2.0):
    """Fluid takes that many mm of tissue around the ventricles, and around every sulcus and gyrus.

    `pose` takes the template to the image.
    """
    volume = _volume(image)
    cavity, step = inside(inner_skull, volume, margin=1.5), volume.voxel_size
    white = np.percentile(volume.data[cavity], 85)
    near = ventricle_distance().moved(pose).on(volume, outside=99).data < 3
    seeds = near & (volume.data < 0.6 * white)
    flooded = ndimage.distance_transform_edt(~seeds, step) <= ventricles
    shifted = [
        volume.on(volume.moved(rotation([0, 0, 0], sulci * way))).data
        for way in icosphere(0).points
    ]
    thinned = np.min([volume.data, *shifted], axis=0)
    thinned[flooded | (thinned < 0.5 * white)] = 0
    fluid = np.minimum(volume.data, 0.2 * white)
    return _image(volume.holding(np.where(cavity, np.maximum(thinned, fluid), volume.data)))


def in_scanner(head):
    """A head's BEM surfaces and white surface, in millimetres of scanner RAS."""
    to_scanner = surface_to_scanner(nib.load(head.mri_path)) @ np.diag([1000, 1000, 1000, 1])
    meshes = {**head.bem_surfaces(), "white": Mesh(cortex_points(head), None)}
    return {name: mesh.moved(to_scanner) for name, mesh in meshes.items()}


def upper(head, name):
    return head.to_mni(head.bem_surfaces()[name].points)[:, 2] > UPPER_HEAD_MNI_Z


def skull_thickness(head):
    """In millimetres, over the upper head."""
    surfaces = head.bem_surfaces()
    outer = surfaces["outer_skull"].points[upper(head, "outer_skull")]
    return 1000 * Projector(surfaces["inner_skull"])(outer).distance


def skull_by_part(head):
    """The median thickness (mm) at each temple and on the crown, by boxes in MNI coordinates."""
    inner, outer, _ = head.bem_surfaces().values()
    thickness = -1000 * Projector(outer)(inner.points).distance
    x, y, z = head.to_mni(inner.points).T
    fossa = (np.abs(y - 5) < 30) & (np.abs(z) < 20)
    parts = {"left": fossa & (x < -45), "right": fossa & (x > 45), "crown": z > 60}
    return {name: np.median(thickness[part]) for name, part in parts.items()}


def surface_errors(head, truth):
    """The mean distance (mm) of each surface from the true one, over the upper head."""
    found = in_scanner(head)
    return {
        name: np.abs(Projector(mesh)(found[name].points[upper(head, name)]).distance).mean()
        for name, mesh in truth.items()
    }


def matching_white(subject):
    """FreeSurfer's white-surface vertex for each of the template's, in mm of surface RAS."""
    points = []
    for hemi in ("lh", "rh"):
        own, template = (
            read_mesh(root / "surf" / f"{hemi}.sphere.reg").points
            for root in (subject, template_head().path)
        )
        nearest = KDTree(own).query(template)[1]
        points.append(read_mesh(subject / "surf" / f"{hemi}.white").points[nearest])
    return np.vstack(points)


class Score(NamedTuple):
    scalp: float
    cortex: float
    inside_watershed: float
    pial_enclosed: float


def against_freesurfer(head, subject, tilt):
    to_scanner = tilt @ surface_to_scanner(nib.load(subject / "mri" / "T1.mgz"))
    found = in_scanner(head)

    def theirs(file):
        return read_mesh(subject / file).moved(to_scanner)

    pial = np.vstack([theirs(f"surf/{hemi}.pial").points[::20] for hemi in ("lh", "rh")])
    apart = found["white"].points - transform(to_scanner, matching_white(subject))
    watershed = Projector(theirs("bem/inner_skull.surf"))(found["inner_skull"].points)
    return Score(
        scalp=surface_errors(head, {"outer_skin": theirs("bem/outer_skin.surf")})["outer_skin"],
        cortex=np.median(np.linalg.norm(apart, axis=1)),
        inside_watershed=-watershed.distance.mean(),
        pial_enclosed=np.mean(Projector(found["inner_skull"])(pial).distance < 0),
    )


def simulated_t1(voxel, atrophy=None):
    """The template's brain, shrunk and tilted, in layers of known and varying thickness.

    Returns the image and the true surfaces in its scanner RAS. `atrophy` is the two widths of
    `with_atrophy`.
    """
    step = min(voxel, 1.5)
    brain = _volume(nib.load(template_head().mri_path))
    brain = brain.cropped(brain.data > 0, margin=2).moved(SIMULATED_POSE)
    tissue = brain.points(brain.data > 40)[::5]
    brain = brain.on(box(tissue, step, margin=30))
    centre, rays = tissue.mean(axis=0), icosphere(4)

    envelope = np.zeros(len(rays.points))
    nearest = KDTree(rays.points).query(unit(tissue - centre), 4)[1]
    np.maximum.at(envelope, nearest, np.linalg.norm(tissue - centre, axis=1, keepdims=True))
    x, y, z = rays.points.T
    envelope = envelope[KDTree(rays.points).query(rays.points, 19)[1]].mean(axis=1)
    inner = envelope + 3.5 + 1.5 * np.sin(3 * y + 2 * z)
    outer = inner + 7 + 2.5 * np.cos(4 * x - 2 * y)
    skin = outer + 6.5 + 1.5 * np.sin(3 * x + y)

    offsets = brain.grid_points() - centre
    radius = np.linalg.norm(offsets, axis=-1)
    shell = (brain.data < 40) & (radius < skin.max())
    apart, ray = KDTree(rays.points).query(unit(offsets[shell]), 3)
    a, b, c = (np.average(r[ray], weights=1 / (apart + 1e-9), axis=1) for r in (inner, outer, skin))
    tops = [a - 1, a, a + 1.5, b - 1.5, b, c - 2, c]
    levels = [22, 45, 10, 80, 10, 170, 75]  # fluid, dura, bone, marrow, bone, fat, skin
    brain.data[shell] = np.select([radius[shell] < top for top in tops], levels, 0)
    blurred = brain.holding(ndimage.gaussian_filter(brain.data, 0.4)).blurred_to(voxel)
    image = _image(blurred.on(box(brain.corners(), voxel)))
    truth = {
        name: Mesh(centre + radii[:, None] * rays.points, rays.triangles)
        for name, radii in {"inner_skull": inner, "outer_skull": outer, "outer_skin": skin}.items()
    }
    if atrophy:
        image = with_atrophy(image, truth["inner_skull"], SIMULATED_POSE, *atrophy)
    return with_noise(with_bias(image), 3.0), truth


PATIENT = {"0010|0010": "Quillfeather^Marzipan", "0010|0020": "ZX48151623", "0010|0030": "19410307"}


def write_dicom(folder, image, number=5, description="t1_mprage_sag", **changed):
    """A file a slice along the last axis. Neither names nor instance numbers tell their order."""
    folder.mkdir(parents=True, exist_ok=True)
    lps = np.diag([-1, -1, 1, 1]) @ image.affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    data = np.asarray(image.dataobj).round().astype(np.int16)
    writer, language = sitk.ImageFileWriter(), locale.setlocale(locale.LC_ALL)
    writer.KeepOriginalImageUIDOn()
    writer.SetImageIO("GDCMImageIO")

    def listed(values):
        return "\\".join(f"{value:.7f}" for value in values)

    for index, name in enumerate(np.random.default_rng(number).permutation(data.shape[2])):
        plane = sitk.GetImageFromArray(data[:, :, index].T)
        plane.SetSpacing(spacing[:2])
        tags = {
            **PATIENT,
            "0008|0008": "ORIGINAL\\PRIMARY\\M\\ND",
            "0008|0018": f"2.25.{number}.{name + 1}",
            "0008|0060": "MR",
            "0008|103e": description,
            "0020|000d": "2.25.1",
            "0020|000e": f"2.25.{number}",
            "0020|0011": str(number),
            "0020|0013": str(name + 1),
            "0020|0032": listed(lps[:3] @ [0, 0, index, 1]),
            "0020|0037": listed((lps[:3, :2] / spacing[:2]).T.ravel()),
            **changed,
        }
        for key, value in tags.items():
            plane.SetMetaData(key, value)
        writer.SetFileName(str(folder / f"Quillfeather.{number}.{name}"))
        writer.Execute(plane)
    locale.setlocale(locale.LC_ALL, language)  # ITK resets it
    return folder


def standard_info(names=CAP):
    return mne.create_info(list(names), 1000.0, "eeg").set_montage("fsaverage_1005")


def digitised_info(electrodes, fiducials, names=CAP):
    """Positions in metres, in any frame, as MNE would hold them after digitising."""
    left, nasion, right = fiducials
    montage = mne.channels.make_dig_montage(
        dict(zip(names, electrodes, strict=True)), nasion, left, right, coord_frame="unknown"
    )
    return mne.create_info(list(names), 1000.0, "eeg").set_montage(montage)


def positions(coregistration):
    """The electrodes in metres of surface RAS."""
    return coregistration.electrodes[["x_mm", "y_mm", "z_mm"]].to_numpy() / 1000


RADII = 0.080, 0.087, 0.094


def three_sphere_potential(electrodes, source, conductivities, n_terms=60):
    """The exact potential of a unit point current on the outer sphere, less its constant term."""
    a, b, _ = np.array(RADII) / RADII[2]
    brain, skull, scalp = conductivities
    depth = np.linalg.norm(source) / RADII[2]
    series = [0.0]
    for n in range(1, n_terms):
        # Carry potential and radial current inward from the insulated surface, where they are 1, 0.
        state = np.array([1.0, 0.0])
        for sigma, outer, inner in ((scalp, 1.0, b), (skull, b, a), (brain, a, None)):
            modes = np.array([[1, 1], [sigma * n, -sigma * (n + 1)]])
            growing, decaying = np.linalg.solve(modes, state)
            if inner is not None:
                ratio = inner / outer
                state = modes @ [growing * ratio**n, decaying * ratio ** -(n + 1)]
        series.append(depth**n / a ** (n + 1) / decaying)
    return legendre.legval(unit(electrodes) @ unit(source), series) / (4 * np.pi * brain * RADII[2])


def three_sphere_errors(grade, conductivities, depths):
    """By depth of the source (m from the centre), the worst error of shape and of size."""
    sphere = icosphere(grade)
    surfaces = [Mesh(radius * sphere.points, sphere.triangles) for radius in RADII]
    electrodes = surfaces[2].points[:162]
    sources = np.outer(depths, unit(np.array([1.0, -2.0, 3.0])))
    gain = lead_field(surfaces, scalp_transfer(surfaces, conductivities), electrodes, sources)

    def potential(source):
        return three_sphere_potential(electrodes, source, conductivities)

    steps = 1e-5 * np.eye(3)
    exact = np.array([[potential(s + h) - potential(s - h) for h in steps] for s in sources]) / 2e-5
    exact, found = (a - a.mean(axis=2, keepdims=True) for a in (exact, gain.transpose(1, 2, 0)))
    size = np.linalg.norm(found, axis=2) / np.linalg.norm(exact, axis=2)
    return np.linalg.norm(unit(found) - unit(exact), axis=2).max(1), np.abs(size - 1).max(1)
