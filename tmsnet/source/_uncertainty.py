"""How far a map's maximum may lie from the true source, and in which regions that may be.

The probability of each place comes from a dipole scan of the scalp map, and not from the source
map. A method that misplaces its maximum gets a larger radius. docs/methods/sources.md says on
which heads and people the constants were chosen.
"""

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from tmsnet import io
from tmsnet._core.threads import one_blas_thread
from tmsnet.errors import InputError, WindowError
from tmsnet.head import Head, template_head
from tmsnet.source._dipole_scan import DipoleScan
from tmsnet.source._electrode_weights import added_variance, electrode_weights
from tmsnet.source._options import SourceOptions
from tmsnet.source._peak_noise import PeakNoise
from tmsnet.source._sensors import (
    N_PER_HEMISPHERE,
    data_subspace,
    in_window,
    lead_field,
    read_samples,
    usable_channels,
)

ONE_SOURCE, SEVERAL_SOURCES, TOO_WEAK = "one-source", "several-sources", "too-weak"
DIPOLE_DISAGREES = "dipole-disagrees"
UNPLACED = TOO_WEAK, DIPOLE_DISAGREES
UNASSESSED = {"radius90_mm": np.nan, "fit": "", "likely_regions": "", "likely_brodmann": ""}
UNASSESSED |= dict.fromkeys(["dipole_x", "dipole_y", "dipole_z", "dipole_distance_mm"], np.nan)

# A wrong head, skull or cap does two things. It makes a source look like one somewhere else, which
# no fit can reveal: the SD of that shift on each axis, in mm, by own head and measured electrodes.
_SHIFT_MM = {(False, False): 8.2, (False, True): 7.7, (True, False): 6.0, (True, True): 4.3}
# And it distorts the scalp map, by these shares of its size: channel by channel, and smoothly.
_ROUGH_ERROR, _SMOOTH_ERROR = 0.15, 0.3

_GRID, _COARSE_GRID = 2562, 162  # each hemisphere's first vertices: 5 and 20 mm apart
_LEAST_SIGNAL = 0.25  # the share of a map's power that a source is given, however large the noise
_LEAST_EVIDENCE = 3.0  # the log of the odds of a source against none
_WIDEST_MM = 40.0
# A second source must raise the log-likelihood by this much, and lower the log misfit by this.
_SECOND_SOURCE, _SECOND_SOURCE_MISFIT = 5.0, 0.28
_OTHER_SOURCE_MM = 20.0
_N_QUANTILES = 256
_COVERAGE = 0.9
_ATLASES = "desikan", "brodmann"
_MOST_REGIONS = 5


@one_blas_thread()
def assess_peaks(
    maxima: pd.DataFrame,
    evoked: mne.Evoked,
    forward: mne.Forward,
    options: SourceOptions | None = None,
    *,
    epochs: mne.BaseEpochs | None = None,
    head: Head | None = None,
    rank: int | None = None,
) -> pd.DataFrame:
    """Add to each source maximum how far off it may be, and the regions that it may lie in.

    Parameters
    ----------
    maxima
        What `locate_peaks` returned. It needs `latency_ms` and `mni_x`, `mni_y`, `mni_z` (mm).
    evoked
        The average that was mapped, in V. Its electrodes count as digitised if
        `tmsnet.io.has_measured_positions` says so.
    forward
        The forward model, from `tmsnet.head.make_forward`.
    options
        Its `baseline_ms` and `response_ms` say where the noise is measured.
    epochs
        The trials of that average, which give the noise at each peak. Without them it is taken from
        the average's baseline.
    head
        The head that `forward` was made on, by default the template.
    rank
        The number of dimensions left after cleaning. Without it, it is measured from the data.

    Returns
    -------
    pandas.DataFrame
        A copy of `maxima` with more columns. `radius90_mm` is the distance in MNI space within
        which the true source lies nine times in ten. `fit` is "one-source", "several-sources",
        "too-weak" or "dipole-disagrees"; with several, the other columns are about the one nearest
        to the maximum. `likely_regions` and `likely_brodmann` list labels with their probabilities,
        as "precentral-lh 62%, postcentral-lh 30%". The best dipole is at `dipole_x`, `dipole_y`,
        `dipole_z`, `dipole_distance_mm` from the maximum. The last two kinds of `fit` are not
        placed: their labels, `region` and `brodmann` among them, are empty.

    Raises
    ------
    InsufficientDataError
        If there are neither trials nor a baseline to give the noise.
    InputError
        If a column is missing, a latency lies outside the data, or the channels do not match.
    """
    options, head = options or SourceOptions(), head or template_head()
    coordinates = ["mni_x", "mni_y", "mni_z"]
    if missing := [name for name in ("latency_ms", *coordinates) if name not in maxima]:
        raise InputError(
            f"The table of maxima lacks {', '.join(missing)}. tmsnet.source.locate_peaks makes one."
        )
    if not isinstance(evoked, mne.Evoked):
        raise InputError(
            f"Peaks are assessed on an Evoked, not {type(evoked).__name__}. Give the average, and "
            "its trials as `epochs`."
        )
    ch_names = usable_channels(evoked, forward)
    data = evoked if epochs is None else epochs
    samples, average = read_samples(data, ch_names), read_samples(evoked, ch_names)
    basis = data_subspace(samples, rank)
    grid = Grid(head, forward, ch_names, basis)
    noise = PeakNoise(basis.T @ samples, data.times, grid.even_activity, options)
    shift_mm = head_shift_mm(head, evoked.info)
    response = average[:, in_window(evoked.times, options.response_ms)]
    usual = basis @ noise.overall @ basis.T
    faults = added_variance(
        electrode_weights(response, usual, basis, forward, ch_names, head), basis
    )

    rows = []
    times, places = maxima["latency_ms"].to_numpy(float) / 1e3, maxima[coordinates].to_numpy(float)
    for time, maximum in zip(times, places, strict=True):
        scalp_map = basis.T @ average[:, _sample_at(evoked, time)]
        fit, apparent = grid.place(scalp_map, noise.at(time), faults, maximum)
        true = grid.shifted(apparent, shift_mm)
        radius, dipole = grid.radius(true, maximum), grid.mni[apparent.argmax()]
        if fit != TOO_WEAK and radius > _WIDEST_MM:
            fit = DIPOLE_DISAGREES if grid.radius(true, dipole) <= _WIDEST_MM else TOO_WEAK
        names = ["", ""] if fit in UNPLACED else [grid.likely_labels(true, a) for a in _ATLASES]
        rows.append((radius, fit, *names, *dipole, np.linalg.norm(dipole - maximum)))
    numbers = {name: float for name, blank in UNASSESSED.items() if blank != ""}
    added = pd.DataFrame(rows, maxima.index, list(UNASSESSED)).astype(numbers).round(1)
    unplaced = added["fit"].isin(UNPLACED)
    labels = {n: maxima[n].mask(unplaced, "") for n in ("region", "brodmann") if n in maxima}
    return maxima.assign(**labels, **added)


def head_shift_mm(head: Head, info: mne.Info) -> float:
    """The SD, on each axis, by which errors of the head model move a source."""
    return _SHIFT_MM[head.kind in ("mri", "freesurfer"), io.has_measured_positions(info)]


def _sample_at(evoked: mne.Evoked, time: float) -> int:
    apart = np.abs(evoked.times - time)
    if not apart.min() <= 1 / evoked.info["sfreq"]:
        raise WindowError(
            f"The latency {time * 1e3:g} ms lies outside the average, which runs from "
            f"{evoked.times[0] * 1e3:.0f} to {evoked.times[-1] * 1e3:.0f} ms."
        )
    return int(apart.argmin())


class Grid:
    """Places spread evenly over the cortex, and probabilities of them."""

    def __init__(
        self, head: Head, forward: mne.Forward, ch_names: list[str], basis: np.ndarray
    ) -> None:
        cortex = np.flatnonzero(head.cortex_mask)
        self.vertices = vertices = cortex[cortex % N_PER_HEMISPHERE < _GRID]
        self._coarse = np.flatnonzero(vertices % N_PER_HEMISPHERE < _COARSE_GRID)
        self.mni = head.mni[vertices]
        self._labels = {
            atlas: np.unique(head.atlas(atlas)[vertices], return_inverse=True) for atlas in _ATLASES
        }
        fields = np.tensordot(lead_field(forward, ch_names, vertices).T, basis, axes=1)
        # A source's strength is unknown, so a deep one is as likely to make a map as any other.
        fields /= np.sqrt(np.square(fields).sum(axis=(0, 2)))[:, None]
        self.fields = np.ascontiguousarray(fields, np.float32)
        self.even_activity = self._covariance(slice(None))

    def place(
        self, scalp_map: np.ndarray, noise: np.ndarray, faults: np.ndarray, maximum: np.ndarray
    ) -> tuple[str, np.ndarray]:
        """The kind of fit, and the probability of each place if the head model had no shift.

        `faults` is what faulty electrodes add to the usual error of a channel, as a multiple of it.
        """
        total, rank = scalp_map @ scalp_map, len(scalp_map)
        power = max(total - np.trace(noise), _LEAST_SIGNAL * total)
        rough = _ROUGH_ERROR**2 * (np.eye(rank) + faults) / rank
        distortion = rough + _SMOOTH_ERROR**2 * self.even_activity
        scalp_map, errors = scalp_map / np.sqrt(power), noise / power + distortion
        scan = DipoleScan(self.fields, scalp_map, errors)
        one = scan.one()
        pair, two = scan.best_pair(self._coarse)
        if two - one.max() > max(_SECOND_SOURCE, _SECOND_SOURCE_MISFIT * scan.exponent):
            farther = max(pair, key=lambda place: np.linalg.norm(self.mni[place] - maximum))
            around = np.linalg.norm(self.mni - self.mni[farther], axis=1) < _OTHER_SOURCE_MM
            errors += self._covariance(around)
            return SEVERAL_SOURCES, softmax(DipoleScan(self.fields, scalp_map, errors).one())
        evidence, probability = logsumexp(one, b=1 / len(one)) - scan.none(), softmax(one)
        spread = self.radius(probability, probability @ self.mni)
        placed = evidence > _LEAST_EVIDENCE and spread < _WIDEST_MM
        return ONE_SOURCE if placed else TOO_WEAK, probability

    def shifted(self, probability: np.ndarray, sd_mm: float) -> np.ndarray:
        """The probabilities after a Gaussian shift that stays on the cortex."""
        order = np.argsort(probability)
        steps = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
        drawn = order[np.searchsorted(probability[order].cumsum(), steps)]
        places, counts = np.unique(drawn, return_counts=True)
        squares = cdist(self.mni[places], self.mni, "sqeuclidean").clip(max=(8 * sd_mm) ** 2)
        return counts @ softmax(-squares / (2 * sd_mm**2), axis=1) / _N_QUANTILES

    def radius(self, probability: np.ndarray, centre: np.ndarray) -> float:
        distances = np.linalg.norm(self.mni - centre, axis=1)
        return float(np.quantile(distances, _COVERAGE, weights=probability, method="inverted_cdf"))

    def likely_labels(self, probability: np.ndarray, atlas: str) -> str:
        """The most probable labels, until they add up to 90% or are five."""
        names, index = self._labels[atlas]
        shares = np.bincount(index, probability) * (names != "")
        order = np.argsort(-shares)[:_MOST_REGIONS]
        needed = order[shares[order].cumsum() - shares[order] < _COVERAGE]
        # Nothing here is certain, so no share is rounded up to 100%.
        return ", ".join(
            f"{names[i]} {min(shares[i], 0.99):.0%}" for i in needed if shares[i] > 0.005
        )

    def _covariance(self, places: np.ndarray | slice) -> np.ndarray:
        """Of equally active sources at the places, with unit trace."""
        flat = self.fields[:, places].reshape(-1, self.fields.shape[2]).astype(float)
        return 3 * flat.T @ flat / len(flat)
