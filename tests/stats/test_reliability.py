"""Reliability against a published example, another program, and known variances."""

import numpy as np
import pytest

from tmsnet.errors import InsufficientDataError
from tmsnet.stats import retest_reliability
from tmsnet.stats._internal import concordance, split_half_reliability

# Shrout and Fleiss (1979), table 2: six targets and four judges, with an ICC(2,1) of 0.29.
RATINGS = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]


def test_the_icc_of_the_published_example():
    found = retest_reliability([*RATINGS, [1, 2, np.nan, 4]])
    # The digits are those of pingouin's ICC(A,1), version 0.7.0.
    assert found["icc"] == pytest.approx(0.289764, abs=1e-6)
    assert [found["ci_low"], found["ci_high"]] == pytest.approx([0.018787, 0.761084], abs=1e-6)
    assert found["sem"] ** 2 == pytest.approx(6.26, abs=0.005)  # their mean square within targets
    assert (found["sdc"], found["n"]) == (pytest.approx(2.772 * found["sem"], rel=1e-3), 6)


def test_intervals_hold_the_true_icc_and_sem():
    rng = np.random.default_rng(0)
    studies = rng.normal(0, 2, (300, 12, 1)) + rng.normal(0, 1, (300, 12, 2))
    found = [retest_reliability(values) for values in studies]
    assert 0.91 <= np.mean([f["ci_low"] < 0.8 < f["ci_high"] for f in found]) <= 0.99
    assert 0.91 <= np.mean([f["sem_low"] < 1 < f["sem_high"] for f in found]) <= 0.99


@pytest.mark.parametrize(
    ("values", "words"), [(RATINGS[:2], "3 people"), ([[1, 1], [2, 2], [4, 4]], "very same")]
)
def test_reliability_says_why_it_cannot_be_had(values, words):
    with pytest.raises(InsufficientDataError, match=words):
        retest_reliability(values)


def test_split_halves_give_the_reliability_and_the_trials_needed():
    """People vary by 1 and trials by 5, so 50 trials give 2/3, and 100 give 0.8."""
    rng = np.random.default_rng(1)
    halves = rng.normal(0, 1, (20_000, 1, 1)) + rng.normal(0, 1, (20_000, 3, 2))
    found = split_half_reliability(halves, np.full(20_000, 50))
    assert found["reliability"] == pytest.approx(2 / 3, abs=0.01)
    assert found["trials_needed"] == pytest.approx(100, abs=4)
    assert found["trials_needed_low"] < found["trials_needed"] < found["trials_needed_high"]


def test_concordance_is_lins():
    rng = np.random.default_rng(2)
    first = rng.normal(0, 1, (3, 20, 1))
    second = 0.5 * first + 0.4 + rng.normal(0, 0.3, first.shape)
    lins = [
        2 * np.cov(x, y, ddof=0)[0, 1] / (x.var() + y.var() + (x.mean() - y.mean()) ** 2)
        for x, y in zip(first[..., 0], second[..., 0], strict=True)
    ]
    found = concordance(np.stack([first, second], axis=1))
    assert found["concordance"] == pytest.approx([np.mean(lins)])
