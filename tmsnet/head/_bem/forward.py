"""The forward model of a head and a set of electrodes, as an `mne.Forward`."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import nibabel as nib
import numpy as np
from mne.io.constants import FIFF

from tmsnet.errors import InputError
from tmsnet.head._cache import cached_array, content_key
from tmsnet.head._coregistration.alignment import Coregistration, coregister
from tmsnet.head._coregistration.electrodes import eeg_positions
from tmsnet.head._head import HEMISPHERES, Head, cortex_points, template_head
from tmsnet.head._mesh import SURFACES, Mesh, Projector, transform, vertex_normals
from tmsnet.head._options import HeadOptions

_SOLVER_VERSION = 1  # part of the cache key
_ON_SCALP_M = 0.001


def make_forward(
    info: mne.Info,
    head: Head | None = None,
    options: HeadOptions | None = None,
    *,
    coregistration: Coregistration | None = None,
) -> mne.Forward:
    """The three-layer BEM lead field of every EEG channel. It is cached by content.

    Parameters
    ----------
    info
        The recording's channels. Bad EEG channels are included, and stay marked.
    head
        By default the template.
    options
        The conductivities and the solver.
    coregistration
        The electrodes' places on `head`. By default `coregister(info, head)`.

    Returns
    -------
    mne.Forward
        A free dipole at each of the 20,484 vertices of the white surface, in head coordinates. The
        gain is (channel, 3 × 20484), in V per A·m.

    Raises
    ------
    InputError
        If `coregistration` lacks a channel or was made for another head, or `coregister` fails.
    """
    head = head or template_head()
    options = options or HeadOptions()
    coregistration = coregistration or coregister(info, head)
    info = _placed_channels(info, coregistration)
    head_to_mri = coregistration.trans["trans"]
    electrodes = transform(head_to_mri, eeg_positions(info))
    surfaces = list(head.bem_surfaces().values())
    if np.abs(Projector(surfaces[2])(electrodes).distance).max() > _ON_SCALP_M:
        raise InputError(
            f"The coregistration was made for another head than '{head.subject}': its electrodes "
            "are not on this scalp. Call coregister with this head."
        )
    gain = _cached_gain(surfaces, electrodes, cortex_points(head), options)
    return _as_forward(gain @ head_to_mri[:3, :3], info, head, coregistration.trans)


def _placed_channels(info: mne.Info, coregistration: Coregistration) -> mne.Info:
    """The EEG channels of `info`, at their coregistered positions."""
    placed = coregistration.info
    names = [info.ch_names[pick] for pick in mne.pick_types(info, eeg=True, exclude=())]
    if missing := [name for name in names if name not in placed.ch_names]:
        raise InputError(
            f"The coregistration lacks the channels {', '.join(missing)}. "
            "Call coregister with this recording."
        )
    selected = mne.pick_info(placed, [placed.ch_names.index(name) for name in names])
    selected["bads"] = [name for name in info["bads"] if name in names]
    return selected


def _cached_gain(
    surfaces: Sequence[Mesh], electrodes: np.ndarray, sources: np.ndarray, options: HeadOptions
) -> np.ndarray:
    """The lead field (electrode, source, axis) in surface RAS."""
    conductivities = (options.brain_s_per_m, options.skull_s_per_m, options.scalp_s_per_m)
    geometry = [array for surface in surfaces for array in surface]
    model = content_key(_SOLVER_VERSION, *conductivities, *geometry)
    electrodes = np.round(electrodes, 6) + 0.0  # to a micrometre, and no negative zero

    def compute() -> np.ndarray:
        if options.solver == "mne":
            return mne_lead_field(surfaces, conductivities, electrodes, sources)
        from tmsnet.head._bem.solver import (
            lead_field,
            scalp_transfer,  # numba is slow to import
        )

        transfer = cached_array(f"head-{model}", lambda: scalp_transfer(surfaces, conductivities))
        return lead_field(surfaces, transfer, electrodes, sources)

    return cached_array(f"gain-{content_key(model, options.solver, electrodes, sources)}", compute)


def mne_lead_field(
    surfaces: Sequence[Mesh],
    conductivities: Sequence[float],
    electrodes: np.ndarray,
    sources: np.ndarray,
) -> np.ndarray:
    """What `_bem.lead_field` returns, from MNE's solver."""
    names = [str(index) for index in range(len(electrodes))]
    with mne.use_log_level("warning"), tempfile.TemporaryDirectory() as folder:
        bem = Path(folder, "head", "bem")
        bem.mkdir(parents=True)
        for name, (points, triangles) in zip(SURFACES, surfaces, strict=True):
            nib.freesurfer.write_geometry(bem / f"{name}.surf", 1000 * points, triangles, "tmsnet")
        solution = mne.make_bem_solution(mne.make_bem_model("head", None, conductivities, folder))
        info = mne.create_info(names, 1000.0, "eeg")
        for channel, position in zip(info["chs"], electrodes, strict=True):
            channel["loc"][:6] = [*position, 0, 0, 0]
        upward = np.tile([0.0, 0.0, 1.0], (len(sources), 1))
        space = mne.setup_volume_source_space(pos={"rr": sources, "nn": upward})
        forward = mne.make_forward_solution(info, None, space, solution, meg=False)
    if forward["nsource"] != len(sources):
        raise InputError("Part of the cortex lies outside the inner skull. Build the head again.")
    return forward["sol"]["data"].reshape(len(electrodes), -1, 3).astype(np.float32)


def _as_forward(gain: np.ndarray, info: mne.Info, head: Head, trans: mne.Transform) -> mne.Forward:
    """Dress a lead field in head coordinates as `mne.make_forward_solution` would."""
    mri_to_head = mne.transforms.invert_transform(trans)
    spaces = [_source_space(head, hemi, mri_to_head["trans"]) for hemi in HEMISPHERES]
    n_channels, n_sources, _ = gain.shape
    data = gain.reshape(n_channels, -1)
    forward_info = mne.Info(
        chs=info["chs"],
        ch_names=info.ch_names,
        nchan=n_channels,
        bads=info["bads"],
        comps=[],
        dev_head_t=info["dev_head_t"],
        mri_head_t=mri_to_head,
        mri_file=head.subject,
        mri_id={"machid": np.zeros(2, np.int32), "version": 0, "secs": 0, "usecs": 0},
        meas_file="instance of Info",
        meas_id=None,
    )
    return mne.Forward(
        sol={
            "data": data,
            "nrow": n_channels,
            "ncol": 3 * n_sources,
            "row_names": list(info.ch_names),
            "col_names": [],
        },
        sol_grad=None,
        source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        surf_ori=False,
        coord_frame=FIFF.FIFFV_COORD_HEAD,
        nchan=n_channels,
        nsource=n_sources,
        info=forward_info,
        src=mne.SourceSpaces(spaces),
        source_rr=np.vstack([space["rr"] for space in spaces]),
        source_nn=np.tile(np.eye(3), (n_sources, 1)),
        mri_head_t=mri_to_head,
        _orig_sol=data.copy(),
        _orig_sol_grad=None,
        _orig_source_ori=FIFF.FIFFV_MNE_FREE_ORI,
    )


def _source_space(head: Head, hemi: str, mri_to_head: np.ndarray) -> dict[str, Any]:
    """Every vertex of one white surface, in head coordinates."""
    points, triangles = head.surface("white", hemi)
    mesh = Mesh(transform(mri_to_head, points), triangles.copy())
    left = hemi == "lh"
    return {
        "type": "surf",
        "id": FIFF.FIFFV_MNE_SURF_LEFT_HEMI if left else FIFF.FIFFV_MNE_SURF_RIGHT_HEMI,
        "subject_his_id": head.subject,
        "coord_frame": FIFF.FIFFV_COORD_HEAD,
        "rr": mesh.points,
        "nn": vertex_normals(mesh),
        "np": len(points),
        "nuse": len(points),
        "inuse": np.ones(len(points), int),
        "vertno": np.arange(len(points)),
        "tris": mesh.triangles,
        "ntri": len(triangles),
        "use_tris": triangles.copy(),
        "nuse_tri": len(triangles),
        **dict.fromkeys(("dist", "dist_limit", "nearest", "nearest_dist", "pinfo", "patch_inds")),
    }
