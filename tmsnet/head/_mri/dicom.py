"""Finds the T1 in a folder of DICOM files, and stacks its slices.

Only the voxels and their geometry leave this module. Messages name a series by its number and
protocol, and never a file, since exports often put the patient's name into those.
"""

import logging
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from tmsnet._core.folders import files_below
from tmsnet._core.sizes import check_limit
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.head._mri.dicom_frames import DamagedError, Frame, read_frames, read_stored_values
from tmsnet.head._mri.weighting import Weighting, echo_ms, is_magnitude, weighting
from tmsnet.limits import MAX_IMAGE_VOXELS

logger = logging.getLogger(__name__)

_MIN_SLICES = 30
_MAX_SLICE_MM = 4.0
_FINE_VOXEL_MM = 2.05  # anatomy has 2 mm at most, and field maps and perfusion images more
_SAME_PLACE_MM = 0.01
_POSITION_TOLERANCE = 0.2  # of the distance between slices
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True)
class _Series:
    frames: list[Frame]
    """Of one orientation and echo, in the order of their positions."""
    n_stacks: int
    """How many such stacks the series has, as for further echoes or the phase."""

    @property
    def tags(self) -> dict[str, str]:
        return self.frames[0].tags

    @property
    def number(self) -> int | None:
        text = self.tags["number"]
        return int(text) if text.lstrip("+-").isdigit() else None

    @property
    def name(self) -> str:
        return self.tags["description"] or self.tags["protocol"]

    @property
    def positions(self) -> np.ndarray:
        return np.array([frame.position for frame in self.frames])

    @property
    def gaps(self) -> np.ndarray:
        return np.linalg.norm(np.diff(self.positions, axis=0), axis=1)

    @property
    def slices(self) -> int:
        return len(self.frames) - int(np.sum(self.gaps < _SAME_PLACE_MM))

    @property
    def affine(self) -> np.ndarray:
        """From column, row and slice to LPS. The headers' own slice spacing is often wrong."""
        first, last = self.frames[0], self.frames[-1]
        step = (last.position - first.position) / max(self.slices - 1, 1)
        return np.vstack([np.column_stack([*first.axes, step, first.position]), [0, 0, 0, 1]])

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def is_volume(self) -> bool:
        return self.slices >= _MIN_SLICES and not self.voxel_size[2] > _MAX_SLICE_MM

    @property
    def weighting(self) -> Weighting:
        found = weighting(self.tags)
        if found == "t1" or found == "other":
            return found
        is_coarse = self.voxel_size.max() > _FINE_VOXEL_MM
        if self.n_stacks > 1 and is_coarse:  # a field map
            return "other"
        is_one_volume = self.n_stacks == 1 and self.slices == len(self.frames)
        return found if is_one_volume and not is_coarse else "unknown"

    def __str__(self) -> str:
        name = self.frames[0].patient.struck_from(self.name)
        called = f" '{name}'" if name else ""
        step = self.voxel_size[2]
        size = f"{self.slices} × {step:.1f} mm" if step > 0 else "no stack of slices"
        return f"{self.number}{called} ({self.tags['modality']}, {size})"


def read_dicom(path: Path, wanted: int | str | None) -> nib.MGHImage:
    """The series of that number or description, or else the only 3-D T1, in scanner RAS."""
    series = _choose(_find_series(path), wanted)
    # Without its description, which is free text.
    logger.info("The head is built from the DICOM series %s.", series.number)
    return _stack(series)


def _find_series(root: Path) -> list[_Series]:
    frames, n_damaged = [], 0
    for path in files_below(root) if root.is_dir() else [root]:
        try:
            frames += read_frames(path)
        except DamagedError:
            n_damaged += 1
    if n_damaged and not frames:
        raise InputError("The MRI's DICOM headers are damaged or cut short. Copy it again.")
    if n_damaged:
        warn("file-damaged", f"{n_damaged} of the DICOM files are damaged, and were passed over.")
    if not frames:
        raise InputError(
            "The MRI holds no DICOM images. Give the folder that holds a series, or a NIfTI or "
            "MGZ file."
        )
    if root.is_file() and len(frames) == 1:
        raise InputError("The MRI is a single DICOM slice. Give the folder that holds the series.")
    if (patients := len({frame.patient for frame in frames})) > 1:
        raise InputError(
            f"The DICOM folder holds images of {patients} patients. Give the folder of one."
        )
    by_series: dict[str, dict[object, Frame]] = defaultdict(dict)
    for frame in frames:  # by instance, since an export may hold the same image twice
        instance = frame.tags["instance"] or frame.path, frame.index, frame.position.tobytes()
        by_series[frame.tags["uid"]][instance] = frame
    found = [_main_stack(list(frames.values())) for frames in by_series.values()]
    return sorted(found, key=lambda series: series.number or 0)


def _main_stack(frames: list[Frame]) -> _Series:
    """A series may also hold a planning slice, further echoes, or phase images."""
    stacks: list[list[Frame]] = []
    for frame in frames:
        alike = (stack for stack in stacks if _same_stack(stack[0], frame))
        if (stack := next(alike, None)) is None:
            stacks.append([frame])
        else:
            stack.append(frame)
    largest = max(map(len, stacks))
    stacks = [stack for stack in stacks if len(stack) > largest / 2]
    main = min(stacks, key=lambda stack: (not is_magnitude(stack[0].tags), echo_ms(stack[0].tags)))
    normal = np.cross(*main[0].axes)
    return _Series(sorted(main, key=lambda frame: frame.position @ normal), len(stacks))


def _same_stack(first: Frame, second: Frame) -> bool:
    return (
        first.size == second.size
        and all(first.tags[key] == second.tags[key] for key in ("type", "component", "echo"))
        and not np.abs(first.axes - second.axes).max() > 0.005
    )


def _choose(found: list[_Series], wanted: int | str | None) -> _Series:
    if wanted is not None:
        text = str(wanted).strip().casefold()
        if text.isdigit():
            chosen = [series for series in found if series.number == int(text)]
        else:
            chosen = [series for series in found if text in series.name.casefold()]
            chosen = [series for series in chosen if text == series.name.casefold()] or chosen
        problem = f"{len(chosen) or 'no'} series that match '{wanted}'"
    elif len(found) == 1 and found[0].weighting != "other":
        chosen = found
    else:
        chosen = _t1_series(found)
        problem = "several 3-D T1 series" if chosen else "no series that is clearly a 3-D T1"
    if len(chosen) != 1:
        raise InputError(
            f"The DICOM folder has {problem}. Choose one by its number or description with the "
            "setting head.mri_series (--series of `tmsnet head`): "
            f"{'; '.join(map(str, found))}."
        )
    modality = chosen[0].tags["modality"]
    if modality in ("CT", "PT"):
        kind = "CT" if modality == "CT" else "PET"
        raise InputError(f"The DICOM series {chosen[0]} is a {kind}. Give a T1-weighted MRI.")
    return chosen[0]


def _t1_series(found: list[_Series]) -> list[_Series]:
    """Originals come before reformatted images, and then a T1 by name before one by its timing."""
    likely = [s for s in found if s.is_volume and s.weighting in ("t1", "maybe-t1")]
    likely = [series for series in likely if "DERIVED" not in series.tags["type"]] or likely
    return [series for series in likely if series.weighting == "t1"] or likely


def _stack(series: _Series) -> nib.MGHImage:
    _check_geometry(series)
    columns, rows = series.frames[0].size
    check_limit(columns * rows * series.slices, MAX_IMAGE_VOXELS, "voxels")
    by_file = defaultdict(list)
    for place, frame in enumerate(series.frames):
        by_file[frame.path].append((place, frame))
    data = np.empty((series.slices, rows, columns), np.float32)
    for path, frames in by_file.items():
        try:
            stored = read_stored_values(path)
        except DamagedError:
            raise InputError(
                f"Slice {frames[0][0] + 1} of the DICOM series {series} is damaged, or compressed "
                "in a way that cannot be read. Export it again, uncompressed."
            ) from None
        for place, frame in frames:
            data[place] = frame.slope * stored[frame.index] + frame.intercept
    return nib.MGHImage(data.T, _LPS_TO_RAS @ series.affine)


def _check_geometry(series: _Series) -> None:
    positions, gaps = series.positions, series.gaps
    axes = np.array([frame.axes for frame in series.frames])
    if not (np.isfinite(positions).all() and np.isfinite(axes).all() and np.cross(*axes[0]).any()):
        raise InputError(
            f"The DICOM series {series} gives no position or orientation of its slices, so left "
            "cannot be told from right. Export the original images."
        )
    if series.slices < len(positions):
        raise InputError(
            f"The DICOM series {series} has several images at one position, so it is more than "
            "one volume. Give a single 3-D T1."
        )
    if series.slices == 1:
        raise InputError(f"The DICOM series {series} is a single slice. Give a 3-D T1.")
    even = np.linspace(positions[0], positions[-1], len(positions))
    if np.linalg.norm(positions - even, axis=1).max() > _POSITION_TOLERANCE * series.voxel_size[2]:
        raise InputError(
            f"The slices of the DICOM series {series} lie {gaps.min():.1f} to {gaps.max():.1f} "
            "mm apart, so some are missing or damaged. Copy the series again."
        )
