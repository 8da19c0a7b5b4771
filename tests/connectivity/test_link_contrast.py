import numpy as np
import pandas as pd
import pytest
from connectivity_support import roi_series

from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity
from tmsnet.errors import InsufficientDataError, SettingsError
from tmsnet.stats import contrast_links

LABELS = np.resize(["mep", "no-mep"], 100)
PAIR = ("mep", "no-mep")


def contrast(series, labels=LABELS, pair=PAIR, n_permutations=99, **settings):
    options = ConnectivityOptions(**settings)
    return contrast_links(series, labels, pair, options, order=4, n_permutations=n_permutations)


@pytest.fixture(scope="module")
def series():
    return roi_series(0, n_rois=3, links=[(0, 1, 3, np.where(LABELS == "mep", 0.3, 0.03))])


def test_a_stronger_link_is_found_at_its_time_and_size(series):
    table = contrast(series, n_permutations=299)
    (link,) = table.query("measure == 'adtf'").itertuples()
    assert (link.source, link.target) == ("R0", "R1")
    assert 0 < link.start_ms < 90 < 140 < link.stop_ms < 230
    rows = set(zip(table["measure"], table["source"], table["target"], strict=True))
    assert {("outflow", "R0", ""), ("inflow", "", "R1")} <= rows
    assert ("graph:global_efficiency", "network", "") in rows

    options = ConnectivityOptions(order=4, test="none")
    shown = analyse_connectivity(series, options, conditions=LABELS).dataset["adtf"]
    shown = shown.sel(band="broadband", source="R0", target="R1")
    during = shown.sel(time=slice(link.start_ms / 1000, link.stop_ms / 1000)).mean("time")
    assert link.difference == pytest.approx((during[1] - during[2]).item(), rel=0.05)


def test_the_sign_follows_the_pair_and_a_run_repeats_in_any_unit(series):
    table = contrast(series, pair=PAIR[::-1])
    assert table.query("source == 'R0' and target == 'R1'")["difference"].item() < 0
    pd.testing.assert_frame_equal(table, contrast(1e-9 * series, pair=PAIR[::-1]))


def test_other_estimators_and_counted_links(series):
    table = contrast(series, estimator="rls", counted_links=0.04)
    assert ("adtf", "R0", "R1") in zip(
        table["measure"], table["source"], table["target"], strict=True
    )


def test_unequal_counts_and_responses_are_no_contrast():
    labels = np.repeat(PAIR, [20, 80])
    hits = 0
    for seed in range(8):
        series = roi_series(seed, n_rois=3, links=[(0, 1, 3, 0.15)], evoked=2, gain_sd=0.3)
        series[:20, 1] += 3 * np.exp(-(((series["time"] - 0.06) / 0.015) ** 2))
        hits += not contrast(series, labels).empty
    assert hits <= 1


def test_what_cannot_be_compared_is_refused(series):
    with pytest.raises(InsufficientDataError, match="'mep' has 4 trials"):
        contrast(series, np.repeat(PAIR, [4, 96]))
    with pytest.raises(SettingsError, match="two different"):
        contrast(series, pair=("mep", "mep"))
    with pytest.raises(SettingsError, match="between 0 and 1"):
        contrast_links(series, LABELS, PAIR, alpha=5)
