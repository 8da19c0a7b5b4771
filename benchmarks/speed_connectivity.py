"""Time the connectivity kernels side by side with plain implementations, on simulated series.

    python benchmarks/speed_connectivity.py [--cpu-time] [kalman] [dtf] [window] [growth]

Prints Markdown tables. Memory is the peak of allocations during one further call.
"""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import numba
import numpy as np
from mne_connectivity import vector_auto_regression
from numpy.lib.stride_tricks import sliding_window_view

from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity, fit_mvar
from tmsnet.connectivity._links.surrogates import randomise_phases
from tmsnet.connectivity._models.spectra import band_dtf
from tmsnet.stats import contrast_links

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from connectivity_support import SFREQ, plain_dtf, plain_kalman, roi_series

CYCLES = np.arange(1, 81) / SFREQ
PLAIN_SURROGATES = 100  # the plain loop is timed on these, and scaled to 1000
clock = time.perf_counter


def seconds(function: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def peak_megabytes(function: Callable[[], object]) -> float:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def compare(task, target, plain, ours, *, repeats=3, plain_scale=1.0) -> None:
    plain_memory, our_memory = peak_megabytes(plain), peak_megabytes(ours)  # also warms both up
    slow, fast = plain_scale * seconds(plain, repeats), seconds(ours, repeats)
    print(
        f"| {task} | {slow:.3g} | {fast:.3g} | {slow / fast:.1f} | {target} "
        f"| {plain_memory:.0f} | {our_memory:.0f} |",
        flush=True,
    )


def kalman_analysis(n_surrogates: int) -> Callable[[], object]:
    average = roi_series(0, n_rois=5, links=[(0, 1, 3, 0.3)])[0, :, :150]
    options = ConnectivityOptions(order=5, window_ms=(-200, 396), n_surrogates=n_surrogates)
    return partial(analyse_connectivity, average, options)


def kalman() -> None:
    series = kalman_analysis(1000).args[0].values
    rng = np.random.default_rng(0)

    def plain() -> None:
        for _ in range(PLAIN_SURROGATES):
            plain_dtf(plain_kalman(randomise_phases(series, rng), 5), CYCLES).mean(axis=1)

    task = "Kalman aDTF, 1000 surrogates (plain NumPy)"
    compare(task, 10, plain, kalman_analysis(1000), repeats=1, plain_scale=1000 / PLAIN_SURROGATES)


def dtf() -> None:
    for n, n_models, target in [(5, 1500, 30), (20, 150, 8), (68, 16, 2.5)]:
        models = np.random.default_rng(0).normal(0, 0.3 / np.sqrt(5 * n), (n_models, n, 5, n))
        compare(
            f"Band DTF, {n} ROIs, {n_models} models (`numpy.linalg.inv`)",
            target,
            lambda models=models: plain_dtf(models, CYCLES).mean(axis=1),
            partial(band_dtf, models, CYCLES, np.array([[0, 80]])),
        )


def window() -> None:
    trials, order, width = roi_series(0, n_rois=5).values, 5, 25
    windows = sliding_window_view(trials, width + order, axis=-1)

    def plain() -> None:
        for start in range(windows.shape[2]):
            vector_auto_regression(windows[:, :, start], lags=order, model="avg-epochs")

    ours = partial(fit_mvar, trials, SFREQ, order=order, estimator="window", width=width / SFREQ)
    compare(f"Window fit, {windows.shape[2]} windows (mne-connectivity)", 10, plain, ours)


def default_analysis(n_rois: int, n_trials: int, n_surrogates: int) -> Callable[[], object]:
    labels = np.resize(["mep", "no-mep"], n_trials)
    links = [(0, 1, 3, np.where(labels == "mep", 0.4, 0.0))]
    series = roi_series(0, n_rois=n_rois, n_trials=n_trials, links=links, leakage=0.5 / n_rois)
    options = ConnectivityOptions(n_surrogates=n_surrogates)

    def run() -> None:
        analyse_connectivity(series, options, conditions=labels, lowpass=80)
        contrast_links(series, labels, ("mep", "no-mep"), lowpass=80, n_permutations=n_surrogates)

    return run


def growth(many_rois: bool) -> None:
    print(
        "\n| Analysis | ROIs | Trials | Surrogates | Time (s) | Memory (MB) |\n"
        + "| --- " * 6
        + "|"
    )
    sizes = [(5, 100, 1000), (5, 1000, 1000), (5, 100, 10_000), (8, 100, 1000)]
    sizes += [(68, 100, 1000)] * many_rois
    runs = [("Kalman, phase surrogates", (5, 1, n), kalman_analysis(n)) for n in (200, 2000)]
    runs += [("Default, with its contrast", size, default_analysis(*size)) for size in sizes]
    kalman_analysis(19)()
    for name, size, run in runs:
        start = clock()
        memory = peak_megabytes(run)
        cells = [name, *size, f"{clock() - start:.1f}", f"{memory:.0f}"]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    ratios = {"kalman": kalman, "dtf": dtf, "window": window}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*ratios, "growth"])
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    parser.add_argument("--many-rois", action="store_true", help="add 68 ROIs (minutes)")
    arguments = parser.parse_args()
    if arguments.cpu_time:
        clock = time.process_time
    mne.set_log_level("error")
    print(f"{numba.config.NUMBA_NUM_THREADS} thread(s)\n")
    print("| Task (against) | Plain (s) | tmsnet (s) | Ratio | Target | Plain (MB) | tmsnet (MB) |")
    print("| --- " * 7 + "|")
    for name in ratios:
        if name in arguments.parts:
            ratios[name]()
    if "growth" in arguments.parts:
        growth(arguments.many_rois)
