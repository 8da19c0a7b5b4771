"""The settings of figures."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from tmsnet._core.options import Interval, Options
from tmsnet.viz._catalogue import CATALOGUE, unknown_figure

View = Literal[
    "left",
    "right",
    "lateral",
    "left-medial",
    "right-medial",
    "medial",
    "dorsal",
    "ventral",
    "anterior",
    "posterior",
]
Extra = Literal["stimulated-point", "rois", "desikan", "brodmann", "electrodes", "bem"]

_MIN_MM_PER_PT = 12
_MAX_PIXELS = 9000


class FigureOptions(Options):
    """What the figures show, and their size and formats."""

    only: tuple[str, ...] = ()
    """The figures to draw, such as ["summary", "network"]. Empty draws all that apply."""
    views: tuple[View, ...] = ()
    """Views of the cortex; "lateral" and "medial" stand for both sides. Empty chooses views in
    which each map's maximum can be seen."""
    surface: Literal["auto", "inflated", "pial", "white"] = "auto"
    """The cortical surface. "auto" is inflated, or pial when electrodes or BEM layers are shown."""
    show: tuple[Extra, ...] = ("stimulated-point",)
    """What to add to source maps: "stimulated-point" (if known), "rois", the borders of "desikan"
    or "brodmann", "electrodes", "bem"."""
    latencies_ms: tuple[float, ...] = Field(default=(), max_length=24)
    """The times of maps and networks. Empty takes the TEP's peaks for maps, and for networks the
    times that show most of the significant links."""
    threshold: float = Field(default=0.8, ge=0, lt=1)
    """Source maps are coloured above this fraction of their maximum."""
    window_ms: Interval = (-100.0, 400.0)
    """The time axis of TEP plots and movies, as far as the data reach."""
    band: str = "broadband"
    """The frequency band of networks, flow and graph metrics."""
    node_size: Literal["outflow", "inflow"] = "outflow"
    """What the size of a network's nodes shows."""
    width_mm: float = Field(default=180.0, ge=80, le=600)
    """The printed width. The height follows from the content."""
    font_pt: Literal["auto"] | float = "auto"
    """The size of text, from 4 to 36. "auto" is 7 at a width of 180 mm, and at least 5."""
    dpi: int = Field(default=300, ge=50, le=1200)
    """The resolution of PNG files, and of the cortex images inside SVG and PDF files."""
    formats: tuple[Literal["png", "svg", "pdf"], ...] = Field(default=("png",), min_length=1)
    """File formats. Text in SVG and PDF files can be edited."""
    movies: tuple[Literal["gif", "mp4"], ...] = ()
    """Formats for movies of sources and flow. Empty makes none."""

    def _wanted(self) -> list[str]:
        """The figures that a result gets, as far as it has their data."""
        usual = [name for name, each in CATALOGUE.items() if self.movies or each.kind != "movie"]
        return list(dict.fromkeys(self.only or usual))

    @field_validator("only")
    @classmethod
    def _known_figures(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if problem := unknown_figure(names):
            raise ValueError(problem)
        return names

    @field_validator("font_pt")
    @classmethod
    def _legible(cls, size: str | float) -> str | float:
        if not isinstance(size, str) and not 4 <= size <= 36:
            raise ValueError("it must be from 4 to 36")
        return size

    @model_validator(mode="after")
    def _fits_on_a_page(self) -> Self:
        if self.font_pt != "auto" and self.width_mm < _MIN_MM_PER_PT * self.font_pt:
            raise ValueError(
                f"text of {self.font_pt:g} pt needs a figures.width_mm of at least "
                f"{_MIN_MM_PER_PT * self.font_pt:g}"
            )
        if self.width_mm / 25.4 * self.dpi > _MAX_PIXELS:
            raise ValueError(
                f"a figure can be at most {_MAX_PIXELS:,} pixels wide; lower figures.dpi or "
                "figures.width_mm"
            )
        return self

    @model_validator(mode="after")
    def _head_parts_need_true_shape(self) -> Self:
        if self.surface == "inflated" and {"electrodes", "bem"} & set(self.show):
            raise ValueError(
                "electrodes and BEM layers do not fit around an inflated cortex; "
                "set figures.surface to 'pial' or 'white'"
            )
        return self
