"""Text and figures put a contrast's reference second, as a study does, whatever is stored."""

from collections.abc import Sequence

import pandas as pd

from tmsnet._core.label_words import level_pairs
from tmsnet._result import Result

_SIGNED = ("difference", "baseline_difference", "z")


def shown_pair(result: Result, pair: Sequence[str]) -> tuple[str, str]:
    """A pair that was chosen, by the user or by the design, stays as it is."""
    chosen = result.settings.get("contrast", {}).get("pairs")
    if chosen or "pairs" in result.details.get("conditions", {}):
        return pair[0], pair[1]
    return level_pairs(pair)[0]


def reference_second(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    """Rows with `first` and `second`, turned round where the reference stands first."""
    pairs = zip(table["first"], table["second"], strict=True)
    turned = [shown_pair(result, pair) != pair for pair in pairs]
    if not any(turned):
        return table
    table = table.copy()
    table.loc[turned, ["first", "second"]] = table.loc[turned, ["second", "first"]].to_numpy()
    table.loc[turned, [column for column in _SIGNED if column in table]] *= -1
    return table
