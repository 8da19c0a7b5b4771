"""Differences between conditions, with one error rate over the whole table."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from tmsnet import io, stats
from tmsnet._core.details import ContrastDetails
from tmsnet._core.options import suggest
from tmsnet._core.resampling import draw_count
from tmsnet._result import Result
from tmsnet.errors import InsufficientDataError, SettingsError, WindowError
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.relation import find_relations
from tmsnet.stats._internal import (
    POWER_SHARE,
    mark_earlier_differences,
    mark_significant_links,
    withhold_side_effects,
)

Pair = tuple[str, str]

_COLUMNS = [
    "measure", "source", "target", "start_ms", "stop_ms", "difference", "p_corrected",
    "first", "second", "link_significant", "withheld_copies", "baseline_difference", "before_pulse",
]  # fmt: skip


def compute(context: Context, folder: Path) -> Notes[ContrastDetails]:
    options, pairs = context.settings.contrast, _pairs(context)
    notes = Notes[ContrastDetails]({"pairs": pairs, "alpha": options.alpha, "tested": []})
    tables = []
    families, found = dict(_FAMILIES), context.result.propagation
    if found is None or not found.regions["reached"].any():
        del families["propagation"]  # there is nothing to compare
    total = sum(share for share, _ in families.values())
    for first, second in pairs:
        for family, (share, test) in families.items():
            # Weighted Bonferroni: each family is corrected within itself, at its share of alpha.
            weight = share / total / len(pairs)
            try:
                table = test(context, (first, second), options.alpha * weight)
            except (InsufficientDataError, WindowError) as error:
                notes.omit(f"the contrast of {family} ({first} against {second})", error)
                continue
            notes.details["tested"].append(
                {
                    "family": family,
                    "pair": [first, second],
                    "n_permutations": table.attrs["n_permutations"],
                    "swapped_in_pairs": table.attrs["swapped_in_pairs"],
                }
            )
            corrected = table["p_corrected"] / weight
            tables.append(table.assign(p_corrected=corrected, first=first, second=second))
    if notes.details["tested"]:
        rows = pd.concat(tables, ignore_index=True)
        links = context.settings.connectivity
        rows = mark_significant_links(rows, None if links.test == "none" else context.result.edges)
        shown = withhold_side_effects(rows) if links.withhold_copies else rows
        notes.details["n_withheld"] = len(rows) - len(shown)
        if (baseline := _test_baselines(context, pairs, notes)) is not None:
            shown = mark_earlier_differences(shown, baseline)
            io.write_table(baseline, folder / "contrast-baseline.tsv")
        columns = _COLUMNS + [name for name in shown if name not in _COLUMNS]
        io.write_table(shown.reindex(columns=columns), folder / "contrast.tsv")
    if (relations := find_relations(context, _window(context), notes)) is not None:
        io.write_table(relations, folder / "relation.tsv")
    return notes


def restore(result: Result) -> None:
    if result.details["contrast"].get("relations"):
        result.tables["relation"] = io.read_written_table(result.path / "relation.tsv")
    if result.details["contrast"]["tested"]:
        result.contrast = io.read_written_table(result.path / "contrast.tsv")
        if (path := result.path / "contrast-baseline.tsv").exists():
            result.tables["contrast-baseline"] = io.read_written_table(path)


def _pairs(context: Context) -> list[Pair]:
    """`context.pairs`, once the chosen ones have been checked."""
    options = context.settings.contrast
    chosen = options.pairs if options.enabled else ()
    known = [n for n in context.result.details["conditions"].get("n_trials", ()) if n != "all"]
    for name in (name for pair in chosen for name in pair if name not in known):
        hint = suggest(name, known) if known else "This recording has no conditions."
        raise SettingsError(f"contrast.pairs names the unknown condition '{name}'. {hint}")
    return context.pairs


def _labels(context: Context) -> np.ndarray:
    assert context.conditions is not None, "a pair of conditions implies labels"
    return context.conditions


def _window(context: Context) -> tuple[float, float]:
    start, stop = (time / 1e3 for time in context.settings.contrast.window_ms)
    if context.fill_window is not None:
        start = max(start, context.fill_window[1])
    return start, min(stop, context.data.tmax)


def _test_trials(
    contrast: Callable[..., pd.DataFrame], context: Context, pair: Pair, alpha: float
) -> pd.DataFrame:
    return contrast(
        context.data,
        _labels(context),
        pair,
        options=context.settings.contrast.model_copy(update={"alpha": alpha}),
        window=_window(context),
        seed=context.settings.seed,
    )


def _test_sources(context: Context, pair: Pair, alpha: float) -> pd.DataFrame:
    contrast = partial(stats.contrast_sources, inverse=context.inverse, head=context.head)
    return _test_trials(contrast, context, pair, alpha)


def _test_series(
    contrast: Callable[..., pd.DataFrame], context: Context, pair: Pair, alpha: float
) -> pd.DataFrame:
    result, settings = context.result, context.settings
    assert result.connectivity is not None
    return contrast(
        result.connectivity["roi_trials"].rename(epoch_time="time"),
        _labels(context),
        pair,
        settings.connectivity,
        order=result.details["connectivity"]["order"],
        fill_window=context.fill_window,
        lowpass=context.data.info["lowpass"],
        n_permutations=draw_count(settings.contrast.n_permutations, alpha),
        seed=settings.seed,
    )


def _test_links(context: Context, pair: Pair, alpha: float) -> pd.DataFrame:
    return _test_series(partial(stats.contrast_links, alpha=alpha), context, pair, alpha)


def _test_propagation(context: Context, pair: Pair, alpha: float) -> pd.DataFrame:
    assert context.result.propagation is not None
    return stats.contrast_propagation(
        context.result.propagation,
        _labels(context),
        pair,
        n_permutations=context.settings.contrast.n_permutations,
        alpha=alpha,
        seed=context.settings.seed,
    )


def _test_baselines(
    context: Context, pairs: list[Pair], notes: Notes[ContrastDetails]
) -> pd.DataFrame | None:
    """The state before the pulse is a question of its own, with an error rate of its own."""
    result, settings, tables = context.result, context.settings, []
    if result.connectivity is None or "baseline" not in result.connectivity:
        return None  # the connectivity step has said why
    for first, second in pairs:
        alpha = settings.contrast.alpha * POWER_SHARE / len(pairs)
        try:
            table = _test_series(stats.contrast_baseline, context, (first, second), alpha)
        except InsufficientDataError as error:
            notes.omit(f"the contrast before the pulse ({first} against {second})", error)
            continue
        corrected = (table["p_corrected"] * len(pairs)).clip(upper=1)
        tables.append(table.assign(p_corrected=corrected, first=first, second=second))
    return pd.concat(tables, ignore_index=True) if tables else None


_FAMILIES: dict[str, tuple[float, Callable[[Context, Pair, float], pd.DataFrame]]] = {
    "propagation": (0.2, _test_propagation),
    "channels": (0.2, partial(_test_trials, stats.contrast_tep)),
    "source maps": (0.2, _test_sources),
    "connectivity": (0.4, _test_links),
}
