"""From ROI series to connectivity, its significant links, flow and graph metrics."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tmsnet._core.details import LinkDetails, ModelDetails
from tmsnet._core.resampling import draw_count
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.connectivity._changes import (
    Changes,
    at_reported,
    find_changes,
    no_changes,
    score_links,
)
from tmsnet.connectivity._explanations import explain_estimator, explain_test
from tmsnet.connectivity._graphs.measures import NetworkMeasures
from tmsnet.connectivity._links.leakage import (
    correlated_rois,
    mark_copies,
    name_withheld,
    near_rois,
)
from tmsnet.connectivity._links.significance import choose_test, link_significance
from tmsnet.connectivity._models.diagnostics import stability, whiteness
from tmsnet.connectivity._models.series import Series, count_trials, prepare_series
from tmsnet.connectivity._models.specification import (
    MIN_SAMPLES_A_COEFFICIENT,
    Model,
    equal_subsets,
    fits_average,
    make_model,
    model_trials,
)
from tmsnet.connectivity._models.spectra import LINK, each_frequency
from tmsnet.connectivity._options import ConnectivityOptions
from tmsnet.connectivity._tables import (
    baseline_table,
    edge_table,
    flow_table,
    graph_table,
    mark_kinds,
    milliseconds,
)
from tmsnet.errors import InputError, InsufficientDataError

_ALL = "all"
_CHANGES = "changes from the baseline"
_SCORE_DRAWS = 200
_FORMAT_VERSION = 1
_MAX_SPECTRUM_VALUES = 10_000_000
_MAX_SUBSETS = 10


@dataclass(frozen=True, repr=False)
class ConnectivityResult:
    """What `analyse_connectivity` found.

    Attributes
    ----------
    dataset
        `adtf` (condition, band, time, source, target), `significant` (condition, time, source,
        target) and, unless it is too large, `spectrum` (condition, time, freq, source, target).
        With a baseline, `baseline` is `adtf` over `baseline_time`, and `change` is 1 where a link
        has risen and -1 where it has fallen. Times are in s. `adtf` holds the PDC if that is the
        `measure`.
    edges
        Significant links: `condition, source, target, start_ms, stop_ms, strength, p_corrected`;
        `kind`, which is "evoked" if the pulse raised the link, "ongoing" if no rise is shown, or
        "untested"; `baseline_strength`; `possible_copy_of`, a stronger link that may have leaked
        into this one; and `withheld_copies`, weaker links that look like leakage of this one.
    flow
        `condition, band, time_ms, roi, inflow, outflow`.
    graph
        `condition, band, time_ms, node, metric, value`; `node` is "network" for the whole graph.
    details
        What was chosen from the data, checks of the fit, and what the results can show.
    omitted
        Each part that was left out, with the reason.
    changes
        Significant rises and falls from the baseline: `condition, measure, source, target,
        start_ms, stop_ms, difference, p_corrected`, and the two columns on copies. `measure` is
        "adtf" (a link), "outflow" (of `source`), "inflow" (of `target`) or "graph:<metric>".
    baseline
        Flow and graph metrics before the pulse: `condition, band, node, metric, mean, sd`.
    """

    dataset: xr.Dataset
    edges: pd.DataFrame
    flow: pd.DataFrame
    graph: pd.DataFrame
    details: LinkDetails
    omitted: dict[str, str]
    changes: pd.DataFrame = field(default_factory=no_changes)
    baseline: pd.DataFrame | None = None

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
    options
        The model, the bands, the times and the test.
    conditions
        A label for each trial, or "" for none. Conditions are estimated at equal trial counts. One
        with fewer than `options.min_trials` is left out, and named in `omitted`.
    fill_window
        The start and stop in s of the stretch that was interpolated across the pulse.
    lowpass
        The data's low-pass frequency in Hz. Bands end there.
    centres
        The ROIs' positions in mm, (roi, 3), without which no copy of a link is withheld.
    seed
        Seeds the surrogates and the subsets of trials.

    Returns
    -------
    ConnectivityResult
        The links' strengths over time, and tables of significant links, changes from the baseline,
        flow and graph metrics. The condition "all" holds every trial.

    Raises
    ------
    InsufficientDataError
        If there are fewer than two ROIs, or too few trials or samples for the model.
    WindowError
        If the data hold too little of `options.window_ms`, or of a `baseline_ms` that was set.
    SettingsError
        If the settings do not suit the data, as when a test that needs trials meets an average.
    InputError
        If `series` has other dimensions, uneven times, NaN or a flat ROI, or if `conditions` or
        `centres` does not match it.

    Examples
    --------
    ROI "a" drives "b" with a delay of 12 ms, but only after the pulse:

    >>> import numpy as np
    >>> import xarray as xr
    >>> from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity
    >>> times = np.arange(-125, 125) / 250
    >>> data = np.random.default_rng(0).standard_normal((40, 2, len(times)))
    >>> data[:, 1, 3:] += data[:, 0, :-3] * (times[3:] > 0)
    >>> series = xr.DataArray(data, {"roi": ["a", "b"], "time": times}, ("trial", "roi", "time"))
    >>> result = analyse_connectivity(series, ConnectivityOptions(n_surrogates=200))
    >>> result.edges[["source", "target", "kind"]]
      source target    kind
    0      a      b  evoked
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
    modelled = model_trials(prepared, groups, options, on_average=on_average)
    trials, evoked = _by_condition(modelled.parts, members), modelled.evoked
    n_fitted = min(len(part) for part in trials.values())
    model = make_model(prepared, trials[_ALL], options, on_average=on_average, n_fitted=n_fitted)
    near = near_rois(centres, len(prepared.names))
    _note_bands(model, options, omitted)
    _warn_if_underdetermined(model, trials[_ALL], n_fitted)
    test = choose_test(model, options, omitted)
    n_surrogates = 0 if test == "none" else draw_count(options.n_surrogates, options.alpha)
    options = options.model_copy(update={"n_surrogates": n_surrogates})

    coefficients = model.estimator.fit(model.inputs(trials[_ALL]), prepared.reported)
    dataset = _estimate(model, trials, coefficients, n_fitted, seed, omitted)
    found = link_significance(
        model, [*trials.values()], evoked, test, options, near=near, seed=seed
    )
    dataset["significant"] = (("condition", "time", "source", "target"), found.p <= options.alpha)
    dataset.attrs["test"] = test
    changes = baseline = None
    if prepared.baseline is not None:
        before = _by_condition(modelled.baselines, members)
        dataset["baseline"] = _estimate_baseline(model.before_pulse(), before, n_fitted, seed)
        baseline = baseline_table(dataset, NetworkMeasures.of(prepared.names, options).threshold)
        if test != "none":
            changes = find_changes(
                model, [*trials.values()], [*before.values()], evoked, dataset, options,
                near=near, seed=seed,
            )  # fmt: skip
            dataset["change"] = (dataset["significant"].dims, changes.signs)
    if changes is None:
        omitted[_CHANGES] = prepared.no_baseline or "Links were not tested."
        if test != "none" and not on_average and options.baseline_ms == "auto":
            warn(
                "no-baseline",
                "Links were not tested against a baseline, so they may have been there before the "
                f"pulse. {prepared.no_baseline}",
            )
    details: LinkDetails = {
        **_describe(model, options, test, len(trials)),
        "stability": stability(coefficients),
        "whiteness": whiteness(model.inputs(trials[_ALL]), coefficients, prepared.reported),
        "n_trials": {_ALL: n_trials, **{name: len(group) for name, group in members.items()}},
        "n_withheld_copies": len({copy.link for copy in found.copies}),
        "equal_trials": min(map(len, members.values())) if members and not on_average else None,
    }
    if changes is not None and prepared.baseline is not None:
        details["baseline_ms"] = milliseconds(prepared.baseline.times[[0, -1]]).tolist()
    graph = graph_table(dataset, _counted_links(dataset, options, omitted))
    similar = near | correlated_rois(prepared)
    edges = mark_kinds(edge_table(dataset, found.p), changes.table if changes else None, dataset)
    edges = mark_copies(edges, prepared.names, similar)
    tested_ms = milliseconds(prepared.times[found.tested])
    edges = name_withheld(edges, found.copies, prepared.names, tested_ms)
    # An ongoing link is no finding about the pulse, so its mark in the table is enough.
    if (edges["possible_copy_of"].ne("") & edges["kind"].ne("ongoing")).any():
        warn(
            "possible-copies",
            "Some significant links coincide with a stronger one between nearly the same places, "
            "and may be copies of it. The edges' column possible_copy_of names it.",
        )
    # The released columns keep their places.
    edges = edges[sorted(edges, key=lambda column: column in ("kind", "baseline_strength"))]
    changed = _change_table(changes, prepared, similar)
    return ConnectivityResult(
        dataset, edges, flow_table(dataset), graph, details, omitted, changed, baseline
    )


def change_evidence(
    series: xr.DataArray,
    options: ConnectivityOptions,
    *,
    fill_window: tuple[float, float] | None,
    lowpass: float | None,
    seed: int,
) -> xr.DataArray:
    """(time, source, target): the evidence that each link has changed, in null SDs."""
    n_trials = count_trials(series)
    on_average = _check_trials(options, n_trials)
    prepared = prepare_series(
        series, options, fill_window=fill_window, lowpass=lowpass, on_average=on_average
    )
    if prepared.baseline is None:
        raise InsufficientDataError(prepared.no_baseline)
    modelled = model_trials(prepared, [np.arange(n_trials)], options, on_average=False)
    (trials,), (baseline,) = modelled.parts, modelled.baselines
    model = make_model(prepared, trials, options, on_average=False, n_fitted=len(trials))
    scores = score_links(model, trials, baseline, modelled.evoked, options, _SCORE_DRAWS, (seed,))
    names, times = prepared.names, prepared.times[prepared.reported]
    coords = {"time": times, "source": names, "target": names}
    return xr.DataArray(at_reported(model, scores.evidence), coords, list(coords))


def _by_condition(parts: list[np.ndarray], members: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {_ALL: np.concatenate(parts), **dict(zip(members, parts, strict=False))}


def _change_table(changes: Changes | None, series: Series, similar: np.ndarray) -> pd.DataFrame:
    """The changes, with the copies of links marked as in the table of edges."""
    table = no_changes() if changes is None else changes.table
    links = table[table["measure"] == LINK]
    marked = links.assign(strength=links["difference"].abs()).reset_index(drop=True)
    marked = mark_copies(marked, series.names, similar)
    tested_ms = milliseconds(series.times[changes.tested if changes else []])
    marked = name_withheld(marked, changes.copies if changes else [], series.names, tested_ms)
    marks = marked[["possible_copy_of", "withheld_copies"]].set_axis(links.index)
    return table.join(marks.reindex(table.index, fill_value=""))


def _estimate_baseline(
    model: Model, trials: dict[str, np.ndarray], n_fitted: int, seed: int
) -> xr.DataArray:
    """From the same subsets of trials as after the pulse, so that the two have the same bias."""
    ranges, at = np.array(list(model.bands.values())), model.series.reported
    values = _by_band(model, trials, model.estimator.fit(trials[_ALL], at), n_fitted, ranges, seed)
    return xr.DataArray(
        values.swapaxes(1, 2),
        {"baseline_time": ("baseline_time", model.series.times[at], {"units": "s"})},
        ("condition", "band", "baseline_time", "source", "target"),
    )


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
        warn("links-unreliable", f"{shortage}, so connectivity describes their average only.")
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
        warn("range-narrowed", f"Connectivity bands end at {highest:g} Hz, as the data do.")


def _warn_if_underdetermined(model: Model, trials: np.ndarray, n_fitted: int) -> None:
    if model.on_average:
        return
    n, estimator = trials.shape[1], model.estimator
    powers = np.linalg.eigvalsh(np.tensordot(trials, trials, axes=((0, 2), (0, 2))))
    rank = np.count_nonzero(powers > 1e-8 * powers[-1])
    if rank < n:
        warn(
            "rois-inseparable",
            f"The {n} ROI series hold only {rank} independent signals, so link strengths, flow and "
            "graph metrics partly reflect their overlap. Use fewer ROIs.",
        )
    if n_fitted * estimator.width < MIN_SAMPLES_A_COEFFICIENT * n * estimator.order:
        warn(
            "links-unreliable",
            f"There are few trials for {n} ROIs at order {estimator.order}, so link "
            "strengths are mostly noise. Use fewer ROIs or a lower connectivity.order.",
        )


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
    values = _by_band(model, trials, coefficients_of_all, n_fitted, ranges, seed)
    dataset = xr.Dataset(
        {
            LINK: (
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


def _by_band(
    model: Model,
    trials: dict[str, np.ndarray],
    coefficients_of_all: np.ndarray,
    n_fitted: int,
    ranges: np.ndarray,
    seed: int,
) -> np.ndarray:
    """(condition, time, range, source, target)."""
    rng = np.random.default_rng(seed)
    return np.stack(
        [
            model.values(coefficients_of_all, ranges)
            if name == _ALL
            else _at_equal_count(model, part, n_fitted, ranges, rng)
            for name, part in trials.items()
        ]
    )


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


def _counted_links(
    dataset: xr.Dataset, options: ConnectivityOptions, omitted: dict[str, str]
) -> np.ndarray | None:
    if options.counted_links != "significant":
        return dataset[LINK].values >= options.counted_links
    if dataset.attrs["test"] != "none":
        return dataset["significant"].values[:, None]
    omitted["degree and density"] = (
        "They count significant links, and none were tested. Set connectivity.counted_links to a "
        "strength to count links above it."
    )
    return None


def _describe(
    model: Model, options: ConnectivityOptions, test: str, n_conditions: int
) -> ModelDetails:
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
        "n_surrogates": options.n_surrogates,
        "alpha": options.alpha,
        "estimator_explanation": explain_estimator(
            name, options.model, on_average=model.on_average
        ),
        "test_explanation": explain_test(test, alpha=options.alpha, n_conditions=n_conditions),
    }
