"""What a helper process does: it is sent a result in parts, and draws one figure at a time."""

import os
import sys
from contextlib import ExitStack, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from tmsnet._core.files import cache_dir
from tmsnet._result import Result
from tmsnet.pipeline._folder.provenance import step_key
from tmsnet.pipeline._warnings import collect_warnings
from tmsnet.viz import FigureOptions
from tmsnet.viz import _internal as viz

_parts: dict[str, Any] = {}
_until_the_end = ExitStack()


def prepare(compile_kernels: bool) -> None:
    """Do what the analysis and the first figure would otherwise wait for."""
    if compile_kernels:
        _compile_once()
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


def _compile_once() -> None:
    """Compile the later steps' kernels into numba's cache, where the analysis will find them.

    Even asking that cache takes seconds, so an empty file says that this installation has done it.
    If the file is wrong or cannot be written, only time is lost.
    """
    installation = [__file__, Path(__file__).stat().st_mtime, os.environ.get("NUMBA_CACHE_DIR")]
    key = step_key(installation, metadata.version("numba"), sys.version)
    if (done := cache_dir() / f"compiled-{key[:16]}").exists():
        return
    from tmsnet.connectivity._internal import load_kernels
    from tmsnet.source import lempel_ziv

    lempel_ziv([[0, 1], [1, 0]])
    load_kernels()
    with suppress(OSError):  # the head model's cache warns of a folder that cannot be written
        done.parent.mkdir(parents=True, exist_ok=True)
        done.touch()
