"""Pictures by which to check a head model: its surfaces over the MRI, and its electrodes."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from scipy import ndimage

from tmsnet.head import Coregistration, Head
from tmsnet.viz._cortex.panels import SKIN, electrode_points, picture_axes
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.scene import Camera, Mesh, unit, view_name
from tmsnet.viz._cortex.thickness import draw_thickness_maps
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import INK, SEQUENTIAL, PaperFigure, paper_figure, shorten, side_bar

_OUTLINES = {
    "outer_skin": ("Scalp", "#56B4E9"),
    "outer_skull": ("Outer skull", "#E69F00"),
    "inner_skull": ("Inner skull", "#00C08B"),
    "cortex": ("Cortex (white surface)", "#E8609F"),
}
# Name, the axis cut, the axes across and up, the marks at the left and right, and where to cut as
# a share of the inner skull's extent.
_PLANES = (
    ("Sagittal", 0, (1, 2), "PA", (0.25, 0.53, 0.75)),
    ("Coronal", 1, (0, 2), "LR", (0.22, 0.5, 0.78)),
    ("Axial", 2, (0, 1), "LR", (0.42, 0.62, 0.82)),
)
_SCALP_VIEWS = ("left", "anterior", "dorsal", "right")


def plot_head_slices(head: Head, options: FigureOptions | None = None) -> PaperFigure:
    """Draw the scalp, skull and cortex over slices of the head's MRI, in surface RAS.

    A person's own head gets three slices in each plane, and maps of the skull's thickness and of
    the distance from scalp to cortex. The template gets one slice in each plane.

    Parameters
    ----------
    head
        The head model.
    options
        The figure's size and style.

    Returns
    -------
    matplotlib.figure.Figure
        The slices and maps, in millimetres.
    """
    surfaces = [
        (name, 1e3 * points, faces) for name, (points, faces) in head.bem_surfaces().items()
    ]
    for points, faces in (head.surface("white", hemi) for hemi in ("lh", "rh")):
        surfaces.append(("cortex", 1e3 * points, faces))
    everything = np.concatenate([points for _, points, _ in surfaces])
    centre = (everything.min(axis=0) + everything.max(axis=0)) / 2
    reach = np.ptp(everything, axis=0).max() / 2 + 6
    brain = next(points for name, points, _ in surfaces if name == "inner_skull")
    mri = _Mri(head.mri_path) if head.mri_path else None
    personal = head.kind in ("mri", "freesurfer")
    rows = [0, 1, 2] if personal else [1]

    with paper_figure(options) as figure:
        count = len(rows) + personal
        figure.set_height_mm(count * (figure.options.width_mm / 3 + figure.em_mm) + 6)
        grid = figure.add_gridspec(count, 1)
        panels = grid[: len(rows)].subgridspec(len(rows), 3).subplots(squeeze=False)
        for column, (plane, cut, across, marks, shares) in enumerate(_PLANES):
            extent = [centre[axis] + side * reach for axis in across for side in (-1, 1)]
            for axes, row in zip(panels[:, column], rows, strict=True):
                level = round(brain[:, cut].min() + shares[row] * np.ptp(brain[:, cut])) + 0.01
                if mri is not None:
                    picture = mri.cut(cut, level, across, extent)
                    look = {"cmap": "gray", "vmin": 0, "vmax": mri.white, "origin": "lower"}
                    axes.imshow(picture, extent=extent, interpolation="bilinear", **look)
                for name, points, faces in surfaces:
                    lines = _section(points, faces, cut, level)[..., list(across)]
                    look = {"colors": _OUTLINES[name][1], "capstyle": "round"}
                    width = 0.4 if name == "cortex" else 0.65
                    axes.add_collection(LineCollection(lines, linewidths=width, **look))
                axes.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[], aspect="equal")
                title = f"{plane}, {'xyz'[cut]} = {level:.0f} mm".replace("-", "−")
                axes.set_facecolor("black")
                axes.set_title(title, weight="normal")
                for mark, x, align in zip(marks, (0.02, 0.98), ("left", "right"), strict=True):
                    style = {"color": "white", "weight": "bold", "ha": align, "va": "top"}
                    axes.text(x, 0.98, mark, transform=axes.transAxes, **style)
        keys = [Line2D([], [], color=colour, linewidth=1.5) for _, colour in _OUTLINES.values()]
        names = [name for name, _ in _OUTLINES.values()]
        figure.legend(keys, names, loc="outside upper center", ncols=4, borderaxespad=0.2)
        if personal:
            draw_thickness_maps(grid[-1].subgridspec(1, 2).subplots(), head)
        else:
            figure.add_note("This is the template's anatomy, not the person's.")
    return figure


class _Mri:
    """A FreeSurfer volume that can be cut in surface RAS."""

    def __init__(self, path: Path) -> None:
        import nibabel

        image = nibabel.load(path)
        self.voxels = np.asarray(image.dataobj)
        self.from_ras = np.linalg.inv(image.header.get_vox2ras_tkr())
        sample = self.voxels[::3, ::3, ::3]
        self.white = float(np.percentile(sample[sample > sample.mean()], 97))

    def cut(
        self, axis: int, level: float, across: tuple[int, int], extent: list[float]
    ) -> np.ndarray:
        """Rows from the bottom up, about 0.75 mm apart."""
        centres = (np.arange(320) + 0.5) / 320
        ras = np.ones((4, len(centres), len(centres)))
        ras[axis] = level
        ras[across[0]] = extent[0] + (extent[1] - extent[0]) * centres
        ras[across[1]] = extent[2] + (extent[3] - extent[2]) * centres[:, None]
        indices = np.tensordot(self.from_ras[:3], ras, axes=1)
        return ndimage.map_coordinates(self.voxels, indices, output=float, order=1)


def _section(points: np.ndarray, faces: np.ndarray, axis: int, level: float) -> np.ndarray:
    """The segments, (n, 2, 3), in which a plane cuts a mesh."""
    height = points[:, axis] - level
    a, b = faces, np.roll(faces, -1, axis=1)
    crossed = (height[a] > 0) != (height[b] > 0)  # two edges of a triangle, or none
    a, b = a[crossed], b[crossed]
    along = (height[a] / (height[a] - height[b]))[:, None]
    return (points[a] + along * (points[b] - points[a])).reshape(-1, 2, 3)


def plot_electrodes(
    head: Head, coregistration: Coregistration, options: FigureOptions | None = None
) -> PaperFigure:
    """Draw the electrodes on the scalp, coloured by how far each was moved to lie on it.

    Parameters
    ----------
    head
        The head model.
    coregistration
        From `tmsnet.head.coregister`, with that head.
    options
        The figure's size and style.

    Returns
    -------
    matplotlib.figure.Figure
        The head from the left, the front, above and the right, with distances in millimetres.
    """
    points, faces = head.bem_surfaces()["outer_skin"]
    scalp = [Mesh.plain(1e3 * points, faces, SKIN)]
    table, places = coregistration.electrodes, electrode_points(coregistration)
    distances = np.abs(table["distance_mm"].to_numpy(float))
    outward = unit(places - 1e3 * points.mean(axis=0))
    look = {"cmap": SEQUENTIAL, "norm": Normalize(0, max(10.0, distances.max()))}
    with paper_figure(options) as figure, rendering():
        cameras = [Camera.framing(view, scalp, margin=10) for view in _SCALP_VIEWS]
        sizes = np.array([camera.size for camera in cameras])
        scale = (figure.options.width_mm - 9 * figure.em_mm) / sizes[:, 0].sum()
        figure.set_height_mm(scale * sizes[:, 1].max() + 3 * figure.em_mm)
        grid = figure.add_gridspec(1, len(cameras), width_ratios=sizes[:, 0])
        panels = [picture_axes(figure, grid[column]) for column in range(len(cameras))]
        for axes, camera in zip(panels, cameras, strict=True):
            axes.show(scalp, camera, scale * camera.size[0])
            axes.set_title(view_name(camera.view), weight="normal")
            facing = outward @ camera.basis[2]
            flat, seen = camera.project(places)[:, :2], facing > 0.05
            edge = {"edgecolor": "white", "linewidths": 0.3}
            dots = axes.scatter(*flat[seen].T, (22 * scale) ** 2, distances[seen], **edge, **look)
            _name_landmarks(axes, list(table["name"]), flat, facing > 0.45)
        figure.add_note("Ringed electrodes are named.")
        if distances.any():
            side_bar(dots, panels[-1], "Distance to scalp (mm)")
    return figure


def _name_landmarks(axes: Axes, names: list[str], flat: np.ndarray, seen: np.ndarray) -> None:
    """Name a few electrodes, far apart, by which a turned or mirrored cap would show."""
    familiar = ("Cz", "C3", "C4", "Fz", "Pz", "T7", "T8", "Fp1", "Fp2", "O1", "O2", "F7", "F8")
    order = sorted(np.flatnonzero(seen).tolist(), key=lambda index: names[index] not in familiar)
    named: list[int] = []
    for index in order[: max(sum(names[i] in familiar for i in order), 3)]:
        if all(np.linalg.norm(flat[index] - flat[other]) > 42 for other in named):
            named.append(index)
            style = {"textcoords": "offset fontsize", "ha": "center", "va": "bottom", "color": INK}
            axes.annotate(shorten(names[index], 6), flat[index], (0, 0.35), **style)
    axes.scatter(*flat[named].T, (0.8 * axes.figure.font_pt) ** 2, "none", edgecolor=INK, lw=0.5)
