"""The look that all figures share: size, type, colours and labels."""

import io
import textwrap
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, get_font_names
from matplotlib.lines import Line2D
from matplotlib.textpath import TextToPath
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation, blended_transform_factory
from PIL import Image

from tmsnet.viz._options import FigureOptions

MM_PER_INCH = 25.4
MM_PER_POINT = MM_PER_INCH / 72

# Okabe and Ito's palette and perceptually uniform maps, all readable with colour blindness.
PALETTE = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#999933", "#882255")
VERMILION, BLUE = PALETTE[:2]
INK, GREY, PALE = "#1a1a1a", "#767676", "#e6e6e6"
SEQUENTIAL = mpl.colormaps["viridis"]
DIVERGING = mpl.colormaps["RdBu_r"]
ACTIVITY = ListedColormap(mpl.colormaps["inferno"](np.linspace(0.4, 0.97, 256)))
STRENGTH = ListedColormap(mpl.colormaps["plasma_r"](np.linspace(0.12, 1, 256)))
ONSET = ListedColormap(mpl.colormaps["viridis_r"](np.linspace(0, 0.85, 256)))
SIGNIFICANT = "#f6e8b1"  # behind curves, while they differ

LINK_COLOURS = {"suppressed": "#56B4E9", "ongoing": "#b4b4b4"}  # others go by their strength

TIME_LABEL = "Time after the pulse (ms)"
_CONDITION_NAMES = {"all": "All trials", "mep": "MEP", "no-mep": "No MEP"}
_CONDITION_NAMES |= {"large-mep": "Large MEP", "small-mep": "Small MEP"}
_CONDITION_COLOURS = {"all": INK, "mep": VERMILION, "no-mep": BLUE}
_FONTS = ["Arial", "Liberation Sans", "DejaVu Sans"]  # matplotlib ships the last
# For labels in scripts that those lack: the usual fonts of Linux, macOS and Windows.
_OTHER_SCRIPTS = (
    "Noto Sans CJK JP", "WenQuanYi Micro Hei", "Droid Sans Fallback", "Noto Sans Devanagari",
    "Noto Sans Thai", "Arial Unicode MS", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic",
    "Nirmala UI", "Leelawadee UI",
)  # fmt: skip

_rc_lock = threading.RLock()  # matplotlib's settings are global


def _font_size(options: FigureOptions) -> float:
    if options.font_pt == "auto":
        return max(5.0, round(7 * (options.width_mm / 180) ** 0.5, 1))
    return options.font_pt


@cache
def character_em() -> float:
    """A generous mean width of a character, for wrapping text before it is laid out.

    It is measured, since DejaVu Sans is an eighth wider than Arial.
    """
    sample = "Outflow of the left dorsolateral prefrontal cortex, 120 ms"
    installed = get_font_names()
    font = FontProperties(family=[next(name for name in _FONTS if name in installed)], size=100)
    width = TextToPath().get_text_width_height_descent(sample, font, ismath=False)[0]
    return 1.3 * width / 100 / len(sample)


@contextmanager
def _house_style(size: float) -> Iterator[None]:
    others = filter(set(get_font_names()).__contains__, _OTHER_SCRIPTS)
    settings = {
        "font.family": ["sans-serif", "DejaVu Sans", *others],
        "font.sans-serif": _FONTS,
        "font.size": size,
        "text.parse_math": False,  # a dollar sign in a user's label is a dollar sign
        "text.hinting": "none",  # it is slow, and of no use at the resolution of print
        "svg.fonttype": "none",
        "svg.hashsalt": "tmsnet",
        "pdf.fonttype": 42,
        "axes.titlesize": "medium",
        "axes.titleweight": "bold",
        "axes.titlepad": size / 2,
        "axes.titley": 1.0,
        "axes.labelpad": size / 3,
        "axes.linewidth": 0.5,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
        "axes.prop_cycle": mpl.cycler(color=PALETTE),
        "figure.titlesize": "medium",
        "figure.labelsize": "medium",
        "lines.linewidth": 1.0,
        "lines.markersize": 3.0,
        "patch.linewidth": 0.5,
        "legend.frameon": False,
        "legend.handlelength": 1.4,
        "legend.columnspacing": 1.2,
        "legend.handletextpad": 0.5,
    }
    for axis in ("xtick", "ytick"):
        settings |= {f"{axis}.major.{k}": v for k, v in [("size", 2), ("width", 0.5), ("pad", 2)]}
    with _rc_lock, matplotlib.style.context(["default", settings]):
        yield


class PaperFigure(Figure):
    """A matplotlib figure that keeps its style wherever it is saved or shown.

    pyplot does not know of it until `show` is called, so it needs no display and no closing.
    """

    def __init__(self, options: FigureOptions) -> None:
        self.options = options
        self.font_pt = _font_size(options)
        self._notes: list[str] = []
        width = options.width_mm / MM_PER_INCH
        super().__init__(figsize=(width, width / 2), layout="constrained")
        FigureCanvasAgg(self)

    @property
    def em_mm(self) -> float:
        """The height of the type, in millimetres."""
        return self.font_pt * MM_PER_POINT

    def styled(self) -> AbstractContextManager[None]:
        """A block in which whatever is added to the figure gets its style."""
        return _house_style(self.font_pt)

    def set_height_mm(self, height: float) -> None:
        """Set the height of the content. Notes add their own."""
        self.set_figheight(height / MM_PER_INCH)

    def columns(self, count: int, min_width_em: float) -> int:
        """How many of `count` panels to put in a row, so that the rows are evenly filled."""
        most = max(1, int(self.options.width_mm / self.em_mm / min_width_em))
        rows = -(-count // most)
        return -(-count // rows)

    def characters(self, share: float = 1.0) -> int:
        """How many characters fit in a share of the width."""
        return max(4, int(share * self.options.width_mm / self.em_mm / character_em()))

    def add_note(self, text: str) -> None:
        """Add a sentence to the small print at the foot, and make room for it."""
        before = self._note_lines()
        self._notes.append(text)
        lines = self._note_lines()
        self.set_figheight(
            self.get_figheight() + 1.25 * (len(lines) - len(before)) * self.font_pt / 72
        )
        with self.styled():
            self.supxlabel("\n".join(lines), x=0.008, ha="left", color="#555555")

    def _note_lines(self) -> list[str]:
        return textwrap.wrap(" ".join(self._notes), self.characters(1.12))

    def draw(self, renderer: Any) -> None:
        with self.styled():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save as matplotlib does, at the chosen resolution and with editable text."""
        with self.styled():
            super().savefig(*args, **{"dpi": self.options.dpi, **kwargs})

    def fix_layout(self) -> None:
        """Lay the figure out now, and not again each time it is drawn."""
        if (engine := self.get_layout_engine()) is None:
            return
        with self.styled(), self._at_full_resolution():  # so text is measured once for both
            for axes in [each for parent in self.axes for each in (parent, *parent.child_axes)]:
                _spare_measuring(axes)
            engine.execute(self)
            self.set_layout_engine(None)

    def picture(self) -> Image.Image:
        """The figure as RGB pixels, at the chosen resolution."""
        with self._at_full_resolution():
            self.canvas.draw()
            pixels = self.canvas.buffer_rgba()
            return Image.frombytes("RGB", pixels.shape[1::-1], pixels, "raw", "RGBX")

    @contextmanager
    def _at_full_resolution(self) -> Iterator[None]:
        screen_dpi = self.dpi
        self.set_dpi(self.options.dpi)
        try:
            yield
        finally:
            self.set_dpi(screen_dpi)

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window."""
        import matplotlib.pyplot as plt

        if self.canvas.manager is None:
            plt.figure(FigureClass=lambda **_: self)
        plt.show()

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


def _spare_measuring(axes: Axes) -> None:
    """Spines and empty labels take no room, yet matplotlib goes through every tick for each."""
    for part in (axes.patch, *axes.spines.values()):
        part.set_in_layout(False)
    for axis in (axes.xaxis, axes.yaxis):
        if not axis.get_label_text():
            axis.set_label_coords(0.5, 0.5)


@contextmanager
def paper_figure(options: FigureOptions | None, aspect: float = 0.5) -> Iterator[PaperFigure]:
    """Yield a figure to draw in house style: `aspect` times as high as wide, or more if narrow."""
    options = options or FigureOptions()
    with _house_style(_font_size(options)):
        figure = PaperFigure(options)
        figure.set_height_mm(aspect * max(options.width_mm, 60 * figure.em_mm))
        yield figure


def panel_grid(figure: Figure, count: int, columns: int) -> list[Axes]:
    """`count` axes in rows of `columns`."""
    if not count:
        return []
    grid = figure.add_gridspec(-(-count // columns), columns)
    return [figure.add_subplot(grid[index]) for index in range(count)]


def blank_axes(figure: Figure, where: Any) -> Axes:
    """Axes that only hold a place in the layout."""
    axes = figure.add_subplot(where)
    axes.set_axis_off()
    return axes


def time_axis(axes: Axes, labelled: bool = True, short: bool = False) -> None:
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=2))
    figure = axes.figure.figure
    if labelled:
        has_room = figure.characters(axes.get_position().width) >= len(TIME_LABEL)
        axes.set_xlabel(TIME_LABEL if has_room and not short else "Time (ms)")


def plain_log_ticks(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high / low > 200 else (1, 2, 5), numticks=9))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))


def label_rows(axes: Axes, names: Sequence[str], height_mm: float) -> None:
    """Name the rows 0, 1, ... of a panel, or every few of them if they would touch."""
    step = max(1, int(np.ceil(len(names) * axes.figure.figure.em_mm / height_mm)))
    axes.set_yticks(range(0, len(names), step), names[::step])
    axes.tick_params(axis="y", length=0, pad=3)


def condition_legend(figure: PaperFigure, colours: Mapping[str, Any]) -> None:
    """A key above the panels, if there is more than one condition."""
    if len(colours) > 1:
        names = [shorten(condition_name(c), figure.characters(0.4)) for c in colours]
        columns = figure.columns(len(names), character_em() * max(map(len, names)) + 4)
        lines = [Line2D([], [], color=colour, linewidth=1.5) for colour in colours.values()]
        figure.legend(lines, names, loc="outside upper right", ncols=columns, borderaxespad=0.2)


def colour_bar(
    mappable: ScalarMappable,
    slot: Axes,
    label: str,
    *,
    horizontal: bool = False,
    ends: bool = False,
) -> Colorbar:
    """A slim colour bar that fills `slot`, with ticks at round values or at its `ends`."""
    orientation = "horizontal" if horizontal else "vertical"
    bar = slot.figure.colorbar(mappable, cax=slot, orientation=orientation, label=label)
    low, high = mappable.get_clim()
    limits = FixedLocator([low, 0, high] if low < 0 else [low, high])
    bar.locator = limits if ends else MaxNLocator(5, steps=[1, 2, 5, 10])
    bar.formatter = FuncFormatter(lambda value, _: number(value))
    bar.outline.set_linewidth(0.4)
    return bar


def side_bar(mappable: ScalarMappable, axes: Axes, label: str, pad_em: float = 0.7) -> Colorbar:
    """A colour bar to the right of `axes`, and as high unless that is very high."""
    em = mpl.rcParams["font.size"] / 72
    inches = axes.figure.dpi_scale_trans + ScaledTranslation(1, 0, axes.transAxes)
    where = blended_transform_factory(inches, axes.transAxes)
    share = min(1, 22 * em / (axes.get_position().height * axes.figure.figure.get_figheight()))
    slot = axes.inset_axes((pad_em * em, 1 - share, 0.7 * em, share), transform=where)
    return colour_bar(mappable, slot, label)


def mark_pulse(axes: Axes, fill_window: Sequence[float] | None = None) -> None:
    """Mark time zero, and shade the window (s) in which the data were replaced."""
    axes.axvline(0, color=GREY, linewidth=0.5, zorder=0.6)
    if fill_window is not None:
        axes.axvspan(*np.multiply(fill_window, 1e3), color=PALE, linewidth=0, zorder=0.5)


def number(value: float, digits: int = 3) -> str:
    """A number with a few significant digits and a true minus sign."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:g}".replace("-", "−", int(rounded < 0))


def with_prefix(unit: str, size: float) -> tuple[float, str]:
    """A factor and a unit that turn a current of about `size` A·m into a readable number."""
    if unit != "A·m" or not size > 0:
        return 1.0, unit
    step = int(np.clip(np.ceil(-np.log10(size) / 3), 0, 5))
    return 1000.0**step, ("", "m", "µ", "n", "p", "f")[step] + unit


def shorten(text: object, limit: int) -> str:
    """One line of at most `limit` characters. Both ends stay, as names often differ at the end."""
    line = " ".join(str(text).split())
    if len(line) <= limit:
        return line
    tail = (limit - 1) // 2
    return f"{line[: limit - 1 - tail]}…{line[-tail:]}"


def wrap(text: object, width: int, lines: int = 2) -> str:
    """Text on at most `lines` lines of `width` characters."""
    rows = textwrap.wrap(str(text), width, break_on_hyphens=" " not in str(text)) or [""]
    return "\n".join([*rows[: lines - 1], shorten(" ".join(rows[lines - 1 :]), width)]).strip()


def condition_name(condition: str) -> str:
    return _CONDITION_NAMES.get(condition, condition)


def titled(subject: str, condition: str) -> str:
    """A panel's title, which names the condition unless that is all trials."""
    return subject if condition == "all" else f"{subject}: {condition_name(condition)}"


def condition_colours(conditions: Iterable[str]) -> dict[str, Any]:
    """A colour for each condition. `all`, `mep` and `no-mep` always get the same ones."""
    conditions = list(conditions)
    fixed = {c: _CONDITION_COLOURS[c] for c in conditions if c in _CONDITION_COLOURS}
    others = [c for c in conditions if c not in fixed]
    free: Any = [colour for colour in PALETTE if colour not in fixed.values()]
    if len(others) > len(free):
        free = SEQUENTIAL(np.linspace(0, 0.9, len(others)))
    return fixed | dict(zip(others, free, strict=False))


def compared(conditions: Iterable[str]) -> list[str]:
    """The conditions to draw side by side: all but `all` if there are two, with MEP first."""
    conditions = [str(condition) for condition in conditions]
    parts = sorted((c for c in conditions if c != "all"), key=lambda c: c != "mep")
    return parts if len(parts) > 1 else conditions[:1]
