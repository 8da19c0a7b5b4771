"""Coils as magnetic dipoles, in metres of the coil's frame.

Its origin is the centre of the face, with +z into the head and +y away from the handle.
"""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

from tmsnet import io
from tmsnet._core.files import StrPath
from tmsnet.errors import InputError

_WIRE_WIDTH = 0.00175
# From the face to the windings, in m. It is not published, and was chosen to give the field of the
# coil that Drakaki et al. measured, since the stimulator's dI/dt belongs to that coil.
_CASING_MAGSTIM, _CASING_MAGVENTURE = 0.0066, 0.005
_SPACING = 0.005  # of the dipoles that stand for a turn
_LARGEST_COIL, _LARGEST_MOMENT = 0.5, 10.0  # m, and m² for each ampere


@dataclass(frozen=True, eq=False)
class Coil:
    name: str
    positions: np.ndarray
    moments: np.ndarray
    """(dipole, 3), in A·m² for each ampere."""
    outline: np.ndarray
    """(loop, point, 3), for drawing."""
    max_didt: dict[str, float]
    """By stimulator, dI/dt at its greatest output, in A/s."""


def built_in_coil(name: str) -> Coil:
    """Windings from Deng et al. (2013), and the stimulators' output from Drakaki et al. (2022)."""
    if name == "magstim-70":
        radii = np.linspace(0.056, 0.087, 9) / 2
        return _figure_of_eight(
            "Magstim 70 mm", radii, 1, 0.006, _CASING_MAGSTIM, {"Rapid": 114.7e6}
        )
    radii = np.linspace(0.035, 0.075, 5) / 2
    return _figure_of_eight(
        "MagVenture C-B60", radii, -2, 0.011, _CASING_MAGVENTURE, {"X100": 155.4e6}
    )


def _figure_of_eight(
    name: str,
    radii: np.ndarray,
    layers: int,
    height: float,
    casing: float,
    max_didt: dict[str, float],
) -> Coil:
    """Two wings that touch. With positive `layers`, a rising current induces a field along +y.

    A turn is a disc of dipoles, so each ring of a wing counts once for every turn around it.
    """
    inner = np.linspace(0, radii[0], int(np.ceil(radii[0] / _SPACING)) + 1)
    rings = []
    for low, high in pairwise([*inner, *radii[1:]]):
        count = max(6, int(np.ceil(2 * np.pi * high / _SPACING)))
        moment = np.pi * (high**2 - low**2) * np.sum(radii >= high) * layers / count
        rings.append(np.c_[_circle(np.sqrt((low**2 + high**2) / 2), count), np.full(count, moment)])
    wing = np.vstack(rings)
    centre = radii[-1] + _WIRE_WIDTH / 2
    levels = -casing - height * (1 + np.array([-1, 1]) / np.sqrt(3)) / 2  # Gauss's two points
    offsets = np.array([[side * centre, 0, z] for side in (-1, 1) for z in levels])
    positions = (offsets[:, None] + wing[:, :3]).reshape(-1, 3)
    moments = np.outer(np.sign(offsets[:, :1]) * wing[:, 3] / len(levels), [0, 0, 1])
    outline = [
        _circle(radius, 48) + np.array([side * centre, 0, -casing - height / 2])
        for side in (-1, 1)
        for radius in np.linspace(radii[0], radii[-1], 3)
    ]
    return Coil(name, positions, moments, np.array(outline), max_didt)


def _circle(radius: float, count: int) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    return radius * np.column_stack([np.sin(angles), np.cos(angles), np.zeros(count)])


def read_ccd(path: StrPath) -> Coil:
    """A SimNIBS coil file: a comment, the number of dipoles, a comment, and `x y z mx my mz`."""
    name, lines = Path(path).name, io.read_text(path).splitlines()
    rows = [(n, line.split()) for n, line in enumerate(lines, 1) if line.strip()[:1] not in "#"]
    if len(rows) < 2 or len(rows[0][1]) != 1 or not rows[0][1][0].isdecimal():
        raise InputError(
            f"{name} is not a .ccd coil file, which gives the number of dipoles and then a line of "
            "x y z mx my mz for each. SimNIBS's .tcd and NIfTI coils are not read."
        )
    dipoles = np.array([_dipole(cells, f"{name}, line {number}") for number, cells in rows[1:]])
    if len(dipoles) != (declared := int(rows[0][1][0])):
        raise InputError(
            f"{name} declares {declared} dipoles and holds {len(dipoles)}. It is cut off or edited."
        )
    positions, moments = dipoles[:, :3], dipoles[:, 3:]
    if np.abs(positions).max() > _LARGEST_COIL or not 0 < np.abs(moments).max() < _LARGEST_MOMENT:
        raise InputError(
            f"The dipoles of {name} are up to {np.abs(positions).max():g} from its centre, with "
            f"moments of up to {np.abs(moments).max():g}. They must be in metres and m²."
        )
    header = {key: text.strip() for key, text in re.findall(r"(\w+)=([^;]*)", lines[0])}
    title = header.get("coilname") or Path(path).stem
    return Coil(title, positions, moments, _hull(positions), _stimulators(header, name))


def _dipole(cells: list[str], where: str) -> np.ndarray:
    try:
        values = np.array(cells, float)
    except ValueError as error:
        raise InputError(f"{where} is not six numbers ({error}).") from error
    if len(values) != 6 or not np.isfinite(values).all():
        raise InputError(f"{where} is not six numbers: x y z mx my mz.")
    return values


def _stimulators(header: dict[str, str], name: str) -> dict[str, float]:
    if "dIdtmax" not in header or "stimulator" not in header:
        return {}
    names, limits = (header[key].split(",") for key in ("stimulator", "dIdtmax"))
    try:
        return {key.strip(): 1e6 * float(top) for key, top in zip(names, limits, strict=True)}
    except ValueError as error:
        raise InputError(
            f"The first line of {name} does not give one number in dIdtmax for each stimulator."
        ) from error


def _hull(positions: np.ndarray) -> np.ndarray:
    """One loop around the dipoles, as seen through the face."""
    padded = (positions[:, None] + _circle(0.002, 4)).reshape(-1, 3)  # they may lie on a line
    return padded[ConvexHull(padded[:, :2]).vertices][None]
