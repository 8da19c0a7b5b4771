"""Three or more levels of a factor, taken together: who has them, and in which order they stand."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import networkx as nx
import pandas as pd

from tmsnet._core.factors import CELL
from tmsnet._core.label_words import natural_order
from tmsnet.errors import InsufficientDataError
from tmsnet.group._comparisons import Comparison, describe_where, select


@dataclass(frozen=True)
class Levels:
    """The labels that contrasts of one factor connect, with the same labels held."""

    factor: str
    labels: tuple[str, ...]
    ordered: bool
    where: dict[str, str]
    comparisons: list[Comparison]

    @property
    def name(self) -> str:
        """Such as "session: pre, post, follow-up (group patient)"."""
        where = describe_where(self.where)
        return f"{self.factor}: {', '.join(self.labels)}" + (f" ({where})" if where else "")

    @property
    def paired(self) -> bool:
        return self.comparisons[0].paired

    def sides(self, rows: pd.DataFrame) -> list[pd.Series]:
        """For each level, its row numbers mapped to subjects."""
        if len({comparison.paired for comparison in self.comparisons}) > 1:
            raise InsufficientDataError("Some levels have the same people, and others do not.")
        cells = [select(rows, self.where | {self.factor: label}) for label in self.labels]
        if not self.paired:
            used = {row for c in self.comparisons for side in c.sides for row in side.index}
            sides = [cell["subject"][cell.index.isin(used)] for cell in cells]
            times = pd.concat([side.drop_duplicates() for side in sides]).value_counts()
            return [side[side.map(times) == 1] for side in sides]
        # As in a pair, a person's levels are matched in their other labels where they can be.
        keys = ["subject", *(name for name in CELL if name != self.factor and name in rows)]
        shared = reduce(pd.merge, (cell[keys] for cell in cells))
        people = set.intersection(*(set(cell["subject"]) for cell in cells))
        unmatched = people - set(shared["subject"])
        return [
            cell["subject"][
                pd.MultiIndex.from_frame(cell[keys]).isin(pd.MultiIndex.from_frame(shared))
                | cell["subject"].isin(unmatched)
            ]
            for cell in cells
        ]


def level_sets(
    comparisons: Sequence[Comparison], orders: Mapping[str, Sequence[str]]
) -> Iterator[Levels]:
    """Those of three or more levels. `orders` has the user's own, by factor."""
    alike: dict[tuple[str, tuple[tuple[str, str], ...]], list[Comparison]] = {}
    for comparison in comparisons:
        contrast = comparison.contrast
        if contrast.between is None:
            key = contrast.factor, tuple(contrast.where.items())
            alike.setdefault(key, []).append(comparison)
    for (factor, where), own in alike.items():
        pairs = nx.Graph([comparison.contrast.levels for comparison in own])
        for connected in nx.connected_components(pairs):
            if len(connected) < 3:
                continue
            labels = [label for label in pairs if label in connected]
            order = natural_order(labels, factor)
            if connected <= set(orders.get(factor, ())):
                order = [label for label in orders[factor] if label in connected]
            among = [c for c in own if c.contrast.levels[0] in connected]
            yield Levels(factor, tuple(order or labels), order is not None, dict(where), among)
