"""SCD, SCS and PCI, from the significant source activity of a recording."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tmsnet._core.resampling import draw_count
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InsufficientDataError
from tmsnet.head import Head
from tmsnet.source._geodesic import cortical_distances
from tmsnet.source._inverse import Inverse
from tmsnet.source._options import SourceOptions
from tmsnet.source._pci import MIN_ENTROPY, binary_entropy, pci
from tmsnet.source._rois import nearest_vertex
from tmsnet.source._sensors import (
    N_PER_HEMISPHERE,
    N_VERTICES,
    cropped,
    in_window,
    outside_error,
    read_samples,
)
from tmsnet.source._significance import significant_activity

# The indices are sums, so they are taken on one grid whatever the sampling rate: every 4 ms, at
# the first 2,562 vertices of each hemisphere, which form the next coarser mesh.
_STEP_MS = 4.0
_GRID_PER_HEMISPHERE = 2562
_MIN_TRIALS = 10
_MIN_BASELINE_MS = 48.0


@dataclass(frozen=True, eq=False, repr=False)
class SourceIndices:
    """What `source_indices` returns. SCD is in the inverse's unit, and SCS in metres.

    Attributes
    ----------
    measures
        `measure, value`: `scd`, `pci` and, with a stimulated point, `scs`.
    by_time
        `time_ms, n_significant, scd` and, with a stimulated point, `scs`.
    by_source
        `vertex, mni_x, mni_y, mni_z, n_significant, scd` and, with a stimulated point, `scs`.
    significant
        Booleans over (vertex, time), time in seconds.
    omitted
        Each index that was left out, with the reason.
    details
        The test's `alpha`, `correction` and `n_surrogates`; the grid's `n_sources` and `step_ms`;
        `significant_share`, `scd_unit` and `scs_unit`.
    """

    measures: pd.DataFrame
    by_time: pd.DataFrame
    by_source: pd.DataFrame
    significant: xr.DataArray
    omitted: dict[str, str]
    details: dict[str, Any]

    def __repr__(self) -> str:
        values = (f"{row.measure} {row.value:.3g}" for row in self.measures.itertuples())
        return f"<SourceIndices | {', '.join(values)}>"


@one_blas_thread()
def source_indices(
    epochs: mne.BaseEpochs,
    inverse: Inverse,
    head: Head,
    options: SourceOptions | None = None,
    *,
    stimulated_point: ArrayLike | None = None,
    seed: int = 0,
) -> SourceIndices:
    """Find the sources that respond, and sum them up as SCD, SCS and PCI.

    Parameters
    ----------
    epochs
        Cleaned trials in V, with the pulse at time 0.
    inverse
        Their operator, from `make_inverse`.
    head
        The head that `inverse` was made on.
    options
        The windows and the test, by default those of `inverse`.
    stimulated_point
        (3,) in MNI millimetres. Without it, SCS is left out.
    seed
        Seeds the resampling of the baseline.

    Returns
    -------
    SourceIndices
        The indices in total, by time and by source, and which sources are significant when.

    Raises
    ------
    InsufficientDataError
        If there are fewer than 10 trials, or the baseline is flat.
    WindowError
        If the trials do not cover `response_ms`, or 48 ms of `baseline_ms`.
    InputError
        If the trials hold NaN or lack a channel of `inverse`, or the point is not near the cortex.
    """
    options = options or inverse.options
    test = options.significance
    test = test.model_copy(update={"n_surrogates": draw_count(test.n_surrogates, test.alpha)})
    origin = None if stimulated_point is None else nearest_vertex(head, stimulated_point)
    times_ms, baseline, response = _windows(epochs, inverse.ch_names, options)
    on_grid = np.arange(N_VERTICES) % N_PER_HEMISPHERE < _GRID_PER_HEMISPHERE
    vertices = np.flatnonzero(on_grid & inverse.kernel.any(axis=(1, 2)))
    kernel = inverse.kernel[vertices]
    rng = np.random.default_rng(seed)
    significant = significant_activity(kernel, baseline, response, test, rng)

    cells = {"scd": significant * np.linalg.norm(kernel @ response.mean(axis=0).T, axis=1)}
    omitted = {}
    if origin is None:
        omitted["scs"] = (
            "SCS is measured from the stimulated point. Give it as `rois.stimulated_mni`, or give "
            "a navigation file."
        )
    else:
        cells["scs"] = significant * cortical_distances(head, origin)[vertices, None]
    totals = {name: float(values.sum()) for name, values in cells.items()}
    totals["pci"] = pci(significant)
    if binary_entropy(significant) < MIN_ENTROPY:
        warn(
            "weak-response",
            f"{significant.mean():.1%} of the source activity is significant, which leaves no "
            "pattern to measure, so PCI is 0 by convention.",
        )

    cells = {"n_significant": significant, **cells}
    x, y, z = head.mni[vertices].T.round(1)
    places = {"vertex": vertices, "mni_x": x, "mni_y": y, "mni_z": z}
    coords = {"vertex": vertices, "time": times_ms / 1e3}
    return SourceIndices(
        measures=pd.DataFrame({"measure": list(totals), "value": list(totals.values())}),
        by_time=pd.DataFrame({"time_ms": times_ms} | {k: v.sum(axis=0) for k, v in cells.items()}),
        by_source=pd.DataFrame(places | {k: v.sum(axis=1) for k, v in cells.items()}),
        significant=xr.DataArray(significant, coords, list(coords), name="significant"),
        omitted=omitted,
        details={
            **test.model_dump(),
            "n_sources": len(vertices),
            "step_ms": _STEP_MS,
            "significant_share": float(significant.mean()),
            "scd_unit": inverse.unit,
            "scs_unit": "m",
        },
    )


def _windows(
    epochs: mne.BaseEpochs, ch_names: list[str], options: SourceOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The response's times in ms, and baseline and response as (trial, time, channel)."""
    samples = read_samples(epochs, ch_names)
    n_trials = len(samples) if samples.ndim == 3 else 1
    if n_trials < _MIN_TRIALS:
        raise InsufficientDataError(
            f"The test of source activity needs at least {_MIN_TRIALS} trials, and the data have "
            f"{n_trials}."
        )
    times, (start, stop) = epochs.times, options.response_ms
    slack = 1 / epochs.info["sfreq"]
    if start / 1e3 < times[0] - slack or stop / 1e3 > times[-1] + slack:
        raise outside_error(times, options.response_ms, "sources.response_ms")
    before = in_window(times, options.baseline_ms)
    if before.sum() * slack < _MIN_BASELINE_MS / 1e3:
        raise outside_error(times, options.baseline_ms, "sources.baseline_ms")
    level = cropped(samples, before).mean(axis=2, keepdims=True)
    if (cropped(samples, before) == level).all():
        raise InsufficientDataError("The baseline is flat, so there is no noise to test against.")

    response_ms = np.arange(start, stop + 1e-6, _STEP_MS)
    first, last = times[before][[0, -1]] * 1e3
    baseline_ms = np.arange(last, first - 1e-6, -_STEP_MS)[: len(response_ms)]

    def at(wanted_ms: np.ndarray) -> np.ndarray:
        places = (wanted_ms / 1e3 - times[0]) / (times[1] - times[0])
        left = np.clip(places.astype(int), 0, len(times) - 2)
        share = places - left
        values = samples[..., left] * (1 - share) + samples[..., left + 1] * share - level
        return values.swapaxes(1, 2)

    return response_ms, at(baseline_ms), at(response_ms)
