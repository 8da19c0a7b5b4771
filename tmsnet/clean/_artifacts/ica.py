"""Independent component analysis, with components labelled by TESA's published thresholds."""

import hashlib
import warnings

import mne
import numpy as np
import pandas as pd
from scipy import signal

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import (
    between,
    get_trials,
    good_eeg,
    names_of,
    require_pulse_locked,
    with_trials,
)
from tmsnet.clean._data.rank import measured_rank
from tmsnet.clean._finishing.bad_channels import FEWEST_CHANNELS
from tmsnet.clean._options import IcaOptions
from tmsnet.clean._records import StepRecord, counted
from tmsnet.clean._review import component_review
from tmsnet.errors import SettingsError

_MOST_COMPONENTS = 40
_MAX_ITERATIONS = 300
_SAMPLES_PER_WEIGHT = 20


@one_blas_thread()
def remove_ica_components(
    epochs: mne.BaseEpochs, options: IcaOptions | None = None, *, seed: int = 0
) -> tuple[mne.BaseEpochs, StepRecord]:
    """Run FastICA on trials whose pulse is filled, and remove the artifacts among its components.

    Each component that is removed lowers the rank by one.

    Parameters
    ----------
    epochs
        Trials in V, with the pulse at time 0.
    options
        The number of components, and which to remove. `enabled` is ignored here.
    seed
        Seeds FastICA.

    Returns
    -------
    cleaned : mne.Epochs
        A copy, which is unchanged if the number of components is "auto" and the data are too few.
    record : StepRecord
        Its table has a row for every `component`: the scores `early_ratio, blink_z, lateral_z,
        spectral_slope, peak_z`, its `label`, and whether it was `removed`.

    Raises
    ------
    SettingsError
        If `n_components` is above the data's rank, a named component does not exist, or the
        components are no longer those of `options.decomposition`.
    InputError
        If the data are not single trials, do not span the pulse, hold NaN or have no good EEG
        channel.
    """
    options = options or IcaOptions()
    require_pulse_locked(epochs, "ICA", trials=True)
    picks, sfreq = good_eeg(epochs.info), epochs.info["sfreq"]
    data, step = get_trials(epochs, picks), max(1, int(sfreq // 250))
    centred = data - data.mean(axis=1, keepdims=True)
    centred -= centred.mean(axis=2, keepdims=True)
    rank = measured_rank(centred)
    supported = int(np.sqrt(data.shape[0] * data.shape[2] / step / _SAMPLES_PER_WEIGHT))
    count = min(rank, supported, _MOST_COMPONENTS)
    if options.n_components != "auto":
        count = options.n_components
        if count > rank:
            raise SettingsError(f"clean.ica.n_components is above the data's rank of {rank}.")
    elif count < FEWEST_CHANNELS - 1:
        return epochs.copy(), StepRecord("ica", False, "There were too few data for ICA.")
    if max((*options.exclude, *options.keep), default=0) >= count:
        raise SettingsError(f"clean.ica names a component past the last, which is {count - 1}.")

    patterns, filters = _decompose(centred[:, :, ::step], count, seed)
    fingerprint = _check_decomposition(patterns, options)
    sources = filters @ centred
    table = score_components(patterns, sources, epochs.times, names_of(epochs.info, picks))
    table["label"] = label_components(table)
    removed = table["label"].isin(options.labels) | table["component"].isin(options.exclude)
    table["removed"] = removed = (removed & ~table["component"].isin(options.keep)).to_numpy()
    data -= patterns[:, removed] @ (filters[removed] @ (data - data.mean(axis=1, keepdims=True)))

    kinds = table.loc[removed, "label"].replace("brain", "named").value_counts()
    summary = f"FastICA gave {counted(count, 'component')}, of which {removed.sum()} were removed"
    summary += f" ({', '.join(f'{n} {kind}' for kind, n in kinds.items())})." if len(kinds) else "."
    details: CleaningStepDetails = {
        "n_components": count,
        "n_components_removed": int(removed.sum()),
        "decomposition": fingerprint,
    }
    subtracted = (filters - filters.mean(axis=1, keepdims=True)) * removed[:, None]
    review = component_review(
        list(table["label"]), patterns, sources, epochs.times, epochs.info, picks, subtracted
    )
    freqs, power = signal.welch(sources, sfreq, nperseg=min(sources.shape[2], round(sfreq / 2)))
    band = between(freqs, 2, 80)
    review["spectrum_db"] = ("component", "freq"), 10 * np.log10(power.mean(axis=0)[:, band])
    review.coords["freq"] = freqs[band]
    record = StepRecord("ica", bool(removed.any()), summary, details, table, review=review)
    return with_trials(epochs, picks, data), record


def _check_decomposition(patterns: np.ndarray, options: IcaOptions) -> str:
    """A fingerprint of the components. A choice among other components is refused."""
    shapes = np.round(100 * np.abs(patterns) / np.abs(patterns).max(axis=0)).astype(np.uint8)
    fingerprint = "ica-" + hashlib.sha256(shapes.tobytes()).hexdigest()[:10]
    if (options.exclude or options.keep) and options.decomposition != fingerprint:
        if options.decomposition:
            raise SettingsError(
                "The ICA components have changed since clean.ica.exclude and clean.ica.keep were "
                "chosen, so their numbers now mean other components. The data, the seed or an "
                "earlier step differs. Run without those two settings, and choose again in the "
                "report."
            )
        warn(
            "ica",
            "ICA components were chosen by number, and numbers change with the data and the "
            f'settings. Set clean.ica.decomposition = "{fingerprint}" to have that checked.',
        )
    return fingerprint


def _decompose(data: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The (channel, component) patterns, largest first, and their filters."""
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    ica = FastICA(
        count, whiten_solver="eigh", max_iter=_MAX_ITERATIONS, tol=1e-3, random_state=seed
    )
    # A trace of noise keeps the whitening of average-referenced data from being singular.
    samples = 1e6 * np.concatenate(data, axis=1).T
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # said below, with the remedy
        ica.fit(samples + np.random.default_rng(seed).normal(0, 1e-5, samples.shape))
    if ica.n_iter_ >= _MAX_ITERATIONS:
        warn(
            "ica",
            "ICA did not settle on all components. Large artifacts usually settle first; check "
            "the components' table, or lower clean.ica.n_components.",
        )
    order = np.argsort(-np.linalg.norm(ica.mixing_, axis=0))
    return ica.mixing_[:, order], ica.components_[order]


def score_components(
    patterns: np.ndarray, sources: np.ndarray, times: np.ndarray, names: list[str]
) -> pd.DataFrame:
    """TESA's scores, for (channel, component) patterns and (trial, component, time) sources."""
    z = pd.DataFrame((patterns - patterns.mean(axis=0)) / patterns.std(axis=0, ddof=1), names)
    left, right = z.reindex(["F7", "F8"]).to_numpy()
    average = np.abs(sources.mean(axis=0))
    sfreq = 1 / (times[1] - times[0])
    freqs, power = signal.periodogram(sources, sfreq, "hann")
    band = between(freqs, 7, 70) & (np.abs(freqs - 50) > 2) & (np.abs(freqs - 60) > 2)
    spectra = np.log(power.mean(axis=0)[:, band])
    return pd.DataFrame(
        {
            "component": np.arange(patterns.shape[1]),
            "early_ratio": average[:, between(times, 0.011, 0.03)].mean(axis=1)
            / average.mean(axis=1),
            "blink_z": z.reindex(["Fp1", "Fp2"]).mean().abs(),
            "lateral_z": np.where(left * right < 0, np.minimum(np.abs(left), np.abs(right)), 0),
            "spectral_slope": np.polyfit(np.log(freqs[band]), spectra.T, 1)[0],
            "peak_z": z.abs().max(),
        }
    )


def label_components(scores: pd.DataFrame) -> np.ndarray:
    """The first rule that each component meets, or "brain"."""
    rules = {
        "tms-muscle": scores["early_ratio"] >= 8,
        "blink": scores["blink_z"] >= 2.5,
        "lateral-eye": scores["lateral_z"] >= 2,
        "muscle": scores["spectral_slope"] >= -0.31,
        "electrode": scores["peak_z"] >= 4,
    }
    return np.select(list(rules.values()), list(rules), "brain")
