"""Whether cleaning kept as much of the response on both sides of a contrast."""

import logging

import pandas as pd

logger = logging.getLogger(__name__)

PREFIX = "kept_share_"
_LARGEST_GAP = 0.05


def warn_of_unequal_shares(contrast: str, first: pd.Series, second: pd.Series) -> None:
    """Each side has its `kept_share_*` measures by name. Those that one lacks are skipped."""
    gaps = (first - second).dropna().abs()
    if (gaps > _LARGEST_GAP + 1e-9).any():
        worst = gaps.idxmax()
        logger.warning(
            f"Cleaning kept unequal shares of the response on the two sides of {contrast}: "
            f"{first[worst]:.2f} against {second[worst]:.2f} in {worst}. A difference at those "
            "times may come from the cleaning, and not from the brain."
        )
