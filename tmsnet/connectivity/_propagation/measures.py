"""The measures of propagation in any subset of a recording's trials, as contrasts need them."""

from typing import NamedTuple

import numpy as np

from tmsnet.connectivity._graphs.batched_metrics import flows, without_loops
from tmsnet.connectivity._options import BROADBAND
from tmsnet.connectivity._propagation.analysis import PropagationResult
from tmsnet.connectivity._propagation.flow import FlowModel
from tmsnet.connectivity._propagation.tables import ALL
from tmsnet.connectivity._propagation.timing import Threshold, onsets_and_peaks
from tmsnet.errors import InsufficientDataError

PROPAGATION = "propagation:"
"""Of these measures' names in a table of contrasts."""

_N_FREQUENCIES = 12  # the lags are short, so the spectrum is smooth

Cell = tuple[str, str, str]


class Values(NamedTuple):
    """(subset, cell), and for the flow (subset, time, cell)."""

    sizes: np.ndarray
    """Each reached ROI's amplitude, then each path's strength."""
    times: np.ndarray
    """In ms: each reached ROI's onset, then each path's delay."""
    flow: np.ndarray
    """Each reached ROI's inflow, then its outflow."""


class ResponseMeasures:
    """Of the ROIs that all trials together reached, so that no label chose them or their filters.

    The paths are those of all trials, and those from the first ROI to every later one.
    """

    def __init__(self, result: PropagationResult) -> None:
        if result.details["on_average"]:
            raise InsufficientDataError("An average has no trials to compare.")
        data, details = result.dataset, result.details
        reached = result.responses.query(f"condition == '{ALL}' and roi != ''")
        if reached.empty:
            raise InsufficientDataError("The response reached no ROI.")
        self.rois, chosen = reached["roi"].tolist(), reached["response"].to_numpy()
        self.window = data["time"].values
        self._trials = data["response_trials"].values[:, chosen]
        self._threshold = Threshold(
            *(data[k].values[chosen] for k in ("onset_until", "onset_share"))
        )
        size = reached["amplitude_uv" if details["from_sensors"] else "amplitude"].to_numpy()
        self._sizes = data["gains"].values[:, chosen] * size
        self._first_sizes = data["first_sizes"].values[:, chosen]
        found = result.paths.query(f"condition == '{ALL}'")
        paths = list(zip(found["source"], found["target"], strict=True))
        first = min((source for source, _ in paths), key=self.rois.index, default="")
        self.paths = list(dict.fromkeys(paths + [(first, t) for _, t in paths if t != first]))
        self._ends = (
            np.reshape([[*map(self.rois.index, p)] for p in self.paths], (-1, 2)).astype(int).T
        )

        # The other ROIs hold no response, so leaving them out hardly changes these ROIs' flow.
        model = FlowModel(details["order"], round(details["width_ms"] * details["sfreq"] / 1e3))
        self.flow_at = np.arange(0, len(self.window), max(model.width // 2, 1))
        designs = model.designs(data["flow_inputs"].sel(source=self.rois).values, self.flow_at)
        by_trial = np.array(designs, np.float32).transpose(2, 0, 1, 3)
        self._moments, self._model = by_trial.mT @ by_trial, model
        low, high = details["bands_hz"][BROADBAND]
        self._cycles = np.linspace(low, high, _N_FREQUENCIES) / details["sfreq"]
        self._share = (len(self.rois) - 1) / (data.sizes["source"] - 1)

    def cells(self) -> tuple[list[Cell], list[Cell], list[Cell]]:
        """The measure, source and target of each cell of `Values`."""
        alone = [(roi, "") for roi in self.rois]

        def named(measure: str, ends: list[tuple[str, str]]) -> list[Cell]:
            return [(PROPAGATION + measure, *pair) for pair in ends]

        flow = named("inflow", [pair[::-1] for pair in alone]) + named("outflow", alone)
        return (
            named("amplitude", alone) + named("strength", self.paths),
            named("onset", alone) + named("delay", self.paths),
            flow if self._share else [],
        )

    def of(self, members: np.ndarray) -> Values:
        """`members` (subset, trial) is 1 for the trials of each subset, and else 0."""
        weights = (members / members.sum(axis=1, keepdims=True)).astype(np.float32)
        sources, targets = self._ends
        sizes, first = np.abs(weights @ self._sizes), np.abs(weights @ self._first_sizes)
        averages = np.tensordot(weights, self._trials, axes=1)
        onsets = 1e3 * onsets_and_peaks(averages, self.window, self._threshold)[0]
        flow = np.zeros((len(weights), len(self.flow_at), 0))
        if self._share:
            sums, band = np.tensordot(weights, self._moments, axes=1), [[0, _N_FREQUENCIES]]
            links = without_loops(self._model.dtf(sums, self._cycles, np.array(band))[:, :, 0])
            flow = self._share * np.concatenate(list(flows(links).values()), axis=-1)
        return Values(
            np.hstack([sizes, first[:, targets] / first[:, sources]]),
            np.hstack([onsets, onsets[:, targets] - onsets[:, sources]]),
            flow,
        )
