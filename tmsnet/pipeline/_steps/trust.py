"""What cleaning found out that later steps must heed: its kept share, and the artifact's side."""

from collections.abc import Sequence

import pandas as pd

from tmsnet._core.warning_kinds import warn
from tmsnet._result import Result

PREFIX = "kept_share_"
# Between means of many recordings, and between two, whose shares are each good to about 0.05.
_LARGEST_GAP, _LARGEST_GAP_OF_TWO = 0.05, 0.12


def kept_share_measures(result: Result) -> pd.DataFrame | None:
    """`measure, value`. Of several files, the worst stands."""
    records = [step.details for step in result.cleaning if "kept_share" in step.details]
    if not records:
        return None
    values = pd.DataFrame([details["kept_share"] for details in records]).min()
    values["trusted_from_ms"] = trusted_from_ms(result)
    return values.rename_axis("measure").reset_index(name="value")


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


def trusted_from_ms(result: Result) -> float:
    """NaN if it was not measured, and infinite if no latency can be trusted."""
    starts = [
        s.details["trusted_from_ms"] for s in result.cleaning if "trusted_from_ms" in s.details
    ]
    return max((float("inf") if start is None else start for start in starts), default=float("nan"))


def mark_early_peaks(peaks: pd.DataFrame, result: Result) -> pd.DataFrame:
    """Add `too_early`: whether a peak comes before cleaning keeps a known response."""
    return peaks.assign(too_early=peaks["latency_ms"] < trusted_from_ms(result))


def warn_if_mirrored(result: Result, coil_x_mm: float, source: str) -> None:
    """`coil_x_mm` is to the right of the midline, according to `source`."""
    side, other = ("left", "right") if coil_x_mm < 0 else ("right", "left")
    seen = {step.details.get("artifact_side") for step in result.cleaning if step.name == "cap"}
    if abs(coil_x_mm) > 20 and seen == {other}:
        warn(
            "channel-order",
            f"The coil was on the {side} according to {source}, but the pulse's artifact is "
            f"largest on the {other}. The cap's channels may be mirrored, or the side may be "
            "wrong.",
        )
