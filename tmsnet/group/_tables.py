"""The measures on the common montage as long tables."""

import pandas as pd

from tmsnet._core.factors import CELL
from tmsnet.group._families import FAMILIES
from tmsnet.group._stacks import NODE_KEYS, GroupData


def value_tables(data: GroupData) -> dict[str, pd.DataFrame]:
    """Each person's values, and the ROIs' grand averages."""
    parts = []
    for name, stack in data.stacks.items():
        if not FAMILIES[name].averaged:
            continue
        means = pd.DataFrame(stack.values.reshape(-1, len(stack.times))).mean(axis=1)
        cells = data.rows.merge(stack.nodes.to_frame(index=False), how="cross")
        parts.append(cells.assign(family=name, value=means))
    columns = [*data.rows, "family", *NODE_KEYS, "value"]
    tables = {
        "values": pd.concat(parts, ignore_index=True)[columns],
        "gmfp": _over_time(data, "gmfp")
        .drop(columns=NODE_KEYS)
        .rename(columns={"value": "gmfp_uv"}),
    }
    if "roi" in data.stacks:
        series = _over_time(data, "roi").rename(columns={"source": "roi"})
        groups = series.groupby([*CELL, "roi", "time_ms"], sort=False)["value"]
        summary = groups.agg(mean="mean", sem="sem", n_people="count").reset_index()
        tables["roi-series"] = summary.assign(unit=data.stacks["roi"].unit)
    return tables


def _over_time(data: GroupData, name: str) -> pd.DataFrame:
    stack = data.stacks[name]
    cells = data.rows.merge(stack.nodes.to_frame(index=False), how="cross")
    cells = cells.merge(pd.DataFrame({"time_ms": (1e3 * stack.times).round(3)}), how="cross")
    return cells.assign(value=stack.values.ravel())
