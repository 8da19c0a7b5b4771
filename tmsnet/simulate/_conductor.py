"""The simulated head. It has the template's shape, but is not the model that analyses it."""

from collections.abc import Sequence
from functools import lru_cache

import mne
import numpy as np

from tmsnet._core.options import suggest
from tmsnet._core.simulated import SIMULATION_MARK
from tmsnet.errors import SettingsError
from tmsnet.head import template_head
from tmsnet.head._internal import (
    Mesh,
    cortex_points,
    icosphere,
    lead_field,
    scalp_transfer,
    standard_positions,
    vertex_normals,
)
from tmsnet.io import standard_montage
from tmsnet.simulate._options import HeadErrors, Source, Vector
from tmsnet.source._internal import sphere

_REFERENCE = "FCz"
_SOFT_TISSUE = 0.33  # S/m


def eeg_info(channels: Sequence[str], sfreq: float, seed: int) -> mne.Info:
    """The channels at their standard positions, which are not quite the simulated ones."""
    montage = standard_montage()
    if unknown := [name for name in channels if name not in montage.ch_names]:
        raise SettingsError(
            f"'{unknown[0]}' is not a 10-05 electrode. {suggest(unknown[0], montage.ch_names)}"
        )
    info = mne.create_info(list(channels), sfreq, "eeg")
    info["description"] = f"{SIMULATION_MARK}, seed {seed}"
    return info.set_montage(montage, verbose="warning")


def nearest_channel(channels: Sequence[str], mni: Vector) -> str:
    distances = np.linalg.norm(_positions(channels) - template_head().from_mni(mni), axis=1)
    return channels[int(distances.argmin())]


class Conductor:
    """One person's head and cap. Gains are in V/(A·m), against a reference electrode at FCz."""

    def __init__(
        self, channels: Sequence[str], errors: HeadErrors, rng: np.random.Generator
    ) -> None:
        self._head = template_head()
        self._points = cortex_points(self._head)
        self._normals = _cortex_normals()
        self._surfaces, self._transfer = _solve(errors.skull_conductivity)
        standard = _positions([*channels, _REFERENCE])
        # Two of the three directions are left once an electrode is put back on the scalp.
        shifts = rng.normal(0, errors.electrode_error_mm / 1e3 / np.sqrt(2), standard.shape)
        self._electrodes = standard + shifts
        self._channel_gains = 1 + errors.gain_error * rng.standard_normal(len(channels))

    def patch_gain(self, sources: Sequence[Source]) -> np.ndarray:
        """(channel, source), for a net moment of 1 A·m in each patch."""
        gain = np.zeros((len(self._channel_gains), len(sources)))
        for index, source in enumerate(sources):
            vertices, moments = self._dipoles(source)
            gain[:, index] = self._gain(vertices, moments).sum(axis=1)
        return gain

    def random_gain(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """(channel, n), for dipoles at random places, at right angles to the cortex."""
        vertices = rng.choice(np.flatnonzero(self._head.cortex_mask), n, replace=False)
        return self._gain(vertices, self._normals[vertices])

    def _dipoles(self, source: Source) -> tuple[np.ndarray, np.ndarray]:
        vertices = sphere(source.name, source.mni, source.radius_mm, self._head).vertices
        if source.direction is not None:
            moments = np.tile(source.direction, (len(vertices), 1))
        else:
            # The opposite wall of the fold would cancel this one.
            distances = np.linalg.norm(self._head.mni[vertices] - source.mni, axis=1)
            facing = self._normals[vertices] @ self._normals[vertices[distances.argmin()]] > 0
            vertices = vertices[facing]
            moments = self._normals[vertices]
        return vertices, moments / np.linalg.norm(moments.sum(axis=0))

    def _gain(self, vertices: np.ndarray, moments: np.ndarray) -> np.ndarray:
        free = lead_field(self._surfaces, self._transfer, self._electrodes, self._points[vertices])
        potentials = np.einsum("evx,vx->ev", free, moments)
        return self._channel_gains[:, None] * (potentials[:-1] - potentials[-1])


def _positions(channels: Sequence[str]) -> np.ndarray:
    known = standard_positions()
    return np.array([known[name.lower()] for name in channels])


@lru_cache(maxsize=1)
def _cortex_normals() -> np.ndarray:
    return np.vstack([vertex_normals(template_head().surface("white", h)) for h in ("lh", "rh")])


@lru_cache(maxsize=4)
def _solve(skull_conductivity: float) -> tuple[list[Mesh], np.ndarray]:
    """A boundary-element model on every fourth vertex of the template's surfaces."""
    coarse = icosphere(3)
    surfaces = [
        Mesh(surface.points[: len(coarse.points)], coarse.triangles)
        for surface in template_head().bem_surfaces().values()
    ]
    return surfaces, scalp_transfer(surfaces, (_SOFT_TISSUE, skull_conductivity, _SOFT_TISSUE))
