"""What the tracing of both skull surfaces starts from. Millimetres."""

from dataclasses import dataclass

import numpy as np

from tmsnet.head._mri.brain_outline import Outline
from tmsnet.head._mri.volume import Volume

_MIN_FLUID_MM = 1.5  # fluid and dura over the crown of a gyrus
FORBIDDEN = 5.0  # cost of each millimetre past a limit


@dataclass(frozen=True)
class Layers:
    """What is known of the head before its skull is traced. Arrays have a value for each ray."""

    outline: Outline
    skin: np.ndarray
    vault: np.ndarray
    temple: np.ndarray
    muscle: np.ndarray
    """As `temple`, but less where the voxels are too coarse to tell muscle from marrow."""
    crown: np.ndarray
    maturity: float

    @property
    def least_fluid(self) -> float:
        return _MIN_FLUID_MM * self.maturity


def blur(t1: Volume) -> float:
    """By how many millimetres the voxels exceed one. A coarse image is trusted less."""
    return max(float(t1.voxel_size.mean()) - 1, 0)
