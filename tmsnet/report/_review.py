"""The part of the report on which a person checks the cleaning, and overrules it."""

import base64
import io
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup
from matplotlib import colormaps
from PIL import Image
from scipy.interpolate import RBFInterpolator

from tmsnet._result import Result
from tmsnet.report._page import environment

_NEAR_MISSES, _MOST_FOLDED = 6, 300
_MAP_PIXELS, _MAP_RADIUS = 72, 1.25
_WIDTH, _HEIGHT, _MOST_POINTS = 300, 60, 200
_BEYOND_SETTINGS = (
    "too close to an end",
    "missing samples",
    "saturated",
    "dropped by",
    "marked by",
)


@dataclass(frozen=True)
class _Card:
    title: str
    note: str
    pictures: list[Markup]
    kept: bool
    key: int | str | None = None
    """What the settings call it, if they can keep or drop it."""
    closeness: float = 0


def review_block(result: Result) -> Markup | None:
    """None for results without the traces: averages, and those of earlier releases."""
    if result.epochs is None or all(step.review is None for step in result.cleaning):
        return None
    files = _by_file(result)
    trials: list[_Card] = []
    channels: dict[str, _Card] = {}
    removed: list[_Card] = []
    for label, (rows, reviews) in files.items():
        trials += _trials(rows, reviews)
        for card in _channels(result, reviews.get("bad-channels")):
            worst = channels.setdefault(card.title, card)
            channels[card.title] = max(worst, card, key=lambda one: one.closeness)
        removed += [
            replace(card, note=label)
            for name, review in reviews.items()
            if "pattern" in review and name != "ica"
            for card in _components(review, None)
        ]
    groups = {"trials": _sorted(trials), "channels": _sorted(list(channels.values()))}
    clean = result.settings["clean"]
    state = {name: clean[name] for name in ("trials", "channels", "ica")}
    for step in result.cleaning:
        if step.name == "ica" and step.review is not None and step.table is not None:
            cards = list(_components(step.review, list(step.table["removed"])))
            if len(files) > 1:  # a component's number means another one in each file
                label = next(label for label in files if step.summary.startswith(f"{label}: "))
                gone = (card for card in cards if not card.kept)
                removed += [replace(c, key=None, note=f"{c.note}, {label}") for c in gone]
                continue
            groups["ica"] = [c for c in cards if not c.kept], [], [c for c in cards if c.kept]
            state["decomposition"] = step.details["decomposition"]
    page = environment().get_template("review.html")
    return Markup(page.render(groups=groups, removed=removed, state=json.dumps(state)))


def _by_file(result: Result) -> dict[str, tuple[pd.DataFrame, dict[str, xr.Dataset]]]:
    """The trials of each file that was cleaned on its own, and its steps' traces by name."""
    assert result.trials is not None
    steps = [(step.name, step.summary, step.review) for step in result.cleaning]
    if "file" not in np.atleast_1d(result.settings["conditions"]["by"]):
        return {"": (result.trials, {name: data for name, _, data in steps if data is not None})}
    files, first = {}, 0
    for label, rows in result.trials.groupby("file", sort=False):
        # A step counts trials from the start of its own file.
        reviews = {
            name: data.assign_coords(trial=data["trial"] + first) if "trial" in data else data
            for name, summary, data in steps
            if data is not None and summary.startswith(f"{label}: ")
        }
        files[str(label)], first = (rows, reviews), rows["trial"].max() + 1
    return files


def _sorted(cards: list[_Card]) -> tuple[list[_Card], list[_Card], list[_Card]]:
    """The dropped, the nearest misses, and the rest."""
    kept = [card for card in cards if card.kept]
    near = sorted(kept, key=lambda card: -card.closeness)[:_NEAR_MISSES]
    rest = [card for card in kept if card not in near]
    return [card for card in cards if not card.kept], near, rest


def _trials(trials: pd.DataFrame, reviews: dict[str, xr.Dataset]) -> Iterator[_Card]:
    judged = [reviews[name] for name in ("bad-trials", "ruined-trials") if name in reviews]
    by_number = {int(n): (r, i) for r in judged for i, n in enumerate(r["trial"].values)}
    usual = None
    if "bad-trials" in reviews:
        traces = reviews["bad-trials"]["trace_uv"]
        kept = trials["trial"][trials["kept"].astype(bool)]
        usual = float(np.quantile(np.abs(traces.sel(trial=kept.to_numpy())).max("time"), 0.5))
    for place, row in enumerate(trials.to_dict("records")):
        note, pictures, closeness = "" if row["kept"] else str(row["reason"]), [], 0.0
        if row["trial"] in by_number:
            review, index = by_number[row["trial"]]
            closeness = float(review["closeness"].values[index])
            note = note or _how_close(closeness)
            if not row["kept"] or place < _MOST_FOLDED or closeness > 0.5:
                trace, label = (
                    review["trace_uv"].values[index],
                    str(review["channel"].values[index]),
                )
                pictures = [_trace(review["time"].values, [trace], label, usual=usual)]
        key = None if note.startswith(_BEYOND_SETTINGS) else int(row["trial"])
        yield _Card(f"Trial {row['trial']}", note, pictures, bool(row["kept"]), key, closeness)


def _channels(result: Result, review: xr.Dataset | None) -> Iterator[_Card]:
    if review is None or result.channels is None:
        return
    reasons = result.channels.set_index("name")["reason"].fillna("")
    traces = review["trace_uv"].values
    usual = float(np.median(np.abs(traces).max(axis=1)))
    closenesses = np.nan_to_num(review["closeness"].values)
    for name, trace, closeness in zip(review["name"].values, traces, closenesses, strict=True):
        reason, picture = str(reasons[name]), _trace(review["time"].values, [trace], usual=usual)
        key = None if reason.startswith(_BEYOND_SETTINGS) else str(name)
        yield _Card(
            str(name), reason or _how_close(closeness), [picture], not reason, key, closeness
        )


def _how_close(closeness: float) -> str:
    return f"{closeness:.0%} of the limit" if closeness > 0 else ""


def _components(review: xr.Dataset, removed: list[bool] | None) -> Iterator[_Card]:
    """With `removed`, components can be ticked."""
    maps = _scalp_maps(review)
    for index, label in enumerate(review["label"].values):
        one = review.isel(component=index)
        peak = str(one["channel"].values[one["pattern"].values.argmax()])
        lines = [one[name].values for name in ("largest_uv", "average_uv") if name in one]
        pictures = [maps[index], _trace(one["time"].values, lines, peak)]
        if "spectrum_db" in one:
            pictures.append(_spectrum(one["freq"].values, one["spectrum_db"].values))
        if removed is None:
            yield _Card(str(label).capitalize(), "", pictures, kept=False)
        else:
            yield _Card(f"Component {index}", str(label), pictures, not removed[index], index)


def _scalp_maps(review: xr.Dataset) -> list[Markup]:
    """From above, with the nose up. Red is positive."""
    places = np.column_stack([review["x"], review["y"]])
    if np.isnan(places).any():
        return [Markup("")] * review.sizes["component"]
    radius = max(_MAP_RADIUS, np.hypot(*places.T).max())
    axis = np.linspace(-radius, radius, _MAP_PIXELS)
    grid = np.stack(np.meshgrid(axis, axis[::-1]), axis=-1).reshape(-1, 2)
    values = RBFInterpolator(places, review["pattern"].values.T, kernel="linear", smoothing=1e-6)(
        grid
    )
    dots = "".join(f"M{x:.2f} {-y:.2f}h0" for x, y in places / radius)
    maps = []
    for column in values.T:
        colours = colormaps["RdBu_r"](column / 2 + 0.5, bytes=True)
        colours[np.hypot(*grid.T) > radius, 3] = 0
        buffer = io.BytesIO()
        Image.fromarray(colours.reshape(_MAP_PIXELS, _MAP_PIXELS, 4)).save(buffer, "PNG")
        maps.append(
            Markup(
                '<svg class="map" viewBox="-1.1 -1.15 2.2 2.25" role="img" aria-label="Scalp map">'
                '<image x="-1" y="-1" width="2" height="2" href="data:image/png;base64,{}"/>'
                '<circle r="1"/><path d="M-.12 -1L0 -1.13L.12 -1"/><path class="dots" d="{}"/>'
                "</svg>"
            ).format(base64.b64encode(buffer.getvalue()).decode(), dots)
        )
    return maps


def _trace(
    times: np.ndarray, lines: list[Any], label: str = "", usual: float | None = None
) -> Markup:
    """The last line is dark and the others pale. The grey band is ± `usual`."""
    limit = max(1.05 * float(np.abs(lines).max()), 2 * (usual or 0), 1e-3)
    across, parts = (times - times[0]) / np.ptp(times), []
    if usual:
        height = _HEIGHT * usual / limit
        parts.append(
            f'<rect y="{(_HEIGHT - height) / 2:.0f}" width="{_WIDTH}" height="{height:.0f}"/>'
        )
    if times[0] < 0:
        parts.append(
            f'<path class="zero" d="M{-_WIDTH * times[0] / np.ptp(times):.0f} 0v{_HEIGHT}"/>'
        )
    parts += [_line(across, line / limit / 2 + 0.5, line is lines[-1]) for line in lines]
    span = f"{1e3 * times[0]:.0f} to {1e3 * times[-1]:.0f} ms".replace("-", "−")
    return _plot(
        parts, ", ".join(filter(None, [label, f"±{limit:.{0 if limit > 10 else 1}f} µV", span]))
    )


def _spectrum(freqs: np.ndarray, decibels: np.ndarray) -> Markup:
    height = max(30.0, float(np.ptp(decibels)))
    line = _line((freqs - freqs[0]) / np.ptp(freqs), 1 + (decibels - decibels.max()) / height, True)
    return _plot([line], f"Spectrum, {freqs[0]:.0f} to {freqs[-1]:.0f} Hz, over {height:.0f} dB")


def _line(across: np.ndarray, up: np.ndarray, is_main: bool) -> str:
    # Of each few samples the most extreme stands, so that no spike is lost.
    step = -(-len(up) // _MOST_POINTS)
    sizes = np.r_[np.abs(up - 0.5), np.zeros(-len(up) % step)].reshape(-1, step)
    chosen = np.arange(0, len(up), step) + sizes.argmax(axis=1)
    places = np.c_[_WIDTH * across[chosen], _HEIGHT * (1 - up[chosen])]
    points = " ".join([f"{x:.0f},{y:.1f}" for x, y in places.tolist()])
    return f'<polyline class="{"main" if is_main else "pale"}" points="{points}"/>'


def _plot(parts: list[str], caption: str) -> Markup:
    return Markup(
        '<span class="plot"><svg viewBox="0 0 {} {}" role="img" aria-label="{}">{}</svg>'
        "<small>{}</small></span>"
    ).format(_WIDTH, _HEIGHT, caption, Markup("".join(parts)), caption)
