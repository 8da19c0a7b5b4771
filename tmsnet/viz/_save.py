"""Draw the figures of a result, and write them to files."""

from __future__ import annotations

import gc
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from tmsnet._core.files import StrPath, atomic_path
from tmsnet._core.progress import track
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, SettingsError
from tmsnet.viz._catalogue import CATALOGUE, FIGURES, Missing, unknown_figure
from tmsnet.viz._cortex.opengl import start_probe
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import PaperFigure
from tmsnet.viz._subject import Subject

if TYPE_CHECKING:
    from tmsnet._result import Result

logger = logging.getLogger(__name__)

# Without a date, the same figure is the same file.
_METADATA = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_PNG_COMPRESSION = 2  # of zlib's 9; higher levels are slower, and save little on a figure


def write_figure(figure: PaperFigure, folder: StrPath, name: str) -> list[Path]:
    """Write `folder/name.*` in each format of the figure's options."""
    paths = [Path(folder) / f"{name}.{end}" for end in dict.fromkeys(figure.options.formats)]
    with _one_warning_for_missing_letters():
        figure.fix_layout()
        for path in paths:
            with atomic_path(path) as scratch:
                if path.suffix == ".png":
                    dpi = (figure.options.dpi,) * 2
                    figure.picture().save(scratch, dpi=dpi, compress_level=_PNG_COMPRESSION)
                else:
                    figure.savefig(scratch, metadata=_METADATA[path.suffix[1:]])
    return paths


@contextmanager
def _one_warning_for_missing_letters() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    others = [each for each in caught if not str(each.message).startswith("Glyph ")]
    for each in others:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if len(others) < len(caught):
        warn(
            "figures",
            "Some names have letters that the figures' font lacks, and these show as boxes. Add "
            '"svg" to figures.formats for figures that use the fonts of your viewer.',
        )


def draw_figure(result: Result, name: str, options: FigureOptions | None = None) -> PaperFigure:
    """Draw one figure of a result and return it, to adjust or save.

    Parameters
    ----------
    result
        The result to draw.
    name
        One of `FIGURES`, but not a movie or "interactive".
    options
        What the figure shows, and its size.

    Returns
    -------
    matplotlib.figure.Figure
        Of a series, such as the contrasts of several pairs, this is the first.

    Raises
    ------
    SettingsError
        If `name` is not that of a still figure.
    WindowError
        If the options' times lie outside the data.
    InputError
        If the result lacks what the figure needs.
    """
    _check_names([name])
    if CATALOGUE[name].kind in ("movie", "page"):
        raise SettingsError(f"'{name}' is not a still figure. Use save_figures for it.")
    subject = Subject(result, options or FigureOptions())
    try:
        with rendering():
            return next(iter(subject.figures(name)))[1]
    except Missing as reason:
        raise _cannot_draw(name, reason) from None


def save_figures(
    result: Result,
    folder: StrPath,
    options: FigureOptions | None = None,
    *,
    names: Iterable[str] | None = None,
) -> dict[str, list[Path]]:
    """Write a result's figures to files.

    Parameters
    ----------
    result
        The result to draw.
    folder
        Where to put them. It is created if need be, and files of the same names are replaced.
    options
        What the figures show, and their size and formats.
    names
        Those of `FIGURES` to draw. Each is drawn or is an error. Without `names`, they are those of
        `options.only`, or else all that the result has the data for (movies only with
        `options.movies`), and one that cannot be drawn is a warning.

    Returns
    -------
    dict
        The list of each figure's files, by name.

    Raises
    ------
    SettingsError
        If a name is unknown, or the connectivity has no band `options.band`.
    WindowError
        If the options' times lie outside the TEP.
    InputError
        If the result lacks what one of `names` needs.
    """
    options = options or FigureOptions()
    asked = [names] if isinstance(names, str) else list(names or ())
    _check_names(asked)
    wanted = asked or options._wanted()
    if result.head is not None and any(CATALOGUE[name].is_rendered for name in wanted):
        start_probe()
    # The figures that need no OpenGL go first, while the probe runs.
    flat_first = sorted(dict.fromkeys(wanted), key=lambda name: CATALOGUE[name].is_rendered)
    subject = Subject(result, options)
    with rendering():
        written = {
            name: save_figure(subject, name, Path(folder), required=bool(asked))
            for name in track(flat_first, "Drawing figures")
        }
    return {name: paths for name in FIGURES if (paths := written.get(name)) is not None}


def save_figure(
    subject: Subject, name: str, folder: Path, *, required: bool = False
) -> list[Path] | None:
    """A figure's files, or None if it is not `required` and does not apply or has failed."""
    try:
        with rendering() as renderer:
            renderer.start_afresh()
            return _write(subject, name, folder)
    except Missing as reason:
        if required:
            raise _cannot_draw(name, reason) from None
        if subject.options.only:
            warn("figures", str(_cannot_draw(name, reason)))
    except (SettingsError, OSError):
        raise
    except Exception as error:
        if required:
            raise
        warn("figures", "The figure '%s' could not be drawn: %s", name, error)
        logger.debug("The figure '%s' failed", name, exc_info=True)
    finally:
        gc.collect(1)  # a figure is full of cycles, and they hold its pixels
    return None


def _write(subject: Subject, name: str, folder: Path) -> list[Path]:
    figure = CATALOGUE[name]
    if figure.kind == "movie":
        suffixes = dict.fromkeys(subject.options.movies or ("gif",))
        return figure.make(subject, [folder / f"{name}.{suffix}" for suffix in suffixes])
    if figure.kind == "page":
        return [figure.make(subject).save(folder / f"{name}.html")]
    return [
        path for stem, drawn in subject.figures(name) for path in write_figure(drawn, folder, stem)
    ]


def _check_names(names: list[str]) -> None:
    if problem := unknown_figure(names):
        raise SettingsError(problem[0].upper() + problem[1:])


def _cannot_draw(name: str, reason: Missing) -> InputError:
    return InputError(f"The figure '{name}' needs {reason}, and this result has none.")
