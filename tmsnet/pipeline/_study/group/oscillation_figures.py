"""A study's figures of power and phase consistency."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from tmsnet.group._internal import Comparison, GroupData, describe, oscillation_maps
from tmsnet.viz import FigureOptions
from tmsnet.viz._internal import (
    MEASURE_NAMES,
    MOST_ROWS,
    Column,
    Difference,
    PaperFigure,
    plot_power_differences,
    plot_power_maps,
)

Figures = Iterator[tuple[str, PaperFigure]]


def mean_power_figure(data: GroupData, titles: pd.Series, options: FigureOptions) -> Figures:
    """The mean around the site. `titles` names the cell of each row of `data` that is drawn."""
    at_site = [maps for maps in oscillation_maps(data.stacks) if maps.kind == "site"]
    if not at_site:
        return
    cells, columns = titles.unique().tolist(), []
    for maps in at_site:
        own = [maps.values[titles.index[titles == cell], 0] for cell in cells[:MOST_ROWS]]
        means = np.array([_mean(values) for values in own])
        columns.append(Column(MEASURE_NAMES[maps.measure], maps.unit, means))
    figure = plot_power_maps(cells[:MOST_ROWS], columns, maps.times, maps.freqs, options)
    figure.add_note("The mean over people, around the site. Not thresholded.")
    if len(cells) > MOST_ROWS:
        figure.add_note(f"These are the first of {len(cells)} cells.")
    yield "time-frequency", figure


def power_contrast_figure(
    name: str,
    comparison: Comparison,
    data: GroupData,
    tables: Mapping[str, pd.DataFrame],
    options: FigureOptions,
) -> Figures:
    if (table := tables.get("oscillations")) is None:
        return
    label = describe(comparison.contrast)
    stored = {(maps.measure, maps.kind): maps for maps in oscillation_maps(data.stacks)}
    found = []
    for row in table[table["significant"] & (table["contrast"] == label)].to_dict("records"):
        maps = stored[row["measure"], row["kind"]]
        first, second = comparison.values(maps.values[:, maps.places.index(str(row["source"]))])
        difference = _mean(first - second) if comparison.paired else _mean(first) - _mean(second)
        found.append(Difference(row, label, maps.times, maps.freqs, difference))
    if found:
        yield f"{name}-oscillations", plot_power_differences(found, options)


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the people who have a value."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0)
