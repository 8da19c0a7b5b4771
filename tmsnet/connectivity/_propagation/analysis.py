"""From trials to the regions that the response reached, its paths and its flow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tmsnet._core.details import PropagationDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.connectivity._analysis import condition_labels
from tmsnet.connectivity._models.estimators import standardised
from tmsnet.connectivity._models.least_squares import moments
from tmsnet.connectivity._models.series import count_trials, unpack_series
from tmsnet.connectivity._models.specification import band_frequencies, equal_subsets
from tmsnet.connectivity._models.spectra import LINK
from tmsnet.connectivity._options import BROADBAND
from tmsnet.connectivity._propagation.flow import FlowModel
from tmsnet.connectivity._propagation.from_sensors import separate_sensors
from tmsnet.connectivity._propagation.from_series import separate_series
from tmsnet.connectivity._propagation.gains import measure_gains
from tmsnet.connectivity._propagation.options import PropagationOptions
from tmsnet.connectivity._propagation.responses import Separation
from tmsnet.connectivity._propagation.sampling import MIN_TRIALS, sample_response
from tmsnet.connectivity._propagation.tables import ALL, tabulate
from tmsnet.connectivity._propagation.waveforms import find_waveforms
from tmsnet.connectivity._tables import flow_table, graph_table, milliseconds
from tmsnet.errors import InsufficientDataError
from tmsnet.head import Head, template_head
from tmsnet.source import Roi
from tmsnet.source._internal import (
    DipoleModel,
    check_rois,
    data_subspace,
    nearest_vertex,
    read_samples,
    usable_channels,
)

_FORMAT_VERSION = 1
_USUAL_BROADBAND_HZ = 1.0, 80.0  # it reaches higher if the response does
_MAX_SUBSETS = 10


@dataclass(frozen=True, repr=False)
class PropagationResult:
    """Where the evoked response went.

    Attributes
    ----------
    regions
        A row for each condition and ROI: `condition, roi, reached, onset_ms, onset_low_ms,
        onset_high_ms, peak_ms, p_corrected`, and the response's size. An ROI is reached if it has
        a response of its own. The onset is when that has 40% of its peak, with a 95% interval.
    paths
        `condition, source, target, delay_ms, strength, evidence, p_corrected`. `strength` is the
        size of the target's first wave over the source's. `evidence` is "order" if the target only
        responds later, and "trials" if its size also follows the source's from trial to trial.
        Neither is proof that the source drives it.
    flow
        `condition, band, time_ms, roi, inflow, outflow`, with the broadband rows first.
    graph
        `condition, band, time_ms, node, metric, value`; `node` is "network" for the whole graph.
    responses
        As `regions`, with a row for each separate response, by onset. One that lies outside the
        ROIs or between two has no `roi`, and its `name` says so. From the sensors, each has
        `likely_rois`, `region`, `mni_x`, `mni_y`, `mni_z` and `radius90_mm`, unless no dipole makes
        its scalp map. `follows`, `delay_ms`, `strength`, `evidence` and `path_p_corrected` are of
        the path that leads to it.
    dataset
        `adtf` (condition, band, time, source, target), `waveform` (condition, response, time) and
        the single trials that contrasts need. Times are in s.
    details
        What was chosen from the data.
    omitted
        Each part that was left out, with the reason.
    """

    regions: pd.DataFrame
    paths: pd.DataFrame
    flow: pd.DataFrame
    graph: pd.DataFrame
    responses: pd.DataFrame
    dataset: xr.Dataset
    details: PropagationDetails
    omitted: dict[str, str]

    def __repr__(self) -> str:
        reached = self.regions.loc[self.regions["condition"] == ALL, "reached"]
        n_paths = (self.paths["condition"] == ALL).sum()
        return (
            f"<PropagationResult | {reached.sum()} of {len(reached)} ROIs reached, {n_paths} paths>"
        )


@one_blas_thread()
def analyse_propagation(
    series: xr.DataArray,
    options: PropagationOptions | None = None,
    *,
    conditions: ArrayLike | None = None,
    fill_window: tuple[float, float] | None = None,
    lowpass: float | None = None,
    seed: int = 0,
) -> PropagationResult:
    """Follow the evoked response through a set of time series.

    Series do not say where a waveform arose, so each goes to the series in which it stands out
    most. For scalp EEG, `analyse_source_propagation` is surer of the regions.

    Parameters
    ----------
    series
        Signed series in one unit, over (trial, roi, time) or (roi, time), with time in s.
    options
        The window, the bands and the error rate.
    conditions
        A label for each trial, or "" for none. One with fewer than 10 trials is left out, and
        named in `omitted`. Flow is estimated at equal trial counts.
    fill_window
        The start and stop in s of the stretch that was interpolated across the pulse.
    lowpass
        The data's low-pass frequency in Hz. Bands end there.
    seed
        Seeds the sign flips, the bootstrap and the subsets of trials.

    Returns
    -------
    PropagationResult
        Regions, paths, flow and graph metrics. The condition "all" holds every trial. Sizes are in
        the column `amplitude`, in the series' unit.

    Raises
    ------
    InsufficientDataError
        If there are fewer than two series, or an average has no baseline to show its noise.
    WindowError
        If the data hold too little of `options.window_ms`.
    SettingsError
        If `options.window_ms` starts before the pulse.
    InputError
        If `series` has other dimensions, uneven times, NaN or a flat ROI, or if `conditions` does
        not match it.

    Examples
    --------
    A wave in "a" arrives in "b" 20 ms later. "c" holds only leakage from "a".

    >>> import numpy as np
    >>> import xarray as xr
    >>> from tmsnet.connectivity import analyse_propagation
    >>> times = np.arange(-250, 200) / 500
    >>> a, b = (8 * np.exp(-(((times - peak) / 0.007) ** 2)) for peak in (0.03, 0.05))
    >>> data = np.random.default_rng(0).standard_normal((40, 3, len(times))) + [a, b, a / 2]
    >>> series = xr.DataArray(data, {"roi": list("abc"), "time": times}, ("trial", "roi", "time"))
    >>> result = analyse_propagation(series)
    >>> result.regions["reached"].tolist()
    [True, True, False]
    >>> result.paths[["source", "target", "delay_ms", "evidence"]].round()
      source target  delay_ms evidence
    0      a      b      20.0    order
    """
    options, rng = options or PropagationOptions(), np.random.default_rng(seed)
    labels = condition_labels(conditions, count_trials(series))
    trials, names, times, _ = unpack_series(series)
    standardised(trials, names)  # it refuses a flat series
    trials, sampling = sample_response(
        trials, times, options.window_ms, fill_window=fill_window, lowpass=lowpass, rng=rng
    )
    waveforms = find_waveforms(trials, sampling, options, rng)
    from_scalp = "method" in series.attrs  # as `RoiFilter.apply` marks them
    if from_scalp:
        warn(
            "rois-inseparable",
            "ROI series from scalp EEG mix their regions, so a response is often given to the "
            "wrong one. analyse_source_propagation uses the scalp maps, and is far surer.",
        )
    found = separate_series(trials, names, sampling, waveforms, options.alpha, from_scalp)
    return _result(found, labels, options, rng)


@one_blas_thread()
def analyse_source_propagation(
    data: mne.BaseEpochs | mne.Evoked,
    forward: mne.Forward,
    rois: Sequence[Roi],
    options: PropagationOptions | None = None,
    *,
    conditions: ArrayLike | None = None,
    head: Head | None = None,
    rank: int | None = None,
    stimulated_point: ArrayLike | None = None,
    fill_window: tuple[float, float] | None = None,
    seed: int = 0,
) -> PropagationResult:
    """Follow the evoked response from the scalp EEG through ROIs, as a run does.

    Each independent waveform of the average gets a dipole, anywhere on the cortex. An ROI is
    reached if one of them very likely lies in it.

    Parameters
    ----------
    data
        Cleaned trials or an average, in V, with the pulse at time 0.
    forward
        The forward model, from `tmsnet.head.make_forward`.
    rois
        The regions, from `tmsnet.source.make_rois`.
    options
        The window, the bands and the error rate.
    conditions
        A label for each trial, as for `analyse_propagation`.
    head
        The head that `forward` was made on, by default the template.
    rank
        The number of dimensions left after cleaning. Without it, it is measured from the data.
    stimulated_point
        (3,) in MNI millimetres. The first response is then expected in the ROI there.
    fill_window
        The start and stop in s of the stretch that was interpolated across the pulse.
    seed
        Seeds the sign flips, the bootstrap and the subsets of trials.

    Returns
    -------
    PropagationResult
        Regions, paths, flow and graph metrics. The column `amplitude_uv` is a response's peak at
        the electrode where it is largest.

    Raises
    ------
    InsufficientDataError
        If there are fewer than two ROIs or 8 channels, or an average has no baseline.
    WindowError
        If the data hold too little of `options.window_ms`.
    SettingsError
        If `options.window_ms` starts before the pulse.
    InputError
        If the data hold NaN, or `forward`, `rois` or `conditions` does not match them.
    """
    options, rng = options or PropagationOptions(), np.random.default_rng(seed)
    head = head or template_head()
    check_rois(rois)
    if len(rois) < 2:
        raise InsufficientDataError("Propagation needs at least two ROIs. Choose more ROIs.")
    point = None if stimulated_point is None else head.mni[nearest_vertex(head, stimulated_point)]
    ch_names = usable_channels(data, forward)
    samples = read_samples(data, ch_names)
    model = DipoleModel(data.info, forward, ch_names, data_subspace(samples, rank), head, rois)
    samples = samples.reshape(-1, *samples.shape[-2:])
    labels = condition_labels(conditions, len(samples))
    trials, sampling = sample_response(
        samples, data.times, options.window_ms,
        fill_window=fill_window, lowpass=data.info["lowpass"], rng=rng,
    )  # fmt: skip
    trials = model.basis.T @ trials
    waveforms = find_waveforms(trials, sampling, options, rng)
    found = separate_sensors(trials, model, sampling, waveforms, point, options.alpha)
    return _result(found, labels, options, rng)


def _result(
    found: Separation, labels: np.ndarray, options: PropagationOptions, rng: np.random.Generator
) -> PropagationResult:
    sampling, omitted = found.sampling, dict[str, str]()
    n_trials, times = len(labels), sampling.window_times
    if sampling.on_average:
        labels = np.full(len(found.series), "")
    members = _members(labels, omitted)
    found = found.only(np.argsort(found.onsets))
    gains = measure_gains(found.trials, sampling)
    # A source's later waves come too late to be what its target's onset follows.
    first = measure_gains(found.trials, sampling, found.first_waves)
    responses, regions, paths = tabulate(found, gains, first, members, labels, options, rng)
    if sampling.on_average:
        omitted["the paths' evidence from trials"] = "An average shows only the order of its waves."
    elif not len(gains.before):
        omitted["the paths' evidence from trials"] = (
            "It needs a baseline as long as propagation.window_ms, in which to measure the noise "
            "that two regions share."
        )

    model = FlowModel.suiting(sampling)
    inputs = model.inputs(found.series, sampling)
    low, high = _USUAL_BROADBAND_HZ
    limits = {BROADBAND: (low, max(high, sampling.top_hz)), **options.bands_hz}
    freqs, bands = band_frequencies(limits, sampling.highest_hz)
    for band in sorted(limits.keys() - bands.keys()):
        omitted[f"{band} flow"] = f"The data end at {sampling.highest_hz:g} Hz."
    fewest = min(map(len, members.values()))
    values = [
        _flow(model, inputs if name == ALL else inputs[chosen], None if name == ALL else fewest,
              freqs / sampling.sfreq, np.array(list(bands.values())), rng)
        for name, chosen in members.items()
    ]  # fmt: skip
    dataset = xr.Dataset(
        {
            LINK: (("condition", "band", "time", "source", "target"), np.swapaxes(values, 1, 2)),
            "waveform": (
                ("condition", "response", "time"),
                np.array([found.waveforms(chosen) for chosen in members.values()]),
            ),
        },
        coords={
            "condition": list(members),
            "band": list(bands),
            "time": ("time", times, {"units": "s"}),
            "source": found.rois,
            "target": found.rois,
        },
        attrs={"format_version": _FORMAT_VERSION, "measure": "dtf"},
    )
    if not sampling.on_average:
        dataset["response_trials"] = (
            ("trial", "response", "axis", "time"),
            found.inside.astype(np.float32),
        )
        dataset["onset_until"] = ("response", found.subset_threshold.until)
        dataset["onset_share"] = ("response", found.subset_threshold.share)
        dataset["gains"] = (("trial", "response"), gains.after)
        dataset["first_sizes"] = (("trial", "response"), first.after * found.first_sizes)
        dataset["flow_inputs"] = (("trial", "source", "sample"), inputs.astype(np.float32))
    details: PropagationDetails = {
        "from_sensors": found.from_sensors,
        "on_average": sampling.on_average,
        "window_ms": milliseconds(times[[0, -1]]).tolist(),
        "sfreq": sampling.sfreq,
        "order": model.order,
        "width_ms": round(1e3 * model.width / sampling.sfreq, 1),
        "bands_hz": {band: freqs[[a, b - 1]].tolist() for band, (a, b) in bands.items()},
        "stimulated_roi": found.stimulated or None,
        "n_trials": {name: len(chosen) for name, chosen in members.items()} | {ALL: n_trials},
        "equal_trials": fewest if len(members) > 1 else None,
        "alpha": options.alpha,
    }
    flow, graph = (_broadband_first(t) for t in (flow_table(dataset), graph_table(dataset, None)))
    return PropagationResult(regions, paths, flow, graph, responses, dataset, details, omitted)


def _members(labels: np.ndarray, omitted: dict[str, str]) -> dict[str, np.ndarray]:
    members = {ALL: np.arange(len(labels))}
    for label in sorted(set(labels.tolist()) - {"", ALL}):
        chosen = np.flatnonzero(labels == label)
        if len(chosen) >= MIN_TRIALS:
            members[label] = chosen
        else:
            omitted[f"propagation of {label}"] = (
                f"It has {len(chosen)} trials of the {MIN_TRIALS} needed."
            )
    return members


def _flow(
    model: FlowModel,
    inputs: np.ndarray,
    size: int | None,
    cycles: np.ndarray,
    bands: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(time, band, source, target): the mean over subsets of `size` trials, for an equal bias."""
    size = size or len(inputs)
    count = min(math.ceil(len(inputs) / size), _MAX_SUBSETS)
    at = np.arange(inputs.shape[-1] - model.order)
    fits = (
        np.array([moments(design) for design in model.designs(inputs[subset], at)])
        for subset in equal_subsets(rng.permutation(len(inputs)), size, count)
    )
    return sum((model.dtf(sums, cycles, bands) for sums in fits), np.zeros(1)) / count


def _broadband_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("band", key=lambda b: b != BROADBAND, kind="stable", ignore_index=True)
