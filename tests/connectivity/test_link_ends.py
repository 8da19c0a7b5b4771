"""A link whose end has no ROI, simulated through an erroneous head."""

import numpy as np
import pandas as pd
import pytest

from tmsnet._summary import ends_elsewhere
from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity, check_link_ends
from tmsnet.errors import InputError
from tmsnet.head import make_forward, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import make_roi_filter, make_rois

OPTIONS = ConnectivityOptions(bands_hz={}, n_surrogates=200, window_ms=(16, 200))
PLACES = {"left": (-38, 38, 30), "right": (38, 38, 30)}
BESIDE = {"left": (-42, 0, 48), "right": (42, 0, 48)}


@pytest.fixture(scope="module")
def epochs():
    options = SimulationOptions(
        n_trials=80,
        sfreq=500,
        epoch_ms=(-320, 320),
        lowpass_hz=80,
        sources=[{"name": name, "mni": at, "ongoing_nam": 90} for name, at in PLACES.items()],
        links=[{"source": "left", "target": "right", "window_ms": (50, 190)}],
        waves=[{"source": "left", "latency_ms": 60, "width_ms": 8, "amplitude_nam": 200}],
    )
    return simulate_epochs(options, seed=3).epochs


def analysed(data, places):
    table = pd.DataFrame.from_dict(places, orient="index", columns=[*"xyz"])
    rois, forward = (
        make_rois(table.reset_index(names="name"), template_head()),
        make_forward(data.info),
    )
    roi_filter = make_roi_filter(data, forward, rois)
    found = analyse_connectivity(roi_filter.apply(data), OPTIONS, lowpass=80)
    return found, data, forward, rois, roi_filter, OPTIONS


@pytest.mark.parametrize(("missed", "end"), [("left", "source"), ("right", "target"), (None, None)])
def test_only_an_end_that_lies_outside_its_roi_is_marked_with_its_place(
    epochs, missed, end, caplog
):
    found = check_link_ends(*analysed(epochs, PLACES | ({missed: BESIDE[missed]} if end else {})))
    link = "source == 'left' and target == 'right'"
    for rows in (found.changes.query(link), found.edges.query(f"{link} and kind == 'evoked'")):
        assert len(rows)
        assert [text.split()[1] for text in ends_elsewhere(rows)] == ([end] if end else [])
        if end:
            mni = rows[f"{end}_elsewhere"].iloc[0].partition("(")[2][:-1].split(",")
            assert np.linalg.norm(np.array(mni, float) - PLACES[missed]) < 20
    assert ("outside its ROI" in caplog.text) == bool(end)


def test_an_average_is_not_checked_and_other_rois_are_refused(epochs):
    found, data, forward, rois, *rest = analysed(epochs.average(), PLACES)
    assert check_link_ends(found, data, forward, rois, *rest).details["ends_checked"] is False
    with pytest.raises(InputError, match="those of the filter"):
        check_link_ends(found, data, forward, rois[::-1], *rest)
