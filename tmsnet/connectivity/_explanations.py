"""What each estimator and test can and cannot show, in plain words for a report."""

from tmsnet.connectivity._options import ModelOptions

_ESTIMATORS = {
    "kalman": "A Kalman filter followed an autoregressive model through the average response.",
    "rls": "Recursive least squares followed an autoregressive model over time, forgetting old "
    "samples. It lags behind changes.",
    "window": "An autoregressive model was fitted by least squares in a sliding window, so a "
    "change shows up to half a window early and late.",
    "glkf": "A general linear Kalman filter followed one autoregressive model through all trials "
    "at once. It lags behind changes.",
    "stok": "A self-tuning Kalman filter followed one autoregressive model through all trials at "
    "once. It lags behind changes.",
}
_AVERAGE = (
    "A model of an average describes the order of its waves: a region that peaks earlier appears "
    "to drive one that peaks later, whether or not they are connected. It is not evidence of "
    "coupling."
)
_TRIALS = {
    "project": "The evoked response, with its changes of size and latency over trials, was removed "
    "first, so links describe coupling in ongoing activity.",
    "subtract": "The average was subtracted from each trial first. An evoked response that changes "
    "size or latency over trials remains, and can look like a link.",
    "keep": "The evoked response was left in the trials, so the order of its waves can look like a "
    "link.",
}
_TESTS = {
    "time-reversal": "Links were tested against the same trials played backwards. Leakage between "
    "ROIs looks the same in both directions of time, so it cannot pass this test by itself; a link "
    "that passes reflects a delayed dependence. The test cannot see coupling without delay, or of "
    "about equal strength both ways. It cannot exclude a common driver that reaches two ROIs at "
    "different delays. A true link can also leak into neighbouring ROIs: simultaneous links "
    "between nearly the same places may be one link, most likely the strongest. Between "
    "neighbours, it can also reverse a link whose delay is very short.",
    "shuffle": "Links were tested against trials shuffled separately in each ROI. That shows that "
    "two ROIs are not independent, and cannot rule out leakage: ROIs that pick up the same source "
    "pass it without any coupling.",
    "phase": "Links were tested against phase surrogates, which keep each ROI's spectrum and "
    "destroy its timing. That shows that two ROIs are not independent stationary noise. Phase "
    "surrogates cannot rule out leakage between ROIs, nor waves that merely follow each other "
    "after the pulse.",
}


def explain_estimator(name: str, options: ModelOptions, *, on_average: bool) -> str:
    """How the model was fitted, and what it describes."""
    if on_average:
        return f"{_ESTIMATORS[name]} {_AVERAGE}"
    decorrelated = " Zero-lag correlation between ROIs was removed." if options.decorrelate else ""
    return f"{_ESTIMATORS[name]} {_TRIALS[options.evoked]}{decorrelated}"


def explain_test(name: str, *, alpha: float, n_conditions: int) -> str:
    """What a significant link means."""
    if name == "none":
        return "Links were not tested. Every estimate is above zero, even without any coupling."
    if n_conditions == 1:
        return f"{_TESTS[name]} The level is {100 * alpha:g}% over all links and times."
    return (
        f"{_TESTS[name]} The level is {100 * alpha:g}% over all links, times and conditions. A "
        "link found in one condition only is not a difference between them: a contrast tests that."
    )
