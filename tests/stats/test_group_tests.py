import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse, stats

from tmsnet.errors import InputError, InsufficientDataError, SettingsError
from tmsnet.stats import group_contrast, group_correlation


def people(values, start=0):
    values = np.asarray(values, float)
    dims = ("subject", "node", "time")[: values.ndim]
    coords = {"subject": [f"s{start + i:02}" for i in range(len(values))]}
    if values.ndim == 3:
        coords["time"] = 0.01 * np.arange(values.shape[2])
    return xr.DataArray(values, dims=dims, coords=coords)


def chain(n):
    return sparse.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1])


def test_clusters_and_their_exact_p_values_match_mne():
    data = np.random.default_rng(1).normal(size=(9, 6, 20))
    data[:, 1:4, 5:9] += 1.5
    data[:, 4:, 12:18] -= 1.5
    table = group_contrast(
        people(data),
        people(0 * data),
        paired=True,
        adjacency=chain(6),
        alpha=0.5,
        correction="cluster",
    )
    _, clusters, p, _ = mne.stats.permutation_cluster_1samp_test(
        data.transpose(0, 2, 1), adjacency=chain(6).tocoo(), n_permutations="all", verbose="error"
    )
    expected = sorted(
        (10.0 * times.min(), 10.0 * times.max(), tuple(np.unique(nodes)), value)
        for (times, nodes), value in zip(clusters, p, strict=True)
        if value <= 0.5
    )
    found = sorted(table[["start_ms", "stop_ms", "nodes", "p_corrected"]].itertuples(index=False))
    assert len(found) >= 2
    assert [row[:3] for row in found] == [row[:3] for row in expected]
    np.testing.assert_allclose([r[3] for r in found], [r[3] for r in expected], atol=1 / 256)


@pytest.mark.parametrize("sizes", [(5, 5), (4, 8)])
def test_independent_test_matches_scipy(sizes):
    rng = np.random.default_rng(2)
    a, b = rng.normal(1, 2, sizes[0]), rng.normal(0, 1, sizes[1])
    row = group_contrast(people(a), people(b, 20), paired=False).iloc[0]
    welch = stats.ttest_ind(a, b, equal_var=False)
    exact = stats.permutation_test(
        (a, b),
        lambda x, y, axis: abs(stats.ttest_ind(x, y, axis=axis, equal_var=False).statistic),
        alternative="greater",
    )
    assert row.t == pytest.approx(welch.statistic, rel=1e-4)
    assert row.p_corrected == pytest.approx(exact.pvalue)
    assert (row.ci_low, row.ci_high) == pytest.approx(tuple(welch.confidence_interval()))
    df = sum(sizes) - 2
    d = stats.ttest_ind(a, b).statistic * np.sqrt(1 / sizes[0] + 1 / sizes[1])
    assert row.effect_size == pytest.approx(d * (1 - 3 / (4 * df - 1)), rel=2e-3)


def test_pairs_are_matched_by_name_and_missing_values_are_skipped():
    rng = np.random.default_rng(3)
    before = 10 * rng.normal(size=(8, 2))
    after = before + rng.normal(1, 1, (8, 2))
    after[2, 1] = np.nan
    table = group_contrast(people(1e-12 * after), people(1e-12 * before)[::-1], paired=True)
    expected = stats.ttest_rel(after, before, nan_policy="omit")
    np.testing.assert_allclose(table.t, expected.statistic, rtol=1e-4)
    assert list(table.n_first) == [8, 7]


def test_correction_holds_over_measures_of_unlike_kinds():
    rng = np.random.default_rng(4)
    any_corrected, any_within = [], []
    for seed in range(150):
        shapes = {"map": (11, 4, 10), "curve": (11, 1, 10), "peaks": (11, 3), "index": (11,)}
        data = {name: people(rng.exponential(size=shape)) for name, shape in shapes.items()}
        table = group_contrast(
            {name: measure[:4] for name, measure in data.items()},
            {name: measure[4:] for name, measure in data.items()},
            paired=False,
            alpha=0.2,
            n_permutations=99,
            seed=seed,
        )
        any_corrected.append(table.significant.any())
        any_within.append((table.p_measure <= 0.2).any())
    assert 0.11 < np.mean(any_corrected) < 0.29
    assert np.mean(any_within) > 0.4


def test_a_large_effect_in_six_people_survives_many_other_measures():
    rng = np.random.default_rng(5)
    data = {f"noise{i}": people(rng.normal(size=(6, 3, 20))) for i in range(8)}
    data["real"] = people(rng.normal(size=(6, 3, 20)) + 6 * (np.arange(20) > 9))
    table = group_contrast(data, {k: 0 * v for k, v in data.items()}, paired=True)
    assert set(table.measure[table.significant]) == {"real"}
    assert table.p_corrected.min() == 1 / 32
    assert set(table.measure) == set(data)


def test_the_default_finds_a_brief_effect_in_slow_noise_and_a_weak_long_one():
    rng = np.random.default_rng(7)
    slow = rng.normal(size=(16, 30, 1)) + 0.2 * rng.normal(size=(16, 30, 60))
    slow[:, 3, 20:22] += 3
    fast = rng.normal(size=(16, 30, 60))
    fast[:, 3, 10:50] += 0.65

    def finds(data, **options):
        table = group_contrast(people(data), people(0 * data), paired=True, **options)
        return table.significant.any()

    assert finds(slow) and not finds(slow, correction="cluster")
    assert finds(fast)


def test_identical_values_are_no_finding():
    same = np.full((6, 2, 5), 0.1)
    assert group_contrast(people(same), people(same[:5], 9), paired=False).p_corrected.min() == 1


def test_correlation_is_spearmans_and_groups_do_not_confound_it():
    rng = np.random.default_rng(6)
    patient = np.arange(24) < 12
    data = people(4 * patient + rng.normal(size=24))
    score = pd.Series(4 * patient + rng.normal(size=24), data.subject.values, name="score")
    pooled = group_correlation(data, score).iloc[0]
    assert pooled.effect_size == pytest.approx(stats.spearmanr(data, score).statistic)
    assert pooled.significant
    within = group_correlation(data, score, groups=pd.Series(patient, score.index)).iloc[0]
    assert not within.significant
    assert group_correlation(data, score.iloc[3:]).n.item() == 21


def test_bad_designs_are_refused():
    data = people(np.arange(6.0))
    with pytest.raises(InputError, match="in both"):
        group_contrast(data, data, paired=False)
    with pytest.raises(InputError, match=r"on one: \['s05'\]"):
        group_contrast(data, data[:5], paired=True)
    with pytest.raises(InsufficientDataError, match="At least 3"):
        group_contrast(data[:2], data[:2], paired=True)
    with pytest.raises(InputError, match="nodes or times"):
        group_contrast(people(np.ones((4, 2, 3))), people(np.ones((4, 2, 4))), paired=True)
    with pytest.raises(SettingsError, match="Did you mean 'cluster'"):
        group_contrast(data, data, paired=True, correction="clusters")
    with pytest.raises(InsufficientDataError, match="does not vary"):
        group_correlation(data, pd.Series(1.0, data.subject.values, name="age"))
