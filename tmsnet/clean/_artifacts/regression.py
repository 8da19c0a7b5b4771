"""Bayesian regression on artifacts that are a scalp pattern times a waveform."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

_N_ITERATIONS = 6
_TIE = 0.1  # how firmly, in observations, a decay is held to what its channel and speed predict
_CHANNEL_TIE = 0.3  # and a channel's size to that of the other channels
_LEAST_ONSET = 1e-6  # V
_OPPOSED = 0.2  # the share of its ceiling left to an exponential that runs against its decay
_TINY = 1e-24  # V²


@dataclass(frozen=True)
class Atoms:
    """The candidate artifacts.

    The first patterns are the single electrodes and the rest are muscles. The first waveforms are
    decays and the rest are single bins of time. `allowed` says which go together.
    """

    patterns: np.ndarray
    """(channel, pattern)."""
    waveforms: np.ndarray
    """(bin, waveform)."""
    n_decays: int
    allowed: np.ndarray
    """(pattern, waveform)."""
    onset: np.ndarray
    """(pattern, bin): where an artifact dwarfs the brain, and so shows its size."""
    ceilings: np.ndarray
    """(pattern, waveform): the largest prior variance, over the pattern's peak power at `onset`."""


def fit_atoms(
    atoms: Atoms, data: np.ndarray, unmixing: np.ndarray, covariances: np.ndarray, evidence: float
) -> np.ndarray:
    """The (trial, pattern, waveform) amplitudes in (trial, channel, bin) data.

    Whatever is not artifact is taken as independent components, `unmixing @ data`, each with its
    own (bin, bin) covariance. The atoms' prior variances are learnt from the data by MacKay's
    update; they shrink to nothing unless the mean squared z-score is above `evidence`. Nor
    may they pass their ceilings, or large atoms of opposite signs would add up to a brain wave.
    """
    gram, matches = _normal_equations(atoms, data, unmixing, covariances)
    alone = np.maximum(np.diag(gram), 1e-12 * np.diag(gram).max())
    variances = np.mean(matches**2, axis=1) / alone**2 + 10 / alone
    by_speed = np.ones(atoms.n_decays)
    power, determined = np.zeros((2, *atoms.allowed.shape))
    every = np.zeros((len(data), *atoms.allowed.shape))
    for iteration in range(_N_ITERATIONS):
        amplitudes, determined[atoms.allowed] = _posterior(gram, matches, variances)
        power[atoms.allowed] = np.mean(amplitudes**2, axis=1) / evidence
        table, by_speed = _update_variances(atoms, power, determined.clip(1e-9), by_speed)
        if iteration:
            every[:, atoms.allowed] = amplitudes.T
            table = np.minimum(table, _ceilings(atoms, every) + _TINY)
        variances = table[atoms.allowed]
    scale, lower = _precision(gram, evidence * variances)
    solved = linalg.cho_solve((lower, True), scale[:, None] * matches, check_finite=False)
    every[:, atoms.allowed] = scale * solved.T
    return every


def _ceilings(atoms: Atoms, amplitudes: np.ndarray) -> np.ndarray:
    """(pattern, waveform) variances, from the size and the sign of each pattern's onset."""
    onset = amplitudes @ atoms.waveforms.T * atoms.onset
    power = np.mean(onset**2, axis=0).max(axis=1, keepdims=True) + _LEAST_ONSET**2
    opposed = np.mean(amplitudes * onset.sum(axis=2, keepdims=True), axis=0) < 0
    opposed[len(atoms.patterns) :] = False  # a twitch swings both ways
    return atoms.ceilings * power * np.where(opposed, _OPPOSED, 1)


def _normal_equations(
    atoms: Atoms, data: np.ndarray, unmixing: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (atom, atom) and (atom, trial) sides of generalised least squares."""
    pattern_of, waveform_of = np.nonzero(atoms.allowed)
    patterns = unmixing @ atoms.patterns
    weighted = np.linalg.solve(covariances, atoms.waveforms[None])
    overlaps = atoms.waveforms.T @ weighted
    loadings = patterns[:, pattern_of]
    gram = np.empty((len(pattern_of),) * 2)
    for waveform in np.unique(waveform_of):
        rows = waveform_of == waveform
        gram[rows] = loadings[:, rows].T @ (loadings * overlaps[:, waveform, waveform_of])
    matches = np.tensordot(patterns, (unmixing @ data).transpose(1, 0, 2) @ weighted, (0, 0))
    return gram, matches[pattern_of, :, waveform_of]


def _precision(gram: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The atoms' prior SDs, and in those units the Cholesky factor of their posterior precision."""
    # The cap keeps the matrix invertible when an artifact is a million times the noise.
    scale = np.sqrt(np.minimum(variances, 1e10 / np.diag(gram).clip(1e-300)))
    precision = gram * scale
    precision *= scale[:, None]
    precision[np.diag_indices_from(precision)] += 1
    return scale, linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)


def _posterior(
    gram: np.ndarray, matches: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The atoms' amplitudes, and how far the data determine each (0 to 1)."""
    scale, lower = _precision(gram, variances)
    root = linalg.lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]
    amplitudes = scale[:, None] * (root.T @ (root @ (scale[:, None] * matches)))
    return amplitudes, 1 - np.einsum("ij,ij->j", root, root)


def _update_variances(
    atoms: Atoms, power: np.ndarray, determined: np.ndarray, by_speed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New (pattern, waveform) variances, and each decay's share of them over all electrodes.

    Left to itself each atom would be switched on or off, and the many small decays of a real cap
    would be taken for brain activity. So decays share a size a channel and a weight a time
    constant, and a muscle's variance changes smoothly in time.
    """
    variances = power / determined
    decays = slice(len(atoms.patterns)), slice(atoms.n_decays)
    own, weight = power[decays], determined[decays]
    for _ in range(3):
        totals = (own / by_speed).sum(axis=1)
        usual = np.exp(np.log(totals / weight.sum(axis=1) + _TINY).mean())
        by_channel = (totals + _CHANNEL_TIE * usual) / (weight.sum(axis=1) + _CHANNEL_TIE)
        by_speed = (own / by_channel[:, None]).sum(axis=0) / weight.sum(axis=0) + 1e-9
        by_speed, by_channel = by_speed / by_speed.max(), by_channel * by_speed.max()
    variances[decays] = (own + _TIE * np.outer(by_channel, by_speed)) / (weight + _TIE)

    twitches = slice(len(atoms.patterns), None), slice(atoms.n_decays, None)
    own, weight = (
        ndimage.gaussian_filter1d(table[twitches], 2, mode="nearest")
        for table in (power, determined)
    )
    variances[twitches] = own / weight
    return variances + _TINY, by_speed
