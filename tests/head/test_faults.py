"""Faults put into a sound skull are named by their place."""

import re

import numpy as np
import pytest

from tmsnet.head._mesh import unit
from tmsnet.head._mri.faults import skull_faults
from tmsnet.head._mri.shells import RAYS, Shells
from tmsnet.head._mri.template_brain import BRAIN_CENTRE

INNER = np.full(len(RAYS.points), 75.0)
PLACES = BRAIN_CENTRE + 72 * RAYS.points
SOUND = 4 + 3 * np.maximum(RAYS.points[:, 2], 0)


def degrees_from(*direction):
    return np.degrees(np.arccos(np.clip(RAYS.points @ unit(np.array(direction, float)), -1, 1)))


def faults(skull, scalp=6.0):
    return " ".join(
        skull_faults(Shells(np.zeros(3), INNER, INNER + skull, INNER + skull + scalp), PLACES, 1.0)
    )


def test_a_sound_skull_has_none():
    assert faults(SOUND) == ""


TEMPLE, FOREHEAD = degrees_from(-1, 0.3, 0), degrees_from(0.4, 0.8, 0.45)


@pytest.mark.parametrize(
    ("skull", "said"),
    [
        (SOUND + 6 * np.exp(-((TEMPLE / 35) ** 2)), r"too thick over \d+% of the left temple"),
        (SOUND + 3.5 * np.exp(-((TEMPLE / 55) ** 4)), r"7\.\d mm at the left temple and 4\.\d"),
        (np.where(FOREHEAD < 12, SOUND + 4, SOUND), "a step of up to 4 mm at the right front"),
        (SOUND + 4 * (FOREHEAD.min() == FOREHEAD), "outer skull has a spike at the right front"),
        (np.full_like(SOUND, 2.5), "too thin over 100% of the left crown"),
    ],
)
def test_a_fault_is_named_with_its_place(skull, said):
    assert re.search(said, faults(skull)), faults(skull)


def test_something_on_the_head_is_not_scalp():
    assert "scalp is too thick over" in faults(SOUND, 6 + 15 * np.exp(-((FOREHEAD / 40) ** 2)))
