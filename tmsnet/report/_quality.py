"""The report on a recording's quality, before any cleaning."""

from collections.abc import Sequence
from pathlib import Path

from tmsnet._core.files import StrPath
from tmsnet._core.simulated import is_simulated
from tmsnet.clean import QualityReport
from tmsnet.report._outcomes import value_blocks
from tmsnet.report._page import Callout, Facts, Picture, Section, Table, write_page
from tmsnet.report._references import Citations
from tmsnet.viz import FIGURES, FigureOptions, plot_quality
from tmsnet.viz._internal import heading, is_drawable, write_figure

_TABLES = {
    "intensities": "The artifact by intensity",
    "channels": "By channel",
    "trials": "By trial, counted from 0",
}


def quality_blocks(quality: QualityReport, pictures: Sequence[Picture]) -> list:
    """Advice, the main figures and the picture."""
    return [
        Callout("Advice for the next recording", quality.advice) if quality.advice else None,
        Facts({heading(name): value for name, value in quality.summary.items()}),
        *pictures,
    ]


def write_quality_report(
    quality: QualityReport,
    name: str,
    folder: StrPath,
    *,
    options: FigureOptions | None = None,
    warnings: Sequence[str] = (),
) -> Path:
    """Write `report.html` and `figures/quality.*` on a recording's quality.

    Parameters
    ----------
    quality
        From `tmsnet.clean.assess_quality`. If it holds nothing to draw, no figure is written.
    name
        The recording's name, which is the page's title.
    folder
        Where to write. It is made if need be, and files of the same names are replaced.
    options
        The figure's style and formats.
    warnings
        Messages to list on the page.

    Returns
    -------
    pathlib.Path
        The page, which is self-contained.
    """
    simulated = is_simulated(quality.info)
    pictures = []
    if is_drawable(quality):
        figure = plot_quality(quality, options)
        if simulated:
            figure.add_note("Simulated data.")
        files = write_figure(figure, Path(folder) / "figures", "quality")
        pictures.append(Picture(files, FIGURES["quality"]))
    tables = [
        Table(quality.tables[key], caption, folded=key != "intensities")
        for key, caption in _TABLES.items()
        if key in quality.tables
    ]
    cite = Citations()
    method = f"The measures of the artifact follow a published study{cite('artifact-quality')}."
    return write_page(
        Path(folder) / "report.html",
        name,
        [
            Section("Quality", quality_blocks(quality, pictures)),
            Section("The response, after cleaning", value_blocks(quality.tables.get("outcomes"))),
            Section("Tables", tables),
            Section("Methods", [method, *cite.references]),
        ],
        subtitle="The quality of the recording, before any cleaning",
        simulated=simulated,
        warnings=warnings,
    )
