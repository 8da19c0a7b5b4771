"""Parts of the head, by places on the brain's surface in the template's millimetres, (n, 3)."""

import numpy as np

from tmsnet.head._mri.template_brain import BRAIN_CENTRE


def above_base(points: np.ndarray) -> np.ndarray:
    """1 above the rim of the skull base, falling to 0 below it."""
    _, y, z = points.T
    rim = np.interp(y, [-85, -55, -20, 10, 45, 70], [-45, -20, -15, -12, 0, 5])
    return np.clip(1 + (z - rim) / 12, 0, 1)


def vault(places: np.ndarray) -> np.ndarray:
    """1 on the vault and 0 on the skull base, where sinuses and muscle hide the bone from a T1."""
    x, y, z = places.T
    sella = (np.hypot(x, y + 5) < 30) & (z < 10)  # the base rises as high as the rim there
    return np.where(sella, 0, above_base(places))


def temple(places: np.ndarray) -> np.ndarray:
    """1 under the temporal muscle, falling to 0 around the line where it ends."""
    x, y, z = places.T
    from_middle = np.hypot(y / 62, np.maximum(z + 10, 0) / 48)
    return np.clip((1.15 - from_middle) / 0.35, 0, 1) * np.clip((np.abs(x) - 25) / 10, 0, 1)


def fissure(places: np.ndarray) -> np.ndarray:
    """1 between the hemispheres on top. Lower down, the frontal and occipital crests enter it."""
    return crown(places) * np.clip((30 - np.abs(places[:, 0])) / 15, 0, 1)


def crown(places: np.ndarray) -> np.ndarray:
    """1 on top of the head, falling to 0 at the level of the brow."""
    offsets = places - BRAIN_CENTRE
    return np.clip(offsets[:, 2] / np.linalg.norm(offsets, axis=1) / 0.7, 0, 1)


def part_names(places: np.ndarray) -> np.ndarray:
    """Such as "left temple", or "" on the skull base."""
    x, y, z = places.T
    where = [temple(places) > 0.7, y > 25, (y < -65) & (z < 45), z < 40]
    parts = np.select(where, ["temple", "front", "back", "side"], "crown")
    return np.where(vault(places) == 1, np.char.add(np.where(x < 0, "left ", "right "), parts), "")
