"""Coil positions from Brainsight and Localite."""

import logging
from dataclasses import dataclass
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np

from tmsnet._core.files import StrPath
from tmsnet.errors import InputError
from tmsnet.io._positions.brainsight import Export, is_brainsight, landmarks, parse_export, vectors
from tmsnet.io._positions.point_fits import unit_vectors
from tmsnet.io._tables.text import existing_file, read_text
from tmsnet.io._tables.xml import is_xml, parse_xml, xml_number

logger = logging.getLogger(__name__)

Space = Literal["mni", "scanner_ras", "brainsight"]

_RAS, _LPS = np.ones(3), np.array([-1.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False)
class CoilPositions:
    """Where a neuronavigation system saw the coil."""

    positions: np.ndarray
    """The coil's centre, (n, 3), in millimetres."""
    normals: np.ndarray | None
    """Unit vectors from the coil into the head, (n, 3), if they were exported."""
    names: tuple[str, ...]
    space: Space
    """`mni`; `scanner_ras`, the world coordinates of the person's image; or `brainsight`, which
    runs left, back and up from a corner of that image."""
    fiducials: dict[str, np.ndarray] | None = None
    """`nasion`, `lpa` and `rpa` in the same space (mm), if they were exported."""


def read_navigation(path: StrPath) -> CoilPositions:
    """Read a Brainsight text export, or a Localite trigger or instrument marker file.

    Brainsight's samples are read, or its targets if it has none. Entries for which the coil was
    not tracked are left out.
    """
    path = existing_file(path)
    text = read_text(path)
    if is_xml(text):
        return _from_localite(parse_xml(text, path.name), path.name)
    if is_brainsight(text):
        return _from_brainsight(parse_export(text, path.name), path.name)
    raise InputError(f"{path.name} is neither a Brainsight text export nor a Localite XML file.")


def _from_brainsight(export: Export, name: str) -> CoilPositions:
    for key in ("sample_name", "target_name"):
        table = export.tables.get(key)
        tracked = np.isfinite(vectors(table)).all(axis=1) if table else np.zeros(0, bool)
        if table and tracked.any():
            break
    else:
        raise InputError(
            f"{name} is an empty Brainsight export: it has no sample or target with a position. "
            "Export it again with the samples selected."
        )
    if key == "target_name":
        logger.warning(f"{name} has no samples, so its planned targets stand for the coil.")
    space, signs = _brainsight_space(export.system, name)
    outward = vectors(table, ("m2n0", "m2n1", "m2n2"))[tracked]  # the coil's z axis
    oriented = (np.linalg.norm(outward, axis=1) > 0).all()
    return CoilPositions(
        positions=vectors(table)[tracked] * signs,
        normals=-unit_vectors(outward) * signs if oriented else None,
        names=tuple(label for label, kept in zip(table.cells(key), tracked, strict=True) if kept),
        space=space,
        fiducials={label: point * signs for label, point in landmarks(export).items()} or None,
    )


def _brainsight_space(system: str, name: str) -> tuple[Space, np.ndarray]:
    declared = system.casefold()
    if "mni" in declared:
        return "mni", _RAS
    if declared.startswith("nifti") and "talairach" not in declared:
        return "scanner_ras", _RAS
    if declared.startswith("dicom"):
        return "scanner_ras", _LPS
    if declared == "brainsight":
        return "brainsight", _RAS
    problem = f"is in '{system}' coordinates" if system else "declares no coordinate system"
    raise InputError(
        f"{name} {problem}, so its axes are not known. Export it in MNI or NIfTI coordinates."
    )


def _from_localite(root: Element, name: str) -> CoilPositions:
    if root.tag not in ("TriggerMarkerList", "InstrumentMarkerList"):
        raise InputError(
            f"{name} holds a {root.tag}. Give Localite's TriggerMarkers or InstrumentMarker file."
        )
    names, matrices = [], []
    for number, marker in enumerate(root.iterfind(".//Matrix4D/.."), start=1):
        stored = next(marker.iterfind("Matrix4D"))
        keys = [f"data{row}{column}" for row in range(3) for column in range(4)]
        matrix = np.reshape([xml_number(stored.get(key), name, key) for key in keys], (3, 4))
        # An untracked coil is stored at the origin.
        tracked = np.isfinite(matrix).all() and matrix[:, 3].any() and matrix[:, 0].any()
        if tracked and marker.get("set") != "false":
            names.append(marker.get("description") or f"Marker {number}")
            matrices.append(matrix)
    if not matrices:
        raise InputError(
            f"{name} is an empty Localite export: it has no marker with a tracked coil. With two "
            "coils, try the other coil's file."
        )
    declared = root.get("coordinateSpace", "").upper()
    if declared not in ("MNI", "RAS", "LPS"):
        raise InputError(
            f"{name} declares the coordinate space '{declared}'. Export it in MNI, RAS or LPS."
        )
    signs, poses = _LPS if declared == "LPS" else _RAS, np.array(matrices)
    return CoilPositions(
        positions=poses[:, :, 3] * signs,
        normals=unit_vectors(poses[:, :, 0]) * signs,  # the coil's x axis
        names=tuple(names),
        space="mni" if declared == "MNI" else "scanner_ras",
    )
