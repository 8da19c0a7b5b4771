"""Writes a head in FreeSurfer's folder layout."""

import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from mne.io.constants import FIFF

from tmsnet._core.warning_kinds import kind_names
from tmsnet.head._head import (
    CORTICAL_SURFACES,
    FORMAT_VERSION,
    HEMISPHERES,
    MANIFEST,
    Form,
    HeadKind,
    cortex_points,
    template_head,
)
from tmsnet.head._mesh import Mesh, fit_affine


@dataclass(frozen=True, kw_only=True)
class Anatomy:
    """What differs from head to head, in millimetres of surface RAS."""

    kind: HeadKind
    cortex: dict[str, Mesh]
    """By file name, such as `lh.white`."""
    bem: dict[str, Mesh]
    fiducials: np.ndarray
    """Left preauricular point, nasion, right preauricular point."""
    t1: nib.MGHImage
    sulc: dict[str, np.ndarray] = field(default_factory=dict)
    """By hemisphere, if the person's own."""
    warnings: tuple[str, ...] = ()
    forms: dict[str, Form] | None = None
    """The `sform` and `qform` of the image that the head was built from, if it has them."""


def write_subject(folder: Path, anatomy: Anatomy) -> None:
    """Write `anatomy`, with the template's labels and spheres."""
    is_template = anatomy.kind == "template"
    for part in ("bem", "label", "mri/transforms", "surf"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    if not is_template:
        template = template_head().path
        for pattern in ("label/*.annot", "surf/?h.sphere*", "surf/?h.sulc", "surf/?h.curv"):
            for source in template.glob(pattern):
                shutil.copyfile(source, folder / source.relative_to(template))
    for name, mesh in anatomy.cortex.items():
        _write_mesh(folder / "surf" / name, mesh, anatomy.t1)
    for name, mesh in anatomy.bem.items():
        _write_mesh(folder / "bem" / f"{name}.surf", mesh, anatomy.t1)
    for hemi, depth in anatomy.sulc.items():
        n_triangles = len(anatomy.cortex[f"{HEMISPHERES[0]}.white"].triangles)
        nib.freesurfer.write_morph_data(folder / "surf" / f"{hemi}.sulc", depth, n_triangles)
    nib.save(anatomy.t1, folder / "mri" / "T1.mgz")
    to_mni305 = np.eye(4) if is_template else np.linalg.inv(from_mni305(anatomy.cortex))
    _write_talairach(folder / "mri" / "transforms" / "talairach.xfm", anatomy, to_mni305)
    _write_fiducials(folder / "bem" / f"{folder.name}-fiducials.fif", anatomy.fiducials)
    manifest: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "kind": anatomy.kind,
        "warnings": anatomy.warnings,
        "warning_kinds": kind_names(anatomy.warnings),
    }
    if anatomy.forms is not None:
        manifest["forms"] = {
            name: {"code": form.code, "to_scanner": form.to_scanner.tolist()}
            for name, form in anatomy.forms.items()
        }
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")


def template_cortex() -> dict[str, Mesh]:
    """The template's surfaces in the form of `Anatomy.cortex`."""
    meshes = {
        f"{hemi}.{name}": template_head().surface(name, hemi)
        for hemi in HEMISPHERES
        for name in CORTICAL_SURFACES
    }
    return {name: Mesh(1000 * points, triangles) for name, (points, triangles) in meshes.items()}


def both_hemispheres(cortex: dict[str, Mesh], name: str) -> np.ndarray:
    return np.vstack([cortex[f"{hemi}.{name}"].points for hemi in HEMISPHERES])


def from_mni305(cortex: dict[str, Mesh]) -> np.ndarray:
    """The affine map that best takes the template's cortex onto this one."""
    return fit_affine(1000 * cortex_points(template_head()), both_hemispheres(cortex, "white"))


def surface_to_scanner(t1: nib.MGHImage) -> np.ndarray:
    """The map from an image's surface RAS to its scanner RAS, in millimetres."""
    return t1.affine @ np.linalg.inv(t1.header.get_vox2ras_tkr())


def _write_mesh(path: Path, mesh: Mesh, t1: nib.MGHImage) -> None:
    volume = {
        "head": [2, 0, 20],
        "valid": "1",
        "filename": "../mri/T1.mgz",
        "volume": t1.shape,
        "voxelsize": t1.header["delta"],
        **dict(zip(("xras", "yras", "zras"), t1.header["Mdc"], strict=True)),
        "cras": t1.header["Pxyz_c"],
    }
    nib.freesurfer.write_geometry(path, *mesh, create_stamp="created by tmsnet", volume_info=volume)


def _write_talairach(path: Path, anatomy: Anatomy, to_mni305: np.ndarray) -> None:
    from_scanner = to_mni305 @ np.linalg.inv(surface_to_scanner(anatomy.t1))
    rows = "\n".join(" ".join(f"{value:.6f}" for value in row) for row in from_scanner[:3])
    header = "MNI Transform File\n% tmsnet\n\nTransform_Type = Linear;\nLinear_Transform = \n"
    path.write_text(f"{header}{rows};\n", encoding="ascii")


def _write_fiducials(path: Path, fiducials: np.ndarray) -> None:
    idents = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
    points = [
        {"kind": FIFF.FIFFV_POINT_CARDINAL, "ident": ident, "r": position / 1000}
        for ident, position in zip(idents, fiducials, strict=True)
    ]
    mne.io.write_fiducials(path, points, "mri", verbose="warning")
