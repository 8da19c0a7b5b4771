"""A head from a FreeSurfer subject, whose folder is only read. Millimetres of surface RAS."""

from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from mne.io.constants import FIFF

from tmsnet._core.files import file_sha256
from tmsnet._core.opened import note_opened
from tmsnet._core.warning_kinds import Caution
from tmsnet._version import __version__
from tmsnet.errors import InputError
from tmsnet.head._cache import cached_folder, content_key
from tmsnet.head._head import (
    CORTICAL_SURFACES,
    HEMISPHERES,
    Head,
    open_head,
    read_fiducials,
    read_mesh,
    template_head,
)
from tmsnet.head._mesh import SURFACES, Mesh, Projector, ray_lengths, transform, unit
from tmsnet.head._mri.fiducials import estimate_fiducials
from tmsnet.head._mri.shells import RAYS, nest, radii_around, raise_to
from tmsnet.head._mri.t1_file import read_t1
from tmsnet.head._mri.t1_fit import fit_t1
from tmsnet.head._mri.template_brain import BRAIN_CENTRE
from tmsnet.head._mri.volume import Volume
from tmsnet.head._subject_folder import (
    Anatomy,
    both_hemispheres,
    from_mni305,
    surface_to_scanner,
    write_subject,
)

_REQUIRED = (
    "mri/T1.mgz",
    *(f"surf/{h}.{n}" for h in HEMISPHERES for n in (*CORTICAL_SURFACES, "sphere.reg", "sulc")),
)
_BEM_IDS = (FIFF.FIFFV_BEM_SURF_ID_BRAIN, FIFF.FIFFV_BEM_SURF_ID_SKULL, FIFF.FIFFV_BEM_SURF_ID_HEAD)
_LEAST_GAP_MM = 1.5
_MAX_CORTEX_OUTSIDE = 0.02


def import_subject(folder: Path) -> Head:
    if missing := [name for name in _REQUIRED if not (folder / name).is_file()]:
        raise InputError(
            f"{folder} is not a finished FreeSurfer subject: it lacks {', '.join(missing)}. "
            "Complete recon-all, or build a head from the T1 alone with `tmsnet head`."
        )
    inputs = [*(folder / name for name in _REQUIRED), *_bem_files(folder), _fiducial_file(folder)]
    key = content_key(__version__, *(file_sha256(note_opened(p)) for p in inputs if p.is_file()))
    # Its vertices are numbered differently from the original's, so it must not share its name.
    name = f"{folder.name}-ico5"
    return open_head(cached_folder(key, name, lambda out: write_subject(out, _anatomy(folder))))


def resample_cortex(folder: Path) -> tuple[dict[str, Mesh], dict[str, np.ndarray]]:
    """The subject's surfaces and sulcal depth at the template's vertices, through `sphere.reg`."""
    cortex: dict[str, Mesh] = {}
    sulc = {}
    for hemi in HEMISPHERES:
        own, template = (
            read_mesh(root / "surf" / f"{hemi}.sphere.reg")
            for root in (folder, template_head().path)
        )
        match = Projector(Mesh(unit(own.points), own.triangles))(unit(template.points))
        values = {
            name: read_mesh(folder / "surf" / f"{hemi}.{name}").points for name in CORTICAL_SURFACES
        }
        values["sulc"] = _read_sulc(folder / "surf" / f"{hemi}.sulc")
        for name, full in values.items():
            if len(full) != len(own.points):
                raise InputError(
                    f"In {folder / 'surf'}, {hemi}.{name} and {hemi}.sphere.reg have different "
                    "numbers of vertices. Run recon-all to its end again."
                )
            values[name] = np.einsum("nc,nc...->n...", match.weights, full[match.vertices])
        sulc[hemi] = values.pop("sulc")
        cortex |= {f"{hemi}.{n}": Mesh(points, template.triangles) for n, points in values.items()}
    return cortex, sulc


def _anatomy(folder: Path) -> Anatomy:
    cortex, sulc = resample_cortex(folder)
    in_scanner = read_t1(folder / "mri" / "T1.mgz").image
    t1 = nib.load(folder / "mri" / "T1.mgz")
    image = in_scanner.moved(np.linalg.inv(surface_to_scanner(t1)))
    given = _read_bem(folder)
    if given is None:
        bem, warnings = _fitted_bem(image, cortex, folder)
    else:
        bem, warnings = _adopted_bem(given, cortex, folder)
    if _fiducial_file(folder).is_file():
        fiducials = 1000 * read_fiducials(_fiducial_file(folder))
    else:
        white_level = np.percentile(image.at(both_hemispheres(cortex, "white"), outside=0), 95)
        scaled = image.holding(image.data / white_level)
        fiducials = estimate_fiducials(from_mni305(cortex), bem["outer_skin"], scaled)
    return Anatomy(
        kind="freesurfer",
        cortex=cortex,
        bem=bem,
        fiducials=fiducials,
        t1=t1,
        sulc=sulc,
        warnings=warnings,
    )


def _fitted_bem(
    image: Volume, cortex: dict[str, Mesh], folder: Path
) -> tuple[dict[str, Mesh], tuple[str, ...]]:
    fit = fit_t1(image, both_hemispheres(cortex, "pial"))
    note = f"The subject '{folder.name}' has no three-layer BEM, so one was fitted to its T1."
    return fit.bem, (Caution("head-fit", note), *fit.warnings)


def _adopted_bem(
    given: list[Mesh], cortex: dict[str, Mesh], folder: Path
) -> tuple[dict[str, Mesh], tuple[str, ...]]:
    """The subject's surfaces with 2562 vertices each, parted where they touch or cross."""
    centre = transform(from_mni305(cortex), BRAIN_CENTRE)
    inner, outer, skin = radii = [ray_lengths(mesh, centre, RAYS.points) for mesh in given]
    floor = radii_around(both_hemispheres(cortex, "white"), centre) + _LEAST_GAP_MM
    if (
        np.min(radii) == 0
        or np.mean(floor - inner > 5) > _MAX_CORTEX_OUTSIDE
        or np.median(skin - inner) < 3
    ):
        raise InputError(
            f"The surfaces in {folder / 'bem'} are not closed, one inside the other, around this "
            "subject's cortex. Make them again, or move them away so that tmsnet fits its own."
        )
    shells = nest(centre, raise_to(inner, floor), outer, skin, _LEAST_GAP_MM)
    shifts = np.abs(
        [shells.inner_skull - inner, shells.outer_skull - outer, shells.outer_skin - skin]
    )
    moved = np.mean(shifts.max(axis=0) > 1)
    note = (
        f"The BEM surfaces of '{folder.name}' touch or cross each other or the cortex, and were "
        f"moved apart over {moved:.0%} of the head. Check the picture of the surfaces."
    )
    return shells.meshes(), (Caution("head-fit", note),) if moved > 0.01 else ()


def _bem_files(folder: Path) -> list[Path]:
    """Three surface files as MNE's tools leave them, or else any BEM models in FIF."""
    for pattern in ("{}.surf", f"watershed/{folder.name}_{{}}_surface", "flash/{}.surf"):
        paths = [folder / "bem" / pattern.format(name) for name in SURFACES]
        if all(path.is_file() for path in paths):
            return paths
    return sorted((folder / "bem").glob("[!.]*-bem.fif"))


def _read_bem(folder: Path) -> list[Mesh] | None:
    paths = _bem_files(folder)
    if paths and paths[0].suffix != ".fif":
        return [read_mesh(path) for path in paths]
    for path in paths:
        try:
            found = {s["id"]: s for s in mne.read_bem_surfaces(path, verbose="error")}
        except (OSError, ValueError, RuntimeError, AttributeError) as error:
            raise InputError(f"Cannot read the BEM model {path} ({error}).") from error
        if set(_BEM_IDS) <= set(found):
            return [Mesh(1000 * found[i]["rr"], found[i]["tris"]) for i in _BEM_IDS]
    return None


def _fiducial_file(folder: Path) -> Path:
    return folder / "bem" / f"{folder.name}-fiducials.fif"


def _read_sulc(path: Path) -> np.ndarray:
    try:
        return nib.freesurfer.read_morph_data(path).astype(float)
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"Cannot read {path} ({error}). Restore it.") from error
