"""What other packages of tmsnet may use from `viz`, and users may not."""

from tmsnet.viz._catalogue import CATALOGUE, Place
from tmsnet.viz._cortex.interactive import view_of
from tmsnet.viz._encoding import preview_of, preview_path
from tmsnet.viz._headings import heading
from tmsnet.viz._links import is_unsupported
from tmsnet.viz._plots.cleaning import is_drawable
from tmsnet.viz._plots.contrast import describe_difference
from tmsnet.viz._plots.group import (
    Course,
    PersonLines,
    plot_grand_averages,
    plot_group_contrast,
    plot_person_lines,
    plot_roc_curves,
    plot_study_quality,
)
from tmsnet.viz._save import drawing, write_figure
from tmsnet.viz._style import PaperFigure, condition_name
from tmsnet.viz._subject import result_peaks

__all__ = [
    "CATALOGUE",
    "Course",
    "PaperFigure",
    "PersonLines",
    "Place",
    "condition_name",
    "describe_difference",
    "drawing",
    "heading",
    "is_drawable",
    "is_unsupported",
    "plot_grand_averages",
    "plot_group_contrast",
    "plot_person_lines",
    "plot_roc_curves",
    "plot_study_quality",
    "preview_of",
    "preview_path",
    "result_peaks",
    "view_of",
    "write_figure",
]
