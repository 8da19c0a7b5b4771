"""Flat maps of a head's vault, seen from above: skull thickness, and the depth of the cortex."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from scipy.spatial import KDTree

from tmsnet.head import Head
from tmsnet.head._internal import brain_surface, vertex_normals
from tmsnet.viz._cortex.scene import unit
from tmsnet.viz._style import INK, SEQUENTIAL, side_bar

_CENTRE_MNI = np.array([0.0, -18.0, 2.0])
_PITCH = np.radians(10)  # the vault reaches lower at the back than at the brow
_RIM = np.radians(96)  # from the top of the head, which takes in the temples
_MARKS = {"A": (0, 1), "P": (0, -1), "L": (-1, 0), "R": (1, 0)}


def draw_thickness_maps(panels: Sequence[Axes], head: Head) -> None:
    """The colour scales are the same for every head."""
    inner, outer, skin = (
        head.bem_surfaces()[n] for n in ("inner_skull", "outer_skull", "outer_skin")
    )
    nearest = KDTree(inner.points).query(outer.points)[1]
    skull = ((outer.points - inner.points[nearest]) * vertex_normals(inner)[nearest]).sum(axis=1)
    depth = KDTree(brain_surface(head)).query(skin.points)[0]
    maps = (outer, skull, "Skull thickness", (2, 12)), (skin, depth, "Scalp to cortex", (5, 30))
    for axes, (mesh, metres, title, (low, high)) in zip(panels, maps, strict=True):
        flat = _flattened(head.to_mni(mesh.points))
        shown = mesh.triangles[(np.linalg.norm(flat, axis=1)[mesh.triangles] < 1.25).all(axis=1)]
        look = {"cmap": SEQUENTIAL, "vmin": low, "vmax": high, "shading": "gouraud"}
        colours = axes.tripcolor(*flat.T, 1e3 * metres, triangles=shown, rasterized=True, **look)
        rim = axes.add_patch(Circle((0, 0), 1, fill=False, edgecolor=INK, linewidth=0.5))
        colours.set_clip_path(rim)
        for mark, place in _MARKS.items():
            axes.text(*(1.1 * np.array(place)), mark, ha="center", va="center", color=INK)
        axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
        axes.set_axis_off()
        axes.set_anchor((0.35, 0.5))
        axes.set_title(f"{title}, from above", weight="normal")
        side_bar(colours, axes, f"{title} (mm)")


def _flattened(mni: np.ndarray) -> np.ndarray:
    """An azimuthal projection with the rim at 1, as in a scalp map."""
    x, y, z = unit(mni - _CENTRE_MNI).T
    y, z = y * np.cos(_PITCH) + z * np.sin(_PITCH), z * np.cos(_PITCH) - y * np.sin(_PITCH)
    radius = np.arccos(np.clip(z, -1, 1)) / _RIM
    return np.column_stack([x, y]) * (radius / np.maximum(np.hypot(x, y), 1e-9))[:, None]
