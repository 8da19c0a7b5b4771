import numpy as np
import pytest
from tep_support import as_epochs, flagged_trials

from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.tep import TepOptions, average, weighted_average

METHODS = ("plain", "drop", "weighted")


def using(method):
    return TepOptions(averaging={"method": method})


def errors(rng, q, **settings):
    """Each method's mean squared error, then the weighted average's predicted one, in µV²."""
    epochs, flags, signal, window = flagged_trials(rng, q, **settings)
    found = weighted_average(epochs, flagged=flags)
    trials = epochs.get_data(copy=False)[:, 0]
    averages = trials.mean(axis=0), trials[~flags].mean(axis=0), found.evoked.data[0]
    measured = [np.mean((values - signal)[window] ** 2) for values in averages]
    return np.array([*measured, *(found.predicted_error[method] for method in METHODS)]) * 1e12


def test_the_published_check():
    epochs, flags, *_ = flagged_trials(np.random.default_rng(0), 0.4)
    found = weighted_average(epochs, flagged=flags)
    assert found.artifact_rate == pytest.approx(0.4, abs=0.04)
    assert found.noise_power * 1e12 == pytest.approx(6, rel=0.02)
    assert found.artifact_power * 1e12 == pytest.approx(10, rel=0.07)
    assert found.weights.sum() == pytest.approx(1)
    assert found.weights[flags].max() < 0 < found.weights[~flags].min()


def test_predicted_errors_agree_with_simulation():
    rng = np.random.default_rng(1)
    mean = np.mean([errors(rng, 0.4, n_trials=200) for _ in range(60)], axis=0)
    np.testing.assert_allclose(mean[3:], mean[:3], rtol=0.2)
    assert mean[2] < 0.7 * mean[1] < mean[0]


@pytest.mark.parametrize("artifact_power", [10, 1])
@pytest.mark.parametrize("q", [0, 0.1, 0.5, 0.9, 1])
def test_the_weighted_average_is_never_the_worst_choice(q, artifact_power):
    rng = np.random.default_rng(2)
    runs = [errors(rng, q, n_trials=300, artifact_power=artifact_power) for _ in range(12)]
    plain, drop, weighted = np.mean(runs, axis=0)[:3]
    assert weighted < 1.08 * min(plain, drop)


def test_plain_and_drop_are_means():
    data = np.random.default_rng(3).standard_normal((12, 3, 200))
    epochs, flags = as_epochs(data, 1000.0, -0.1), np.arange(12) < 4
    np.testing.assert_allclose(average(epochs).data * 1e6, data.mean(axis=0))
    dropped = average(epochs, using("drop"), flagged=flags)
    np.testing.assert_allclose(dropped.data * 1e6, data[4:].mean(axis=0))
    assert dropped.nave == 8


@pytest.mark.parametrize("method", ["drop", "weighted"])
def test_without_flags_an_upper_mode_of_power_is_flagged(method, caplog):
    rng = np.random.default_rng(4)
    epochs, _, signal, window = flagged_trials(rng, 0.3, n_trials=100, artifact_power=50)
    assert np.mean((average(epochs, using(method)).data[0] - signal)[window] ** 2) < 0.2e-12
    clean = flagged_trials(rng, 0, n_trials=100)[0]
    np.testing.assert_allclose(average(clean, using(method)).data, clean.average().data)
    assert "same weight" in caplog.text


def test_unusable_flags_are_refused():
    epochs, flags, *_ = flagged_trials(np.random.default_rng(5), 0.4, n_trials=20)
    with pytest.raises(InputError, match="each of the 20"):
        weighted_average(epochs, flagged=[3, 7])
    with pytest.raises(InsufficientDataError, match="Every trial"):
        average(epochs, using("drop"), flagged=np.ones(20, bool))
    with pytest.raises(InsufficientDataError, match="at least 10"):
        weighted_average(epochs[:5], flagged=flags[:5])
