"""Where the response went, as values for each person.

Only an ROI that a person's own analysis reached has any. So leakage, which is alike in everyone,
has no value that could become significant.
"""

import numpy as np
import pandas as pd
import xarray as xr

from tmsnet.connectivity import PropagationResult
from tmsnet.connectivity._internal import PROPAGATION, ResponseMeasures
from tmsnet.group._stacks import sheet

# People's rates and delays differ, so flow is compared as its mean before and after this time.
_EARLY_S = 0.06


def response_sheet(
    result: PropagationResult, measures: ResponseMeasures, condition: str, trials: np.ndarray
) -> pd.DataFrame:
    """Amplitudes, onsets, paths and flow in these `trials` of a condition."""
    members = np.isin(np.arange(result.details["n_trials"]["all"]), trials)
    sizes, times, flow = (values[0] for values in measures.of(members[None]))
    size_cells, time_cells, flow_cells = measures.cells()
    lacking = result.regions.query("condition == @condition and not reached")["roi"].tolist()
    values = dict(zip(size_cells, sizes, strict=True))
    for cell, time in zip(time_cells, times, strict=True):
        values[cell] = np.nan if set(cell[1:]) & set(lacking) else time
    early = measures.window[measures.flow_at] <= _EARLY_S
    for when, during in (("early", early), ("late", ~early)):
        if during.any():
            for (measure, source, target), mean in zip(
                flow_cells, flow[during].mean(axis=0), strict=True
            ):
                values[measure.replace(PROPAGATION, f"{PROPAGATION}{when}_"), source, target] = mean
    return sheet(np.array(list(values.values())), values)


def among_most_people(values: xr.DataArray) -> xr.DataArray:
    """Without the values that few people have, whose t would swamp the others'."""
    return values.where(2 * values.count("subject") >= values.sizes["subject"])
