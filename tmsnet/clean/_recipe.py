"""The recipes: which steps run, in which order, and the account of them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd

from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.clean import _steps as steps
from tmsnet.clean._artifacts.user_step import user_step
from tmsnet.clean._data.arrays import Recording, between, good_eeg
from tmsnet.clean._options import CleanOptions
from tmsnet.clean._pulses.epoching import cut_emg
from tmsnet.clean._quality.assessment import measure_quality
from tmsnet.clean._records import CleanResult
from tmsnet.clean._step import Cleaning, Step

_LARGEST_EARLY_TEP, _EARLY = 60e-6, 0.05  # V, until this time in s

# A step that is set by name runs under any recipe, so a recipe lists them all.
_USUAL_ORDER = (
    steps.line_noise, steps.bad_channels, steps.cap, steps.ruined_trials, steps.drift,
    steps.template, steps.recharge, steps.decay_and_muscle, steps.decay_rule, steps.fill,
    steps.pairs, steps.eyes, steps.ica, steps.sound, steps.ssp_sir,
)  # fmt: skip
_FINISH = (
    steps.filters, steps.bad_trials, steps.bad_responses, steps.interpolation, steps.reference,
    steps.conditioning,
)  # fmt: skip


@dataclass(frozen=True)
class Recipe:
    meanings: dict[str, Any]
    """What a setting left at "auto" means. Those that only the recipe `auto` lists are "none"."""
    steps: tuple[Step, ...] = _USUAL_ORDER
    """What comes before `clean.extra_steps` and the steps with which every recipe ends."""


RECIPES = {
    "auto": Recipe({
        "fill.window_ms": "auto", "fill.recharge_ms": "auto", "line.method": "auto",
        "channels.threshold": "auto", "trials.method": "outliers", "decay.method": "model",
        "muscle.method": "model", "drift": "auto", "eyes": "project",
    }),
    "basic": Recipe({
        "fill.window_ms": "auto", "line.method": "notch", "channels.threshold": "auto",
        "trials.method": "limits",
    }),
    "none": Recipe({}),
}  # fmt: skip


@one_blas_thread()
def clean_recording(
    inst: Recording,
    options: CleanOptions | None = None,
    *,
    template: mne.Evoked | None = None,
    seed: int = 0,
) -> CleanResult:
    """Clean continuous data, trials or an average by the recipe in `options`.

    Parameters
    ----------
    inst
        The recording, in V, which is left unchanged. Continuous data need not be loaded: they are
        read a piece at a time. Trials and averages have the pulse at time 0.
    options
        The recipe and each step's settings. By default it measures what is wrong and mends that.
    template
        An average to subtract, in V, recorded with a sham coil or on a phantom.
    seed
        Seeds ICA and SOUND.

    Returns
    -------
    CleanResult
        The cleaned trials and their average, what became of each trial and channel, and a record of
        each step.

    Raises
    ------
    SettingsError
        If a setting names a marker, channel or trial that the data lack, or does not suit their
        sampling rate, or if one of `extra_steps` fails.
    WindowError
        If the trials are too short, or a window lies outside them.
    InsufficientDataError
        If no trial is left, or too few good channels are left for a step.
    InputError
        If there is no EEG channel, no pulse is found, or an EEG channel has no position.

    Examples
    --------
    >>> from tmsnet.clean import CleanOptions, clean_recording
    >>> from tmsnet.simulate import SimulationOptions, simulate_recording
    >>> cap = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()
    >>> raw = simulate_recording(SimulationOptions(n_trials=10, channels=cap)).raw
    >>> result = clean_recording(raw, CleanOptions(epoch_ms=(-500, 500)))
    >>> len(result.trials), result.evoked.info["sfreq"]
    (10, 500.0)
    >>> result.steps[0].summary
    'The artifact gave the times of 10 pulses.'
    """
    options = options or CleanOptions()
    recipe, own = (
        RECIPES[options.recipe],
        [partial(user_step, name) for name in options.extra_steps],
    )
    with mne.use_log_level("warning"):
        run = Cleaning(inst, _resolve(options, recipe), template, seed)
        _apply(run, [*recipe.steps, *own, *_FINISH])
        return _result(run)


def _resolve(options: CleanOptions, recipe: Recipe) -> CleanOptions:
    values = options.model_dump()
    for key, meaning in (dict.fromkeys(RECIPES["auto"].meanings, "none") | recipe.meanings).items():
        group, _, name = key.rpartition(".")
        section = values[group] if group else values
        if section[name] == "auto":
            section[name] = meaning
    return CleanOptions(**values)


def _apply(run: Cleaning, chain: list[Step]) -> None:
    """Run the steps, keep their records, and take the known responses through each."""
    after = _snapshot(run)
    for step in chain:
        outcome = step(run)
        if outcome is None:
            continue
        before, after = after, _snapshot(run)
        if outcome.compared and outcome.record.applied:
            outcome.record.before, outcome.record.after = before, after.copy()
        run.records.append(outcome.record)
        if run.known:
            run.known.left = outcome.response(run.known.left)
            run.known.left.info["bads"] = run.epochs.info["bads"]
        del outcome  # its operator may hold a copy of the trials
    if run.known:
        run.records.append(run.known.record(run.filled, raw_input=_is_raw(run)))


def _is_raw(run: Cleaning) -> bool:
    """Whether the input is single trials with the pulse still in them, and so was not cleaned."""
    pulses = run.intake.pulses
    timed_by_artifact = not pulses.timed_by_input or run.options.pulses.method == "markers"
    return pulses.has_artifact and timed_by_artifact and not run.is_average


def _snapshot(run: Cleaning) -> mne.Evoked:
    layout, average = run.intake.layout, run.epochs.average(good_eeg(run.epochs.info))
    before = between(average.times, -layout.lead - 0.1, -layout.lead - 0.002)
    average.data -= average.data[:, before].mean(axis=1, keepdims=True)
    if len(average.ch_names) > 1:
        average.data -= average.data.mean(axis=0)
    average.crop(*np.clip(layout.window, *average.times[[0, -1]]), verbose="error")
    every = max(1, int(average.info["sfreq"] // run.intake.output_rate))
    return average.decimate(every, verbose="error")


def _result(run: Cleaning) -> CleanResult:
    """What was made, and what was lost on the way."""
    reader, pulses, reasons = run.intake.reader, run.intake.pulses, run.intake.trial_reasons
    trials = pulses.trials.assign(kept=reasons == "", reason=reasons.astype(str))
    trials = trials[["trial", "onset_s", "kept", "reason", "marker"]]
    result = CleanResult(
        epochs=run.epochs,
        evoked=run.epochs.average(),
        emg=None,
        trials=trials.assign(isi_ms=run.isi_ms) if run.isi_ms.any() else trials,
        channels=_channel_table(run.inst.info, run.intake.channel_reasons),
        rank=run.rank,
        fill_window=run.filled,
        steps=run.records,
    )
    result.evoked.comment = "all"
    if run.is_average:
        result.epochs, result.trials = None, result.trials.iloc[:0]
        result.evoked.nave = run.inst.nave
        return result
    if len(mne.pick_types(reader.info, emg=True, exclude=())):
        result.emg = cut_emg(reader, pulses)
    if pulses.has_artifact:
        result.quality = measure_quality(reader, pulses, run.options)
    _warn_of_losses(result)
    if run.filled:
        _warn_of_remains(result.evoked, run.filled[1])
    return result


def _channel_table(info: mne.Info, found: dict[str, str]) -> pd.DataFrame:
    known = dict.fromkeys(info["bads"], "marked bad in the file") | found
    reasons = [known.get(name, "") for name in info["ch_names"]]
    return pd.DataFrame(
        {
            "name": info["ch_names"],
            "type": info.get_channel_types(),
            "status": ["bad" if reason else "good" for reason in reasons],
            "reason": reasons,
        }
    )


def _warn_of_losses(result: CleanResult) -> None:
    kept, eeg = result.trials["kept"], result.channels.query("type == 'eeg'")
    if kept.mean() < 0.7:
        warn(
            "much-data-lost",
            f"Only {kept.sum()} of {len(kept)} trials were kept. See their reasons.",
        )
    if (bad := eeg["status"] == "bad").mean() > 0.15:
        warn(
            "much-data-lost",
            f"{bad.sum()} of {len(eeg)} EEG channels were bad. Interpolating so many blurs the "
            "scalp maps and the sources.",
        )


def _warn_of_remains(evoked: mne.Evoked, start: float) -> None:
    early = np.abs(evoked.data[:, between(evoked.times, max(start, 0.015), _EARLY)])
    if early.max(initial=0) > _LARGEST_EARLY_TEP:
        warn(
            "artifact-remains",
            f"A large artifact remains in the average: {1e6 * early.max():.0f} µV on "
            f"{evoked.ch_names[early.max(axis=1).argmax()]} before {1e3 * _EARLY:.0f} ms, which is "
            "more than the brain gives. Do not interpret the early TEP or its sources.",
        )
