"""Links, flow and graph metrics as the cells of one test, and the table of its findings."""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Self

import numpy as np
import pandas as pd

from tmsnet._core.resampling import runs
from tmsnet.connectivity._graphs.batched_metrics import count_metrics, flows, weighted_metrics
from tmsnet.connectivity._graphs.metrics import NETWORK
from tmsnet.connectivity._models.spectra import LINK
from tmsnet.connectivity._options import ConnectivityOptions

Cell = tuple[str, str, str]
"""A measure, a source and a target."""

_COLUMN_TYPES = {
    **dict.fromkeys(["measure", "source", "target"], str),
    **dict.fromkeys(["start_ms", "stop_ms", "difference", "p_corrected"], float),
}


@dataclass(frozen=True)
class NetworkMeasures:
    """In four families: links, flow, smooth graph metrics, and those that move in steps."""

    names: list[str]
    threshold: float | None
    """The strength from which degree and density count a link. Without it they are left out."""

    @classmethod
    def of(cls, names: list[str], options: ConnectivityOptions) -> Self:
        return cls(names, None if options.counted_links == "significant" else options.counted_links)

    def difference(self, first: np.ndarray, second: np.ndarray, *, even: bool) -> np.ndarray:
        """(..., cell) from links (..., source, target). `even` takes their roots, against skew."""
        return np.nan_to_num(self.values(first, even=even) - self.values(second, even=even))

    def values(self, links: np.ndarray, *, even: bool = False) -> np.ndarray:
        """(..., cell). An empty graph has no path length."""
        measures = self._measures(links.reshape(-1, *links.shape[-2:]))
        if even:
            measures[0][LINK] = np.sqrt(measures[0][LINK])
        columns = [values for family in measures for values in family.values()]
        return np.column_stack(columns).reshape(*links.shape[:-2], -1)

    def cells(self) -> tuple[list[Cell], list[slice]]:
        """Each cell's name, and the cells of each family."""
        cells: list[Cell] = []
        names, limits = self.names, [0]
        for family in self._measures(1 - np.eye(len(names))[None]):
            for measure, values in family.items():
                if measure == LINK:
                    cells += [(measure, source, target) for source, target in product(names, names)]
                elif measure == "inflow":
                    cells += [(measure, "", name) for name in names]
                else:
                    cells += [
                        (measure, name, "") for name in (names if values.ndim == 2 else [NETWORK])
                    ]
            limits.append(len(cells))
        return cells, [slice(*pair) for pair in pairwise(limits)]

    def _measures(self, links: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Strength, a multiple of flow, is left out."""
        graph = weighted_metrics(links)
        steps = {"betweenness": graph.pop("betweenness")}
        if self.threshold is not None:
            steps |= count_metrics(links >= self.threshold)
        return [
            {LINK: links.reshape(len(links), -1)},
            flows(links),
            *({f"graph:{name}": values for name, values in m.items()} for m in (graph, steps)),
        ]


def difference_table(
    cells: list[Cell],
    times: np.ndarray,
    difference: np.ndarray,
    p: np.ndarray,
    alpha: float,
) -> pd.DataFrame:
    """A row for each stretch of (time, cell) that is significant with one sign."""
    found = [run for sign in (1, -1) for run in runs((p <= alpha) & (sign * difference > 0))]
    rows = [
        (*cells[cell], *times[run][[0, -1]], difference[run, cell].mean(), p[run, cell].min())
        for cell, run in sorted(found, key=lambda item: (item[0], item[1].start))
    ]
    return pd.DataFrame(rows, columns=list(_COLUMN_TYPES)).astype(_COLUMN_TYPES)
