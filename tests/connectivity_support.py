"""ROI series with known links, leakage and evoked responses."""

import numpy as np
import xarray as xr
from scipy import signal

SFREQ = 250.0
TIMES = np.arange(-50, 110) / SFREQ
ACTIVE = (0.05, 0.17)


def roi_series(
    seed, *, links=(), n_trials=100, n_rois=4, leakage=0.15, burst=0, evoked=0, gain_sd=0, jitter=0
):
    """Mixed, noisy, low-passed oscillators. A link is (source, target, lag in samples, weight).

    A weight may be one number a trial. Links act during `ACTIVE`. `burst` raises the first source's
    amplitude near 100 ms. `evoked` adds waves that reach the ROIs in turn, with one gain and one
    latency shift (`jitter`, in s) a trial.
    """
    rng = np.random.default_rng(seed)
    times = np.r_[TIMES[0] - np.arange(40, 0, -1) / SFREQ, TIMES]
    shape = (len(times), n_trials, n_rois)
    first = 1.7 * np.cos(2 * np.pi * rng.uniform(8, 25, n_rois) / SFREQ)
    sources = rng.standard_normal(shape)
    sources[:, :, 0] *= 1 + burst * np.exp(-0.5 * ((times[:, None] - 0.1) / 0.02) ** 2)
    for t in range(10, len(times)):
        sources[t] += first * sources[t - 1] - 0.7225 * sources[t - 2]
        for source, target, lag, weight in links if ACTIVE[0] < times[t] < ACTIVE[1] else ():
            sources[t, :, target] += weight * sources[t - lag, :, source]
    sources /= sources[30:90].std(axis=(0, 1))

    latencies = 0.04 + 0.015 * np.arange(n_rois) + jitter * rng.standard_normal((n_trials, 1))
    phase = (times[:, None, None] - latencies) / 0.012
    gains = 1 + gain_sd * rng.standard_normal((n_trials, 1))
    sources += evoked * gains * (np.exp(-(phase**2) / 2) - 0.7 * np.exp(-((phase - 5) ** 2) / 8))

    mixing = np.eye(n_rois) + leakage * rng.uniform(-1, 1, (n_rois, n_rois)) * (1 - np.eye(n_rois))
    background = signal.lfilter([0.2], [1, -0.9], rng.standard_normal(shape), axis=0)
    mixed = (sources + background) @ mixing.T + 0.05 * rng.standard_normal(shape)
    smooth = signal.fftconvolve(
        mixed, signal.firwin(41, 90, fs=SFREQ)[:, None, None], "same", axes=0
    )
    return xr.DataArray(
        smooth[40:].transpose(1, 2, 0),
        dims=("trial", "roi", "time"),
        coords={"roi": [f"R{i}" for i in range(n_rois)], "time": TIMES},
    )


def found_links(edges, condition="all"):
    rows = edges[edges["condition"] == condition]
    return set(zip(rows["source"], rows["target"], strict=True))


def plain_kalman(series, order):
    """The Kalman filter as its equations read. Returns (time, target, lag, source)."""
    n, n_times = series.shape
    padded = np.hstack([np.zeros((n, order)), series])
    states = np.zeros((n_times, n * n * order))
    covariance, noise, update = np.eye(n * n * order), np.eye(n), 0.001
    drift = update * np.eye(n * n * order)
    for t in range(1, n_times):
        observation = np.kron(np.eye(n), padded[:, t : t + order][:, ::-1].T.ravel())
        error = series[:, t] - observation @ states[t - 1]
        noise = (1 - update) * noise + update * np.outer(error, error)
        projected = observation @ covariance
        gain = np.linalg.solve(projected @ observation.T + noise, projected).T
        covariance = covariance - gain @ projected + drift
        states[t] = states[t - 1] + gain @ error
    return states.reshape(n_times, n, order, n)


def plain_dtf(models, cycles):
    """The DTF by LAPACK's inverse. Returns (model, freq, source, target)."""
    phases = np.exp(-2j * np.pi * np.outer(cycles, np.arange(1, models.shape[2] + 1)))
    spectra = np.einsum("fk,mikj->mfij", phases, models, optimize=True)
    power = np.abs(np.linalg.inv(np.eye(models.shape[1]) - spectra)) ** 2
    return (power / power.sum(axis=3, keepdims=True)).swapaxes(2, 3)
