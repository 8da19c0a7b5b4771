"""Draw a study's figures from its stored result, and write its report."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tmsnet._core.details import GroupContrastDetails
from tmsnet._core.factors import FACTORS
from tmsnet._core.warning_kinds import warn
from tmsnet._result import Result
from tmsnet.errors import InputError
from tmsnet.group._internal import FAMILIES, NODE_KEYS, Comparison, GroupData, stored_comparison
from tmsnet.head import template_head
from tmsnet.pipeline._study.group.oscillation_figures import (
    mean_power_figure,
    power_contrast_figure,
)
from tmsnet.pipeline._study.group.outcome_figures import outcome_figures
from tmsnet.pipeline._study.result import StudyResult
from tmsnet.pipeline._warnings import collect_warnings
from tmsnet.report._internal import GroupReport, pooled_methods
from tmsnet.stats._internal import nearest_grid_vertex
from tmsnet.viz import FigureOptions, plot_cortex
from tmsnet.viz._internal import (
    Course,
    PaperFigure,
    PersonLines,
    plot_grand_averages,
    plot_group_contrast,
    plot_person_lines,
    plot_roc_curves,
    plot_study_quality,
    write_figure,
)

Figures = Iterator[tuple[str, PaperFigure]]

_MOST_ROCS = 8


def write_study_report(result: StudyResult, options: FigureOptions, folder: Path) -> None:
    """Write `figures/` and `report.html` into `folder`."""
    figures = {}
    with collect_warnings() as from_drawing:
        for name, figure in _figures(result, options):
            if result.simulated:
                figure.add_note("Simulated data.")
            figures[name] = write_figure(figure, folder / "figures", name)
        of_recordings = pooled_methods(_results(result))
    GroupReport(
        name=result.name,
        recordings=result.recordings,
        tables=result.tables,
        details=result.details,
        settings=result.settings,
        omitted=result.omitted,
        warnings=result.warnings + from_drawing,
        simulated=result.simulated,
        figures=figures,
        of_recordings=of_recordings,
    ).write(folder / "report.html")


def _results(study: StudyResult) -> Iterator[Result]:
    """Those of the group level, one at a time."""
    for name in study.recordings["recording"][study.recordings["status"] == "done"]:
        if f"{name} from the group level" in study.omitted:
            continue
        try:
            yield study.load(name)
        except InputError as error:
            warn("left-out", "Left out %s from the methods paragraph: %s", name, error)


def _figures(result: StudyResult, options: FigureOptions) -> Figures:
    if "quality" in result.tables:
        yield "quality", plot_study_quality(result.tables["quality"], options)
    if result.data is None:
        return
    averages = result.tables["averages"].query("condition == 'all'")
    titled = {_title(row): result.evokeds[row["name"]] for row in averages.to_dict("records")}
    yield "grand-averages", plot_grand_averages(titled, options)
    if result.stcs:
        yield from _source_maps(result, averages, options)
    data = GroupData.from_dataset(result.data)
    yield from outcome_figures(result, data.rows, options)
    cells = data.rows.query("condition == 'all'").apply(_title, axis=1)
    yield from mean_power_figure(data, cells, options)
    for number, contrast in enumerate(result.details["group"]["contrasts"], start=1):
        yield from _contrast_figures(f"contrast-{number}", contrast, result, data, options)
    if "roc" in result.tables:
        yield "roc", plot_roc_curves(_best_curves(result.tables), options)


def _title(labels: Mapping[Any, Any]) -> str:
    return ", ".join(filter(None, map(labels.get, FACTORS))) or "Everyone"


def _source_maps(result: StudyResult, averages: pd.DataFrame, options: FigureOptions) -> Figures:
    latencies = result.details["frame"]["guide"].get("GMFP", {})
    for number, (site, cells) in enumerate(averages.groupby("site", sort=False), start=1):
        stcs = [result.stcs[name] for name in cells["name"]]
        mean = np.average([stc.data for stc in stcs], axis=0, weights=cells["n_people"])
        times, step = 1e3 * stcs[0].times, 1e3 * stcs[0].tstep
        maps = {
            f"{site} {peak}, {latency:.0f} ms".strip(): mean[:, np.abs(times - latency).argmin()]
            for peak, latency in latencies.items()
            if times[0] - step <= latency <= times[-1] + step
        }
        if maps:
            assert result.data is not None
            unit = result.data["source"].attrs["unit"]
            yield f"sources-{number}", plot_cortex(template_head(), maps, options, label=unit)


def _contrast_figures(
    name: str,
    stored: GroupContrastDetails,
    result: StudyResult,
    data: GroupData,
    options: FigureOptions,
) -> Figures:
    comparison = stored_comparison(stored, data.rows)
    yield from power_contrast_figure(name, comparison, data, result.tables, options)
    by_cell = comparison.subtracted or (
        comparison.paired and comparison.contrast.factor != "condition"
    )
    tests, people = result.tables["tests"], []
    tests = tests[tests["contrast"] == stored["name"]].dropna(subset=["start_ms", "p_corrected"])
    courses, scalp = [], None
    ranked = tests.assign(size=-tests["difference"].abs()).sort_values(["p_corrected", "size"])
    for row in ranked.drop_duplicates("family").sort_index().itertuples():
        stack, family = data.stacks[row.family], FAMILIES[row.family]
        first, second = comparison.values(stack.values)
        times = (1e3 * stack.times).round(3)
        during = (times >= row.start_ms) & (times <= row.stop_ms)
        means = [pd.DataFrame(side[..., during].mean(axis=2)).mean() for side in (first, second)]
        difference = (means[0] - means[1]).to_numpy(float)
        when = f"{row.start_ms:.0f} to {row.stop_ms:.0f} ms"
        node = _node_of(row, stack.nodes)
        where = " → ".join(filter(None, (row.source, row.target)))
        title = f"{family.title or row.measure.removeprefix('graph:')} {where}".strip()
        span = (row.start_ms, row.stop_ms) if row.significant else None
        sides = first[:, node], second[:, node]
        courses.append(Course(title, row.unit, times, sides, row.p_corrected, span))
        if by_cell:
            at_finding = pd.DataFrame(stack.values[:, node, during]).mean(axis=1).to_numpy()
            people.append(PersonLines(f"{title}, {when}", row.unit, _lines(comparison, at_finding)))
        if family.nodes == "channel":
            info = next(iter(result.evokeds.values())).info
            marked = np.isin(info.ch_names, row.extent.split()) & row.significant
            scalp = difference, info, marked, when
        if family.nodes == "vertex" and row.significant:
            values = np.zeros(len(template_head().mni))
            values[stack.nodes.get_level_values("source").astype(int)] = difference
            maps = {when: values[nearest_grid_vertex(template_head())]}
            yield f"{name}-sources", plot_cortex(template_head(), maps, options, label=row.unit)
    if courses:
        labels = tests["first"].iloc[0], tests["second"].iloc[0]
        yield name, plot_group_contrast(labels, courses, scalp, options)
    if people:
        yield f"{name}-people", plot_person_lines(comparison.contrast.levels[::-1], people, options)


def _lines(comparison: Comparison, values: np.ndarray) -> dict[str, np.ndarray]:
    """(person, 2) from the second level to the first, for each arm or group that is compared."""
    cells = comparison.cells(values[:, None])
    if comparison.contrast.between is None:
        return {"": np.hstack([cells[1][0], cells[0][0]])}
    pairs = zip(comparison.contrast.between, cells, strict=True)
    return {label: np.hstack(own[::-1]) for label, own in pairs}


def _node_of(row: Any, nodes: pd.MultiIndex) -> int:
    if FAMILIES[row.family].nodes != "vertex":
        return nodes.get_loc(tuple(getattr(row, key) for key in NODE_KEYS))
    points = template_head().mni[nodes.get_level_values("source").astype(int)]
    return int(np.linalg.norm(points - [row.mni_x, row.mni_y, row.mni_z], axis=1).argmin())


def _best_curves(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    best = tables["roc"].sort_values("auc", key=lambda auc: -(auc - 0.5).abs(), kind="stable")
    curves = tables["roc-curves"].groupby(["contrast", "measure", "source"])
    return {
        f"{row.measure} {row.source}".strip() + f", {row.contrast}: AUC {row.auc:.2f}": (
            curves.get_group((row.contrast, row.measure, row.source))
        )
        for row in best.head(_MOST_ROCS).itertuples()
    }
