"""MEP sweeps, recruitment and paired-pulse curves, and motor maps."""

from collections.abc import Sequence

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from tmsnet._core.options import suggest
from tmsnet.emg import MotorMap
from tmsnet.errors import InputError
from tmsnet.viz._cortex.panels import halo
from tmsnet.viz._cortex.summary import draw_butterfly
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import (
    BLUE,
    GREY,
    INK,
    PALE,
    PALETTE,
    SEQUENTIAL,
    TIME_LABEL,
    VERMILION,
    PaperFigure,
    mark_pulse,
    number,
    paper_figure,
    plain_log_ticks,
    shorten,
    side_bar,
)

_SWEEP_S = (-0.03, 0.1)
_MOST_SWEEPS = 300  # of each kind
_DASHED = {"color": GREY, "linewidth": 0.6, "linestyle": (0, (4, 2))}


def plot_meps(
    emg: mne.BaseEpochs,
    trials: pd.DataFrame,
    channel: str,
    options: FigureOptions | None = None,
    *,
    threshold_uv: float | None = None,
    window: Sequence[float] | None = None,
) -> PaperFigure:
    """Draw the EMG sweeps of `channel`, and each trial's MEP amplitude and latency.

    Parameters
    ----------
    emg
        The sweeps, in volts. They are matched to `trials` by the `trial` of their metadata, or else
        numbered from 0.
    trials
        `MepResult.trials`: `trial, mep_uv, mep_latency_ms, condition`, and perhaps `preactivated`.
    channel
        The name of the EMG channel.
    options
        The figure's size and style.
    threshold_uv
        Trials with at least this peak-to-peak amplitude, in µV, are coloured as MEPs. Without it,
        they are coloured by their `condition`.
    window
        The start and end in s of the times in which MEPs were measured, to shade.

    Returns
    -------
    matplotlib.figure.Figure
        In µV and ms.

    Raises
    ------
    InputError
        If `emg` has no such channel.
    """
    if channel not in emg.ch_names:
        raise InputError(f"There is no EMG channel '{channel}'. {suggest(channel, emg.ch_names)}")
    has_index = emg.metadata is not None and "trial" in emg.metadata
    numbers = emg.metadata["trial"].to_numpy() if has_index else np.arange(len(emg))
    rows = trials.set_index("trial").reindex(numbers)
    amplitudes = rows["mep_uv"].to_numpy(float)
    responded = rows["condition"] == "mep" if threshold_uv is None else amplitudes >= threshold_uv
    responded = np.asarray(responded, dtype=bool)
    kinds = [("No MEP", BLUE, np.isfinite(amplitudes) & ~responded), ("MEP", VERMILION, responded)]
    with paper_figure(options, aspect=0.4) as figure:
        grid = figure.add_gridspec(2, 2, height_ratios=[3, 2])
        _draw_sweeps(figure.add_subplot(grid[:, 0]), emg, channel, kinds, window)
        sizes = figure.add_subplot(grid[0, 1], ylabel="Peak to peak (µV)")
        onsets = figure.add_subplot(grid[1, 1], sharex=sizes, ylabel="Latency (ms)", xlabel="Trial")
        latencies = rows["mep_latency_ms"].to_numpy(float)
        for label, colour, mine in reversed(kinds):
            dots = {"marker": "o", "linestyle": "", "color": colour, "mew": 0}
            sizes.plot(numbers[mine], amplitudes[mine], label=f"{label} ({mine.sum()})", **dots)
            onsets.plot(numbers[mine], latencies[mine], **dots)
        if "preactivated" in rows and (tense := rows["preactivated"].eq(True).to_numpy()).any():
            ring = {"mfc": "none", "mec": INK, "mew": 0.5, "markersize": 5}
            label = f"Active before the pulse ({tense.sum()})"
            sizes.plot(numbers[tense], amplitudes[tense], "o", label=label, **ring)
        if threshold_uv is not None:
            sizes.axhline(threshold_uv, label=f"{threshold_uv:g} µV", **_DASHED)
        if (amplitudes > 0).any():
            sizes.set_yscale("log")
            plain_log_ticks(sizes.yaxis)
        if not np.isfinite(latencies).any():
            onsets.text(0.5, 0.5, "No onset found", transform=onsets.transAxes, ha="center")
            onsets.set_yticks([])
        sizes.tick_params(labelbottom=False)
        onsets.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        figure.legend(loc="outside upper right", ncols=figure.columns(4, 11), borderaxespad=0.2)
        figure.align_ylabels([sizes, onsets])
    return figure


def _draw_sweeps(
    axes: Axes,
    emg: mne.BaseEpochs,
    channel: str,
    kinds: list[tuple[str, str, np.ndarray]],
    window: Sequence[float] | None,
) -> None:
    stop = _SWEEP_S[1] if window is None else max(_SWEEP_S[1], window[1] + 0.02)
    shown = (emg.times >= _SWEEP_S[0]) & (emg.times <= stop)
    times, volts = emg.times[shown], emg.get_data([channel], verbose="warning")[:, 0, shown]
    volts = volts - np.median(volts, axis=1, keepdims=True)
    for _, colour, mine in reversed(kinds):
        if mine.any():
            every = -(-mine.sum() // _MOST_SWEEPS)
            draw_butterfly(axes, times, volts[mine][::every], colour, alpha=0.55)
    response = volts[:, times >= (0.012 if window is None else window[0])]
    if (response := 1e6 * response[np.isfinite(response)]).size:  # the artifact may run off
        margin = 0.08 * np.ptp(response) + 1
        axes.set_ylim(response.min() - margin, response.max() + margin)
    mark_pulse(axes, window)
    axes.set(title=shorten(channel, 40), xlabel=TIME_LABEL, ylabel="EMG (µV)")
    if window is not None:
        axes.figure.add_note("MEPs were measured in the grey band.")


def plot_recruitment(
    table: pd.DataFrame, options: FigureOptions | None = None, *, threshold: float | None = None
) -> PaperFigure:
    """Draw MEP size and rate against intensity.

    Parameters
    ----------
    table
        `recruitment` from `tmsnet.emg.measure_excitability`: `intensity, mep_uv, sem_uv,
        response_rate` (0 to 1), and `fitted_uv` if a sigmoid was fitted.
    options
        The figure's size and style.
    threshold
        The resting motor threshold, in the unit of the intensities.

    Returns
    -------
    matplotlib.figure.Figure
        The mean ± standard error in µV, beside the percentage of trials with an MEP.
    """
    with paper_figure(options, aspect=0.34) as figure:
        size, rate = figure.subplots(1, 2, sharex=True)
        intensity = table["intensity"]
        size.errorbar(intensity, table["mep_uv"], table["sem_uv"], fmt="o", color=INK, lw=0.7)
        if "fitted_uv" in table:
            size.plot(intensity, table["fitted_uv"], color=VERMILION, label="Sigmoid fit", zorder=1)
            size.legend(loc="upper left")
        size.set(ylabel="Peak to peak (µV)", xlabel="Intensity", ylim=(0, None))
        rate.plot(intensity, 100 * table["response_rate"], "o-", color=INK, clip_on=False)
        rate.axhline(50, color=PALE, zorder=0)
        rate.set(ylabel="Trials with an MEP (%)", xlabel="Intensity", ylim=(0, 100))
        if threshold is not None:
            rate.axvline(threshold, label=f"Threshold: {number(threshold)}", **_DASHED)
            rate.legend(loc="lower right")
        figure.add_note("Mean ± standard error.")
    return figure


def plot_paired_pulse(table: pd.DataFrame, options: FigureOptions | None = None) -> PaperFigure:
    """Draw conditioned over test amplitude, against the interval between the pulses.

    Parameters
    ----------
    table
        `paired-pulse` from `tmsnet.emg.measure_excitability`: `isi_ms, ratio, ratio_low,
        ratio_high`. With a column `intensity`, each intensity gets a curve.
    options
        The figure's size and style.

    Returns
    -------
    matplotlib.figure.Figure
        The ratios with their 95% confidence intervals. The values of `isi_ms` are spaced evenly.
    """
    with paper_figure(options, aspect=0.34) as figure:
        axes = figure.add_subplot(xlabel="Interval between the pulses (ms)")
        intervals = np.unique(table["isi_ms"])  # they span decades, so they are spaced evenly
        series = list(table.groupby("intensity")) if "intensity" in table else [(None, table)]
        for index, (intensity, rows) in enumerate(series):
            x = np.searchsorted(intervals, rows["isi_ms"]) + 0.06 * (index - (len(series) - 1) / 2)
            colour = INK if intensity is None else PALETTE[index % len(PALETTE)]
            axes.vlines(x, rows["ratio_low"], rows["ratio_high"], color=colour, linewidth=0.7)
            axes.plot(x, rows["ratio"], "o-", color=colour, label=f"Intensity {intensity or 0:g}")
        axes.axhline(1, **_DASHED)
        axes.set_xticks(range(len(intervals)), [number(interval) for interval in intervals])
        axes.set(ylabel="Conditioned / test MEP", ylim=(0, None), xlim=(-0.5, len(intervals) - 0.5))
        if "intensity" in table:
            figure.legend(loc="outside upper right", ncols=figure.columns(len(series), 11))
        figure.add_note("Bars are 95% confidence intervals. Below 1 is inhibition.")
    return figure


def plot_motor_map(motor_map: MotorMap, options: FigureOptions | None = None) -> PaperFigure:
    """Draw each site's MEP amplitude, with the hot spot and the centre of gravity.

    Sites are shown along the two axes of the navigation system over which they spread most.

    Parameters
    ----------
    motor_map
        From `tmsnet.emg.motor_map`.
    options
        The figure's size and style.

    Returns
    -------
    matplotlib.figure.Figure
        Places in mm, and amplitudes in µV on a logarithmic colour scale.
    """
    sites = motor_map.sites
    places = sites[["x_mm", "y_mm", "z_mm"]].to_numpy(float)
    responds = sites["responds"].to_numpy(bool)
    spreads = np.subtract(*np.percentile(places, [90, 10], axis=0))
    plane = np.sort(np.argsort(-spreads * (1.5, 1.5, 1))[:2])  # a top view if it is nearly as good
    flat = places[:, plane]
    with paper_figure(options, aspect=0.62) as figure:
        axes = figure.add_subplot(aspect="equal")
        axes.set(xlabel=f"{'xyz'[plane[0]]} (mm)", ylabel=f"{'xyz'[plane[1]]} (mm)")
        area = np.clip(9000 / len(sites), 12, 130) * (figure.options.width_mm / 180) ** 2
        silent = {"facecolor": "white", "edgecolor": GREY, "linewidths": 0.5}
        axes.scatter(*flat[~responds].T, area / 2.5, label="No response", **silent)
        amplitudes = sites["mep_uv"].to_numpy(float)[responds]
        order = np.argsort(amplitudes)
        look = {"cmap": SEQUENTIAL, "norm": LogNorm(), "edgecolor": "white", "linewidths": 0.3}
        dots = axes.scatter(*flat[responds][order].T, area, amplitudes[order], **look)
        plain_log_ticks(side_bar(dots, axes, "MEP, peak to peak (µV)").ax.yaxis)
        for label, place, marker in (
            ("Hot spot", motor_map.hot_spot_mm, "s"),
            ("Centre of gravity", motor_map.centre_of_gravity_mm, "+"),
        ):
            style = {"color": VERMILION, "mfc": "none", "mew": 1.3, "path_effects": halo(2.6)}
            text = f"{label} ({', '.join(number(round(mm, 1), 4) for mm in place)}) mm"
            axes.plot(*place[plane], marker, markersize=area**0.5 + 3, label=text, **style)
        figure.legend(loc="outside upper center", ncols=figure.columns(3, 19), markerscale=0.7)
        figure.add_note(
            f"{motor_map.n_responding} of {len(sites)} sites respond. Coordinates are the "
            "navigation system's."
        )
    return figure
