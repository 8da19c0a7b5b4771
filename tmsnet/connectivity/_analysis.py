"""From ROI series to connectivity, its significant links, flow and graph metrics."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tmsnet._blas import one_blas_thread
from tmsnet.errors import InputError, InsufficientDataError, SettingsError

from ._copies import mark_copies, similar_rois
from ._diagnostics import stability, whiteness
from ._explanations import explain_estimator, explain_test
from ._maxima import Scores, nearest, p_values
from ._model import (
    MIN_SAMPLES_A_COEFFICIENT,
    Model,
    delay_lags,
    equal_subsets,
    fits_average,
    make_model,
    model_trials,
)
from ._options import ConnectivityOptions
from ._reversal import reversal_scores
from ._series import count_trials, prepare_series
from ._spectra import each_frequency
from ._surrogates import surrogate_scores
from ._tables import edge_table, flow_table, graph_table

logger = logging.getLogger(__name__)

_ALL = "all"
_FORMAT_VERSION = 1
_MAX_SPECTRUM_VALUES = 10_000_000
_MAX_SUBSETS = 10
_TESTS_A_WINDOW = 8


@dataclass(frozen=True, repr=False)
class ConnectivityResult:
    """What `analyse_connectivity` found."""

    dataset: xr.Dataset
    """`adtf` (condition, band, time, source, target), `significant` (condition, time, source,
    target) and, unless it is too large, `spectrum` (condition, time, freq, source, target). Times
    are in s. `adtf` holds the PDC if that is the `measure` attribute."""
    edges: pd.DataFrame
    """Significant links: `condition, source, target, start_ms, stop_ms, strength, p_corrected`, and
    `possible_copy_of`: a stronger link that may have leaked into this one, or ""."""
    flow: pd.DataFrame
    """`condition, band, time_ms, roi, inflow, outflow`."""
    graph: pd.DataFrame
    """`condition, band, time_ms, node, metric, value`; `node` is "network" for the whole graph."""
    details: dict[str, Any]
    """What was chosen from the data, checks of the fit, and what the results can show."""
    omitted: dict[str, str]
    """Each part that was left out, with the reason."""

    def __repr__(self) -> str:
        return (
            f"<ConnectivityResult | {self.dataset.sizes['source']} ROIs, "
            f"{self.details['estimator']} estimator, {len(self.edges)} edges>"
        )


@one_blas_thread()
def analyse_connectivity(
    series: xr.DataArray,
    options: ConnectivityOptions | None = None,
    *,
    conditions: ArrayLike | None = None,
    fill_window: tuple[float, float] | None = None,
    lowpass: float | None = None,
    centres: ArrayLike | None = None,
    seed: int = 0,
) -> ConnectivityResult:
    """Estimate and test directed connectivity over time, for all trials and for each condition.

    Parameters
    ----------
    series
        Signed ROI series in any unit, over (trial, roi, time) or (roi, time), with time in s.
    conditions
        A label for each trial, or "" for none. Conditions are estimated at equal trial counts.
    fill_window
        The times in s that were interpolated across the pulse.
    lowpass
        The data's low-pass frequency in Hz. Bands end there.
    centres
        The ROIs' positions in mm, (roi, 3), with which copies of a link are marked more surely.
    """
    options = options or ConnectivityOptions()
    omitted: dict[str, str] = {}
    n_trials = count_trials(series)
    on_average = _check_trials(options, n_trials)
    labels = condition_labels(conditions, n_trials)
    members = _usable_conditions(labels, options.min_trials, omitted)
    prepared = prepare_series(
        series, options, fill_window=fill_window, lowpass=lowpass, on_average=on_average
    )
    rest = np.flatnonzero(~np.isin(labels, list(members)))
    groups = [*members.values(), rest] if len(rest) else list(members.values())
    parts, evoked = model_trials(prepared, groups, options, on_average=on_average)
    trials = {_ALL: np.concatenate(parts), **dict(zip(members, parts, strict=False))}
    n_fitted = min(len(part) for part in trials.values())
    model = make_model(prepared, trials[_ALL], options, on_average=on_average, n_fitted=n_fitted)
    similar = similar_rois(prepared, centres)
    _note_bands(model, options, omitted)
    _warn_if_underdetermined(model, trials[_ALL], n_fitted)
    test = _choose_test(model, options, omitted)

    coefficients = model.estimator.fit(model.inputs(trials[_ALL]), prepared.reported)
    dataset = _estimate(model, trials, coefficients, n_fitted, seed, omitted)
    p = _test_links(model, trials, evoked, test, options, seed)
    dataset["significant"] = (("condition", "time", "source", "target"), p <= options.alpha)
    dataset.attrs["test"] = test
    details = {
        **_describe(model, options, test, len(trials)),
        **_check_fit(model, trials[_ALL], coefficients),
        "n_trials": {_ALL: n_trials, **{name: len(group) for name, group in members.items()}},
        "equal_trials": min(map(len, members.values())) if members and not on_average else None,
    }
    graph = graph_table(dataset, _counted_links(dataset, options, omitted))
    edges = mark_copies(edge_table(dataset, p), prepared.names, similar)
    return ConnectivityResult(dataset, edges, flow_table(dataset), graph, details, omitted)


def condition_labels(conditions: ArrayLike | None, n_trials: int) -> np.ndarray:
    """One text label a trial; "" where there is none."""
    if conditions is None:
        return np.full(n_trials, "")
    labels = np.asarray(conditions, dtype=object)
    if labels.shape != (n_trials,):
        raise InputError(f"There are {labels.size} condition labels for {n_trials} trials.")
    return np.where(pd.isna(labels), "", labels).astype(str)


def _check_trials(options: ConnectivityOptions, n_trials: int) -> bool:
    """Whether the fit is to averages, with a warning or an error if trials are too few."""
    on_average = fits_average(options, n_trials)
    shortage = f"{n_trials} trials are fewer than connectivity.min_trials ({options.min_trials})"
    if not on_average and n_trials < options.min_trials:
        raise InsufficientDataError(
            f"{shortage}. Set connectivity.estimator = 'auto' to fit their average."
        )
    if on_average and n_trials > 1 and not fits_average(options, options.min_trials):
        logger.warning(f"{shortage}, so connectivity describes their average only.")
    return on_average


def _usable_conditions(
    labels: np.ndarray, min_trials: int, omitted: dict[str, str]
) -> dict[str, np.ndarray]:
    members = {}
    for label in sorted(set(labels.tolist()) - {"", _ALL}):
        group = np.flatnonzero(labels == label)
        if len(group) >= min_trials:
            members[label] = group
        else:
            omitted[f"connectivity of {label}"] = (
                f"It has {len(group)} trials, and connectivity.min_trials is {min_trials}."
            )
    return members


def _note_bands(model: Model, options: ConnectivityOptions, omitted: dict[str, str]) -> None:
    highest = model.series.highest
    for name in [name for name in options.bands_hz if name not in model.bands]:
        omitted[f"{name} connectivity"] = (
            f"The band holds no whole frequency up to {highest:g} Hz, where the data end."
        )
    if options.broadband_hz[1] >= highest + 1:
        logger.warning(f"Connectivity bands end at {highest:g} Hz, as the data do.")


def _warn_if_underdetermined(model: Model, trials: np.ndarray, n_fitted: int) -> None:
    if model.on_average:
        return
    n, estimator = trials.shape[1], model.estimator
    powers = np.linalg.eigvalsh(np.tensordot(trials, trials, axes=((0, 2), (0, 2))))
    rank = np.count_nonzero(powers > 1e-8 * powers[-1])
    if rank < n:
        logger.warning(
            f"The {n} ROI series hold only {rank} independent signals, so link strengths, flow and "
            "graph metrics partly reflect their overlap. Use fewer ROIs."
        )
    if n_fitted * estimator.width < MIN_SAMPLES_A_COEFFICIENT * n * estimator.order:
        logger.warning(
            f"There are few trials for {n} ROIs at order {estimator.order}, so link "
            "strengths are mostly noise. Use fewer ROIs or a lower connectivity.order."
        )


def _choose_test(model: Model, options: ConnectivityOptions, omitted: dict[str, str]) -> str:
    if options.test != "none" and options.alpha * (options.n_surrogates + 1) < 1:
        raise SettingsError(
            f"{options.n_surrogates} surrogates can never reach connectivity.alpha = "
            f"{options.alpha:g}. Set connectivity.n_surrogates to {math.ceil(1 / options.alpha)} "
            "or more."
        )
    if not model.on_average:
        return "time-reversal" if options.test == "auto" else options.test
    if options.test in ("time-reversal", "shuffle"):
        raise SettingsError(
            f"connectivity.test = '{options.test}' needs trials, and this fit is to an average. "
            "Choose 'auto', 'phase' or 'none'."
        )
    n, n_times = len(model.series.names), len(model.series.reported)
    if n_times < MIN_SAMPLES_A_COEFFICIENT * n:
        reason = f"An average of {n_times} samples cannot determine a model of {n} ROIs."
        logger.warning(f"{reason} Do not interpret its connectivity; use fewer ROIs, or trials.")
        if options.test == "auto":
            omitted["test of links"] = reason
            return "none"
    return "phase" if options.test == "auto" else options.test


def _estimate(
    model: Model,
    trials: dict[str, np.ndarray],
    coefficients_of_all: np.ndarray,
    n_fitted: int,
    seed: int,
    omitted: dict[str, str],
) -> xr.Dataset:
    series, n_bands = model.series, len(model.bands)
    ranges = np.array(list(model.bands.values()))
    size = len(trials) * len(series.reported) * len(model.freqs) * len(series.names) ** 2
    if size <= _MAX_SPECTRUM_VALUES:
        ranges = np.concatenate([ranges, each_frequency(len(model.freqs))])
    else:
        omitted["connectivity spectrum"] = "With this many ROIs only band values are stored."
    rng = np.random.default_rng(seed)
    values = np.stack(
        [
            model.values(coefficients_of_all, ranges)
            if name == _ALL
            else _at_equal_count(model, part, n_fitted, ranges, rng)
            for name, part in trials.items()
        ]
    )
    dataset = xr.Dataset(
        {
            "adtf": (
                ("condition", "band", "time", "source", "target"),
                values[:, :, :n_bands].swapaxes(1, 2).copy(),
            )
        },
        coords={
            "condition": list(trials),
            "band": list(model.bands),
            "time": ("time", series.times[series.reported], {"units": "s"}),
            "source": series.names,
            "target": series.names,
        },
        attrs={
            "format_version": _FORMAT_VERSION,
            "measure": model.measure,
            "estimator": model.estimator.name,
        },
    )
    if len(ranges) > n_bands:
        dataset.coords["freq"] = ("freq", model.freqs, {"units": "Hz"})
        spectrum = values[:, :, n_bands:].astype(np.float32)
        dataset["spectrum"] = (("condition", "time", "freq", "source", "target"), spectrum)
    return dataset


def _at_equal_count(
    model: Model, trials: np.ndarray, n_fitted: int, ranges: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The mean over subsets of `n_fitted` trials, since the measure's bias depends on the count."""
    size = len(trials) if model.on_average else n_fitted
    count = min(math.ceil(len(trials) / size), _MAX_SUBSETS)
    fits = (
        model.estimator.fit(model.inputs(trials[subset]), model.series.reported)
        for subset in equal_subsets(rng.permutation(len(trials)), size, count)
    )
    return sum((model.values(fit, ranges) for fit in fits), np.zeros(1)) / count


def _test_links(
    model: Model,
    trials: dict[str, np.ndarray],
    evoked: np.ndarray | None,
    test: str,
    options: ConnectivityOptions,
    seed: int,
) -> np.ndarray:
    """Corrected p-values, (condition, time, source, target)."""
    reported, n = model.series.reported, len(model.series.names)
    if test == "none":
        return np.ones((len(trials), len(reported), n, n))
    at = reported if model.on_average else model.tested_samples(_TESTS_A_WINDOW)
    scores = [
        _scores(model, part, evoked, at, test, options, (seed, index))
        for index, part in enumerate(trials.values())
    ]
    maxima = np.max([score.maxima[:, 0] for score in scores], axis=0)
    p = p_values(np.stack([score.observed for score in scores]), maxima)
    p[..., np.arange(n), np.arange(n)] = 1
    return p[:, nearest(at, reported)]


def _scores(
    model: Model,
    trials: np.ndarray,
    evoked: np.ndarray | None,
    at: np.ndarray,
    test: str,
    options: ConnectivityOptions,
    seed: tuple[int, int],
) -> Scores:
    if test != "time-reversal":
        return surrogate_scores(
            model, trials, at, kind=test, n_surrogates=options.n_surrogates, seed=seed
        )
    return reversal_scores(
        trials,
        evoked,
        model.series.measured,
        at,
        order=delay_lags(options, model.series.sfreq),
        width=model.estimator.width,
        n_surrogates=options.n_surrogates,
        seed=seed,
    )


def _counted_links(
    dataset: xr.Dataset, options: ConnectivityOptions, omitted: dict[str, str]
) -> np.ndarray | None:
    if options.counted_links != "significant":
        return dataset["adtf"].values >= options.counted_links
    if dataset.attrs["test"] != "none":
        return dataset["significant"].values[:, None]
    omitted["degree and density"] = (
        "They count significant links, and none were tested. Set connectivity.counted_links to a "
        "strength to count links above it."
    )
    return None


def _describe(
    model: Model, options: ConnectivityOptions, test: str, n_conditions: int
) -> dict[str, Any]:
    name = model.estimator.name
    chosen_by = {"auto": "schwarz" if model.on_average else "longest delay"}
    return {
        "estimator": name,
        "measure": model.measure,
        "on_average": model.on_average,
        "order": model.estimator.order,
        "order_chosen_by": "setting"
        if isinstance(options.order, int)
        else chosen_by.get(options.order, options.order),
        "sfreq": model.series.sfreq,
        "bands_hz": {
            band: model.freqs[[start, stop - 1]].tolist()
            for band, (start, stop) in model.bands.items()
        },
        "test": test,
        "n_surrogates": 0 if test == "none" else options.n_surrogates,
        "alpha": options.alpha,
        "estimator_explanation": explain_estimator(
            name, options.model, on_average=model.on_average
        ),
        "test_explanation": explain_test(test, alpha=options.alpha, n_conditions=n_conditions),
    }


def _check_fit(model: Model, trials: np.ndarray, coefficients: np.ndarray) -> dict[str, Any]:
    return {
        "stability": stability(coefficients),
        "whiteness": whiteness(model.inputs(trials), coefficients, model.series.reported),
    }
