"""The part of a response that lies on single electrodes, and that no source in the head explains.

A wrong gain or a hole in the skull scales with the response, so the baseline does not show it.
The response's covariance is fitted as dipoles, each electrode's own error, and the noise, by sparse
Bayesian learning. Dipoles and electrodes compete for it: a focal response goes to the dipole under
it, which also explains what the neighbours see.
"""

import numpy as np

_N_ITERATIONS = 20  # the large errors, which alone matter, settle sooner
_USUAL_ERROR = 0.1  # of the response's RMS: what a sound electrode's place and gain are off by
_FIRST_GUESS = 0.1  # of the response's RMS, for each electrode's own error
_NOISE_WEIGHT = 4.0  # an error is measured against this many times the noise's variance


def electrode_errors(
    response: np.ndarray, noise: np.ndarray, fields: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Each channel's own error, as a share of the size that the response has there and overall.

    `response` is (channel, time), and `noise` its covariance. `fields` (channel, place, xyz) are
    those of dipoles all over the brain. `basis` (channel, rank) spans the maps that can occur.
    """
    n_channels, rank = basis.shape
    maps, noise = basis.T @ response, basis.T @ noise @ basis
    if not maps.any():
        return np.zeros(n_channels)
    power = np.mean(maps**2, axis=0)
    # Every peak counts alike, since a small one is mapped as a large one is.
    weights = 1 / (power + 0.25 * power.mean() + _NOISE_WEIGHT * np.trace(noise) / rank)
    weights /= weights @ power
    moment, noise = maps * weights @ maps.T, weights.sum() * noise
    values, vectors = np.linalg.eigh(moment)
    main = values > 1e-6 * values[-1]
    maps = vectors[:, main] * np.sqrt(values[main])

    fields = np.tensordot(basis, fields, axes=(0, 0))
    fields /= np.sqrt(np.square(fields).sum(axis=(0, 2)) / rank)[:, None]
    brain, own = _fit(maps, noise + _USUAL_ERROR**2 * np.eye(rank), fields, basis)
    local = np.square(basis @ brain).sum(axis=1)
    floor = _NOISE_WEIGHT * np.einsum("cr,cr->c", basis @ noise, basis)
    return np.sqrt(np.square(own).sum(axis=1) / (local + local.mean() + floor + 1e-12))


def _fit(
    maps: np.ndarray, noise: np.ndarray, fields: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split `maps` (rank, map) into the brain's part, and each channel's own (channel, map)."""
    rank, n_places, _ = fields.shape
    fields = fields.astype(np.float32)
    dipoles, electrodes = np.full(n_places, 1 / n_places), np.full(len(basis), _FIRST_GUESS**2)
    for _ in range(_N_ITERATIONS):
        scaled = (fields * np.sqrt(dipoles, dtype=np.float32)[:, None]).reshape(rank, -1)
        brain = (scaled @ scaled.T).astype(float)
        precision = np.linalg.inv(brain + basis.T * electrodes @ basis + noise)
        misfit = precision @ maps
        own = electrodes[:, None] * (basis @ misfit)
        # MacKay's update: each variance times what the data ask of it, over what the model expects.
        flat = fields.reshape(rank, -1)
        asked = np.square(misfit.T.astype(np.float32) @ flat).sum(axis=0)
        expected = np.einsum("rs,rs->s", precision.astype(np.float32) @ flat, flat)
        dipoles *= asked.reshape(-1, 3).sum(axis=1) / expected.reshape(-1, 3).sum(axis=1)
        electrodes *= np.square(basis @ misfit).sum(axis=1) / (
            np.einsum("cr,cr->c", basis @ precision, basis) + 1e-12
        )
        alive = dipoles >= 1e-4 * dipoles.max()
        fields, dipoles = fields[:, alive], dipoles[alive]
    return brain @ misfit, own
