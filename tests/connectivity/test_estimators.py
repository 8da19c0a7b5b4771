import numpy as np
import pytest
import xarray as xr
from connectivity_support import plain_dtf, plain_kalman
from statsmodels.tsa.api import VAR

from tmsnet.connectivity import adtf, apdc, fit_mvar, select_order
from tmsnet.connectivity._models import subsets
from tmsnet.connectivity._models.diagnostics import stability, whiteness
from tmsnet.connectivity._models.least_squares import fit_window
from tmsnet.connectivity._models.spectra import band_dtf, each_frequency
from tmsnet.errors import (
    InputError,
    InsufficientDataError,
    LimitError,
    NonFiniteError,
    SettingsError,
)

CHAIN = np.array([[0.5, 0, 0], [0.6, 0.3, 0], [0, 0.6, 0.2]])  # 0 → 1 → 2
FREQS = np.arange(1, 41)


def autoregressive(matrices, n_trials, n_times, seed=0):
    data = np.random.default_rng(seed).standard_normal((n_trials, len(matrices[0]), n_times + 30))
    for t in range(len(matrices), data.shape[-1]):
        for lag, matrix in enumerate(matrices, start=1):
            data[..., t] += data[..., t - lag] @ matrix.T
    return data[..., 30:]


def least_squares(trials, order, rows, weights=1.0):
    """(lag, source, target), by LAPACK on the explicit regression."""
    past = np.concatenate([trials[..., rows - lag] for lag in range(1, order + 1)], axis=1)
    x, y = ((part * weights).swapaxes(1, 2) for part in (past, trials[..., rows]))
    n = trials.shape[1]
    return np.linalg.lstsq(x.reshape(-1, n * order), y.reshape(-1, n))[0].reshape(order, n, n)


def test_kalman_matches_econnectome(reference_dir):
    reference = np.load(reference_dir / "kalman-adtf.npz")
    result = adtf(
        reference["series"],
        250,
        order=5,
        freqs=reference["freqs"],
        estimator="kalman",
        standardize=False,
    )
    assert result.dims == ("time", "freq", "source", "target")
    ordered = result.transpose("time", "target", "source", "freq")
    np.testing.assert_allclose(ordered, reference["adtf"], rtol=0, atol=1e-8)


@pytest.mark.parametrize("estimator", ["glkf", "stok"])
def test_trial_filters_match_the_dynet_toolbox(reference_dir, estimator):
    reference = np.load(reference_dir / "stok-glkf.npz")
    result = fit_mvar(reference["trials"], 250, order=5, estimator=estimator, standardize=False)
    ordered = result.transpose("time", "target", "source", "lag")
    np.testing.assert_allclose(ordered, reference[estimator], rtol=0, atol=1e-8)


@pytest.mark.parametrize(("n", "order"), [(2, 1), (3, 4), (6, 2)])
def test_kalman_matches_the_plain_filter(n, order):
    series = np.random.default_rng(n).standard_normal((n, 43))
    result = fit_mvar(series, 100, order=order, estimator="kalman", standardize=False)
    ordered = result.transpose("time", "target", "lag", "source")
    np.testing.assert_allclose(ordered, plain_kalman(series, order), atol=1e-10)


def test_window_is_least_squares_in_a_centred_window_that_keeps_its_size_at_the_ends():
    trials = autoregressive([CHAIN], 8, 80)
    result = fit_mvar(trials, 100, order=2, estimator="window", standardize=False, width=0.1)
    for time, first in [(0, 2), (7, 2), (30, 25), (41, 36), (79, 69)]:
        expected = least_squares(trials, 2, np.arange(first, first + 11))
        np.testing.assert_allclose(result[time], expected, atol=1e-8)


@pytest.mark.parametrize("and_rest", [False, True])
@pytest.mark.parametrize("kept_values", [0, 10**9])
@pytest.mark.parametrize(("n", "order"), [(2, 1), (3, 3), (4, 2), (13, 2)])
def test_subset_fits_equal_separate_fits(n, order, kept_values, and_rest, monkeypatch):
    monkeypatch.setattr(subsets, "_KEPT_VALUES", kept_values)
    rng = np.random.default_rng(n)
    trials, windows = rng.standard_normal((10, n, 30)), [np.arange(3, 18), np.arange(9, 30)]
    members = rng.permuted(np.tile([1, 0], (11, 5)), axis=1)
    fits = subsets.SubsetFits([(trials, rows) for rows in windows], order)
    for rows, by_subset in zip(windows, fits.fit(members, and_rest=and_rest), strict=True):
        for fit, chosen in zip(by_subset, [*members, *[*(1 - members)] * and_rest], strict=True):
            expected = least_squares(trials[chosen > 0], order, rows)
            np.testing.assert_allclose(fit.transpose(1, 2, 0), expected, atol=1e-8)


def test_subset_fits_predict_dependent_series():
    trials, rows = autoregressive([CHAIN], 10, 40), np.arange(2, 40)
    trials = np.concatenate([trials, trials[:, :1] - trials[:, 1:2]], axis=1)
    (fit,) = next(subsets.SubsetFits([(trials, rows)], 2).fit(np.ones((1, 10))))
    expected = fit_window(trials, 2, rows, np.array([20]), len(rows))[0]
    np.testing.assert_allclose(fit, expected, atol=1e-4)


def test_rls_ends_at_exponentially_weighted_least_squares():
    trials, rows = autoregressive([CHAIN], 1, 600), np.arange(2, 600)
    result = fit_mvar(trials[0], 100, order=2, estimator="rls", standardize=False, width=0.3)
    expected = least_squares(trials, 2, rows, weights=np.exp((rows - 599) / 30 / 2))
    np.testing.assert_allclose(result[-1], expected, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("estimator", ["kalman", "rls", "window", "glkf", "stok"])
def test_every_estimator_finds_the_direction_in_any_unit(estimator, order):
    data = autoregressive([CHAIN], *((1, 800) if estimator == "kalman" else (60, 100)))
    arguments = {"order": order, "freqs": FREQS, "estimator": estimator}
    result = adtf(data, 100, **arguments)
    late = result[50:].mean(["time", "freq"]).values
    assert late[0, 1] > 4 * late[1, 0]
    assert late[1, 2] > 4 * late[2, 1]
    np.testing.assert_allclose(result.sum("source"), 1)
    rescaled = adtf(data * np.array([1e-12, 1e-6, 1e3])[:, None], 100, **arguments)
    np.testing.assert_allclose(rescaled, result, atol=1e-6)


def test_dtf_shows_an_indirect_path_and_pdc_does_not():
    data = autoregressive([CHAIN], 300, 30)
    arguments = {"order": 1, "freqs": [0], "estimator": "window", "standardize": False, "width": 1}
    transfer = np.linalg.inv(np.eye(3) - CHAIN) ** 2
    direct = (np.eye(3) - CHAIN) ** 2
    dtf, pdc = (measure(data, 100, **arguments)[0, 0] for measure in (adtf, apdc))
    np.testing.assert_allclose(dtf, transfer.T / transfer.sum(axis=1), atol=0.03)
    np.testing.assert_allclose(pdc, (direct / direct.sum(axis=0)).T, atol=0.03)
    assert dtf[0, 2] > 0.3 > 0.01 > pdc[0, 2]


@pytest.mark.parametrize(("n", "n_models"), [(1, 1), (5, 19), (13, 3), (20, 9), (68, 1)])
def test_dtf_kernel_matches_lapack(n, n_models):
    models = np.random.default_rng(n).normal(0, 0.5 / np.sqrt(n), (n_models, n, 3, n))
    cycles = np.linspace(0, 0.5, 7)
    expected = plain_dtf(models, cycles)
    np.testing.assert_allclose(band_dtf(models, cycles, each_frequency(7)), expected, atol=1e-9)
    single = band_dtf(models, cycles, each_frequency(7), single=True)
    np.testing.assert_allclose(single, expected, atol=1e-5)
    means = band_dtf(models, cycles, np.array([[0, 7], [2, 5]]))
    np.testing.assert_allclose(means[:, 1], expected[:, 2:5].mean(axis=1), atol=1e-9)


@pytest.mark.parametrize("pivot", [0, 1e-14, 1e-9, 1e-4])
@pytest.mark.parametrize("n", [4, 14])
def test_dtf_survives_a_small_pivot(pivot, n):
    models = np.random.default_rng(0).normal(0, 0.8 / np.sqrt(n), (3, n, 1, n))
    models[1, 0, 0, 0] = 1 - pivot
    cycles = np.array([0, 0.1])
    result = band_dtf(models, cycles, each_frequency(2))
    np.testing.assert_allclose(result, plain_dtf(models, cycles), atol=1e-10)
    single = band_dtf(models, cycles, each_frequency(2), single=True)
    np.testing.assert_allclose(single, result, atol=1e-4)


def test_a_dataarray_keeps_its_names_and_times():
    coords = {"roi": ["M1", "S1", "SMA"], "time": np.arange(-10, 40) / 100}
    data = xr.DataArray(autoregressive([CHAIN], 1, 50)[0], coords)
    result = adtf(data, 100, order=1, freqs=FREQS, estimator="kalman")
    assert list(result["source"].values) == coords["roi"]
    np.testing.assert_array_equal(result["time"], coords["time"])


@pytest.mark.parametrize(("criterion", "name"), [("schwarz", "bic"), ("akaike", "aic")])
def test_order_selection_agrees_with_the_truth_and_statsmodels(criterion, name):
    matrices = [0.5 * CHAIN, np.zeros((3, 3)), -0.4 * np.eye(3)]
    assert select_order(autoregressive(matrices, 30, 60), max_order=8, criterion=criterion) == 3
    for seed in range(5):
        series = autoregressive([0.5 * CHAIN, -0.18 * np.eye(3)], 1, 250, seed)[0]
        expected = VAR(series.T - series.mean(axis=1)).select_order(6, trend="n")
        assert select_order(series, max_order=6, criterion=criterion) == getattr(expected, name)


def test_stability_gives_the_largest_root():
    resonator = np.array([2 * 0.9 * np.cos(1), -0.81]).reshape(1, 1, 2, 1)
    assert stability(resonator) == pytest.approx({"largest_root": 0.9, "stable_share": 1})
    assert stability(np.full((1, 1, 1, 1), 1.1))["stable_share"] == 0


def test_whiteness_tells_a_sufficient_order_from_one_too_low():
    trials = autoregressive([CHAIN, -0.3 * np.eye(3)], 40, 80)
    at = np.arange(2, 80)
    low, right = (
        whiteness(trials, fit_window(trials, order, at, at, len(at)), at) for order in (1, 2)
    )
    assert low["p_value"] < 1e-6 < 0.01 < right["p_value"]
    assert low["largest_autocorrelation"] > 0.15 > 0.06 > right["largest_autocorrelation"]


NOISE = np.random.default_rng(0).standard_normal((3, 50))


@pytest.mark.parametrize(
    ("data", "changes", "error", "message"),
    [
        (NOISE, {"estimator": "kalmann"}, SettingsError, "Did you mean 'kalman'"),
        (NOISE, {"order": 0}, SettingsError, "order"),
        (NOISE, {"freqs": [60]}, SettingsError, "0 to 50 Hz"),
        (NOISE, {"estimator": "stok"}, InsufficientDataError, "several trials"),
        (NOISE, {"estimator": "window", "order": 5}, InsufficientDataError, "Widen"),
        (NOISE[:, :3], {}, InsufficientDataError, "too short"),
        (NOISE[0], {}, InputError, "shaped"),
        (NOISE * [[1], [np.nan], [1]], {}, NonFiniteError, "NaN"),
        (NOISE * [[1], [0], [1]], {}, InputError, "do not vary.*: 1"),
        (np.tile(NOISE, (30, 1)), {}, LimitError, "rls"),
    ],
)
def test_bad_input_is_explained(data, changes, error, message):
    with pytest.raises(error, match=message):
        adtf(data, 100, **{"order": 2, "freqs": FREQS, "estimator": "kalman", **changes})
