"""Whether cleaning kept as much of the response on both sides of a contrast."""

from collections.abc import Sequence

import pandas as pd

from tmsnet._core.warning_kinds import warn

PREFIX = "kept_share_"
# Between means of many recordings, and between two, whose shares are each good to about 0.05.
_LARGEST_GAP, _LARGEST_GAP_OF_TWO = 0.05, 0.12


def warn_of_unequal_shares(contrast: str, sides: Sequence[pd.DataFrame]) -> None:
    """Two tables of `kept_share_*` measures, a row a recording. What one lacks is skipped."""
    first, second = (side.mean() for side in sides)
    largest = max(_LARGEST_GAP, _LARGEST_GAP_OF_TWO / min(map(len, sides)) ** 0.5)
    gaps = (first - second).dropna().abs()
    if (gaps > largest + 1e-9).any():
        worst = gaps.idxmax()
        warn(
            "unequal-processing",
            f"Cleaning kept unequal shares of the response on the two sides of {contrast}: "
            f"{first[worst]:.2f} against {second[worst]:.2f} in {worst}. A difference at those "
            "times may come from the cleaning, and not from the brain.",
        )
