"""Where the response went, across people."""

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.factors import FACTORS
from tmsnet.connectivity import PropagationOptions, analyse_propagation
from tmsnet.connectivity._internal import ResponseMeasures
from tmsnet.group import GroupOptions
from tmsnet.group._analysis import analyse_group
from tmsnet.group._propagation import response_sheet
from tmsnet.group._stacks import GroupData, Stack, sheet
from tmsnet.group._tables import value_tables
from tmsnet.report._group_propagation import group_propagation

TIMES = np.arange(-60, 40) / 250
LABELS = np.resize(["mep", "no-mep"], 40)
OPTIONS = PropagationOptions(window_ms=(10, 120), bands_hz={}, n_surrogates=100)


def person(seed, responds):
    """The relay to "near" is stronger with an MEP, and leaks into "silent" in everyone."""
    rng = np.random.default_rng(seed)
    origin, near, far = (np.exp(-0.5 * ((TIMES - t) / 0.006) ** 2) for t in (0.03, 0.05, 0.08))
    data = rng.normal(size=(len(LABELS), 4, len(TIMES)))
    data[:, 0] += 10 * origin
    data[:, [1, 3]] += (
        responds * np.where(LABELS == "mep", 9, 6)[:, None, None] * near * [[1], [0.4]]
    )
    data[:, 2] += 6 * far
    coords = {"roi": ["origin", "near", "far", "silent"], "time": TIMES}
    series = xr.DataArray(data, coords, ("trial", "roi", "time"))
    result = analyse_propagation(series, OPTIONS, conditions=LABELS)
    measures = ResponseMeasures(result)
    return [response_sheet(result, measures, c, np.flatnonzero(c == LABELS)) for c in LABELS[:2]]


def test_a_stronger_relay_is_found_though_some_lack_it_and_its_leakage_is_not():
    sheets = [each for seed in range(11) for each in person(seed, responds=seed >= 3)]
    rows = pd.DataFrame({"subject": np.repeat(np.arange(11), 2).astype(str)})
    rows = rows.assign(**dict.fromkeys(FACTORS, "")).assign(condition=np.resize(LABELS, 22))
    noise = np.random.default_rng(0).normal(size=(22, 1))
    stacks = {
        "propagation": Stack.of(sheets),
        "measures": Stack.of([sheet(value, [("pcist", "", "")]) for value in noise]),
    }
    data = GroupData(rows, stacks)
    tests = analyse_group(data, mne.create_info(1, 250), GroupOptions()).tables()["tests"]
    found = tests.query("significant").set_index(["measure", "source", "target"])
    relay = found.loc["propagation:strength", "origin", "near"]
    assert abs(relay["difference"] - 0.3) < 0.05 and relay["n_first"] == 8
    assert relay["p_corrected"] == min(4 * relay["p_measure"], 1)
    assert found.loc[("propagation:amplitude", "near", ""), "unit"] == "µV"
    assert "silent" not in {*tests["source"], *tests["target"]}
    assert ("propagation:strength", "origin", "far") not in found.index

    regions = group_propagation(value_tables(data)).blocks[1].rows.query("condition == 'mep'")
    assert regions[["ROI", "people"]].to_numpy().tolist() == [
        ["origin", 11],
        ["near", 8],
        ["far", 11],
    ]
