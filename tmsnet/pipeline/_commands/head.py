"""`tmsnet head`: a subject folder, with a picture by which to judge it."""

from pathlib import Path

from tmsnet.head import make_head
from tmsnet.viz import plot_head_slices
from tmsnet.viz._internal import write_figure


def build_head_folder(
    t1: Path, subject: str, subjects_dir: Path, *, overwrite: bool, series: str | None = None
) -> Path:
    """Build the head, and return the path of the picture of its surfaces over the image."""
    head = make_head(t1, subject, subjects_dir, overwrite=overwrite, series=series)
    return write_figure(plot_head_slices(head), subjects_dir / subject, "surfaces")[0]
