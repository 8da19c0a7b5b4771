"""Where the response went, across the people of a study."""

from collections.abc import Mapping

import pandas as pd

from tmsnet._core.factors import CELL
from tmsnet.connectivity._internal import PROPAGATION
from tmsnet.report._page import Section, Table


def group_propagation(tables: Mapping[str, pd.DataFrame]) -> Section:
    title, means = "Where the response went", tables.get("descriptives")
    if means is None or not (means["family"] == "propagation").any():
        return Section(title, [])
    means = means[means["family"] == "propagation"]
    labels = [factor for factor in CELL if means[factor].nunique() > 1]

    def beside(first: str, second: str, ends: list[str]) -> pd.DataFrame:
        one, other = (
            means[means["measure"] == PROPAGATION + column.split("_")[0]]
            .set_index([*labels, *ends])[["n", "mean", "sd"]]
            .set_axis(["people", column, f"sd_of_{column}"], axis=1)
            for column in (first, second)
        )
        table = one.join(other.drop(columns="people")).reset_index()
        return table.sort_values([*labels, first], kind="stable")

    regions = beside("onset_ms", "amplitude_uv", ["source"]).rename(columns={"source": "ROI"})
    paths = beside("delay_ms", "strength", ["source", "target"])
    return Section(
        title,
        [
            "Each person's response was followed through the shared ROIs. A mean is over the "
            "people in whom that ROI was reached, and a contrast tests it only if they are at "
            "least half. A path says that the target responds later, and not that the source "
            "drives it: each recording's report says whether its trials support more.",
            Table(regions, "Regions reached"),
            Table(paths, "Paths") if len(paths) else None,
        ],
    )
