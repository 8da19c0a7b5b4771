"""Compiled inner loops of the boundary-element solver. They release the GIL."""

import math

import numpy as np

from tmsnet._core.compiling import kernel

# Beyond this many of its own longest sides, a triangle is integrated numerically.
_NEAR = 4.0

_kernel = kernel(fastmath=True)


@_kernel
def _inverse_cube(x: float, y: float, z: float) -> float:
    square = x * x + y * y + z * z
    return 1.0 / (square * math.sqrt(square))


@_kernel
def add_solid_angles(
    out: np.ndarray,
    field: np.ndarray,
    triangles: np.ndarray,
    corners: np.ndarray,
    normals: np.ndarray,
    sides: np.ndarray,
    gradients: np.ndarray,
    work: np.ndarray,
) -> None:
    """Add to `out[v, p]` the solid angle at point p, weighted by vertex v's hat function.

    `field` and `work` are (3, n_points). By triangle, `normals` are as long as its area,
    `sides[k]` is the length opposite corner k, and `gradients[k]` is the slope of k's hat function.
    """
    x, y, z = field[0], field[1], field[2]
    w0, w1, w2 = work[0], work[1], work[2]
    for t in range(len(triangles)):
        ax, ay, az = corners[t, 0, 0], corners[t, 0, 1], corners[t, 0, 2]
        bx, by, bz = corners[t, 1, 0], corners[t, 1, 1], corners[t, 1, 2]
        cx, cy, cz = corners[t, 2, 0], corners[t, 2, 1], corners[t, 2, 2]
        nx, ny, nz = normals[t, 0], normals[t, 1], normals[t, 2]
        mx, my, mz = (ax + bx + cx) / 3, (ay + by + cy) / 3, (az + bz + cz) / 3

        # The seven-point rule, exact for cubics. With no branch, this loop vectorises.
        for p in range(len(x)):
            px, py, pz = x[p], y[p], z[p]
            flux = nx * (ax - px) + ny * (ay - py) + nz * (az - pz)
            mid = 0.15 * _inverse_cube(mx - px, my - py, mz - pz)
            ab = _inverse_cube((ax + bx) / 2 - px, (ay + by) / 2 - py, (az + bz) / 2 - pz)
            bc = _inverse_cube((bx + cx) / 2 - px, (by + cy) / 2 - py, (bz + cz) / 2 - pz)
            ca = _inverse_cube((cx + ax) / 2 - px, (cy + ay) / 2 - py, (cz + az) / 2 - pz)
            w0[p] = flux * (mid + (ab + ca) / 15 + _inverse_cube(ax - px, ay - py, az - pz) / 20)
            w1[p] = flux * (mid + (ab + bc) / 15 + _inverse_cube(bx - px, by - py, bz - pz) / 20)
            w2[p] = flux * (mid + (bc + ca) / 15 + _inverse_cube(cx - px, cy - py, cz - pz) / 20)

        # Near points get the closed form: Van Oosterom's solid angle and de Munck's side terms.
        reach = (_NEAR * max(sides[t, 0], sides[t, 1], sides[t, 2])) ** 2
        for p in range(len(x)):
            if (mx - x[p]) ** 2 + (my - y[p]) ** 2 + (mz - z[p]) ** 2 > reach:
                continue
            ux, uy, uz = ax - x[p], ay - y[p], az - z[p]
            vx, vy, vz = bx - x[p], by - y[p], bz - z[p]
            wx, wy, wz = cx - x[p], cy - y[p], cz - z[p]
            u = math.sqrt(ux * ux + uy * uy + uz * uz)
            v = math.sqrt(vx * vx + vy * vy + vz * vz)
            w = math.sqrt(wx * wx + wy * wy + wz * wz)
            if u * v * w == 0.0:  # the triangle's own corner sees it edge on
                w0[p] = w1[p] = w2[p] = 0.0
                continue
            flux = nx * ux + ny * uy + nz * uz
            angle = 2 * math.atan2(
                2 * flux,
                u * v * w
                + (ux * vx + uy * vy + uz * vz) * w
                + (vx * wx + vy * wy + vz * wz) * u
                + (wx * ux + wy * uy + wz * uz) * v,
            )
            g = gradients[t]
            s0, s1, s2 = sides[t, 0], sides[t, 1], sides[t, 2]
            e0 = 2 * flux / s0 * math.log((v + w + s0) / (v + w - s0))
            e1 = 2 * flux / s1 * math.log((w + u + s1) / (w + u - s1))
            e2 = 2 * flux / s2 * math.log((u + v + s2) / (u + v - s2))
            qx = e0 * g[0, 0] + e1 * g[1, 0] + e2 * g[2, 0] - angle * (mx - x[p])
            qy = e0 * g[0, 1] + e1 * g[1, 1] + e2 * g[2, 1] - angle * (my - y[p])
            qz = e0 * g[0, 2] + e1 * g[1, 2] + e2 * g[2, 2] - angle * (mz - z[p])
            for k in range(3):
                work[k, p] = angle / 3 + g[k, 0] * qx + g[k, 1] * qy + g[k, 2] * qz

        for k in range(3):
            row, part = out[triangles[t, k]], work[k]
            for p in range(len(x)):
                row[p] += part[p]


@_kernel
def fill_dipole_potentials(out: np.ndarray, sources: np.ndarray, field: np.ndarray) -> None:
    """Set `out[s, k, p]` to 4πσ times the free-space potential of a unit dipole along axis k."""
    x, y, z = field[0], field[1], field[2]
    for s in range(len(sources)):
        sx, sy, sz = sources[s, 0], sources[s, 1], sources[s, 2]
        along_x, along_y, along_z = out[s, 0], out[s, 1], out[s, 2]
        for p in range(len(x)):
            dx, dy, dz = x[p] - sx, y[p] - sy, z[p] - sz
            square = dx * dx + dy * dy + dz * dz
            scale = np.float32(1) / (square * np.sqrt(square))
            along_x[p], along_y[p], along_z[p] = dx * scale, dy * scale, dz * scale
