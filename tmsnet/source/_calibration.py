"""Errors of the cap, estimated from the ongoing EEG.

An electrode that sits a little off its place, or has another gain, adds a share of the local slope
or value of every source's field to one channel. No brain source looks like that, so the covariance
reveals it. The lead field is corrected by the same small linear map.
"""

import numpy as np
from scipy.linalg import eigh

from tmsnet.clean._internal import average_referenced, brain_covariance
from tmsnet.source._covariance_model import CovarianceModel

_SHIFT_SD = 0.04  # radians along each axis of the scalp: 5 mm in all
_GAIN_SD = 0.04
_STEP = 0.01  # radians, of the difference that gives a slope
_NUGGET = 1e-4  # keeps slopes finite between electrodes that nearly coincide
# The cortex is not evenly active, so the covariance is trusted like this many samples of one.
_TRUST = 200.0
_LARGEST_MISFIT = 0.031  # the model's divergence, for each dimension
_LIMIT_SD = 3.0
_N_ITERATIONS = 12
_FIRST_STEPS, _MODEL_STEPS = 20, 4  # of the covariance model: beforehand, and in each iteration


def calibrate(
    covariance: np.ndarray,
    modes: np.ndarray,
    cortex: np.ndarray,
    basis: np.ndarray,
    sites: np.ndarray,
) -> np.ndarray | None:
    """The matrix that corrects a lead field, for the most probable errors (by Fisher scoring).

    `covariance` is in the `basis` (channel, dimension). `modes` and `cortex` are as for
    `CovarianceModel`, but by channel. `sites` are unit vectors to the electrodes. There is none if
    even the corrected model does not explain the covariance, since the errors would then have
    taken up brain activity.
    """
    effects = _error_effects(sites)
    n_kinds, n_channels, _ = effects.shape
    rows, channels = effects.reshape(-1, n_channels), np.tile(basis, (n_kinds, 1))
    model = CovarianceModel(covariance, modes, cortex, basis, mixing=basis.T)
    errors, matrix = np.zeros(len(rows)), np.eye(n_channels)
    model.fit(_FIRST_STEPS)
    for _ in range(_N_ITERATIONS):
        model.fit(_MODEL_STEPS)
        # One error changes the model by outer(channel, field) and its transpose.
        fields = rows @ model.brain() @ model.mixing.T
        precision, seen = model.precisions()
        misfit = 2 * (seen - precision)  # near a fit, this is the Gaussian likelihood's gradient
        gradient = np.sum(channels @ misfit * fields, axis=1)
        cross = channels @ precision @ fields.T
        information = (channels @ precision @ channels.T) * (fields @ precision @ fields.T)
        information += cross * cross.T + np.eye(len(rows)) / _TRUST
        step = np.linalg.solve(information, gradient - errors / _TRUST)
        errors = np.clip(errors + step, -_LIMIT_SD, _LIMIT_SD)
        matrix = np.eye(n_channels) + np.einsum("kc,kcd->cd", errors.reshape(n_kinds, -1), effects)
        model.mixing = basis.T @ matrix
    ratios = eigh(model.covariance, model.total(), eigvals_only=True)
    if np.mean(np.log((1 + ratios) / (2 * np.sqrt(ratios)))) > _LARGEST_MISFIT:
        return None
    return matrix - matrix.mean(axis=0)


def _error_effects(sites: np.ndarray) -> np.ndarray:
    """(kind, channel, channel): what one SD of gain, and of shift along two axes, adds to a field.

    A slope is the best linear estimate from all channels, for the fields that a brain makes.
    """
    n = len(sites)
    tangents = np.linalg.svd(sites[:, None])[2][:, 1:].swapaxes(0, 1)
    moved = np.cos(_STEP) * sites + np.sin(_STEP) * tangents
    joint = brain_covariance(np.vstack([sites, *moved]))[:, :n].reshape(3, n, n)
    changes = (joint[1:] - joint[0]) @ (np.eye(n) - 1 / n)
    slopes = changes @ np.linalg.inv(average_referenced(joint[0]) + _NUGGET * np.eye(n)) / _STEP
    return np.stack([_GAIN_SD * np.eye(n), *(_SHIFT_SD * slopes)])
