"""Coil positions from Brainsight and Localite."""

from dataclasses import dataclass
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np

from tmsnet._core.files import StrPath
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._positions.brainsight import (
    Export,
    is_brainsight,
    landmarks,
    parse_export,
    sample_onsets,
    vectors,
)
from tmsnet.io._tables.text import existing_file, read_text
from tmsnet.io._tables.xml import is_xml, parse_xml, xml_number

Space = Literal["mni", "scanner_ras", "brainsight"]

_RAS, _LPS = np.ones(3), np.array([-1.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False)
class CoilPositions:
    """Where a neuronavigation system saw the coil.

    Attributes
    ----------
    positions
        The coil's centre, (n, 3), in millimetres.
    normals
        Unit vectors from the coil into the head, (n, 3), if they were exported. A row is NaN if
        only that entry has none.
    names
        Each entry's name in the export.
    space
        `mni`; `scanner_ras`, the world coordinates of the person's image; or `brainsight`, which
        runs left, back and up from a corner of that image.
    fiducials
        `nasion`, `lpa` and `rpa` in the same space (mm), if they were exported.
    headings
        Unit vectors in the coil's plane that point away from its handle, (n, 3), like `normals`.
    system
        The coordinate system as Brainsight declares it. It says which of an image's worlds
        `scanner_ras` is: `NIfTI:Q:Scanner` is the qform, `NIfTI:S:MNI-152` the sform, and `World`
        may run RAS or LPS.
    planned
        Whether these are planned targets, which may lie in the brain, and not tracked coils.
    didt
        The rate of change of the coil's current, (n,) in A/s, if the stimulator reported it. NaN
        for a pulse without one.
    onsets
        The time of each entry, (n,) in seconds from any origin, if all have one.
    """

    positions: np.ndarray
    normals: np.ndarray | None
    names: tuple[str, ...]
    space: Space
    fiducials: dict[str, np.ndarray] | None = None
    headings: np.ndarray | None = None
    system: str = ""
    planned: bool = False
    didt: np.ndarray | None = None
    onsets: np.ndarray | None = None

    def __repr__(self) -> str:
        kind = "planned targets" if self.planned else "positions"
        return f"<CoilPositions | {len(self.positions)} {kind} in {self.space}>"


def read_navigation(path: StrPath) -> CoilPositions:
    """Read a Brainsight text export, or a Localite trigger or instrument marker file.

    Brainsight's samples are read, or its targets if it has none. Entries for which the coil was
    not tracked are left out.

    Parameters
    ----------
    path : str or Path
        The export.

    Returns
    -------
    CoilPositions
        In millimetres of the export's coordinate system, with a declared LPS turned to RAS.

    Raises
    ------
    InputError
        If the file is damaged, has no tracked entry, or declares no known coordinate system.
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
        warn("coil-position", f"{name} has no samples, so its planned targets stand for the coil.")
    space, signs = _brainsight_space(export.system, name)
    onsets = sample_onsets(table)
    heading, outward = (vectors(table, (f"{m}n0", f"{m}n1", f"{m}n2")) for m in ("m1", "m2"))
    return CoilPositions(
        positions=vectors(table)[tracked] * signs,
        normals=_directions(-outward[tracked] * signs),
        names=tuple(label for label, kept in zip(table.cells(key), tracked, strict=True) if kept),
        space=space,
        fiducials={label: point * signs for label, point in landmarks(export).items()} or None,
        headings=_directions(heading[tracked] * signs),
        system=export.system,
        planned=key == "target_name",
        onsets=None if onsets is None else onsets[tracked],
    )


def _directions(axes: np.ndarray) -> np.ndarray | None:
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    known = np.isfinite(lengths) & (lengths > 0)
    return axes / np.where(known, lengths, np.nan) if known.any() else None


def _brainsight_space(system: str, name: str) -> tuple[Space, np.ndarray]:
    declared = system.casefold()
    # What follows "NIfTI", as in NIfTI:S:MNI-152, is only the code in the image's header.
    if declared.startswith("nifti") or declared == "world":
        return "scanner_ras", _RAS
    if "mni" in declared:
        return "mni", _RAS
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
    names, matrices, didt, ms = [], [], [], []
    for number, marker in enumerate(root.iterfind(".//Matrix4D/.."), start=1):
        stored = next(marker.iterfind("Matrix4D"))
        keys = [f"data{row}{column}" for row in range(3) for column in range(4)]
        matrix = np.reshape([xml_number(stored.get(key), name, key) for key in keys], (3, 4))
        # An untracked coil is stored at the origin.
        tracked = np.isfinite(matrix).all() and matrix[:, 3].any() and matrix[:, 0].any()
        if tracked and marker.get("set") != "false":
            names.append(marker.get("description") or f"Marker {number}")
            matrices.append(matrix)
            didt.append(_localite_didt(marker, name))
            ms.append(xml_number(marker.get("recordingTime", "NaN"), name, "recordingTime"))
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
        normals=_directions(poses[:, :, 0] * signs),
        names=tuple(names),
        space="mni" if declared == "MNI" else "scanner_ras",
        headings=_directions(-poses[:, :, 1] * signs),
        didt=np.array(didt) if np.isfinite(didt).any() else None,
        onsets=np.divide(ms, 1e3) if np.isfinite(ms).all() else None,
    )


def _localite_didt(marker: Element, name: str) -> float:
    value = marker.find("ResponseValues/Value[@key='valueA'][@response]")
    per_us = np.nan if value is None else xml_number(value.get("response"), name, "valueA")
    return 1e6 * per_us if per_us > 0 else np.nan
