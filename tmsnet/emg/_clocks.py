"""Find which pulses in two lists of times are the same, across an offset and a slow drift."""

import numpy as np

_MAX_DRIFT = 1e-3  # ten times that of an ordinary quartz clock
_N_ANCHORS = 9
_FIRST_REACH = 4  # pulses on either side of an anchor


def nearest(times: np.ndarray, reference: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """For each of the rising `times`, the index of its own time in `reference`, or -1."""
    partner = np.searchsorted((reference[1:] + reference[:-1]) / 2, times)
    distance = np.abs(reference[partner] - times)
    # Where two times have the same partner, the closer one keeps it.
    closest = np.full(len(reference), np.inf)
    np.minimum.at(closest, partner, distance)
    return np.where((distance <= tolerance) & (distance == closest[partner]), partner, -1)


def best_matchings(
    times: np.ndarray, reference: np.ndarray, tolerance: float
) -> tuple[np.ndarray, int]:
    """The matching with the most pairs, as from `nearest`, and the pairs in the best other one.

    Each of a few pulses is tried against every pulse of the reference.
    """
    anchors = np.unique(np.linspace(0, len(times) - 1, _N_ANCHORS).round().astype(int))
    tried = np.zeros((len(anchors), len(reference) + 1), bool)
    best, rival = np.full(len(times), -1), 0
    starts = [
        (-_overlap(times - times[anchor] + reference[partner], reference, tolerance), row, partner)
        for row, anchor in enumerate(anchors)
        for partner in _plausible_partners(times, reference, anchor, tolerance)
    ]
    for minus_overlap, row, partner in sorted(starts):
        if -minus_overlap <= rival:
            break
        if tried[row, partner]:
            continue
        matching = _grow(times, reference, anchors[row], partner, tolerance)
        tried[np.arange(len(anchors)), matching[anchors]] = True
        if np.sum(matching >= 0) > np.sum(best >= 0):
            best, matching = matching, best
        n_pairs, n_shared = np.sum(matching >= 0), np.sum((matching >= 0) & (matching == best))
        if n_shared < n_pairs / 2:
            rival = max(rival, int(n_pairs))
    return best, rival


def _overlap(shifted: np.ndarray, reference: np.ndarray, tolerance: float) -> int:
    """The most pairs that a shift could give."""
    slack = 2 * tolerance + _MAX_DRIFT * (shifted[-1] - shifted[0])
    first, last = shifted.searchsorted((reference[0] - slack, reference[-1] + slack))
    return int(last - first)


def _around(anchor: int, reach: int) -> slice:
    return slice(max(0, anchor - reach), anchor + reach + 1)


def _plausible_partners(
    times: np.ndarray, reference: np.ndarray, anchor: int, tolerance: float
) -> np.ndarray:
    """The pulses of the reference around which half of the anchor's neighbours have a partner."""
    lags = times[_around(anchor, _FIRST_REACH)] - times[anchor]
    expected = reference[:, None] + lags
    closest = reference[np.searchsorted((reference[1:] + reference[:-1]) / 2, expected)]
    found = np.abs(closest - expected) <= 2 * tolerance + _MAX_DRIFT * np.abs(lags)
    return np.flatnonzero(found.mean(axis=1) >= 0.5)


def _grow(
    times: np.ndarray, reference: np.ndarray, anchor: int, partner: int, tolerance: float
) -> np.ndarray:
    """Extend one pair outwards, fitting the clocks' offset and drift as more pairs join."""
    lags = times - times[anchor]
    offset, drift, reach = reference[partner], 0.0, _FIRST_REACH
    slack = 2 * tolerance + _MAX_DRIFT * np.abs(lags)
    while True:
        near = _around(anchor, reach)
        matching = nearest(offset + (1 + drift) * lags[near], reference, slack[near])
        x = lags[near][matching >= 0]
        y = reference[matching[matching >= 0]] - x
        if len(x) > 1:
            drift = np.clip((x - x.mean()) @ y / (len(x) * x.var()), -_MAX_DRIFT, _MAX_DRIFT)
            offset = np.median(y - drift * x)
        if reach >= 3 * len(times):
            return nearest(offset + (1 + drift) * lags, reference, tolerance)
        # The fitted drift is good to about the tolerance over the span that it was fitted on.
        span = max(np.ptp(lags[near]), tolerance)
        slack = np.minimum(slack, tolerance * (1 + 2 * np.abs(lags) / span))
        reach *= 3
