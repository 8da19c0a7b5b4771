"""One linear inverse operator for all trials and conditions of a recording."""

from dataclasses import dataclass

import mne
import numpy as np

from tmsnet._core.details import InverseDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.head import Head, template_head
from tmsnet.source._electrode_weights import added_variance, electrode_weights
from tmsnet.source._noise import beyond_short_baseline, estimate_noise
from tmsnet.source._operators import make_operator
from tmsnet.source._options import SourceOptions
from tmsnet.source._regularisation import assumed_snr, chi_square, l_curve
from tmsnet.source._sensors import (
    N_PER_HEMISPHERE,
    N_VERTICES,
    Data,
    data_subspace,
    read_samples,
    require_window,
    usable_channels,
)

_FEW_CHANNELS = 32
_LOW_RANK = 20
_VERTICES_AT_ONCE = 256
_FAULTY_WEIGHT = 1 / 40  # that of an electrode whose own error is half the response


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
        What was chosen from the data: `rank`, `noise`, `lambda2`, the `electrode_weights` that are
        below 1, and more.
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
        The method, its regularisation and the windows. By default, sLORETA, with less weight for
        electrodes whose response no source in the head explains.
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

    measured = noise.covariance if noise.measured else np.zeros_like(noise.covariance)
    weights = electrode_weights(response, measured, basis, forward, ch_names, head)
    weighted = (options.regularisation, options.snr, options.noise) == ("snr", "auto", "auto")
    _warn_of_faults([ch_names[i] for i in np.flatnonzero(weights < _FAULTY_WEIGHT)], weighted)
    if not weighted:
        weights = np.ones(len(ch_names))
    elif noise.form == "full":
        noise = beyond_short_baseline(samples, data.times, basis, options) or noise
    added = np.trace(noise.covariance) / rank * basis @ added_variance(weights, basis) @ basis.T

    cortex = np.flatnonzero(head.cortex_mask)
    operator = make_operator(forward, ch_names, cortex, noise.covariance + added, rank, options)
    power = np.mean((operator.filters @ response) ** 2, axis=1)
    rule, lambda2 = _choose_lambda(operator.singular, power, len(ch_names), options)
    rows = operator.kernel(lambda2)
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
        "electrode_weights": {
            name: float(f"{weight:.2g}")
            for name, weight in zip(ch_names, weights, strict=True)
            if weight < 1
        },
    }
    return Inverse(kernel, ch_names, head.subject, options, details)


def _warn_of_limits(n_channels: int, rank: int, options: SourceOptions, head: Head) -> None:
    if n_channels < _FEW_CHANNELS - 2:  # a 32-channel cap often gives two to EOG or the reference
        warn(
            "sources-coarse",
            f"{n_channels} EEG channels are few for source imaging: maxima can be centimetres off "
            f"and neighbouring regions merge. It needs about {_FEW_CHANNELS}, and 60 are usual.",
        )
    elif rank < _LOW_RANK:
        warn(
            "sources-coarse",
            f"Cleaning left only {rank} independent signals in {n_channels} channels, which limits "
            "source imaging: maxima can be centimetres off and neighbouring regions merge.",
        )
    if options.orientation == "fixed" and not head.reliable_normals:
        warn(
            "sources-coarse",
            "Source orientations are fixed to a cortex whose folds are not this person's, which "
            'misplaces sources. Prefer `sources.orientation` = "free".',
        )


def _warn_of_faults(names: list[str], weighted: bool) -> None:
    if not names:
        return
    outcome = "The source maps give them next to no weight, but sensor measures still hold them."
    if not weighted:
        outcome = (
            "They keep their weight, since `sources.snr`, `sources.regularisation` or "
            "`sources.noise` is set, so a maximum beneath them may be false."
        )
    warn(
        "faulty-electrodes",
        f"No source in the head explains the response at these electrodes: {', '.join(names)}. "
        f"{outcome}",
    )


def _choose_lambda(
    singular: np.ndarray, power: np.ndarray, n_channels: int, options: SourceOptions
) -> tuple[str, float]:
    snr = assumed_snr(n_channels) if options.snr == "auto" else options.snr
    if options.regularisation == "chi-square":
        return "chi-square", chi_square(singular, power)
    if options.regularisation == "l-curve":
        if (corner := l_curve(singular, power)) is not None:
            return "l-curve", corner
        warn(
            "inverse-fallback",
            f"The L-curve has no corner, so the inverse is regularised for an SNR of "
            f"{snr:.3g} (`sources.snr`).",
        )
    return "snr", snr**-2
