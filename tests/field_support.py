"""The exact field in a sphere, and the figures by which coils are compared."""

import numpy as np
from scipy.optimize import brentq

SPHERE_RADIUS = 0.085
# With its face on top of the sphere, and the handle to the back.
ON_TOP = np.array([[-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, -1, SPHERE_RADIUS], [0, 0, 0, 1.0]])


def placed(coil, pose):
    """The positions and moments of a coil's dipoles."""
    return coil.positions @ pose[:3, :3].T + pose[:3, 3], coil.moments @ pose[:3, :3].T


def sphere_field(positions, moments, points):
    """V/m for 1 A/s in any spherical conductor at the origin (Heller and van Hulsteyn 1992)."""
    field = []
    r = np.linalg.norm(positions, axis=1, keepdims=True)
    for point in points:
        between = positions - point
        a = np.linalg.norm(between, axis=1, keepdims=True)
        along = np.sum(between * positions, axis=1, keepdims=True) / a
        f = a**2 * (r + along)
        slope = (a**2 / r + along + 2 * a + 2 * r) * positions - (a + 2 * r + along) * point
        mixed = moments / f - np.sum(moments * slope, axis=1, keepdims=True) * positions / f**2
        field.append(-1e-7 * np.cross(point, mixed.sum(axis=0)))
    return np.array(field)


def size_and_depth(coil):
    """V/m per A/µs at 15 mm under the coil's centre, and how much deeper it is half that (mm)."""

    def at(depth):
        return 1e6 * sphere_field(*placed(coil, ON_TOP), [[0, 0, SPHERE_RADIUS - depth]])[0, 1]

    return at(0.015), 1e3 * brentq(lambda d: at(0.015 + d) - at(0.015) / 2, 0, 0.05)
