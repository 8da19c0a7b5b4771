"""The figures and the page of `tmsnet mep`."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from tmsnet import viz
from tmsnet.emg import EmgOptions, Excitability, MepResult
from tmsnet.report._page import Picture, Section, Table, write_page
from tmsnet.viz._internal import PaperFigure, heading, write_figure

_SECTIONS = {
    "recruitment": (
        "Threshold and recruitment",
        "The resting threshold is the lowest intensity with an MEP in half the trials at rest.",
    ),
    "paired-pulse": (
        "Paired pulses",
        "Each ratio is the mean conditioned amplitude over the mean test amplitude.",
    ),
    "motor-map": (
        "Motor map",
        "Repeats at one site are pooled. A site's weight is the mean of ln µV, with 0 for a trial "
        "without an MEP; the centre of gravity is the mean of the sites' positions by weight, and "
        "the hot spot is the site with the greatest. Positions are those of the coil.",
    ),
}


def write_mep_report(
    folder: Path,
    name: str,
    *,
    summary: str,
    trials: pd.DataFrame,
    measures: pd.DataFrame,
    meps: MepResult | None,
    found: Excitability,
    emg_options: EmgOptions,
    options: viz.FigureOptions,
    warnings: Sequence[str],
    simulated: bool,
) -> None:
    """Write `figures/` and `report.html` into `folder`."""
    pictures = {}
    for figure_name, figure in _draw(meps, found, emg_options, options).items():
        if simulated:
            figure.add_note("Simulated data.")
        pictures[figure_name] = Picture(write_figure(figure, folder / "figures", figure_name))
    readable = measures.assign(measure=measures["measure"].map(heading))
    sections = [
        Section("MEPs", [summary, pictures.get("meps"), Table(trials, "Trials", folded=True)]),
        *(
            Section(title, [text, pictures[key], Table(found.tables[key], "Values", folded=True)])
            for key, (title, text) in _SECTIONS.items()
            if key in found.tables
        ),
        Section("Measures", [Table(readable)]),
    ]
    write_page(
        folder / "report.html",
        name,
        sections,
        subtitle="Motor evoked potentials",
        simulated=simulated,
        warnings=warnings,
    )


def _draw(
    meps: MepResult | None, found: Excitability, emg: EmgOptions, options: viz.FigureOptions
) -> dict[str, PaperFigure]:
    figures = {}
    if meps is not None:
        figures["meps"] = viz.plot_meps(
            meps.sweeps,
            meps.trials,
            meps.channel,
            options,
            threshold_uv=emg.threshold_uv,
            window=[edge / 1e3 for edge in emg.window_ms],
        )
    if "recruitment" in found.tables:
        threshold = found.measures.set_index("measure")["value"].get("resting_threshold")
        curve = found.tables["recruitment"]
        figures["recruitment"] = viz.plot_recruitment(curve, options, threshold=threshold)
    if "paired-pulse" in found.tables:
        figures["paired-pulse"] = viz.plot_paired_pulse(found.tables["paired-pulse"], options)
    if found.motor_map is not None:
        figures["motor-map"] = viz.plot_motor_map(found.motor_map, options)
    return figures
