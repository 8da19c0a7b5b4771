"""The steps that recipes are made of: when each runs, and what it does to a response."""

from functools import partial
from typing import Any

import mne

from tmsnet._core.warning_kinds import warn
from tmsnet.clean._artifacts.decay_muscle import fit_and_remove
from tmsnet.clean._artifacts.decay_rule import remove_decay_by_rule
from tmsnet.clean._artifacts.drift import remove_drift
from tmsnet.clean._artifacts.eyes import filter_out_eyes
from tmsnet.clean._artifacts.ica import remove_ica_components
from tmsnet.clean._artifacts.line_noise import notch, remove_line_noise
from tmsnet.clean._artifacts.sound_ssp_sir import apply_sound, apply_ssp_sir
from tmsnet.clean._artifacts.template import subtract_template
from tmsnet.clean._data.arrays import Window, good_eeg, quiet_trials, seconds
from tmsnet.clean._data.in_place import overwriting, overwriting_good_channels
from tmsnet.clean._data.rank import measured_rank
from tmsnet.clean._finishing.bad_channels import find_bad_channels, interpolate_channels
from tmsnet.clean._finishing.bad_responses import mark_bad_responses
from tmsnet.clean._finishing.bad_trials import reject_ruined_trials, reject_trials
from tmsnet.clean._finishing.filter_and_reference import (
    choose_baseline,
    filter_and_resample,
    in_band,
    set_reference,
)
from tmsnet.clean._kept_share import KEPT_SHARE
from tmsnet.clean._pulses.bridge import fill_window
from tmsnet.clean._pulses.fill import check_pulse_is_gone, describe_fill, fill_recharge
from tmsnet.clean._pulses.pairs import describe_pairs, subtract_conditioning
from tmsnet.clean._quality.cap import check_cap
from tmsnet.clean._records import StepRecord
from tmsnet.clean._step import Cleaning, Outcome, by_repeating, on_good_channels, unchanged


def line_noise(run: Cleaning) -> Outcome | None:
    """Every recipe starts with this, since only it may see the electrode on the coil."""
    record = None
    if run.options.line.method != "none":
        with overwriting_good_channels(run.epochs) as trials:
            record = remove_line_noise(trials, run.options.line)[1]
    if run.intake.coil is not None:
        run.epochs.drop_channels(run.epochs.ch_names[-1])
    if record is None:
        return None
    if record.details.get("method") != "notch":
        return Outcome(record, unchanged)
    freqs = [record.details["freq_hz"], *record.details["harmonics_hz"]]

    def notched(responses: mne.BaseEpochs) -> mne.BaseEpochs:
        notch(responses.get_data(copy=False), responses, freqs)
        return responses

    return Outcome(record, notched)


def bad_channels(run: Cleaning) -> Outcome:
    """A channel that lacks samples is bad even if the settings keep it."""
    faulty, options = run.intake.channel_reasons, run.options.channels
    lost = {name.lower() for name in faulty}
    keep = tuple(name for name in options.keep if name.lower() not in lost)
    with overwriting(run.epochs):
        record = find_bad_channels(run.epochs, options.model_copy(update={"keep": keep}))[1]
    table: Any = record.table
    table["reason"] = table["reason"].mask(table["name"].isin(faulty), table["name"].map(faulty))
    run.intake.channel_reasons = dict(zip(table["name"], table["reason"], strict=True))
    return Outcome(record, unchanged, compared=False)


def cap(run: Cleaning) -> Outcome:
    if run.known is None:
        summary = "The kept share was not measured, for lack of channels with positions."
        return Outcome(StepRecord(KEPT_SHARE, False, summary), unchanged)
    return Outcome(check_cap(run.epochs, run.known.coil), unchanged)


def ruined_trials(run: Cleaning) -> Outcome | None:
    if run.options.trials.method != "outliers" or run.is_average:
        return None
    run.epochs, record = reject_ruined_trials(run.epochs, run.options.trials.keep)
    run.note_dropped(record)
    return Outcome(record, unchanged)


def drift(run: Cleaning) -> Outcome | None:
    if run.options.drift == "none":
        return None
    with overwriting_good_channels(run.epochs) as trials:
        record = remove_drift(trials, only_if_needed=run.options.drift == "auto")[1]
    return Outcome(record, unchanged)


def template(run: Cleaning) -> Outcome | None:
    if run.template is None:
        return None
    run.epochs, record = subtract_template(run.epochs, run.template, fill_window=run.filled)
    return Outcome(record, unchanged)


def recharge(run: Cleaning) -> Outcome | None:
    options, single = run.options.fill, run.filled and not run.intake.next_in_trial
    if options.recharge_ms == "none" or (options.recharge_ms == "auto" and not single):
        return None
    with overwriting_good_channels(run.epochs) as trials:
        record = fill_recharge(trials, options)[1]
    windows = [seconds((start, stop)) for start, stop in record.details.get("windows_ms", [])]
    return Outcome(record, partial(_bridged, windows, options.method))


def decay_and_muscle(run: Cleaning) -> Outcome | None:
    if not run.modelled:
        return None
    options, later = run.options, run.intake.next_in_trial
    count = options.muscle.n_components
    if later:
        warn(
            "artifact-remains",
            "More pulses follow time zero within the trials. They were filled, but their "
            "decays and muscle artifacts remain.",
        )
    with overwriting_good_channels(run.epochs) as trials:
        _, record, operator = fit_and_remove(
            trials,
            fill_window=run.filled,
            widen=options.fill.window_ms == "auto",
            decay=options.decay.method == "model",
            muscle=options.muscle.method == "model",
            n_muscle_patterns=None if count == "auto" else count,
            until=later / run.intake.reader.sfreq - 0.005 if later else 0.9,
        )
    if record.applied:
        start_ms, stop_ms = record.details["fill_window_ms"]
        run.filled = seconds((start_ms, stop_ms))
    elif run.filled and run.intake.extent and "n_muscle_patterns" not in record.details:
        warn("artifact-remains", f"{record.summary} Any such artifacts remain in the data.")
        run.filled = run.filled[0], run.intake.extent.window[1]
    return Outcome(record, on_good_channels(operator))


def decay_rule(run: Cleaning) -> Outcome | None:
    if run.options.decay.method != "rule":
        return None
    return by_repeating(run, remove_decay_by_rule, thresholds=run.options.decay.thresholds)


def fill(run: Cleaning) -> Outcome:
    options, record = run.options.fill, describe_fill(run.filled, run.options.fill)
    bridged = partial(_bridged, [run.filled] if run.filled else [], options.method)
    bridged(run.epochs)
    if options.window_ms != "none" and (left := check_pulse_is_gone(run.epochs)):
        record.summary += f" {left}"
        warn(
            "artifact-remains",
            f"{left} Filters spread it over the early TEP. Check the markers' timing and "
            "clean.fill.window_ms, or use the 'auto' recipe.",
        )
    return Outcome(record, bridged, compared=False)


def _bridged(windows: list[Window], method: str, epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    for window in windows:
        fill_window(epochs.get_data(copy=False), epochs.times, window, method)
    return epochs


def pairs(run: Cleaning) -> Outcome | None:
    if not run.isi_ms.any():
        return None
    return Outcome(describe_pairs(run.isi_ms, run.filled), unchanged, compared=False)


def eyes(run: Cleaning) -> Outcome | None:
    if run.options.eyes == "none" or run.is_average:
        return None
    with overwriting_good_channels(run.epochs) as trials:
        _, record, operator = filter_out_eyes(trials)
    return Outcome(record, on_good_channels(operator))


def ica(run: Cleaning) -> Outcome | None:
    if not run.options.ica.enabled:
        return None
    run.epochs, record = remove_ica_components(run.epochs, run.options.ica, seed=run.seed)
    if record.review is None:
        return Outcome(record, unchanged)
    removal = record.review["pattern"].values.T @ record.review["filter"].values
    return Outcome(record, on_good_channels(lambda response: response - removal @ response))


def sound(run: Cleaning) -> Outcome | None:
    if not run.options.sound.enabled:
        return None
    return by_repeating(run, apply_sound, options=run.options.sound, seed=run.seed)


def ssp_sir(run: Cleaning) -> Outcome | None:
    if run.options.muscle.method != "ssp-sir":
        return None
    return by_repeating(run, apply_ssp_sir, options=run.options.muscle)


def filters(run: Cleaning) -> Outcome:
    sfreq, window = run.intake.output_rate, run.intake.layout.window
    with overwriting(run.epochs):
        run.epochs, record = filter_and_resample(run.epochs, run.options, sfreq, window)
    band = record.details["highpass_hz"], record.details["lowpass_hz"]
    return Outcome(record, lambda responses: in_band(responses, band, sfreq, window))


def bad_trials(run: Cleaning) -> Outcome | None:
    if run.is_average:
        return None
    with overwriting(run.epochs):
        run.epochs, record = reject_trials(run.epochs, run.options.trials)
    run.note_dropped(record)
    return Outcome(record, unchanged)


def bad_responses(run: Cleaning) -> Outcome | None:
    """Only once the decays are gone, since each of them lies on one electrode too."""
    options = run.options.channels
    if options.threshold == "none" or (run.filled and run.options.decay.method != "model"):
        return None
    record = mark_bad_responses(run.epochs, options.keep, run.filled)
    if record is None:
        return None
    run.intake.channel_reasons |= dict.fromkeys(record.details["bad"], "wrong in the average")
    return Outcome(record, unchanged, compared=False)


def interpolation(run: Cleaning) -> Outcome:
    run.rank = _rank(run)
    with overwriting(run.epochs):
        record = interpolate_channels(run.epochs, run.options.channels)[1]
    chosen = run.options.channels.model_copy(update={"interpolation": record.details.get("method")})
    return Outcome(record, lambda responses: interpolate_channels(responses, chosen)[0])


def _rank(run: Cleaning) -> int:
    """What the steps have left, or less if the input had already lost some."""
    good = good_eeg(run.epochs.info)
    removed = sum(record.details.get("n_components_removed", 0) for record in run.records)
    data = run.epochs.get_data(good) if run.is_average else quiet_trials(run.epochs, good)
    data = data - data.mean(axis=2, keepdims=True)
    data -= data.mean(axis=1, keepdims=True)
    enough = data.shape[0] * data.shape[2] >= 10 * len(good)
    return max(1, min(len(good) - 1 - removed, measured_rank(data) if enough else len(good)))


def reference(run: Cleaning) -> Outcome:
    end = run.filled[0] if run.filled else -run.intake.layout.lead
    baseline = choose_baseline(run.inst, run.epochs, run.options, end)
    record = set_reference(run.epochs, baseline)[1]
    return Outcome(record, lambda responses: set_reference(responses, baseline)[0], compared=False)


def conditioning(run: Cleaning) -> Outcome | None:
    """It subtracts the response to the pulse before, and nothing of that to the test pulse."""
    which = run.options.pulses.subtract_conditioning
    if which == "none":
        return None
    kept = run.isi_ms[run.intake.trial_reasons == ""]
    run.epochs, record = subtract_conditioning(run.epochs, kept, which, run.filled)
    return Outcome(record, unchanged)
