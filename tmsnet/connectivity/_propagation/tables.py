"""The tables of responses, regions and paths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tmsnet._core.resampling import draw_count
from tmsnet.connectivity._propagation.gains import Gains, p_above_zero
from tmsnet.connectivity._propagation.options import PropagationOptions
from tmsnet.connectivity._propagation.paths import choose_paths, order_p
from tmsnet.connectivity._propagation.responses import Separation
from tmsnet.connectivity._propagation.timing import onsets_and_peaks, resampled_onsets

ALL = "all"
ORDER, TRIALS = "order", "trials"

_LEAKED = 0.05  # of its average gain, a condition may get from other responses
_INTERVAL = 0.025, 0.975
_TIMES = ["onset_ms", "onset_low_ms", "onset_high_ms", "peak_ms"]
_PLACE = {
    **dict.fromkeys(["likely_rois", "region"], ""),
    **dict.fromkeys(["mni_x", "mni_y", "mni_z", "radius90_mm"], np.nan),
}
_PATH_TYPES = {
    "condition": str,
    **dict.fromkeys(["source", "target"], int),
    **dict.fromkeys(["delay_ms", "strength"], float),
    "evidence": str,
    "p_corrected": float,
}


@dataclass(frozen=True)
class _Measured:
    """Each response in one condition."""

    p: np.ndarray
    sizes: np.ndarray
    first_sizes: np.ndarray
    onsets: np.ndarray
    peaks: np.ndarray
    resampled: np.ndarray
    products: np.ndarray | None


def tabulate(
    found: Separation,
    gains: Gains,
    first: Gains,
    members: dict[str, np.ndarray],
    labels: np.ndarray,
    options: PropagationOptions,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Responses, regions and paths, from the gains of whole responses and of their first waves."""
    times = found.sampling.window_times
    n_tests = max(len(found.responses), 1) * len(members)
    n_draws = draw_count(options.n_surrogates, options.alpha / n_tests, spare=True)
    has_noise = len(gains.before) > 0 and not found.sampling.on_average
    measured = {}
    for condition, chosen in members.items():
        trials = found.inside[chosen]
        threshold = found.threshold if condition == ALL else found.subset_threshold
        measured[condition] = _Measured(
            _p_values(found, gains, chosen, condition, len(members) - 1),
            gains.after[chosen].mean(axis=0) * [each.size for each in found.responses],
            first.after[chosen].mean(axis=0) * found.first_sizes,
            *onsets_and_peaks(trials.mean(axis=0), times, threshold),
            resampled_onsets(trials, times, threshold, found.leakage, n_draws, rng),
            first.products(chosen, labels) if has_noise else None,
        )
    responses = _response_table(found, measured, options.alpha)
    links = _path_table(found, measured, options.alpha)
    names = responses.drop_duplicates("response").set_index("response")
    into = links.rename(columns={"target": "response", "p_corrected": "path_p_corrected"})
    into.insert(2, "follows", into.pop("source").map(names["name"]))
    paths = links.assign(**{end: links[end].map(names["roi"]) for end in ("source", "target")})
    return (
        responses.merge(into, "left", ["condition", "response"]).fillna(
            {"follows": "", "evidence": ""}
        ),
        _region_table(found, responses, list(members)),
        paths.query("source != '' and target != ''").reset_index(drop=True),
    )


def _p_values(
    found: Separation, gains: Gains, chosen: np.ndarray, condition: str, n_conditions: int
) -> np.ndarray:
    """A condition has a response if its trials have more of it than noise and leakage give."""
    p = np.array([response.p for response in found.responses])
    if condition == ALL:
        return p
    for i, response in enumerate(found.responses):
        own = gains.after[chosen, i]
        beyond = np.sign(own.mean()) * own - response.noise_share - _LEAKED
        p[i] = max(p[i], min(2 * len(p) * n_conditions * p_above_zero(beyond), 1))
    return p


def _response_table(
    found: Separation, measured: dict[str, _Measured], alpha: float
) -> pd.DataFrame:
    start, rows, names = found.sampling.window_times[0], [], list[str]()
    for response in found.responses:
        before = sum(other.name == response.name for other in found.responses[: len(names)])
        names.append(f"{response.name} ({before + 1})" if before else response.name)
    for condition, each in measured.items():
        for i, response in enumerate(found.responses):
            onset, (low, high) = each.onsets[i], np.quantile(each.resampled[:, i], _INTERVAL)
            # What is under way at the first sample may have begun at any time since the pulse.
            low = 0 if min(low, onset) <= start else min(low, onset)
            timing = np.round(1e3 * np.array([onset, low, max(high, onset), each.peaks[i]]), 1)
            reached = bool(each.p[i] <= alpha)
            row: dict[str, Any] = {"condition": condition, "response": i, "name": names[i]}
            row["roi"] = response.roi
            row |= {"reached": reached, **dict(zip(_TIMES, timing, strict=True))}
            row |= {} if reached else dict.fromkeys(_TIMES, np.nan)
            row |= {"p_corrected": each.p[i], found.size_column: each.sizes[i]}
            rows.append(row | _PLACE | response.place)
    columns = [
        "condition",
        "response",
        "name",
        "roi",
        "reached",
        *_TIMES,
        "p_corrected",
        found.size_column,
    ]
    return pd.DataFrame(rows, columns=[*columns, *_PLACE]).astype({"response": int})


def _region_table(
    found: Separation, responses: pd.DataFrame, conditions: list[str]
) -> pd.DataFrame:
    every = pd.MultiIndex.from_product([conditions, found.rois], names=["condition", "roi"])
    inside = responses[responses["roi"] != ""].set_index(["condition", "roi"])
    numbers = inside[[*_TIMES, "p_corrected", found.size_column]].astype(float).reindex(every)
    numbers.insert(0, "reached", numbers["onset_ms"].notna())
    return numbers.fillna({"p_corrected": 1.0}).reset_index()


def _path_table(found: Separation, measured: dict[str, _Measured], alpha: float) -> pd.DataFrame:
    """All trials choose the paths. They get half of alpha, and the conditions share the rest."""
    responses, pooled, rows = found.responses, measured[ALL], []
    preferred = sorted(
        (i for i, response in enumerate(responses) if response.roi or response.place),
        key=lambda i: (not responses[i].roi, -responses[i].size),
    )
    under_coil = (i for i in preferred if found.stimulated and responses[i].roi == found.stimulated)
    paths = choose_paths(
        pooled.resampled, preferred, next(under_coil, None), pooled.products, alpha
    )
    for condition, each in measured.items():
        n_tests = len(paths) * min(len(measured), 2)
        n_tests *= 1 if condition == ALL else len(measured) - 1
        for source, target in paths:
            evidence, p = ORDER, n_tests * order_p(each.resampled, (source, target))
            if max(p, each.p[source], each.p[target]) > alpha:
                continue
            if each.products is not None:
                by_trials = n_tests * p_above_zero(each.products[:, source, target])
                if by_trials <= alpha:
                    evidence, p = TRIALS, max(p, by_trials)
            delay = round(1e3 * (each.onsets[target] - each.onsets[source]), 1)
            strength = abs(each.first_sizes[target] / each.first_sizes[source])
            rows.append((condition, source, target, delay, strength, evidence, p))
    return pd.DataFrame(rows, columns=list(_PATH_TYPES)).astype(_PATH_TYPES)
