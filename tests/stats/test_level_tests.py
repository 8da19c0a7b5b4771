"""Omnibus and trend tests, against statsmodels and SciPy and on null data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.oneway import anova_oneway

from tmsnet._core.label_words import natural_order
from tmsnet.stats._internal import level_test


def measures(levels):
    return [
        xr.DataArray(v, {"subject": range(len(v))}, ["subject", "node", "time"][: v.ndim])
        for v in levels
    ]


def test_repeated_measures_agree_with_statsmodels_and_skip_who_lacks_a_level():
    values = np.random.default_rng(0).normal(size=(4, 12)) + 0.4 * np.arange(4)[:, None] + 50
    values[2, -1] = np.nan
    whole = values[:, :-1]
    table = pd.DataFrame(whole).stack().rename_axis(["level", "who"]).reset_index(name="y")
    expected = AnovaRM(table, "y", "who", ["level"]).fit().anova_table.iloc[0]
    row = level_test(measures(values), paired=True).iloc[0]
    assert (row.statistic, row.n) == (pytest.approx(expected["F Value"], rel=1e-4), 11)
    assert row.effect_size == pytest.approx(1 / (1 + 10 / expected["F Value"]))
    assert row.p_corrected == pytest.approx(expected["Pr > F"], abs=0.02)

    slopes = np.polyfit(range(4), whole, 1)[0]
    expected, row = (
        stats.ttest_1samp(slopes, 0),
        level_test(measures(values), paired=True, trend=True).iloc[0],
    )
    assert row.statistic == pytest.approx(expected.statistic, rel=1e-4)
    assert (row.ci_low, row.ci_high) == pytest.approx(expected.confidence_interval())


def test_groups_agree_with_welchs_tests():
    rng = np.random.default_rng(1)
    groups = [rng.normal(mean, sd, n) for mean, sd, n in ((0, 1, 9), (1, 2, 14), (1.5, 1, 11))]
    expected, row = anova_oneway(groups), level_test(measures(groups), paired=False).iloc[0]
    assert row.statistic == pytest.approx(expected.statistic, rel=1e-4)
    assert row.p_corrected == pytest.approx(expected.pvalue, abs=0.02)
    # The slope over three levels is half the difference of the outer two.
    expected = stats.ttest_ind(groups[2], groups[0], equal_var=False)
    row = level_test(measures(groups), paired=False, trend=True).iloc[0]
    assert row.statistic == pytest.approx(expected.statistic, rel=1e-4)
    assert (2 * row.ci_low, 2 * row.ci_high) == pytest.approx(expected.confidence_interval())


@pytest.mark.parametrize("paired", [True, False])
def test_a_rise_and_fall_has_a_cluster_but_no_trend(paired):
    values = np.random.default_rng(2).normal(size=(3, 10, 2, 30))
    values[1, :, 1, 10:16] += 2.5
    levels = [level.assign_coords(time=np.arange(30) / 1e3) for level in measures(values)]
    (row,) = level_test(levels, paired=paired, n_permutations=199).query("significant").itertuples()
    assert row.node == 1 and abs(row.start_ms - 10) <= 1 and abs(row.stop_ms - 15) <= 1
    assert not level_test(levels, paired=paired, trend=True, n_permutations=199).significant.any()


@pytest.mark.parametrize(
    ("factor", "labels"),
    [
        ("session", "pre post follow-up"),
        ("session", "baseline post5min post30min post1h"),
        ("session", "test retest retest2"),
        ("session", "day1 day2 day10"),
        ("session", "t0 t1 t2"),
        ("arm", "sham 5mg 20mg"),
        ("group", "control mild severe"),
        ("condition", "intensity-80 intensity-100 intensity-120"),
    ],
)
def test_labels_that_state_their_order(factor, labels):
    assert natural_order(sorted(labels.split(), reverse=True), factor) == labels.split()


@pytest.mark.parametrize(
    ("factor", "labels"),
    [
        ("site", "F3 F4 F7"),
        ("group", "1 2 3"),
        ("arm", "sham iTBS cTBS"),
        ("condition", "S4 S8 S16"),
        ("session", "pre post tuesday"),
    ],
)
def test_labels_that_do_not(factor, labels):
    assert natural_order(labels.split(), factor) is None


def test_a_small_noisy_group_is_no_finding():
    rng, found = np.random.default_rng(3), 0
    for seed in range(40):
        groups = [rng.normal(0, sd, (n, 100)) for n, sd in ((5, 4), (14, 1), (14, 1))]
        levels = [level.rename(node="time") for level in measures(groups)]
        table = level_test(levels, paired=False, correction="max", n_permutations=59, seed=seed)
        found += table.significant.any()
    assert found <= 5
