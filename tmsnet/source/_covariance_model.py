"""The covariance of the EEG, explained as ROI sources, an evenly active cortex and noise."""

import numpy as np

# Added to the covariance, whose mean eigenvalue is 1, so that its weakest parts decide nothing.
FLOOR = 0.01
# The share of a source's power kept in every mode. Once a mode is empty, no step can refill it.
_SPREAD = 0.002


class CovarianceModel:
    """Fitted by the multiplicative updates of sparse Bayesian learning.

    Real EEG has strong sources outside the ROIs, towards which the Gaussian likelihood would turn
    the ROIs' patterns. So the misfit is the Jensen–Bregman log-determinant divergence, whose pull
    is bounded.

    `modes` (roi, field, 3) are each ROI's possible patterns, and `cortex` (field, field) is the
    covariance of an evenly active cortex. `mixing` (dimension, field) takes both to the space of
    `covariance`, and `basis` (channel, dimension) takes each channel's own noise there.
    """

    def __init__(
        self,
        covariance: np.ndarray,
        modes: np.ndarray,
        cortex: np.ndarray,
        basis: np.ndarray,
        *,
        mixing: np.ndarray,
    ) -> None:
        self.covariance = covariance + FLOOR * np.eye(len(covariance))
        self.mixing = mixing
        self.sources = np.tile(np.eye(3), (len(modes), 1, 1))
        """Each ROI's covariance over its modes."""
        self._modes, self._cortex, self._basis = modes, cortex, basis
        self._level, self._noise = 0.5, np.full(len(basis), 0.1)

    def brain(self) -> np.ndarray:
        """The ROIs' and the cortex's covariance, before `mixing`."""
        in_rois = np.tensordot(self._modes @ self.sources, self._modes, axes=([0, 2], [0, 2]))
        return in_rois + self._level * self._cortex

    def total(self) -> np.ndarray:
        noise = (self._basis.T * self._noise) @ self._basis
        return self.mixing @ self.brain() @ self.mixing.T + noise

    def fit(self, n_steps: int) -> None:
        """Go on from the present values."""
        for _ in range(n_steps):
            self._step()

    def precisions(self) -> tuple[np.ndarray, np.ndarray]:
        """The model's inverse, and that as the data pull it. Their difference is the gradient."""
        total = self.total()
        expected = np.linalg.inv(total)
        return expected, 2 * (expected - np.linalg.inv(total + self.covariance))

    def _step(self) -> None:
        expected, seen = self.precisions()
        modes, cortex = self.mixing @ self._modes, self.mixing @ self._cortex @ self.mixing.T
        scale = modes.mT @ expected @ modes
        root, inverse_root = matrix_power(scale, 0.5), matrix_power(scale, -0.5)
        posterior = self.sources @ modes.mT @ seen @ modes @ self.sources
        self.sources = inverse_root @ matrix_power(root @ posterior @ root, 0.5) @ inverse_root
        self.sources += _SPREAD * np.einsum("rkk->r", self.sources)[:, None, None] * np.eye(3)
        self._level *= np.sqrt(np.sum(seen * cortex) / np.sum(expected * cortex))
        noise = [np.sum(self._basis @ m * self._basis, axis=1) + 1e-12 for m in (seen, expected)]
        self._noise *= np.sqrt(noise[0] / noise[1])


def matrix_power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Of a stack of symmetric matrices with no negative eigenvalue."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[:, -1:])
    return (vectors * values[:, None] ** exponent) @ vectors.mT
