"""The `Head` class and the template head."""

import json
import re
import shutil
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import mne
import nibabel as nib
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike

from tmsnet._core.files import StrPath, atomic_path
from tmsnet._core.options import suggest
from tmsnet._core.warning_kinds import with_kinds
from tmsnet.errors import InputError, SettingsError
from tmsnet.head._mesh import SURFACES, Mesh, fit_affine, transform

TEMPLATE_SUBJECT = "tmsnet-template"
MANIFEST = "tmsnet.json"
FORMAT_VERSION = 1
HEMISPHERES = ("lh", "rh")
CORTICAL_SURFACES = ("white", "pial", "inflated")
ANNOTATIONS = {"desikan": "aparc", "brodmann": "brodmann"}
UNLABELLED = "unknown"

_BARRED_ON_WINDOWS = re.compile(r'(?i)^(con|prn|aux|nul|com\d|lpt\d) *(\.|$)|[<>"|?*]|[. ]$')

# FreeSurfer's published map from fsaverage's space to MNI152, in millimetres.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0.0, 0.0, 0.0, 1.0],
    ]
)

HeadKind = Literal["template", "scaled", "mri", "freesurfer"]


class Form(NamedTuple):
    """One of a NIfTI's two worlds, the qform or the sform."""

    code: int
    """What the header calls it: 1 scanner, 2 aligned, 3 Talairach, 4 MNI152."""
    to_scanner: np.ndarray
    """From that world to the scanner RAS of the head's `T1.mgz`, in millimetres."""


@dataclass(frozen=True)
class Head:
    """A cortex inside three nested surfaces, stored as a subject folder that MNE can read.

    Get one from `template_head`, `make_head`, `load_head` or `scale_template`. Every head has the
    fsaverage5 mesh: vertices 0 to 10241 are the left hemisphere and the rest the right, and a
    vertex is the same anatomical place in all heads. Positions are metres in surface RAS.

    Attributes
    ----------
    subject
        The name of the subject folder.
    subjects_dir
        The folder that holds it.
    kind
        Its origin: `template`, `scaled` (the template, stretched), `mri` (a T1) or `freesurfer`.
    warnings
        What a user should know about how well this head fits the person.
    """

    subject: str
    subjects_dir: Path
    kind: HeadKind
    warnings: tuple[str, ...] = ()
    _meshes: dict[str, Mesh] = field(default_factory=dict, init=False, repr=False, compare=False)
    """The surfaces that have been read, by file."""

    @property
    def path(self) -> Path:
        """The subject folder."""
        return self.subjects_dir / self.subject

    @property
    def reliable_normals(self) -> bool:
        """Whether the cortex has the person's own folds, so that dipoles may be fixed to it."""
        return self.kind == "freesurfer"

    @property
    def mri_path(self) -> Path | None:
        """The T1 in whose surface RAS the head lies; for a template, an average brain."""
        path = self.path / "mri" / "T1.mgz"
        return path if path.is_file() else None

    def surface(self, name: str, hemi: str) -> Mesh:
        """One hemisphere's cortical surface.

        Parameters
        ----------
        name
            "white", "pial" or "inflated".
        hemi
            "lh" or "rh".

        Returns
        -------
        Mesh
            A named tuple of read-only arrays: `points`, (10242, 3) in metres, and `triangles`,
            (20480, 3) indices into them.

        Raises
        ------
        SettingsError
            If there is no such surface or hemisphere.
        InputError
            If the surface's file cannot be read.
        """
        _check_choice("surface", name, CORTICAL_SURFACES)
        _check_choice("hemisphere", hemi, HEMISPHERES)
        return self._mesh(f"surf/{hemi}.{name}")

    def bem_surfaces(self) -> dict[str, Mesh]:
        """The three nested surfaces of the boundary-element model.

        Returns
        -------
        dict
            `inner_skull`, `outer_skull` and `outer_skin`, each a named tuple of read-only arrays:
            `points`, (n, 3) in metres of surface RAS, and `triangles`, (m, 3) indices into them.

        Raises
        ------
        InputError
            If a surface's file cannot be read.
        """
        return {name: self._mesh(f"bem/{name}.surf") for name in SURFACES}

    @property
    def fiducials(self) -> np.ndarray:
        """Left preauricular point, nasion and right preauricular point, (3, 3) in metres."""
        own = self.path / "bem" / f"{self.subject}-fiducials.fif"
        before_renaming = sorted(own.parent.glob("*-fiducials.fif"))
        return read_fiducials(own if own.is_file() or not before_renaming else before_renaming[0])

    @property
    def sulc(self) -> np.ndarray:
        """Sulcal depth of each vertex, (20484,): positive in sulci, negative on gyri."""
        paths = [self.path / "surf" / f"{hemi}.sulc" for hemi in HEMISPHERES]
        return np.concatenate([nib.freesurfer.read_morph_data(p) for p in paths]).astype(float)

    @property
    def mni(self) -> np.ndarray:
        """MNI152 place of each white-surface vertex, (20484, 3) in mm, the same in every head."""
        return _template_mni()

    @property
    def cortex_mask(self) -> np.ndarray:
        """True for each vertex but those of the medial wall, (20484,)."""
        return self.atlas("desikan") != ""

    def atlas(self, name: str) -> np.ndarray:
        """Each vertex's label in an atlas.

        Parameters
        ----------
        name
            "desikan" or "brodmann".

        Returns
        -------
        numpy.ndarray
            (20484,) read-only labels, as "precentral-lh" or "BA4-lh", or "" where there is none.

        Raises
        ------
        SettingsError
            If there is no such atlas.
        """
        _check_choice("atlas", name, tuple(ANNOTATIONS))
        return _template_atlas(ANNOTATIONS[name])

    def to_mni(self, points: ArrayLike) -> np.ndarray:
        """Surface RAS to MNI152 by an affine map. For vertices, `mni` is more exact.

        Parameters
        ----------
        points
            (3,) or (n, 3), in metres of this head's surface RAS.

        Returns
        -------
        numpy.ndarray
            MNI152 coordinates in millimetres, in the same shape.
        """
        return transform(np.linalg.inv(from_mni_affine(self)), np.asarray(points, float))

    def from_mni(self, mm: ArrayLike) -> np.ndarray:
        """MNI152 to surface RAS: the inverse of `to_mni`.

        Parameters
        ----------
        mm
            (3,) or (n, 3) MNI152 coordinates, in millimetres.

        Returns
        -------
        numpy.ndarray
            Metres of this head's surface RAS, in the same shape.
        """
        return transform(from_mni_affine(self), np.asarray(mm, float))

    def save(self, subjects_dir: StrPath) -> "Head":
        """Copy the subject folder.

        Parameters
        ----------
        subjects_dir
            Where to put it. An earlier head of the same name is replaced.

        Returns
        -------
        Head
            The copy.

        Raises
        ------
        InputError
            If the name is taken by a file or folder that tmsnet did not write, which is left alone.
        """
        target = subject_folder(self.subject, subjects_dir)
        if target != self.path.resolve():
            check_replaceable(target)
            with atomic_path(target) as scratch:
                for source in filter(Path.is_file, self.path.rglob("*")):
                    copy = scratch / source.relative_to(self.path)
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(source, copy)
        return open_head(target)

    def _mesh(self, file: str) -> Mesh:
        if file not in self._meshes:
            points, triangles = read_mesh(self.path / file)
            self._meshes[file] = Mesh(_read_only(points / 1000), _read_only(triangles))
        return self._meshes[file]


@cache
def template_head() -> Head:
    """The average head that ships with tmsnet.

    Returns
    -------
    Head
        fsaverage's cortex, inner skull and scalp, as the subject `tmsnet-template`.
    """
    package = Path(__file__).resolve().parents[1]
    in_wheel, in_checkout = (root / "subjects_dir_templates" for root in (package, package.parent))
    return open_head((in_wheel if in_wheel.is_dir() else in_checkout) / TEMPLATE_SUBJECT)


def open_head(folder: Path) -> Head:
    """A subject folder that tmsnet wrote."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(f"A newer tmsnet wrote the head in {folder}. Upgrade tmsnet.")
        warnings = with_kinds(manifest["warnings"], manifest.get("warning_kinds", {}))
        return Head(folder.name, folder.parent, manifest["kind"], tuple(warnings))
    except (OSError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder / MANIFEST} is missing or damaged ({error}). Build the head again."
        ) from error


def stored_forms(head: Head) -> dict[str, Form] | None:
    """The forms of the NIfTI that the head was built from; None if they were not recorded."""
    path = head.path / MANIFEST
    try:
        forms = json.loads(path.read_text(encoding="utf-8")).get("forms")
        if forms is None:
            return None
        return {
            name: Form(int(form["code"]), np.array(form["to_scanner"], float).reshape(4, 4))
            for name, form in forms.items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error}). Build the head again.") from error


def subject_folder(subject: str, subjects_dir: StrPath) -> Path:
    if not subject.strip() or subject.startswith(".") or set(subject) & set("/\\:\0"):
        raise InputError(f"{subject!r} cannot name a subject. Give a plain name, such as 'sub-01'.")
    return Path(subjects_dir).expanduser().resolve() / subject


def check_replaceable(folder: Path) -> None:
    """Refuse to write over anything but an empty folder or a head of tmsnet's."""
    if sys.platform == "win32" and _BARRED_ON_WINDOWS.search(folder.name):
        raise InputError(f"Windows allows no folder '{folder.name}'. Choose another subject name.")
    if folder.is_file() or (any(folder.glob("*")) and not (folder / MANIFEST).is_file()):
        raise InputError(
            f"{folder} exists and was not written by tmsnet, so it is left as it is. "
            "Choose another subject name or folder."
        )


def cortex_points(head: Head, name: str = "white") -> np.ndarray:
    """Both hemispheres' vertices, (20484, 3) in metres."""
    return np.vstack([head.surface(name, hemi).points for hemi in HEMISPHERES])


def brain_surface(head: Head) -> np.ndarray:
    """In metres: the envelope of the person's gyri if known, as a warped template's are lower."""
    if (head.path / "bem" / "brain.surf").is_file():
        return head._mesh("bem/brain.surf").points
    return cortex_points(head, "pial")[head.cortex_mask]


def from_mni_affine(head: Head) -> np.ndarray:
    """The affine map from MNI152 (mm) to this head's surface RAS (m)."""
    return fit_affine(head.mni, cortex_points(head))


def from_template(head: Head) -> np.ndarray:
    """The affine map from the template's surface RAS to this head's, in metres."""
    return fit_affine(cortex_points(template_head()), cortex_points(head))


def read_mesh(path: Path) -> Mesh:
    """A FreeSurfer surface file, in millimetres."""
    try:
        points, triangles = nib.freesurfer.read_geometry(path)
    except (OSError, ValueError, IndexError) as error:
        raise InputError(
            f"Cannot read the surface {path} ({error}). Restore it, or build the head again."
        ) from error
    return Mesh(points.astype(float), triangles.astype(np.int64))


def read_fiducials(path: Path) -> np.ndarray:
    """Left preauricular point, nasion and right preauricular point, in metres of surface RAS."""
    try:
        points, frame = mne.io.read_fiducials(path, verbose="error")
    except (OSError, ValueError, AttributeError) as error:
        raise InputError(f"Cannot read the fiducials in {path} ({error}).") from error
    if len(points) != 3 or frame != FIFF.FIFFV_COORD_MRI:
        raise InputError(f"{path} does not hold three fiducials in MRI coordinates.")
    return np.array([p["r"] for p in sorted(points, key=lambda p: p["ident"])], float)


@cache
def _template_mni() -> np.ndarray:
    return _read_only(transform(MNI305_TO_MNI152, 1000 * cortex_points(template_head())))


@cache
def _template_atlas(annotation: str) -> np.ndarray:
    labels = []
    for hemi in HEMISPHERES:
        path = template_head().path / "label" / f"{hemi}.{annotation}.annot"
        index, _, stored = nib.freesurfer.read_annot(path)
        names = ["" if n.decode() == UNLABELLED else f"{n.decode()}-{hemi}" for n in stored]
        labels.append(np.array(names)[index])
    return _read_only(np.concatenate(labels))


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _check_choice(what: str, value: str, known: tuple[str, ...]) -> None:
    if value not in known:
        raise SettingsError(f"There is no {what} '{value}'. {suggest(str(value), known)}")
