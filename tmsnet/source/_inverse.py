"""One linear inverse operator for all trials and conditions of a recording."""

import logging
from dataclasses import dataclass

import mne
import numpy as np
from mne.minimum_norm import InverseOperator, apply_inverse, make_inverse_operator

from tmsnet._core.details import InverseDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet.errors import InputError
from tmsnet.head import Head, template_head
from tmsnet.source._noise import estimate_noise
from tmsnet.source._options import SourceOptions
from tmsnet.source._regularisation import chi_square, l_curve
from tmsnet.source._sensors import (
    N_PER_HEMISPHERE,
    N_VERTICES,
    Data,
    data_subspace,
    lead_field,
    read_samples,
    require_window,
    usable_channels,
)

logger = logging.getLogger(__name__)

_FEW_CHANNELS = 32
_LOW_RANK = 20
_VERTICES_AT_ONCE = 256


@dataclass(frozen=True, eq=False, repr=False)
class Inverse:
    """A linear map from EEG channels to the cortex. `make_inverse` builds it.

    Attributes
    ----------
    kernel
        (vertex, orientation, channel), in `unit` per volt. It includes the average reference. There
        are three orientations (head coordinates) or one (the normal). The medial wall is zero.
    ch_names
        The EEG channels, in the kernel's order.
    subject
        The name of the head that it was made on.
    options
        The settings that it was made with.
    details
        What was chosen from the data: `rank`, `noise`, `lambda2` and more.
    """

    kernel: np.ndarray
    ch_names: list[str]
    subject: str
    options: SourceOptions
    details: InverseDetails

    @property
    def method(self) -> str:
        """sLORETA, MNE, dSPM or eLORETA."""
        return self.options.method

    @property
    def unit(self) -> str:
        """The maps' unit: "A·m", or for dSPM "noise SD", that of the average of all trials."""
        return "noise SD" if self.method == "dSPM" else "A·m"

    def magnitude(self, samples: np.ndarray) -> np.ndarray:
        """Compute the size of each source from an array of scalp maps.

        Parameters
        ----------
        samples
            Volts, shaped (channel, ...), with channels in the order of `ch_names`.

        Returns
        -------
        numpy.ndarray
            (vertex, ...) in `unit`: the norm over orientations, which is never negative.
        """
        power = np.empty((len(self.kernel), *samples.shape[1:]))
        for start in range(0, len(power), _VERTICES_AT_ONCE):
            block = slice(start, start + _VERTICES_AT_ONCE)
            currents = np.tensordot(self.kernel[block], samples, axes=1)
            np.einsum("vo...,vo...->v...", currents, currents, out=power[block])
        return np.sqrt(power, out=power)

    def apply(self, evoked: mne.Evoked) -> mne.SourceEstimate:
        """Map an average onto the cortex, at every sample.

        Parameters
        ----------
        evoked
            An average in V. Its `nave` is ignored, so conditions compare.

        Returns
        -------
        mne.SourceEstimate
            The size of each source in `unit`, (vertex, time), at all 20,484 vertices.

        Raises
        ------
        InputError
            If `evoked` is no average, holds NaN, or lacks a channel of `ch_names` or marks it as
            bad.
        """
        if not isinstance(evoked, mne.Evoked):
            raise InputError(
                f"A source map is made from an Evoked, not {type(evoked).__name__}. Average the "
                "trials first, or use make_roi_filter for single trials."
            )
        values = self.magnitude(read_samples(evoked, self.ch_names))
        vertices = [np.arange(N_PER_HEMISPHERE), np.arange(N_PER_HEMISPHERE)]
        step = 1 / evoked.info["sfreq"]
        return mne.SourceEstimate(values, vertices, evoked.times[0], step, subject=self.subject)

    def __repr__(self) -> str:
        return (
            f"<Inverse {self.method} | {len(self.ch_names)} channels, "
            f"rank {self.details['rank']}, λ {self.details['lambda2']:.3g}>"
        )


@one_blas_thread()
def make_inverse(
    data: Data,
    forward: mne.Forward,
    options: SourceOptions | None = None,
    *,
    head: Head | None = None,
    rank: int | None = None,
) -> Inverse:
    """Build the inverse operator of a recording from its trials, or from a lone average.

    Parameters
    ----------
    data
        Cleaned trials or an average, in V, with the pulse at time 0. The good EEG channels are
        used, and the baseline gives the noise.
    forward
        The forward model, from `tmsnet.head.make_forward`.
    options
        The method, its regularisation and the windows. By default, sLORETA.
    head
        The head that `forward` was made on, by default the template.
    rank
        The number of dimensions left after cleaning. Without it, it is measured from the data.

    Returns
    -------
    Inverse
        One operator for every trial and condition of the recording.

    Raises
    ------
    InsufficientDataError
        If there are fewer than 8 good EEG channels, `rank` is below 4, or dSPM or the chi-square
        rule has no baseline.
    WindowError
        If `options.response_ms` lies outside the data.
    InputError
        If the data are continuous or hold NaN, or `forward` does not match them.

    Examples
    --------
    >>> from tmsnet import head, source, tep
    >>> from tmsnet.simulate import SimulationOptions, simulate_epochs
    >>> epochs = simulate_epochs(SimulationOptions(n_trials=40, sfreq=250)).epochs
    >>> template, evoked = head.template_head(), epochs.average()
    >>> inverse = source.make_inverse(epochs, head.make_forward(epochs.info, template))
    >>> maxima = source.locate_peaks(inverse.apply(evoked), tep.main_peaks(evoked), template)
    >>> maxima.set_index("peak").at["P30", "region"]
    'precentral-lh'
    """
    options = options or SourceOptions()
    head = head or template_head()
    ch_names = usable_channels(data, forward)
    samples = read_samples(data, ch_names)
    basis = data_subspace(samples, rank)
    rank = basis.shape[1]
    _warn_of_limits(len(ch_names), rank, options, head)
    noise = estimate_noise(samples, data.times, basis, options)
    average = samples.mean(axis=0) if samples.ndim == 3 else samples
    response = average[:, require_window(data.times, options.response_ms, "sources.response_ms")]

    cortex = np.flatnonzero(head.cortex_mask)
    impulses = _unit_impulses(ch_names)
    operator = _mne_operator(impulses.info, forward, cortex, noise.covariance, rank, options)
    singular, power = _spectrum(operator, impulses.info, response, rank)
    rule, lambda2 = _choose_lambda(singular, power, options)

    rows = _kernel(operator, impulses, lambda2, options)
    if options.method == "sLORETA":
        gain = lead_field(forward, ch_names, cortex)
        if options.orientation == "fixed":
            gain = np.einsum("cvx,vx->cv", gain, operator["source_nn"])[:, :, None]
        rows = _standardise(rows, gain)
    kernel = np.zeros((N_VERTICES, *rows.shape[1:]))
    kernel[cortex] = rows

    details: InverseDetails = {
        "method": options.method,
        "orientation": options.orientation,
        "n_channels": len(ch_names),
        "rank": rank,
        "noise": noise.form,
        "regularisation": rule,
        "lambda2": lambda2,
        "snr": lambda2**-0.5,
        "measured_snr": float(np.sqrt(power.mean())) if noise.measured else None,
    }
    return Inverse(kernel, ch_names, head.subject, options, details)


def _warn_of_limits(n_channels: int, rank: int, options: SourceOptions, head: Head) -> None:
    if n_channels < _FEW_CHANNELS - 2:  # a 32-channel cap often gives two to EOG or the reference
        logger.warning(
            f"{n_channels} EEG channels are few for source imaging: maxima can be centimetres off "
            f"and neighbouring regions merge. It needs about {_FEW_CHANNELS}, and 60 are usual."
        )
    elif rank < _LOW_RANK:
        logger.warning(
            f"Cleaning left only {rank} independent signals in {n_channels} channels, which limits "
            "source imaging: maxima can be centimetres off and neighbouring regions merge."
        )
    if options.orientation == "fixed" and not head.reliable_normals:
        logger.warning(
            "Source orientations are fixed to a cortex whose folds are not this person's, which "
            'misplaces sources. Prefer `sources.orientation` = "free".'
        )


def _unit_impulses(ch_names: list[str]) -> mne.Evoked:
    """One volt on each channel in turn: an operator's response to this is its kernel."""
    info = mne.create_info(ch_names, 1000.0, "eeg")
    impulses = mne.EvokedArray(np.eye(len(ch_names)), info, nave=1, verbose="warning")
    return impulses.set_eeg_reference(projection=True, verbose="warning")


def _mne_operator(
    info: mne.Info,
    forward: mne.Forward,
    cortex: np.ndarray,
    covariance: np.ndarray,
    rank: int,
    options: SourceOptions,
) -> InverseOperator:
    left = cortex < N_PER_HEMISPHERE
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
    # MNE warns of a covariance with one dominant direction, which is usual in EEG.
    with mne.use_log_level("error"):
        restricted = mne.forward.restrict_forward_to_stc(forward, support)
        restricted["info"]["bads"] = []
        restricted = mne.pick_channels_forward(restricted, info.ch_names, ordered=True, copy=False)
        noise = mne.Covariance(covariance, info.ch_names, [], info["projs"], nfree=1)
        return make_inverse_operator(
            info,
            restricted,
            noise,
            loose=0.0 if fixed else 1.0,
            fixed=fixed,
            depth=depth,
            rank={"eeg": rank},
            use_cps=False,
        )


def _spectrum(
    operator: InverseOperator, info: mne.Info, response: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """The operator's singular values, and the whitened response's power along each."""
    whitener, _ = mne.cov.compute_whitener(
        operator["noise_cov"], info, rank={"eeg": rank}, pca="white", verbose="error"
    )
    components = operator["eigen_fields"]["data"][:rank] @ whitener @ response
    return operator["sing"][:rank], np.mean(components**2, axis=1)


def _choose_lambda(
    singular: np.ndarray, power: np.ndarray, options: SourceOptions
) -> tuple[str, float]:
    if options.regularisation == "chi-square":
        return "chi-square", chi_square(singular, power)
    if options.regularisation == "l-curve":
        if (corner := l_curve(singular, power)) is not None:
            return "l-curve", corner
        logger.warning(
            f"The L-curve has no corner, so the inverse is regularised for an SNR of "
            f"{options.snr:g} (`sources.snr`)."
        )
    return "snr", options.snr**-2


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
