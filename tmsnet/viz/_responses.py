"""What the figure, the movie and the 3-D page need to know of a response's propagation."""

import re
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from tmsnet._core.propagation_words import is_of_propagation, may_be_earlier
from tmsnet.connectivity import PropagationResult
from tmsnet.viz._style import ONSET, compared

Response = dict[str, Any]
"""A row of `PropagationResult.responses`."""

_LEAST_RANGE_MS = 10.0  # of the colour scale, so that like onsets get like colours
_WIDE = 5.0  # onsets that differ by this factor get a logarithmic colour scale


def letter(response: Response) -> str:
    """A, B, C in the order of the onsets. Numbers stand for ROIs in other figures."""
    index = response["response"]
    return ascii_uppercase[index] if index < len(ascii_uppercase) else str(index + 1)


class Responses:
    """The responses that each condition has, their colours, and what differs between conditions."""

    def __init__(self, result: PropagationResult, contrast: pd.DataFrame | None = None) -> None:
        self.result = result
        conditions = [str(name) for name in result.dataset["condition"].values]
        self.compared = compared(conditions)
        self.conditions = list(dict.fromkeys(["all", *sorted(self.compared, key=_by_number)]))
        self.rois = [str(name) for name in result.dataset["source"].values]
        self.times = result.dataset["time"].values
        self.found: dict[str, dict[str, Response]] = {name: {} for name in conditions}
        """By condition and name, in the order of the onsets in all trials."""
        for row in result.responses.to_dict("records"):
            if row["reached"]:
                self.found[row["condition"]][row["name"]] = row  # type: ignore[assignment]
        self.pooled = list(self.found["all"].values())
        self.placed = [each for each in self.pooled if each["roi"] or pd.notna(each["mni_x"])]
        rows = [] if contrast is None else contrast.to_dict("records")
        self._differences = list(filter(is_of_propagation, rows))
        onsets = [each["onset_ms"] for name in conditions for each in self.on_cortex(name)]
        low = np.floor(min(onsets, default=1e3 * self.times[0]))
        high = np.ceil(max([low + _LEAST_RANGE_MS, *onsets]))
        norm = (LogNorm if 1 <= low < high / _WIDE else Normalize)(low, high)
        self.colours = ScalarMappable(norm, ONSET)

    def on_cortex(self, condition: str) -> list[Response]:
        own = self.found.get(condition, {})
        return [own[each["name"]] for each in self.placed if each["name"] in own]

    def delay(self, response: Response) -> str:
        """Of the path to a response, in ms, with a sign that says whether it may be longer."""
        source = self.found[response["condition"]][response["follows"]]
        return f"{'≥' if may_be_earlier(source) else '+'}{response['delay_ms']:.0f}"

    def colour(self, response: Response) -> Any:
        return self.colours.to_rgba(response["onset_ms"])

    def differences(
        self, measure: str, condition: str, source: str = "", target: str = ""
    ) -> list[dict]:
        """The contrast's rows on this measure that involve `condition`, or any for "all"."""
        ends = {"source": source, "target": target}
        return [
            row
            for row in self._differences
            if row["measure"] == f"propagation:{measure}"
            and all(row[end] == roi for end, roi in ends.items() if roi)
            and condition in ("all", row.get("first", condition), row.get("second"))
        ]

    def flow_roi(self, response: Response) -> str:
        """The ROI whose flow holds a response: of two that cannot be told apart, the likelier."""
        named = (roi for roi in self.rois if response["name"].startswith(f"{roi} or "))
        return response["roi"] or next(named, "")

    def waveform(self, response: Response, condition: str) -> np.ndarray:
        return self.result.dataset["waveform"].sel(condition=condition).values[response["response"]]


def _by_number(condition: str) -> str:
    """So that "90%" comes before "100%"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), condition)
