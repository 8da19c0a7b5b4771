import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score
from statsmodels.formula.api import ols
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests

from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.stats import channel_anova, channel_gee, roc


def long_table(values, n_patients):
    return pd.DataFrame(
        (f"s{i}", "patient" if i < n_patients else "control", f"E{j}", value)
        for (i, j), value in np.ndenumerate(values)
    ).set_axis(["subject", "group", "channel", "value"], axis=1)


def test_anova_of_two_channels_is_three_t_tests():
    values = np.random.default_rng(0).normal(size=(13, 2))
    result = channel_anova(long_table(values, 5)).set_index("term")
    for term, y in (("group", values.sum(axis=1)), ("group:channel", np.diff(values)[:, 0])):
        expected = stats.ttest_ind(y[:5], y[5:])
        assert result.f[term] == pytest.approx(expected.statistic**2)
        assert result.p[term] == pytest.approx(expected.pvalue)


def test_anova_matches_a_model_with_a_term_for_each_person():
    table = long_table(np.random.default_rng(1).normal(size=(12, 5)), 6)
    plain = ols("value ~ C(subject) + C(channel)", table).fit()
    table["cell"] = np.where(table.group == "patient", table.channel, "E0")
    full = ols("value ~ C(subject) + C(channel) + C(cell)", table).fit()
    result = channel_anova(table).set_index("term")
    assert result.f["group:channel"] == pytest.approx(anova_lm(plain, full).F[1])
    assert result.f["channel"] == pytest.approx(anova_lm(full).F["C(channel)"])


def test_epsilon_falls_to_its_floor_when_channels_move_together():
    rng = np.random.default_rng(2)
    values = np.outer(rng.normal(size=10), np.arange(1, 9)) + 1e-4 * rng.normal(size=(10, 8))
    assert channel_anova(long_table(values, 5)).epsilon[2] == pytest.approx(1 / 7, rel=1e-3)


def test_gee_has_the_closed_form_errors_of_its_design():
    values = 1e-6 * np.random.default_rng(3).normal(size=(14, 6))
    values[:6, 2] += 4e-6
    result = channel_gee(long_table(values, 6), ("patient", "control"))
    first, second = np.split(np.column_stack([values.mean(axis=1), values]), [6])
    error = np.sqrt(first.var(axis=0, ddof=1) / 5 + second.var(axis=0, ddof=1) / 7)
    np.testing.assert_allclose(result.difference, first.mean(axis=0) - second.mean(axis=0))
    np.testing.assert_allclose(result.standard_error, error)
    assert result.channel[result.p_corrected.idxmin()] == "E2"


def test_models_refuse_what_they_cannot_fit():
    values = np.random.default_rng(4).normal(size=(8, 4))
    table = long_table(values, 4)
    with pytest.raises(InputError, match="several rows"):
        channel_anova(pd.concat([table, table]))
    with pytest.raises(InputError, match="every channel"):
        channel_anova(table[1:])
    with pytest.raises(InsufficientDataError, match="average reference"):
        channel_anova(long_table(values - values.mean(axis=1, keepdims=True), 4))
    with pytest.raises(InputError, match="Nobody is in the group 'ill'"):
        channel_gee(table, ("ill", "control"))


def test_roc_of_a_small_case_worked_by_hand():
    result = roc([1, 2, 3, 6, np.nan], [4, 5, 7, 8])
    assert result.auc == pytest.approx(roc_auc_score([1] * 4 + [0] * 4, [1, 2, 3, 6, 4, 5, 7, 8]))
    assert (result.higher, result.threshold) == (False, 3.5)
    assert (result.sensitivity, result.specificity) == (0.75, 1.0)
    assert result.curve.iloc[[0, -1]].sensitivity.tolist() == [0, 1]


def test_roc_interval_covers_the_truth_and_held_out_rates_do_not_flatter():
    rng = np.random.default_rng(5)
    real = [roc(rng.normal(1.5, 1, 9), rng.normal(0, 1, 8)).auc_interval for _ in range(200)]
    truth = stats.norm.cdf(1.5 / np.sqrt(2))
    assert np.mean([low < truth < high for low, high in real]) > 0.92
    null = [roc(rng.normal(size=9), rng.normal(size=8)) for _ in range(100)]
    assert np.mean([r.sensitivity + r.specificity for r in null]) > 1.25
    assert np.mean([r.held_out_sensitivity + r.held_out_specificity for r in null]) < 1.08
    assert roc([4, 5, 6], [1, 2, 3]).auc_interval[0] < 0.6


def test_gee_matches_statsmodels():
    values = 1e-6 * np.random.default_rng(7).normal(size=(11, 4)) * [1, 2, 3, 4]
    values[:4, 0] += 3e-6
    found = channel_gee(long_table(values, 4), ("patient", "control"))
    is_patient = np.arange(11) < 4
    design = np.kron(np.column_stack([is_patient, ~is_patient]), np.eye(4))
    fit = GEE(1e6 * values.ravel(), design, np.repeat(range(11), 4)).fit(cov_type="bias_reduced")
    expected = fit.t_test(np.kron([1, -1], np.vstack([np.full(4, 0.25), np.eye(4)])))
    np.testing.assert_allclose(1e6 * found.difference, expected.effect)
    np.testing.assert_allclose(1e6 * found.standard_error, expected.sd)
    np.testing.assert_allclose(found.p_corrected, multipletests(found.p, method="holm")[1])
