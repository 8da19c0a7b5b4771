import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from tmsnet.errors import InsufficientDataError
from tmsnet.stats import ContrastOptions, group_contrast, relate_tep
from tmsnet.stats._regression import AdjustedModel


def by_person(values, first=0):
    people = np.arange(len(values)) + first
    return xr.DataArray(values, {"subject": people}, ["subject", "node"][: values.ndim])


def compare(values, n, covariates, **options):
    sides = by_person(values[:n]), by_person(values[n:], n)
    return group_contrast(*sides, paired=False, covariates=covariates, **options)


def test_the_adjusted_difference_is_the_least_squares_one_of_those_with_values():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.normal(50, 9, 20), "sex": rng.choice(["f", "m"], 20)})
    values = rng.normal(size=(20, 2)) + 0.2 * people[["age"]].to_numpy()
    people.loc[3, "age"], values[15, 1] = np.nan, np.nan
    found = compare(values, 8, people)
    design = np.column_stack([np.arange(20) < 8, np.ones(20), people["age"], people["sex"] == "m"])
    for node, row in found.iterrows():
        used = np.isfinite(values[:, node] + people["age"])
        assert row.difference == pytest.approx(
            np.linalg.lstsq(design[used], values[used, node])[0][0]
        )
        assert (row.n_first, row.n_second) == (7, 12 - node)


def test_without_covariates_the_statistic_is_welchs():
    values = np.random.default_rng(1).normal(size=15) * np.repeat([3, 1], [5, 10])
    row = compare(values, 5, pd.DataFrame(index=range(15))).iloc[0]
    welch = stats.ttest_ind(values[:5], values[5:], equal_var=False)
    assert row.t == pytest.approx(welch.statistic, rel=1e-4)
    assert (row.ci_low, row.ci_high) == pytest.approx(tuple(welch.confidence_interval()))


def test_an_arrangement_is_a_refit_to_permuted_residuals():
    rng = np.random.default_rng(2)
    nuisance, values = np.c_[np.ones(12), rng.normal(size=12)], rng.normal(size=(12, 1, 3))
    model, order = AdjustedModel(1.0 * (np.arange(12) < 5), nuisance), rng.permutation(12)
    fitted = (nuisance @ np.linalg.lstsq(nuisance, values[:, 0])[0])[:, None]
    remade = fitted + (values - fitted)[np.argsort(order)]
    expected = model.statistic(remade).compute(np.arange(12)[None])
    np.testing.assert_allclose(model.statistic(values).compute(order[None]), expected, rtol=1e-3)


def test_a_difference_that_age_explains_is_not_reported():
    rng, plain, adjusted = np.random.default_rng(3), [], []
    for _ in range(40):
        age = pd.DataFrame({"age": rng.normal(np.repeat([60, 45], [8, 16]), 8)})
        values = 0.2 * age["age"].to_numpy() + rng.normal(0, np.repeat([2, 1], [8, 16]))
        plain.append(compare(values, 8, None, n_permutations=99).significant.item())
        adjusted.append(compare(values, 8, age, n_permutations=99).significant.item())
    assert sum(plain) >= 20 and sum(adjusted) <= 4


def test_a_paired_difference_is_tested_where_the_covariate_has_not_changed():
    rng = np.random.default_rng(4)
    change = rng.normal(3, 2, 14)
    after = 2 * change + rng.normal(size=14)
    sides = by_person(after), by_person(np.zeros(14))
    row = group_contrast(*sides, paired=True, covariates=pd.DataFrame({"rmt": change})).iloc[0]
    line = stats.linregress(change, after)
    assert row.difference == pytest.approx(line.intercept) and not row.significant
    assert row.t == pytest.approx(line.intercept / line.intercept_stderr, rel=1e-3)


def test_a_covariate_that_is_the_group_is_refused():
    with pytest.raises(InsufficientDataError, match=r"told apart from the covariates \(ward\)"):
        compare(np.arange(10.0), 5, pd.DataFrame({"ward": list("aaaaabbbbb")}))


def test_a_relation_has_its_slope_and_ignores_a_shared_drift():
    rng, n = np.random.default_rng(5), 100
    drift, own = np.sin(np.arange(n) / 12), rng.normal(size=n)
    data = rng.normal(size=(n, 5, 50))
    data[:, 0, 30] += 4 * drift
    data[:, 2, 15] += 2 * own
    info = mne.create_info(["Fz", "Cz", "C3", "C4", "Pz"], 250, "eeg")
    epochs = mne.EpochsArray(1e-6 * data, info, verbose="error")
    options = ContrastOptions(window_ms=(16, 190))
    found = relate_tep(epochs, 3 * drift + own, options).query("measure == 'tep'")
    assert found[["source", "start_ms", "stop_ms"]].to_numpy().tolist() == [["C3", 60, 60]]
    assert found.slope.item() == pytest.approx(2, abs=0.3)
    with pytest.raises(InsufficientDataError, match="drift"):
        relate_tep(epochs, np.arange(n), options)
