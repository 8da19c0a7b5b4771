"""A self-contained HTML page, built from sections of plain blocks. All text is escaped."""

import base64
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup, escape
from PIL import Image

from tmsnet._core.files import StrPath, atomic_path
from tmsnet._core.warning_kinds import RANKS, ranked
from tmsnet._version import __version__
from tmsnet.viz import InteractiveView
from tmsnet.viz._internal import heading

_MOST_ROWS = 300
_LARGEST_PICTURE = (2400, 16000)  # pixels; a figure of the usual width needs no scaling


@dataclass(frozen=True)
class Bullets:
    """A list of sentences."""

    items: Sequence[str]
    numbered: bool = False


@dataclass(frozen=True)
class Facts:
    """Names with their values."""

    items: Mapping[str, Any]


@dataclass(frozen=True)
class Callout:
    """Paragraphs that the reader should not miss."""

    title: str
    paragraphs: Sequence[str]


@dataclass(frozen=True)
class Table:
    """A table, whose column names end in their unit. A folded one opens on a click."""

    rows: pd.DataFrame
    caption: str = ""
    folded: bool = False


@dataclass(frozen=True, eq=False)
class Picture:
    """The files of one figure. PNG is embedded if it is among them, or else SVG."""

    paths: Sequence[Path]
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """A heading and its blocks. A `str` is a paragraph, and `None` is skipped."""

    title: str
    blocks: Sequence[str | Bullets | Facts | Callout | Table | Picture | InteractiveView | None]


def write_page(
    path: StrPath,
    title: str,
    sections: Iterable[Section],
    *,
    subtitle: str = "",
    simulated: bool = False,
    warnings: Sequence[str] = (),
) -> Path:
    """Write a page that needs no other file and no network. Empty sections are left out."""
    sections = [section for section in sections if any(section.blocks)]
    pictures = [
        block for section in sections for block in section.blocks if isinstance(block, Picture)
    ]
    with ThreadPoolExecutor(2) as pool:
        embedded = dict(zip(pictures, pool.map(_embedded, pictures), strict=True))
    html = (
        environment()
        .get_template("page.html")
        .render(
            title=title,
            subtitle=subtitle,
            simulated=simulated,
            warnings=ranked(warnings),
            ranks=RANKS,
            sections=sections,
            embedded=embedded,
            most_rows=_MOST_ROWS,
            version=__version__,
        )
    )
    with atomic_path(path) as scratch:
        scratch.write_text(html, encoding="utf-8")
    return Path(path)


def environment() -> jinja2.Environment:
    made = jinja2.Environment(
        loader=jinja2.PackageLoader("tmsnet.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.filters.update(
        kind=lambda block: type(block).__name__,
        cell=format_value,
        heading=heading,
        prose=_prose,
        is_numeric=lambda column: column.dtype.kind in "iuf",
    )
    return made


def format_value(value: Any) -> str:
    """A value for reading: three significant digits, whole numbers in full, a dash if missing."""
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {format_value(item)}" for key, item in value.items()) or "–"
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(format_value, value)) or "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value):
        return "–"
    if isinstance(value, int | float | np.number):
        size = float(value) + 0  # without the sign of a negative zero
        text = f"{size:.0f}" if 100 <= abs(size) < 1e9 else f"{size:.3g}"
        return text.replace("-", "−")
    return str(value)


def _prose(text: str) -> Markup:
    """Escaped text, with `settings` set as code."""
    return Markup(re.sub(r"`([^`\n]+)`", r"<code>\1</code>", str(escape(text))))


def _embedded(picture: Picture) -> list[str]:
    """A data address for each image of a figure."""
    paths = picture.paths
    if pngs := [path for path in paths if path.suffix == ".png"]:
        return [_data_address("image/jpeg", _as_jpeg(path)) for path in pngs]
    return [_data_address("image/svg+xml", p.read_bytes()) for p in paths if p.suffix == ".svg"]


def _as_jpeg(png: Path) -> bytes:
    with Image.open(png) as stored:
        picture = stored.convert("RGB")
    picture.thumbnail(_LARGEST_PICTURE, Image.Resampling.HAMMING)
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=80)
    return buffer.getvalue()


def _data_address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
