"""The figures of a study's outcomes, from its stored result."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.factors import CELL
from tmsnet._core.files import safe_names
from tmsnet.group import _internal as group
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._study.group.outcomes import CURVES_FILE
from tmsnet.pipeline._study.result import StudyResult
from tmsnet.viz import FigureOptions
from tmsnet.viz._internal import (
    OutcomeRow,
    PaperFigure,
    outcome_title,
    plot_concordance,
    plot_outcomes,
)

Cells = Mapping[str, pd.Series]
"""By label, row numbers mapped to subjects."""


def outcome_figures(
    result: StudyResult, rows: pd.DataFrame, options: FigureOptions
) -> Iterator[tuple[str, PaperFigure]]:
    """One for each outcome, with a row for each contrast. Default outcomes go by their place."""
    if "concordance" in result.tables:
        yield "concordance", plot_concordance(result.tables["concordance"], options)
    if (values := result.tables.get("outcome-values")) is None:
        return
    outcomes = group.StudyOutcomes(rows, values)
    points = pd.DataFrame(outcomes.by_row(), columns=list(outcomes.units))
    curves = file_formats.read_dataset(result.path / "group" / CURVES_FILE)
    fill = file_formats.read_json(result.path / "group" / "frame.json")["fill_window"]
    tests, names = result.tables.get("outcomes"), safe_names(values["curve"].unique())
    for curve in curves.values():
        name = curve.attrs["curve"]
        own = values[values["curve"] == name]
        if own["where"].nunique() > 1:
            own = own.assign(where="the electrodes around each site")
        own, drawn = own.drop_duplicates("outcome"), []
        for contrast, cells, joined in _designs(result, rows):
            caption = contrast
            if tests is not None and len(own) == 1:
                test = tests[
                    (tests["contrast"] == contrast) & tests["outcome"].isin(own["outcome"])
                ]
                if test["p_corrected"].notna().any():
                    caption += f": corrected\xa0p\xa0=\xa0{test['p_corrected'].iloc[0]:.2g}"
            drawn.append(
                _row(curve, points[own["outcome"]].to_numpy(), own, cells, joined, caption)
            )
        yield f"outcome-{names[name]}", plot_outcomes(drawn, options, fill)


def _designs(result: StudyResult, rows: pd.DataFrame) -> Iterator[tuple[str, Cells, list]]:
    """Each contrast's name and cells, the reference first; and the cells that share people."""
    contrasts = result.details["group"]["contrasts"]
    for stored in contrasts:
        comparison = group.stored_comparison(stored, rows)
        first, second = comparison.contrast.levels
        if comparison.subtracted is None:
            cells = {second: comparison.sides[1], first: comparison.sides[0]}
            yield stored["name"], cells, [list(cells)] if comparison.paired else []
            continue
        arms = zip(
            comparison.contrast.between or (), comparison.sides, comparison.subtracted, strict=True
        )
        cells = {}
        for arm, after, before in reversed(list(arms)):
            cells |= {f"{arm} {second}": before, f"{arm} {first}": after}
        yield stored["name"], cells, [list(cells)[:2], list(cells)[2:]]
    if not contrasts:
        whole = rows[rows["condition"] == "all"]
        factors = whole[[factor for factor in CELL if factor != "condition"]]
        labels = [" ".join(filter(None, own)) or "Everyone" for own in factors.to_numpy()]
        yield "", dict(list(whole["subject"].groupby(np.array(labels), sort=False))), []


def _row(
    curve: xr.DataArray,
    points: np.ndarray,
    outcomes: pd.DataFrame,
    cells: Cells,
    joined: list,
    caption: str,
) -> OutcomeRow:
    def by_person(data: np.ndarray) -> dict[str, np.ndarray]:
        return {label: group.person_means(data, c, sorted(set(c))) for label, c in cells.items()}

    return OutcomeRow(
        title=outcome_title(outcomes.iloc[0]),
        times_ms=curve[curve.dims[1]].values,
        curves=by_person(curve.values),
        curve_unit=curve.attrs["unit"],
        outcomes=outcomes,
        points=by_person(points),
        joined=joined,
        caption=caption,
    )
