"""Simulated sources in real people's heads, under slipped caps, added to real resting EEG.

No head that inverts them made them. The truth is FreeSurfer's surfaces where there are some, and
otherwise the head from the T1 with its skull and its sources moved by the errors of that method.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from tmsnet import io
from tmsnet._core.files import cache_dir
from tmsnet.head import (
    Head,
    coregister,
    load_head,
    make_forward,
    make_head,
    scale_template,
    template_head,
)
from tmsnet.head._bem.solver import scalp_transfer
from tmsnet.head._cache import cached_array, content_key
from tmsnet.head._head import HEMISPHERES, cortex_points
from tmsnet.head._mesh import Mesh, Projector, unit, vertex_normals

DATA = Path(os.environ["TMSNET_TEST_DATA"])
CASES = DATA.parent / "cases"
# Heads, and people at rest.
GROUPS = {
    "calibration": (("temporal-muscle", "bright-marrow-2mm"), ("S001", "S002")),
    "measurement": (("sample_ecog", "bright-marrow"), ("S003", "S004", "S038")),
}
CAP_32 = (
    "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 "
    "PO3 PO4 O1 Oz O2"
)
SKULLS_S_PER_M = (0.0042, 0.0066, 0.011)  # 1/80, 1/50 and 1/30 of the brain's
N_PATCHES, PATCH_MM = 600, 6
SKULL_ERROR, CORTEX_ERROR = 0.0012, 0.0023  # the latter, on each axis, is a median 3.6 mm
SLIP_DEGREES, ELECTRODE_SCATTER, GAIN_ERROR = 3, 0.003, 0.02  # SD, on each axis
DIGITISER_ERROR, FIDUCIAL_ERROR = 0.001, 0.003
SFREQ, N_TRIALS, N_TIMES, N_BEFORE = 160, 58, 160, 48
PEAK_SAMPLES = N_BEFORE + 4 + 5 * np.arange(20)


@dataclass(frozen=True, eq=False)
class Person:
    """A true head, and the one that tmsnet builds from its T1."""

    personal: Head
    scalp: Mesh
    fiducials: np.ndarray
    usual: np.ndarray
    """Where the electrodes belong."""
    vertices: np.ndarray
    """The centre of each patch."""
    potentials: np.ndarray
    """(skull, patch, scalp vertex)."""

    def put_on_cap(self, rng: np.random.Generator) -> np.ndarray:
        centre = self.scalp.points.mean(axis=0)
        slip = Rotation.from_rotvec(rng.normal(0, SLIP_DEGREES, 3), degrees=True)
        places = centre + slip.apply(self.usual - centre)
        return self._project(places + rng.normal(0, ELECTRODE_SCATTER, places.shape)).points

    def pattern(self, patch: int, cap: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The potentials at the electrodes, through one of the skulls."""
        on_scalp = self._project(cap)
        field = self.potentials[rng.integers(len(self.potentials)), patch]
        return np.sum(field[on_scalp.vertices] * on_scalp.weights, axis=1)

    @cached_property
    def _project(self) -> Projector:
        return Projector(self.scalp)


@cache
def resting_eeg(file: str) -> mne.io.BaseRaw:
    raw = io.read_recording(CASES / "resting-eeg" / f"{file}.edf")
    return raw.crop(0, 60, include_tmax=False).load_data().filter(1, 45)


def standard_info() -> mne.Info:
    return resting_eeg("S001R01").info


def short_name(name: str) -> str:
    return Path(name).name.partition(".")[0]


@cache
def person(name: str) -> Person:
    """`name` is one of the test data's heads, or the path of any T1."""
    has_surfaces, t1 = (DATA / "head" / name).is_dir(), Path(name)
    if has_surfaces:
        t1 = DATA / "head" / name / "mri" / "T1.mgz"
    elif t1.is_file():
        name = short_name(name)
    else:
        t1 = CASES / "heads" / f"{name}.nii.gz"
    rng, folder = np.random.default_rng(list(name.encode())), cache_dir() / "benchmark-heads"
    personal = load_head(name, folder) if (folder / name).is_dir() else make_head(t1, name, folder)
    true = load_head(name, DATA / "head") if has_surfaces else personal
    surfaces = list(true.bem_surfaces().values())
    if not has_surfaces:
        surfaces = _other_skull(surfaces, rng)
    vertices, free = _patches(true, surfaces, 0 if has_surfaces else CORTEX_ERROR, rng)
    potentials = cached_array(
        f"benchmark-{content_key(free, *SKULLS_S_PER_M)}",
        lambda: np.array(
            [free @ scalp_transfer(surfaces, (0.33, skull, 0.33)).T for skull in SKULLS_S_PER_M]
        ),
    )
    usual = coregister(standard_info(), true).electrodes[["x_mm", "y_mm", "z_mm"]].to_numpy() / 1e3
    return Person(personal, surfaces[2], true.fiducials, usual, vertices, potentials)


def _other_skull(surfaces: list[Mesh], rng: np.random.Generator) -> list[Mesh]:
    """Both sides of the skull moved smoothly, by at most a third of the room that they have."""
    inner, outer, skin = (surface.points for surface in surfaces)
    rays, moved = unit(skin - inner), []
    room = np.minimum(*(np.linalg.norm(outer - other, axis=1) for other in (inner, skin))) / 3
    for points, triangles in surfaces[:2]:
        waves = np.cos(points @ rng.normal(0, 25, (3, 20)) + rng.uniform(0, 2 * np.pi, 20))
        shift = np.clip(SKULL_ERROR * waves.sum(axis=1) / np.sqrt(10), -room, room)
        moved.append(Mesh(points + shift[:, None] * rays, triangles))
    return [*moved, surfaces[2]]


def _patches(
    head: Head, surfaces: list[Mesh], error: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Centres, and the free-space potentials (patch, BEM vertex) of one wall of the fold at each.

    Patches 2k and 2k + 1 are mirror images.
    """
    points, cortex = cortex_points(head), np.flatnonzero(head.cortex_mask)
    normals = np.vstack([vertex_normals(head.surface("white", hemi)) for hemi in HEMISPHERES])
    field, skull = np.vstack([s.points for s in surfaces]), Projector(surfaces[0])
    centres = []
    for centre in rng.choice(cortex, N_PATCHES // 2):
        apart = np.linalg.norm(head.mni[cortex] - head.mni[centre] * [-1, 1, 1], axis=1)
        centres += [centre, cortex[apart.argmin()]]
    rows = []
    for centre in centres:
        near = np.linalg.norm(head.mni - head.mni[centre], axis=1) < PATCH_MM
        wall = np.flatnonzero(near & (normals @ normals[centre] > 0))
        places = points[wall] + rng.normal(0, error, 3)
        nearest = skull(places)
        places -= np.maximum(nearest.distance + 0.003, 0)[:, None] * nearest.normals
        offsets = (field - places[:, None]).astype(np.float32)
        cubes = np.einsum("svx,svx->sv", offsets, offsets) ** 1.5
        rows.append(np.sum(np.einsum("svx,sx->sv", offsets, normals[wall]) / cubes, axis=0))
    return np.array(centres), np.array(rows, np.float32)


@dataclass(frozen=True, eq=False)
class Setup:
    """What tmsnet is told of a person: a head, and standard or digitised electrodes."""

    person: Person
    head: Head
    info: mne.Info
    forward: mne.Forward
    cap: np.ndarray | None
    """The true electrodes if they were digitised. Otherwise each source gets a cap of its own."""


def setups(name: str, own_head: bool, digitised: bool, n_caps: int) -> Iterator[Setup]:
    who, rng, info = (
        person(name),
        np.random.default_rng([1, *short_name(name).encode()]),
        standard_info(),
    )
    head = who.personal if own_head else template_head()
    for _ in range(n_caps):
        cap = None
        if digitised:
            cap = who.put_on_cap(rng)
            left, nasion, right = who.fiducials + rng.normal(0, FIDUCIAL_ERROR, (3, 3))
            places = cap + rng.normal(0, DIGITISER_ERROR, cap.shape)
            montage = mne.channels.make_dig_montage(
                dict(zip(info.ch_names, places, strict=True)), nasion, left, right
            )
            info = standard_info().copy().set_montage(montage)
            head = scale_template(info) if head.kind == "template" else head
        yield Setup(who, head, info, make_forward(info, head), cap)


def background(file: str, info: mne.Info, n_channels: int, rng: np.random.Generator) -> mne.Epochs:
    """Trials of resting EEG. Each has a random sign, so that every average is a new one."""
    start = rng.integers(2 * SFREQ)
    data = resting_eeg(file).get_data(start=start, stop=start + N_TRIALS * N_TIMES)
    trials = data.reshape(-1, N_TRIALS, N_TIMES).swapaxes(0, 1)
    trials = trials * rng.choice([-1, 1], (N_TRIALS, 1, 1))
    epochs = mne.EpochsArray(trials, info, tmin=-N_BEFORE / SFREQ, baseline=(None, 0))
    return (epochs.pick(CAP_32.split()) if n_channels == 32 else epochs).set_eeg_reference()


def add_sources(
    epochs: mne.BaseEpochs,
    setup: Setup,
    patches: np.ndarray,
    snr: np.ndarray,
    rng: np.random.Generator,
) -> mne.BaseEpochs:
    """Add `patches` (peak, source) at `PEAK_SAMPLES`, equally strong on the scalp within a peak.

    `snr` is each peak's GMFP over the median GMFP of the background's average.
    """
    picks = [setup.info.ch_names.index(name) for name in epochs.ch_names]
    trials = epochs.get_data()
    noise = np.median(trials.mean(axis=0).std(axis=0))
    for sample, together, size in zip(PEAK_SAMPLES, patches, snr, strict=True):
        cap = setup.person.put_on_cap(rng) if setup.cap is None else setup.cap
        parts = [setup.person.pattern(patch, cap, rng)[picks] for patch in together]
        pattern = sum(part / part.std() for part in parts) * rng.normal(1, GAIN_ERROR, len(picks))
        pattern = (pattern - pattern.mean()) * size * noise / pattern.std()
        trials[:, :, sample] += rng.normal(1, 0.2, (len(trials), 1)) * pattern
    return mne.EpochsArray(trials, epochs.info, tmin=epochs.tmin)
