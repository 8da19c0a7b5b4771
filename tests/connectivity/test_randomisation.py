import numpy as np
import pytest
from connectivity_support import roi_series

from tmsnet._core.resampling import Scores, joint_p_values, p_values, score_against_draws
from tmsnet.connectivity._links.granger import (
    YuleWalker,
    antisymmetric,
    lagged_covariances,
    symmetric,
)
from tmsnet.connectivity._links.sign_flips import score_steps
from tmsnet.connectivity._links.surrogates import randomise_phases, shuffle_trials
from tmsnet.connectivity._models.evoked import remove_variations, residuals


@pytest.mark.parametrize("n_times", [64, 65])
def test_phase_surrogates_keep_spectra_and_lose_correlation(n_times):
    rng = np.random.default_rng(0)
    trials = np.repeat(rng.standard_normal((30, 1, n_times)), 2, axis=1)
    surrogate = randomise_phases(trials, rng)
    np.testing.assert_allclose(np.abs(np.fft.fft(surrogate)), np.abs(np.fft.fft(trials)))
    assert abs(np.mean(surrogate[:, 0] * surrogate[:, 1])) < 0.1


def test_shuffling_keeps_each_rois_trials_and_unpairs_them():
    trials = np.tile(np.arange(50.0)[:, None, None], (1, 2, 3))
    shuffled = shuffle_trials(trials, np.random.default_rng(0))
    np.testing.assert_array_equal(np.sort(shuffled, axis=0), trials)
    assert np.mean(shuffled[:, 0] == shuffled[:, 1]) < 0.2


def test_residuals_are_an_orthonormal_basis_without_the_mean():
    basis = residuals(np.eye(7))
    np.testing.assert_allclose(basis @ basis.T, np.eye(6), atol=1e-12)
    np.testing.assert_allclose(basis.sum(axis=1), 0, atol=1e-12)


def test_variation_of_the_evoked_response_is_removed_and_ongoing_activity_kept():
    ongoing = residuals(roi_series(0).values)
    trials = roi_series(0, evoked=6, gain_sd=0.4, jitter=0.003).values
    before, after = (np.var(residuals(x) - ongoing) for x in (trials, remove_variations(trials)))
    assert after < 0.15 * before
    assert np.var(residuals(remove_variations(roi_series(0).values)) - ongoing) < 0.03


def test_trials_without_an_average_are_left_alone():
    trials = roi_series(0).values
    trials -= trials.mean(axis=0)
    np.testing.assert_allclose(remove_variations(trials), trials, atol=1e-10)


def test_linearised_coefficients_match_a_finite_difference():
    covariances = lagged_covariances(roi_series(0, links=[(0, 1, 2, 0.3)]).values, 4)
    base, change = covariances[1:].mean(axis=0), covariances[0]
    up, down = (YuleWalker(base + step * change).coefficients for step in (1e-5, -1e-5))
    np.testing.assert_allclose(YuleWalker(base).response(change), (up - down) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2, 5, 6])
def test_responses_to_asymmetries_match_a_finite_difference(order):
    covariances = lagged_covariances(roi_series(0, links=[(0, 1, 2, 0.3)]).values, order)
    base, changes = symmetric(covariances.mean(axis=0)), antisymmetric(covariances[:3])
    for change, found in zip(changes, YuleWalker(base).responses(changes), strict=True):
        up, down = (YuleWalker(base + step * change).coefficients for step in (1e-5, -1e-5))
        np.testing.assert_allclose(found, (up - down) / 2e-5, atol=1e-6)


def test_the_reversed_model_is_that_of_the_reversed_series():
    trials = roi_series(0, links=[(0, 1, 2, 0.3)]).values
    forward, backward = (
        YuleWalker(lagged_covariances(each, 4).mean(axis=0)) for each in (trials, trials[..., ::-1])
    )
    np.testing.assert_allclose(forward.in_reverse().causality(), backward.causality(), atol=1e-10)


@pytest.mark.parametrize(("n_trials", "n"), [(10, 2), (13, 7), (41, 18)])
def test_flipped_steps_score_the_gain_in_causality(n_trials, n):
    rng = np.random.default_rng(0)
    steps, base = rng.standard_normal((n_trials, 3, n, n)), rng.standard_normal((3, n, n))

    def statistic(signs):
        change = np.tensordot(signs, steps, axes=1)
        forward, reverse = (np.sum((base + way * change) ** 2, axis=1) for way in (1, -1))
        size, gain = np.sum(change**2, axis=1), (forward - reverse) / 2
        return (size + size.swapaxes(1, 2) + gain - gain.swapaxes(1, 2)) * (1 - np.eye(n))

    expected = score_against_draws(
        statistic(np.ones((1, n_trials)))[0],
        lambda rng, count: statistic(2.0 * rng.integers(2, size=(count, n_trials)) - 1),
        900,
        seed=[4],
        batch=1000,
    )
    found, _ = score_steps(steps, base, 900, [4])
    np.testing.assert_allclose(found.observed, expected.observed, atol=1e-4)
    np.testing.assert_allclose(found.maxima, expected.maxima, atol=1e-4)


def test_causality_of_a_known_link():
    """y = 0.5 x(t − 2) + e with white x and e: without x, y's error variance rises by a quarter."""
    covariances = np.zeros((4, 2, 2))
    covariances[0], covariances[2, 1, 0] = np.diag([1, 1.25]), 0.5
    np.testing.assert_allclose(YuleWalker(covariances).causality(), [[0, 0.25], [0, 0]], atol=1e-12)


SCALES = np.logspace(-3, 3, 20)


def draw(rng, count):
    return SCALES * (5 + rng.standard_normal((count, 20)))


def test_the_maximum_keeps_the_level_whatever_each_cells_scale():
    observed = SCALES * (5 + 3.0 * (np.arange(20) == 0))
    scores = score_against_draws(observed, draw, 5000, seed=[0], batch=500)
    assert scores.observed[0] == pytest.approx(3, abs=0.4)
    fresh = draw(np.random.default_rng(1), 4000)
    scored = score_against_draws(fresh, draw, 5000, seed=[0], batch=500).observed
    false = p_values(scored, scores.maxima[:, 0]) <= 0.05
    assert false.any(axis=1).mean() == pytest.approx(0.05, abs=0.015)
    assert false[:, :10].mean() == pytest.approx(false[:, 10:].mean(), rel=0.5)


def test_threads_do_not_change_the_draws(monkeypatch):
    results = []
    for threads in (1, 3):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        results.append(score_against_draws(SCALES, draw, 105, seed=[0], batch=10).maxima)
    assert results[0].shape == (105, 1)
    np.testing.assert_array_equal(*results)


def test_drawing_gives_up_only_when_nothing_can_be_significant():
    quiet, loud = (
        score_against_draws(SCALES * level, draw, 1000, seed=[0], batch=20, give_up_at=0.05)
        for level in (5, 12)
    )
    assert 50 < len(quiet.maxima) < 1000 == len(loud.maxima)


def test_joint_p_values_share_the_level_between_families():
    rng = np.random.default_rng(0)
    maxima = np.column_stack([rng.random(20_000), 1000 * rng.random(20_000)])
    scores = Scores(np.array([0.96, 990]), maxima)  # 4% and 1% in their families
    p = joint_p_values(scores, [slice(0, 1), slice(1, 2)], [0.8, 0.2])
    np.testing.assert_allclose(p, 1 - 0.96 * 0.99, atol=0.008)
