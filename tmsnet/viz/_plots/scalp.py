"""Maps on the scalp, seen from above with the nose up and left on the left."""

from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from tmsnet.viz._style import INK


def eeg_part(evoked: mne.Evoked) -> mne.Evoked:
    return evoked.copy().pick("eeg", exclude="bads")


def is_mappable(info: mne.Info) -> bool:
    """Whether there are enough channels, all with positions of their own, for a scalp map."""
    positions = _positions(info)
    distinct = len(np.unique(positions.round(4), axis=0)) == len(positions)
    return len(positions) >= 4 and distinct and bool(np.isfinite(positions).all())


def _positions(info: mne.Info) -> np.ndarray:
    return np.array([channel["loc"][:3] for channel in info["chs"]])


def flat_positions(info: mne.Info) -> np.ndarray:
    """Channels on the unit disc, further from its centre as they are from the vertex.

    The angle is taken about a point at the height of a usual cap's circumference, so that Fpz,
    T7 and Oz fall near the rim, as readers expect. Lower channels are drawn in to fit the disc.
    """
    positions = _positions(info)
    size = np.median(np.linalg.norm(positions, axis=1))
    x, y, z = (positions - size * np.array([0, 0.1, 0.24])).T
    radius = np.arctan2(np.hypot(x, y), z) / (np.pi / 2)
    radius = np.interp(radius, [0, 0.75, max(0.97, radius.max())], [0, 0.75, 0.97])
    angle = np.arctan2(y, x)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def draw_scalp_map(
    axes: Axes,
    values: np.ndarray,
    info: mne.Info,
    limits: tuple[float, float],
    colours: Any,
    marked: np.ndarray | None = None,
) -> AxesImage:
    """Interpolate a value for each channel. `marked` channels get a ring."""
    xy = flat_positions(info)
    image, _ = mne.viz.plot_topomap(
        values,
        xy,
        axes=axes,
        vlim=limits,
        cmap=colours,
        sphere=(0.0, 0.0, 0.0, 1.0),
        contours=0,
        sensors=False,
        res=64,
        show=False,
    )
    for outline in axes.lines:
        outline.set(linewidth=0.6, color=INK)
    axes.scatter(*xy.T, s=0.5, color=INK, linewidths=0, zorder=5)
    if marked is not None and marked.any():
        axes.scatter(*xy[marked].T, s=9, facecolor="white", edgecolor=INK, linewidths=0.6, zorder=6)
    axes.set(xlim=(-1.14, 1.14), ylim=(-1.08, 1.2))
    for side, x, align in (("L", 0, "left"), ("R", 1, "right")):
        axes.text(x, 1, side, transform=axes.transAxes, ha=align, va="top", weight="bold")
    return image
