"""The figures and the report."""

from pathlib import Path

from tmsnet._core.details import ReportDetails
from tmsnet._result import Result
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._warnings import collect_warnings


def compute(context: Context, folder: Path) -> Notes[ReportDetails]:
    from tmsnet.report import write_report

    result = context.result
    assert context.figures is not None
    with collect_warnings() as from_drawing:
        figures = context.figures.finish(result, folder / "figures")
    result.warnings = list(dict.fromkeys(result.warnings + sorted(from_drawing)))
    write_report(result, figures, folder / "report.html")
    return Notes({"figures": list(figures)})


def restore(result: Result) -> None:
    """Pictures stay on disk."""
