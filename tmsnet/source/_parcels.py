"""The user's own ROIs: tables, stored ROIs, FreeSurfer's parcels, and regions of an atlas."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import mne
import nibabel as nib
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from tmsnet import io
from tmsnet._core.files import StrPath
from tmsnet._core.opened import note_opened
from tmsnet._core.options import suggest
from tmsnet._core.sizes import check_limit
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, SettingsError
from tmsnet.head import Head, template_head
from tmsnet.limits import MAX_ROIS
from tmsnet.source._rois import Roi, patch, sphere
from tmsnet.source._sensors import N_PER_HEMISPHERE, N_VERTICES

ATLASES = ("desikan", "brodmann")
Parcel: TypeAlias = Roi | mne.Label | mne.BiHemiLabel | str | os.PathLike[str]

_HEMISPHERES = ("lh", "rh")
_FSAVERAGE_SIZES = (10_242, 40_962, 163_842)  # each mesh begins with the vertices of the coarser
_SAME_VERTEX_MM = 5.0  # a label holds white or pial positions, which are some 3 mm apart
_NO_PARCEL = re.compile(r"unknown|\?+|corpuscallosum|.*medial_?wall.*", re.IGNORECASE)
_MOST_NAMED = 5


def own_rois(
    given: pd.DataFrame | Parcel | Iterable[Parcel],
    head: Head,
    radius_mm: float,
    subjects_dir: StrPath | None = None,
) -> list[Roi]:
    """ROIs from a table, or from files, labels, ROIs and the names of an atlas's regions."""
    if isinstance(given, pd.DataFrame):
        rois = _from_table(given, head, radius_mm, {})
    else:
        is_many = isinstance(given, Iterable) and not isinstance(given, str)
        parcels = list(given) if is_many else [given]  # type: ignore[arg-type]
        rois = [r for parcel in parcels for r in _one(parcel, head, radius_mm, subjects_dir)]
    if not rois:
        raise InputError("No ROI was given. Give at least two.")
    if repeated := [name for name, n in Counter(roi.name for roi in rois).items() if n > 1]:
        raise InputError(f"The ROI name '{repeated[0]}' is used twice. Give each ROI its own.")
    return rois


def atlas_rois(atlas: str, head: Head) -> list[Roi]:
    labels = np.where(head.cortex_mask, head.atlas(atlas), "")
    names = {str(name) for name in labels} - {""}
    order = sorted(names, key=lambda n: (n[-2:], int("0" + "".join(filter(str.isdigit, n))), n))
    return [patch(name, np.flatnonzero(labels == name), head) for name in order]


def named_rois(rois: Sequence[Roi], names: Sequence[str]) -> list[Roi]:
    """Those with these names, in this order. A name without "-lh" or "-rh" means both."""
    kept: dict[str, Roi] = {}
    for name in names:
        wanted = {name.lower(), *(f"{name.lower()}-{side}" for side in _HEMISPHERES)}
        found = {roi.name: roi for roi in rois if roi.name.lower() in wanted}
        if not found:
            raise SettingsError(f"There is no ROI '{name}'. {suggest(name, _names(rois))}")
        kept |= found
    return list(kept.values())


def _names(rois: Sequence[Roi]) -> list[str]:
    return [roi.name for roi in rois]


def _one(parcel: object, head: Head, radius_mm: float, subjects_dir: StrPath | None) -> list[Roi]:
    if isinstance(parcel, Roi):
        return [parcel]
    if isinstance(parcel, mne.Label | mne.BiHemiLabel):
        return [_from_label(parcel, head, subjects_dir)]
    if isinstance(parcel, str) and not Path(parcel).suffix and not Path(parcel).is_dir():
        return named_rois([roi for atlas in ATLASES for roi in atlas_rois(atlas, head)], [parcel])
    if isinstance(parcel, str | os.PathLike):
        return _from_path(Path(parcel).expanduser(), head, radius_mm)
    raise InputError(
        "ROIs must be a table, a file, mne.Labels, Rois or the names of an atlas's regions, not "
        f"{type(parcel).__name__}."
    )


def _from_path(path: Path, head: Head, radius_mm: float) -> list[Roi]:
    if path.is_dir():
        files = sorted(path.glob("[!.]*.label"))
        if not files:
            raise InputError(f"The folder '{path}' holds no .label file.")
        return [_from_label(_read_label(file), head, None) for file in files]
    if not path.exists():
        raise InputError(f"The file of ROIs '{path}' does not exist.")
    kind = path.suffix.lower()
    if kind == ".label":
        return [_from_label(_read_label(path), head, None)]
    if kind == ".annot":
        return _from_annotations(path, head)
    if kind == ".json":
        return read_stored_rois(note_opened(path))
    table, beside = io.read_rois(path), path.with_name("rois.json")
    has_shapes = "n_vertices" in table and beside.is_file()
    stored = read_stored_rois(note_opened(beside)) if has_shapes else []
    return _from_table(table, head, radius_mm, {roi.name: roi for roi in stored})


def read_stored_rois(path: Path) -> list[Roi]:
    """A result's `rois.json`."""
    try:
        rois = [
            Roi(
                str(r["name"]),
                np.array(r["vertices"]),
                np.array(r["centre"], float),
                r["radius_mm"],
            )
            for r in json.loads(path.read_text(encoding="utf-8-sig"))
        ]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"'{path}' is not a rois.json of tmsnet, which lists the name, vertices, centre and "
            f"radius_mm of each ROI ({type(error).__name__}: {error})."
        ) from error
    for roi in rois:
        is_list = roi.vertices.ndim == 1 and roi.vertices.dtype.kind == "i"
        if not is_list or roi.vertices.min() < 0 or roi.vertices.max() >= N_VERTICES:
            raise InputError(
                f"In '{path}', '{roi.name}' needs vertices from 0 to {N_VERTICES - 1}."
            )
        if roi.centre.shape != (3,) or not np.isfinite(roi.centre).all():
            raise InputError(f"In '{path}', the centre of '{roi.name}' must be three numbers.")
    return rois


def _from_table(
    table: pd.DataFrame, head: Head, default_radius: float, stored: dict[str, Roi]
) -> list[Roi]:
    """A row is a sphere, unless it is one that `roi_table` wrote for an ROI of another shape."""
    if missing := [column for column in ("name", "x", "y", "z") if column not in table]:
        raise InputError(
            f"The ROI table lacks {', '.join(missing)}. Its columns are name, x, y, z, radius_mm."
        )
    if table.empty:
        raise InputError("The ROI table has no rows. Give one for each ROI.")
    check_limit(len(table), MAX_ROIS, "ROIs")
    given = table.reindex(columns=["x", "y", "z", "radius_mm", "n_vertices"])
    no_radius = given["radius_mm"].isna().to_numpy()
    numbers = given.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    shapes = list(stored.values())
    if "n_vertices" in table and no_radius.any():
        shapes += [roi for atlas in ATLASES for roi in atlas_rois(atlas, head)]
    rois = []
    for name, row, is_bare in zip(map(str, table["name"]), numbers, no_radius, strict=True):
        centre, radius, size = row[:3], default_radius if is_bare else row[3], row[4]
        if not np.isfinite(centre).all() or not 0 < radius < np.inf:
            raise InputError(f"ROI '{name}' needs numbers for x, y and z, and a positive radius.")
        same = [
            roi
            for roi in shapes
            if (len(roi.vertices), roi.radius_mm) == (size, None if is_bare else radius)
            and np.allclose(roi.centre, centre, rtol=0, atol=0.051)  # the table has one decimal
        ]
        if same:
            rois.append(Roi(name, same[0].vertices, same[0].centre, same[0].radius_mm))
        elif is_bare and np.isfinite(size):
            raise InputError(
                f"ROI '{name}' is not a sphere, and the table does not hold its shape. Give the "
                "rois.json of the same result (in Python, `result.rois`), or fill in its radius_mm "
                "to make it a sphere."
            )
        else:
            rois.append(sphere(name, centre, radius, head))
    return rois


def _read_label(path: Path) -> mne.Label:
    try:
        return mne.read_label(note_opened(path), verbose="error")
    except (ValueError, IndexError, UnicodeDecodeError) as error:
        raise InputError(
            f"Cannot read '{path}' as a FreeSurfer label, whose name starts with 'lh.' or 'rh.', "
            f"or ends in 'lh.label' or 'rh.label' ({error})."
        ) from error


def _from_label(
    label: mne.Label | mne.BiHemiLabel, head: Head, subjects_dir: StrPath | None
) -> Roi:
    if not label.name:
        raise InputError("A label has no name. Give each one a `name`.")
    halves = [label.lh, label.rh] if isinstance(label, mne.BiHemiLabel) else [label]
    vertices = np.concatenate([_label_vertices(half, head, subjects_dir) for half in halves])
    if not head.cortex_mask[vertices].any():
        raise InputError(
            f"The label '{label.name}' holds no source: it lies on the medial wall, or between "
            "vertices that are 3 mm apart. Leave it out, or make it larger."
        )
    return patch(label.name, vertices[head.cortex_mask[vertices]], head)


def _label_vertices(label: mne.Label, head: Head, subjects_dir: StrPath | None) -> np.ndarray:
    """A label does not say whose vertices it counts, so that must be shown."""
    offset = N_PER_HEMISPHERE * _HEMISPHERES.index(label.hemi)
    shared = label.vertices < N_PER_HEMISPHERE
    folders = list(Path(label.filename).absolute().parents[1:3]) if label.filename else []
    root = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if label.subject and root:
        folders.insert(0, Path(root, label.subject))
    if label.pos.any():
        is_ours = shared.any() and any(
            np.median(np.linalg.norm(label.pos[shared] - points[label.vertices[shared]], axis=1))
            < _SAME_VERTEX_MM / 1e3
            for points in (
                one.surface("white", label.hemi).points for one in (template_head(), head)
            )
        )
    else:
        is_ours = label.subject is None and not label.filename and shared.all()
    is_named = bool(re.fullmatch("fsaverage[56]?", label.subject or ""))
    if is_ours or is_named or label.subject in (head.subject, template_head().subject):
        return offset + label.vertices[shared]
    own = _subject_vertices(folders, label.hemi)
    if own is None or label.vertices.max(initial=0) >= own[1]:
        raise InputError(
            f"The label '{label.name}' does not lie on fsaverage, and its subject's "
            f"surf/{label.hemi}.sphere.reg was not found. Keep the file in the subject's `label` "
            "folder, or morph it to fsaverage."
        )
    return offset + np.flatnonzero(np.isin(own[0], label.vertices))


def _subject_vertices(folders: Iterable[Path], hemi: str) -> tuple[np.ndarray, int] | None:
    """For each of our vertices, that of the first FreeSurfer subject found; and its count."""
    paths = (folder / "surf" / f"{hemi}.sphere.reg" for folder in folders)
    path = next(filter(Path.is_file, paths), None)
    if path is None:
        return None
    try:
        own = nib.freesurfer.read_geometry(note_opened(path))[0]
    except (ValueError, IndexError) as error:
        raise InputError(f"Cannot read the surface '{path}' ({error}). Restore it.") from error
    ours = nib.freesurfer.read_geometry(template_head().path / "surf" / path.name)[0]
    own, ours = (points / np.linalg.norm(points, axis=1, keepdims=True) for points in (own, ours))
    return KDTree(own).query(ours)[1], len(own)


def _from_annotations(path: Path, head: Head) -> list[Roi]:
    """The parcels of this hemisphere's file, and of the other's if that lies beside it."""
    side = re.search(r"(?<![a-zA-Z0-9])[lr]h(?![a-zA-Z0-9])", path.name)
    if side is None:
        raise InputError(
            f"The name of '{path}' does not say its hemisphere. Call it lh.{path.name} or "
            f"rh.{path.name}."
        )
    rois, empty = [], []
    for offset, hemi in zip((0, N_PER_HEMISPHERE), _HEMISPHERES, strict=True):
        file = path.with_name(path.name[: side.start()] + hemi + path.name[side.end() :])
        if not file.is_file():
            warn("table-reading", f"There is no {file.name}, so the ROIs cover one hemisphere.")
            continue
        for name, own in _read_annotation(file, hemi).items():
            vertices = (offset + own)[head.cortex_mask[offset + own]]
            if len(vertices):
                rois.append(patch(f"{name}-{hemi}", vertices, head))
            else:
                empty.append(f"{name}-{hemi}")
    if empty:
        warn(
            "table-reading",
            f"{len(empty)} parcels of {path.name} hold no source, and were left out: "
            f"{', '.join(empty[:_MOST_NAMED])}.",
        )
    return rois


def _read_annotation(path: Path, hemi: str) -> dict[str, np.ndarray]:
    """Each parcel's vertices on our mesh."""
    try:
        index, _, names = nib.freesurfer.read_annot(note_opened(path))
    except Exception as error:  # nibabel raises the bare class too
        raise InputError(f"Cannot read '{path}' as a FreeSurfer annotation ({error}).") from error
    used = np.unique(index[index >= 0])
    if len(index) in _FSAVERAGE_SIZES:
        index = index[:N_PER_HEMISPHERE]
    else:
        own = _subject_vertices(path.absolute().parents[1:3], hemi)
        if own is None or own[1] != len(index):
            raise InputError(
                f"'{path}' has {len(index):,} vertices, so it is not on fsaverage, fsaverage5 or "
                "fsaverage6. Keep it in the `label` folder of its FreeSurfer subject."
            )
        index = index[own[0]]
    parcels = {names[i].decode(errors="replace"): np.flatnonzero(index == i) for i in used}
    return {name: own for name, own in parcels.items() if not _NO_PARCEL.fullmatch(name)}
