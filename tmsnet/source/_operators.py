"""The linear inverse operators, before their regularisation is chosen."""

from collections.abc import Callable
from typing import NamedTuple

import mne
import numpy as np
from mne.minimum_norm import InverseOperator, apply_inverse, make_inverse_operator

from tmsnet.source._options import SourceOptions
from tmsnet.source._sensors import N_PER_HEMISPHERE, lead_field


class Operator(NamedTuple):
    singular: np.ndarray
    """The singular values of the whitened and weighted lead field."""
    filters: np.ndarray
    """(rank, channel): from volts to the whitened signal along each of them."""
    kernel: Callable[[float], np.ndarray]
    """From λ² to (source, orientation, channel)."""


def make_operator(
    forward: mne.Forward,
    ch_names: list[str],
    cortex: np.ndarray,
    noise: np.ndarray,
    rank: int,
    options: SourceOptions,
) -> Operator:
    """For sources at the vertices `cortex`, and the covariance `noise` of that rank."""
    impulses = _unit_impulses(ch_names)
    covariance = mne.Covariance(noise, ch_names, [], impulses.info["projs"], nfree=1)
    # MNE warns of a covariance with one dominant direction, which is usual in EEG.
    whitener, _ = mne.cov.compute_whitener(
        covariance, impulses.info, rank={"eeg": rank}, pca="white", verbose="error"
    )
    if (options.method, options.orientation) == ("sLORETA", "free"):
        return _free_sloreta(lead_field(forward, ch_names, cortex), whitener, rank)
    return _from_mne(impulses, forward, cortex, covariance, whitener, rank, options)


def _unit_impulses(ch_names: list[str]) -> mne.Evoked:
    """One volt on each channel in turn: an operator's response to this is its kernel."""
    info = mne.create_info(ch_names, 1000.0, "eeg")
    impulses = mne.EvokedArray(np.eye(len(ch_names)), info, nave=1, verbose="warning")
    return impulses.set_eeg_reference(projection=True, verbose="warning")


def _free_sloreta(gain: np.ndarray, whitener: np.ndarray, rank: int) -> Operator:
    """The default. It needs only the lead field's Gram matrix, which is far quicker than an SVD."""
    white = whitener @ gain.reshape(len(gain), -1)
    gram = white @ white.T
    prior = rank / np.trace(gram)  # as in MNE, so that λ² is one over the squared SNR
    values, vectors = np.linalg.eigh(prior * gram)
    values, patterns = values[::-1][:rank].clip(0), vectors.T[::-1][:rank]

    def kernel(lambda2: float) -> np.ndarray:
        minimum_norm = white.T @ (patterns.T * prior / (values + lambda2) @ patterns @ whitener)
        return _standardise(minimum_norm.reshape(-1, 3, len(gain)), gain)

    return Operator(np.sqrt(values), patterns @ whitener, kernel)


def _from_mne(
    impulses: mne.Evoked,
    forward: mne.Forward,
    cortex: np.ndarray,
    noise: mne.Covariance,
    whitener: np.ndarray,
    rank: int,
    options: SourceOptions,
) -> Operator:
    info, left = impulses.info, cortex < N_PER_HEMISPHERE
    vertices = [cortex[left], cortex[~left] - N_PER_HEMISPHERE]
    support = mne.SourceEstimate(np.zeros((len(cortex), 1)), vertices, 0, 1)
    fixed = options.orientation == "fixed"
    depth = None
    if options.method in ("MNE", "dSPM") and options.depth > 0:
        depth = {
            "exp": options.depth,
            "limit": None,
            "limit_depth_chs": "whiten",
            "combine_xyz": "fro",
            "allow_fixed_depth": True,
        }
    with mne.use_log_level("error"):
        restricted = mne.forward.restrict_forward_to_stc(forward, support)
        restricted["info"]["bads"] = []
        restricted = mne.pick_channels_forward(restricted, info.ch_names, ordered=True, copy=False)
        operator = make_inverse_operator(
            info,
            restricted,
            noise,
            loose=0.0 if fixed else 1.0,
            fixed=fixed,
            depth=depth,
            rank={"eeg": rank},
            use_cps=False,
        )

    def kernel(lambda2: float) -> np.ndarray:
        rows = _kernel(operator, impulses, lambda2, options)
        if options.method != "sLORETA":
            return rows
        gain = lead_field(forward, info.ch_names, cortex)
        return _standardise(rows, np.einsum("cvx,vx->cv", gain, operator["source_nn"])[:, :, None])

    filters = operator["eigen_fields"]["data"][:rank] @ whitener
    return Operator(operator["sing"][:rank], filters, kernel)


def _kernel(
    operator: InverseOperator, impulses: mne.Evoked, lambda2: float, options: SourceOptions
) -> np.ndarray:
    """(source, orientation, channel). For sLORETA, the minimum norm that it starts from."""
    free = options.orientation == "free"
    estimate = apply_inverse(
        impulses,
        operator,
        lambda2,
        method="MNE" if options.method == "sLORETA" else options.method,
        pick_ori="vector" if free else None,
        method_params={"eps": 1e-4, "max_iter": 50} if options.method == "eLORETA" else None,
        use_cps=False,
        verbose="warning",
    )
    return estimate.data if free else estimate.data[:, None]


def _standardise(kernel: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Divide each source by the matrix square root of its block of the resolution matrix.

    This is sLORETA as published. MNE divides by the block's trace, which is the same for fixed
    orientations, but with free ones gives up the zero localisation error.
    """
    values, vectors = np.linalg.eigh(kernel @ gain.transpose(1, 0, 2))
    visible = values > 1e-10 * values[:, -1:]
    scale = np.where(visible, values, np.inf) ** -0.5
    return (vectors * scale[:, None]) @ vectors.transpose(0, 2, 1) @ kernel
