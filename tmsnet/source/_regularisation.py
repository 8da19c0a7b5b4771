"""Rules that choose λ.

Those that take it from the data work on the singular values of the whitened, weighted lead field
and on `power`, the mean square of the whitened data along each of its left singular vectors. Noise
alone has a power of 1.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.signal import find_peaks

from tmsnet._core.warning_kinds import warn

# As 1 / SNR²: from an SNR of 100, past what a head model can support, to one of 0.3.
_LOWEST, _HIGHEST = 1e-4, 10.0
_USUAL_SNR, _USUAL_CHANNELS = 3.0, 64
# To an SNR of 1 at 256 channels. In simulations 0.7 began to merge two sources there, and a real
# map of 234 channels was misplaced at 3 and not at 1.
_SNR_FALL = 0.8


def assumed_snr(n_channels: int) -> float:
    """The customary 3, and less in a cap of over 64 channels.

    At one SNR a denser cap lets finer patterns through, which the head model's errors rule: the
    lead field's eigenvalues grow with the channels, and those errors do not average out. It also
    has more electrodes that can fail.
    """
    return _USUAL_SNR * min(1, _USUAL_CHANNELS / n_channels) ** _SNR_FALL


def chi_square(singular: np.ndarray, power: np.ndarray) -> float:
    """The λ at which the residual's χ² equals its degrees of freedom."""

    def excess(log_lambda: float) -> float:
        unexplained = 1 / (1 + singular**2 / np.exp(log_lambda))
        return float(unexplained**2 @ power) - len(power)

    low, high = np.log(_LOWEST), np.log(_HIGHEST)
    if excess(high) <= 0:
        warn(
            "weak-response",
            "The response is hardly above the noise, so the chi-square rule chose its strongest "
            "regularisation. The source maps may show only noise.",
        )
        return _HIGHEST
    if excess(low) >= 0:
        warn(
            "inverse-fallback",
            "The head model cannot fit the response to within the noise, so the chi-square rule "
            'chose its weakest regularisation. Prefer `sources.regularisation` = "snr".',
        )
        return _LOWEST
    return float(np.exp(brentq(excess, low, high)))


def l_curve(singular: np.ndarray, power: np.ndarray) -> float | None:
    """The λ at which log |solution| against log |residual| bends most; None with no corner.

    An EEG lead field spans too few decades for a sharp L, so the corner is the highest local
    maximum of the signed curvature, even where that is below zero.
    """
    log_lambdas = np.linspace(np.log(_LOWEST), np.log(_HIGHEST), 501)
    lambdas = np.exp(log_lambdas)[:, None]
    residual = np.log((lambdas / (singular**2 + lambdas)) ** 2 @ power)
    solution = np.log((singular / (singular**2 + lambdas)) ** 2 @ power)
    dx, dy = np.gradient(residual), np.gradient(solution)
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
    bends, _ = find_peaks(curvature[2:-2])  # the ends rest on one-sided differences
    if len(bends) == 0:
        return None
    return float(lambdas[2 + bends[curvature[2 + bends].argmax()], 0])
