"""What a helper process does: it is sent a result in parts, and draws one figure at a time."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tmsnet._result import Result
from tmsnet.pipeline._warnings import collect_warnings
from tmsnet.viz import FigureOptions
from tmsnet.viz import _internal as viz

_parts: dict[str, Any] = {}
_until_the_end = ExitStack()


def prepare(compile_kernels: bool) -> None:
    """Do what the analysis and the first figure would otherwise wait for."""
    if compile_kernels:  # into numba's cache, where the analysis will find them
        from tmsnet.connectivity._internal import load_kernels
        from tmsnet.source import lempel_ziv

        lempel_ziv([[0, 1], [1, 0]])
        load_kernels()
    from tmsnet.viz import has_opengl, plot_summary  # noqa: F401  # it uses most of the libraries

    if has_opengl():
        import pyvista.plotting  # noqa: F401
    _until_the_end.enter_context(viz.rendering())  # one plotter for all figures


def update(parts: dict[str, Any]) -> None:
    _parts.update(parts)


def draw(name: str, folder: Path, options: FigureOptions) -> tuple[list[Path] | None, list[str]]:
    """The figure's files, and what drawing it warned of."""
    with collect_warnings() as warnings:
        paths = viz.save_figure(viz.Subject(Result(**_parts), options), name, folder)
    return paths, warnings
