"""Paths between reached regions, from the order of their onsets and from their trials' gains."""

from collections.abc import Sequence

import numpy as np

from tmsnet.connectivity._propagation.gains import p_above_zero

Path = tuple[int, int]


def order_p(onsets: np.ndarray, path: Path) -> float:
    """The share of resampled onsets (draw, response) in which the target is not the later."""
    return float((1 + np.sum(onsets[:, path[1]] <= onsets[:, path[0]])) / (1 + len(onsets)))


def choose_paths(
    onsets: np.ndarray,
    preferred: Sequence[int],
    stimulated: int | None,
    products: np.ndarray | None,
    alpha: float,
) -> list[Path]:
    """One path to each of the `preferred` responses that begins later than another of them.

    Order cannot tell a chain from a fork, so a path starts at the stimulated response, or else at
    the most preferred of those that may be the first. Another takes its place only if the target's
    gain follows that more closely, as it would in a chain. No path leads to the stimulated one.
    """
    paths = []
    for target in sorted(preferred):
        earlier = [i for i in preferred if order_p(onsets, (i, target)) <= alpha]
        if not earlier or target == stimulated:
            continue
        first = [i for i in earlier if all(order_p(onsets, (j, i)) > alpha for j in earlier)]
        source = stimulated if stimulated in earlier else (first or earlier)[0]
        if products is not None:
            relays = sorted(set(earlier) - {source})
            for relay in relays:
                own, rival = products[:, target, relay], products[:, target, source]
                if max(p_above_zero(own), p_above_zero(own - rival)) * len(relays) <= alpha:
                    source = relay
        paths.append((source, target))
    return paths
