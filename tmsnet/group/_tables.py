"""The measures on the common montage as long tables."""

import pandas as pd

from tmsnet._core.factors import CELL
from tmsnet.group._families import FAMILIES
from tmsnet.group._stacks import NODE_KEYS, GroupData
from tmsnet.group._units import unit_of


def value_tables(data: GroupData) -> dict[str, pd.DataFrame]:
    """Each person's values, their means and SDs, and the ROIs' grand averages."""
    parts = []
    for name, stack in data.stacks.items():
        if not FAMILIES[name].averaged:
            continue
        means = pd.DataFrame(stack.values.reshape(-1, len(stack.times))).mean(axis=1)
        cells = data.rows.merge(stack.nodes.to_frame(index=False), how="cross")
        units = [unit_of(measure, stack.unit) for measure in cells["measure"]]
        parts.append(cells.assign(family=name, value=means, unit=units))
    values = pd.concat(parts, ignore_index=True)[
        [*data.rows, "family", *NODE_KEYS, "value", "unit"]
    ]
    people = values.groupby([*CELL, "family", *NODE_KEYS, "unit"], sort=False)["value"]
    described = people.agg(n="count", mean="mean", sd="std").reset_index()
    tables = {"values": values, "descriptives": described[described["n"] > 0]}
    if "gmfp" in data.stacks:
        gmfp = _over_time(data, "gmfp").drop(columns=NODE_KEYS)
        tables["gmfp"] = gmfp.rename(columns={"value": "gmfp_uv"})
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
