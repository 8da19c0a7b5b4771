"""Finding bad channels, and rebuilding them from the good ones."""

import mne
import numpy as np
import pandas as pd
from scipy import signal, stats

from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import (
    Recording,
    block_means,
    covariance,
    duplicate,
    get_trials,
    good_eeg,
    match_names,
    names_of,
    quiet_trials,
    with_trials,
)
from tmsnet.clean._data.sphere_model import brain_covariance, directions, head_centre
from tmsnet.clean._finishing.bridges import bridged_groups
from tmsnet.clean._options import ChannelOptions
from tmsnet.clean._records import StepRecord, counted
from tmsnet.clean._review import channel_review
from tmsnet.errors import InsufficientDataError, SettingsError
from tmsnet.io._internal import reference_channel

FEWEST_CHANNELS = 8
"""With fewer, channels say too little about each other."""

_THRESHOLD = 4.0
_OWN_NOISE = 0.02  # the share of a good channel's variance that is not from the brain
_NEGLIGIBLE = 0.5e-6  # V; the baseline of an average is this small
_FLAT = 0.02  # of the usual amplitude
# A channel's correlation with what the others predict of it. No channel of 30 real recordings is
# below -0.35.
_REVERSED = -0.6
_LEAST_REVERSED = 1.5  # times the usual deviation; beside the reference, the sign is chance
_MOST_BAD = 0.3  # of the channels


@one_blas_thread()
def find_bad_channels(
    inst: Recording, options: ChannelOptions | None = None
) -> tuple[Recording, StepRecord]:
    """Mark in `info["bads"]` the EEG channels that are flat, noisy, reversed or bridged.

    Only the ongoing EEG is judged, so a large artifact after the pulse does not cost a channel. A
    flat channel that is the recording's reference is good. With fewer than 8 good channels, none is
    looked for.

    Parameters
    ----------
    inst
        Continuous data, trials or an average, in V.
    options
        The threshold, and the channels to treat as bad or to keep.

    Returns
    -------
    marked : mne.io.Raw, mne.Epochs or mne.Evoked
        A copy with the same samples.
    record : StepRecord
        Its table has `name`, `deviation` (a multiple of the usual one) and `reason`, which is empty
        for a good channel.

    Raises
    ------
    SettingsError
        If `options` names an unknown channel, or one as both bad and kept.
    InputError
        If an EEG channel has no position, or the data hold no ongoing EEG.
    """
    options = options or ChannelOptions()
    eeg = mne.pick_types(inst.info, eeg=True, exclude=())
    table = pd.DataFrame({"deviation": np.nan, "reason": ""}, index=names_of(inst.info, eeg))
    named, keep = named_channels(list(table.index), options)
    table.loc[table.index.isin(inst.info["bads"]), "reason"] = "marked bad in the file"
    table.loc[named, "reason"] = "named in the settings"
    table.loc[keep, "reason"] = ""
    picks = eeg[table["reason"] == ""]
    threshold = _THRESHOLD if isinstance(options.threshold, str) else options.threshold
    searched = options.threshold != "none" and len(picks) >= FEWEST_CHANNELS
    if searched:
        deviations, reasons = _judge(inst, picks, threshold)
        table.loc[names_of(inst.info, picks), "deviation"] = deviations
        table.loc[names_of(inst.info, picks), "reason"] = reasons
        table.loc[keep, "reason"] = ""

    bad = table.index[table["reason"] != ""].tolist()
    out = duplicate(inst)
    out.info["bads"] = [name for name in inst.info["bads"] if name not in table.index] + bad
    if bad:
        summary = f"{counted(len(bad), 'channel')} of {len(eeg)} proved bad: {', '.join(bad)}."
        _warn_of_wiring(table["reason"])
    elif searched:
        summary = "No channel was bad."
    else:
        why = "detection was off" if options.threshold == "none" else "there were too few channels"
        summary = f"Bad channels were not looked for, as {why}."
    table = table.rename_axis("name").reset_index()
    record = StepRecord("bad-channels", bool(bad), summary, {"bad": bad}, table)
    if searched:
        closeness = table["deviation"].to_numpy() / threshold
        quiet, names = quiet_trials(inst, eeg), list(table["name"])
        record.review = channel_review(quiet, inst.info["sfreq"], names, closeness)
    return out, record


def _warn_of_wiring(reasons: pd.Series) -> None:
    """Unlike a noisy channel, these look sound while recording, and will recur."""
    wrong = reasons[reasons.str.startswith(("bridged", "reversed"))]
    if len(wrong):
        listing = "; ".join(f"{name} ({reason})" for name, reason in wrong.items())
        warn("faulty-electrodes", f"These electrodes were marked as bad: {listing}.")


def named_channels(names: list[str], options: ChannelOptions) -> tuple[list[str], list[str]]:
    """The channels that the settings call bad, and those that they keep."""
    bad = match_names(options.bad, names, "clean.channels.bad")
    keep = match_names(options.keep, names, "clean.channels.keep")
    if both := sorted(set(bad) & set(keep)):
        raise SettingsError(f"{both[0]} is in both clean.channels.bad and clean.channels.keep.")
    return bad, keep


def _judge(inst: Recording, picks: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    quiet = quiet_trials(inst, picks, most=60)
    reasons = np.where(np.isfinite(quiet).all(axis=2).mean(axis=0) < 0.5, "missing samples", "")
    reasons = reasons.astype(object)
    # Block means leave the band that cleaning keeps.
    block = max(1, min(round(inst.info["sfreq"] / 200), quiet.shape[2] // 8))
    quiet = signal.detrend(block_means(np.nan_to_num(quiet), block))
    sizes = np.median(quiet.std(axis=2), axis=0)
    sites = directions(inst.info, picks)
    flat = (sizes < _FLAT * np.median(sizes)) & (reasons == "")
    reasons[flat] = "flat"

    deviations, model = np.full(len(picks), np.nan), brain_covariance(sites)
    # The worst channel goes first, as it makes its neighbours look bad too.
    fewest = max(FEWEST_CHANNELS, (1 - _MOST_BAD) * len(picks))
    while (good := np.flatnonzero(reasons == "")).size >= fewest:
        deviations[good], agreement = _deviations(quiet[:, good], model[np.ix_(good, good)])
        opposed = good[(agreement < _REVERSED) & (deviations[good] > _LEAST_REVERSED)]
        if len(opposed):
            reasons[opposed[deviations[opposed].argmax()]] = "reversed polarity"
            continue
        far = good[deviations[good] > threshold]
        worst_first = far[np.argsort(-deviations[far], kind="stable")]
        worst = next((i for i in worst_first if not _is_shared(i, quiet, sites, good)), None)
        if worst is None:
            break
        reasons[worst] = "noisy"
    if len(good) >= FEWEST_CHANNELS:
        groups = bridged_groups(quiet[:, good], sites[good], model[np.ix_(good, good)])
        _mark_bridges([good[group] for group in groups], names_of(inst.info, picks), reasons)
    for index in np.flatnonzero(flat).tolist():
        declared = inst.ch_names[picks[index]] == reference_channel(inst.info)
        if declared or (flat.sum() == 1 and _is_reference(index, quiet, sites, reasons == "")):
            reasons[index] = ""
    return deviations, reasons


def _mark_bridges(groups: list[np.ndarray], names: list[str], reasons: np.ndarray) -> None:
    if not groups:
        return
    listing = "; ".join(", ".join(names[index] for index in group) for group in groups)
    if sum(map(len, groups)) > _MOST_BAD * len(names):
        warn(
            "much-data-lost",
            f"So many electrodes are bridged that the others cannot rebuild them, and they were "
            f"kept: {listing}. Scalp maps and sources are blurred there.",
        )
        return
    for group in groups:
        for index in group:
            reasons[index] = f"bridged with {', '.join(names[i] for i in group if i != index)}"


def _deviations(quiet: np.ndarray, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How badly the others predict each channel, relative to the median channel.

    With it comes each channel's correlation with that prediction, in the recording's reference.
    """
    # The large constant makes the prediction blind to the reference.
    precision = np.linalg.inv(model + _OWN_NOISE * np.eye(len(model)) + 1e3)
    errors = (precision / np.sqrt(np.diag(precision))[:, None]) @ quiet
    sizes = np.percentile(errors.std(axis=2), 70, axis=0)
    # An error that is small beside the EEG itself does no harm, however unusual it is.
    harmless = 0.25 * np.median((quiet - quiet.mean(axis=1, keepdims=True)).std(axis=2))
    predicted = quiet - errors / np.sqrt(np.diag(precision))[:, None]
    scales = np.linalg.norm(quiet, axis=2) * np.linalg.norm(predicted, axis=2)
    agreement = np.median(np.sum(quiet * predicted, axis=2) / (scales + 1e-300), axis=0)
    return sizes / max(np.median(sizes), harmless, _NEGLIGIBLE), agreement


def _is_shared(index: int, quiet: np.ndarray, sites: np.ndarray, good: np.ndarray) -> bool:
    """Whether the neighbours see most of a channel's signal, as they do of any source in the head.

    That spares channels over the eyes, or over a source that is shallower than the model's.
    """
    products = covariance(quiet[:, good] - np.median(quiet[:, good], axis=1, keepdims=True))
    own, *beside = np.argsort(-sites[good] @ sites[index])[:7]
    variance, shared = products[own, own], products[own, beside]
    # The penalty keeps a faint copy in a neighbour from counting.
    penalised = products[np.ix_(beside, beside)] + (0.05 * variance + 1e-30) * np.eye(len(beside))
    rest = variance - shared @ np.linalg.solve(penalised, shared)
    return bool(rest < 0.35 * max(variance, np.median(np.diag(products))))


def _is_reference(index: int, quiet: np.ndarray, sites: np.ndarray, good: np.ndarray) -> bool:
    """Against a reference electrode, the EEG is smallest next to it and grows with distance."""
    sizes, closeness = np.median(quiet[:, good].std(axis=2), axis=0), sites[good] @ sites[index]
    if good.sum() < 4 or np.ptp(sizes) == 0:
        return False
    beside = np.median(sizes[np.argsort(closeness)[-3:]])
    return bool(stats.spearmanr(closeness, sizes)[0] < -0.5 and beside < 0.7 * np.median(sizes))


def interpolate_channels(
    inst: Recording, options: ChannelOptions | None = None
) -> tuple[Recording, StepRecord]:
    """Rebuild the EEG channels in `info["bads"]` from the others, and clear their mark.

    Parameters
    ----------
    inst
        Continuous data, trials or an average, in V.
    options
        Only `interpolation` is used.

    Returns
    -------
    cleaned : mne.io.Raw, mne.Epochs or mne.Evoked
        A copy with the bad channels rebuilt.
    record : StepRecord
        With "best", its table is that of `compare_interpolation`.

    Raises
    ------
    InsufficientDataError
        If there are fewer than 4 good EEG channels to rebuild from, or 5 for "best".
    InputError
        If an EEG channel has no position, or a good one holds NaN.
    """
    method = (options or ChannelOptions()).interpolation
    eeg, good = mne.pick_types(inst.info, eeg=True, exclude=()), good_eeg(inst.info)
    bad = np.setdiff1d(eeg, good)
    if not len(bad):
        return duplicate(inst), StepRecord(
            "interpolation", False, "No channel needed interpolation."
        )
    if len(good) < 4:
        raise InsufficientDataError(
            f"Only {counted(len(good), 'good EEG channel')} cannot rebuild the bad ones. Keep "
            "channels with clean.channels.keep."
        )
    table = None
    if method == "best":
        table = compare_interpolation(inst)
        spline_wins = (table["spline_uv"] ** 2).sum() <= (table["distance_uv"] ** 2).sum()
        method = "spline" if spline_wins else "distance"
    rebuilt = _weights(inst.info, good, bad, method) @ get_trials(inst, good)
    out = with_trials(inst, bad, rebuilt)
    names = names_of(inst.info, bad)
    out.info["bads"] = [name for name in inst.info["bads"] if name not in names]
    how = "spherical splines" if method == "spline" else "inverse distance"
    summary = f"Bad channels ({', '.join(names)}) were interpolated by {how}."
    return out, StepRecord("interpolation", True, summary, {"method": method, "bad": names}, table)


@one_blas_thread()
def compare_interpolation(inst: Recording) -> pd.DataFrame:
    """Rebuild each good EEG channel from the others, by spherical splines and inverse distance.

    Parameters
    ----------
    inst
        Continuous data, trials or an average, in V.

    Returns
    -------
    pandas.DataFrame
        A row a channel: `name`, and the RMS errors `spline_uv` and `distance_uv` on the ongoing
        EEG.

    Raises
    ------
    InsufficientDataError
        If there are fewer than 5 good EEG channels.
    InputError
        If an EEG channel has no position, or the data hold no ongoing EEG.
    """
    good = good_eeg(inst.info)
    if len(good) < 5:
        raise InsufficientDataError("Comparing interpolations needs five good EEG channels.")
    cov = covariance(signal.detrend(quiet_trials(inst, good)))
    table = pd.DataFrame({"name": names_of(inst.info, good)})
    for method in ("spline", "distance"):
        residual = np.array(
            [
                np.insert(_weights(inst.info, np.delete(good, c), good[[c]], method)[0], c, -1)
                for c in range(len(good))
            ]
        )
        table[f"{method}_uv"] = 1e6 * np.sqrt(np.einsum("ij,ij->i", residual @ cov, residual))
    return table


def _weights(info: mne.Info, good: np.ndarray, bad: np.ndarray, method: str) -> np.ndarray:
    """The (bad, good) matrix that interpolates."""
    if method == "distance":
        offsets = directions(info, bad)[:, None] - directions(info, good)
        weights = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9) ** -2
        weights[weights < np.sort(weights, axis=1)[:, [-4]]] = 0
        return weights / weights.sum(axis=1, keepdims=True)
    directions(info, np.r_[good, bad])  # refuses channels without a position
    # MNE's splines (m = 4), applied to one unit impulse a channel, give their own matrix.
    both = mne.pick_info(info, np.r_[good, bad])
    both["bads"] = names_of(info, bad)
    impulses = mne.EvokedArray(np.eye(both["nchan"], len(good)), both, verbose="error")
    return impulses.interpolate_bads(origin=head_centre(info), verbose="error").data[len(good) :]
