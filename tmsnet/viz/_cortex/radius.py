"""A source maximum's error radius, as an outline on the cortex and as a label."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tmsnet.source._internal import DIPOLE_DISAGREES, SEVERAL_SOURCES, TOO_WEAK, UNPLACED
from tmsnet.viz._cortex.meshes import Cortex
from tmsnet.viz._cortex.scene import Mesh

RADIUS_NOTE = (
    "The blue line encloses the cortex within the radius that holds the source 9 times in 10."
)
_COLOUR = "#0050c8"


@dataclass(frozen=True)
class Radius:
    centre: np.ndarray
    """MNI millimetres."""
    mm: float
    fit: str

    @classmethod
    def at(cls, maxima: pd.DataFrame | None, latency: float) -> "Radius | None":
        """That of the row of `maxima` at `latency` (s), if there is one and it has a radius."""
        if maxima is None or not {"radius90_mm", "fit"} <= set(maxima):
            return None
        rows = maxima[np.isclose(maxima["latency_ms"], 1e3 * latency)].dropna(subset="radius90_mm")
        if rows.empty:
            return None
        row = rows.iloc[0]
        return cls(row[["mni_x", "mni_y", "mni_z"]].to_numpy(float), row["radius90_mm"], row["fit"])

    @property
    def lines(self) -> list[str]:
        if self.fit == TOO_WEAK:
            return ["Too weak to place"]
        if self.fit == DIPOLE_DISAGREES:
            return ["Dipole disagrees"]
        return [f"within {self.mm:.0f} mm", *["Several sources"] * (self.fit == SEVERAL_SOURCES)]


def outline(cortex: Cortex, radius: Radius | None) -> list[Mesh]:
    """None for a peak that is not placed, whose radius takes in much of the brain."""
    if radius is None or radius.fit in UNPLACED:
        return []
    inside = np.linalg.norm(cortex.head.mni - radius.centre, axis=1) <= radius.mm
    ribbons = cortex.borders(inside.astype(int), _COLOUR, width=2.0)
    return [replace(ribbon, marks=ribbon.points) for ribbon in ribbons]
