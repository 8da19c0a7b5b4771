"""The recipes: which steps run, in which order, and the account of them."""

from collections.abc import Callable
from typing import Any

import mne
import numpy as np
import pandas as pd

from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.clean._artifacts.decay_muscle import fit_and_remove
from tmsnet.clean._artifacts.decay_rule import remove_decay_by_rule
from tmsnet.clean._artifacts.drift import remove_drift
from tmsnet.clean._artifacts.eyes import filter_out_eyes
from tmsnet.clean._artifacts.ica import remove_ica_components
from tmsnet.clean._artifacts.line_noise import notch, remove_line_noise
from tmsnet.clean._artifacts.sound_ssp_sir import apply_sound, apply_ssp_sir
from tmsnet.clean._artifacts.template import subtract_template
from tmsnet.clean._data.arrays import (
    Recording,
    Window,
    between,
    good_eeg,
    quiet_trials,
    seconds,
    with_trials,
)
from tmsnet.clean._data.in_place import good_channels_first, overwriting
from tmsnet.clean._data.rank import measured_rank
from tmsnet.clean._data.sphere_model import directions, has_position
from tmsnet.clean._finishing.bad_channels import (
    FEWEST_CHANNELS,
    find_bad_channels,
    interpolate_channels,
)
from tmsnet.clean._finishing.bad_trials import reject_ruined_trials, reject_trials
from tmsnet.clean._finishing.filter_and_reference import (
    choose_baseline,
    filter_and_resample,
    in_band,
    set_reference,
)
from tmsnet.clean._kept_share import KEPT_SHARE, KnownResponses
from tmsnet.clean._options import CleanOptions
from tmsnet.clean._pulses.bridge import fill_window
from tmsnet.clean._pulses.epoching import cut_emg
from tmsnet.clean._pulses.fill import check_pulse_is_gone, describe_fill, fill_recharge
from tmsnet.clean._pulses.pairs import describe_pairs, intervals_ms, subtract_conditioning
from tmsnet.clean._pulses.removal import Intake
from tmsnet.clean._quality.assessment import measure_quality
from tmsnet.clean._quality.cap import artifact_site, check_cap
from tmsnet.clean._records import CleanResult, StepRecord

_LEFT_HAND_AREA = np.array([-0.6, 0, 0.8])  # where the coil is taken to be if no artifact shows it
_LARGEST_EARLY_TEP, _EARLY = 60e-6, 0.05  # V, until this time in s

# What a setting left at "auto" means under the recipes auto, basic and none.
_MEANINGS: dict[str, tuple[Any, Any, Any]] = {
    "fill.window_ms": ("auto", "auto", "none"),
    "fill.recharge_ms": ("auto", "none", "none"),
    "line.method": ("auto", "notch", "none"),
    "channels.threshold": ("auto", "auto", "none"),
    "trials.method": ("outliers", "limits", "none"),
    "decay.method": ("model", "none", "none"),
    "muscle.method": ("model", "none", "none"),
    "drift": ("auto", "none", "none"),
    "eyes": ("project", "none", "none"),
}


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
        sampling rate.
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
    with mne.use_log_level("warning"):
        cleaning = _Cleaning(inst, _resolve(options or CleanOptions()))
        cleaning.mend_ongoing_artifacts()
        cleaning.mend_evoked_artifacts(template, seed)
        cleaning.finish()
        return cleaning.result()


def _resolve(options: CleanOptions) -> CleanOptions:
    values, recipe = options.model_dump(), ("auto", "basic", "none").index(options.recipe)
    for key, meanings in _MEANINGS.items():
        group, _, name = key.rpartition(".")
        section = values[group] if group else values
        if section[name] == "auto":
            section[name] = meanings[recipe]
    return CleanOptions(**values)


class _Cleaning:
    """One recording on its way through the steps."""

    def __init__(self, inst: Recording, options: CleanOptions) -> None:
        self.inst, self.options = inst, options
        self.is_average = isinstance(inst, mne.Evoked)
        self.modelled = "model" in (options.decay.method, options.muscle.method)
        # The model learns most about the twitch and the decays from their first milliseconds.
        self.intake = Intake(inst, options, shortest_gap=self.modelled)
        self.epochs = self.intake.cut()
        self.steps = self.intake.steps
        gap = self.intake.gap
        self.filled: Window | None = gap and (gap[0] - self.intake.layout.lead, gap[1])
        """The stretch without measured data, which reaches back over the first pulse of a pair."""
        self.rank = 0
        self.isi_ms = intervals_ms(self.intake.pulses.intervals, self.intake.reader.sfreq)
        self.known: KnownResponses | None = None
        """Responses that follow the trials through the steps, to show how much is kept."""

    def mend_ongoing_artifacts(self) -> None:
        """Mains, bad channels and drift, which do not depend on the pulse."""
        options = self.options
        line = None
        if options.line.method != "none":
            line = self._mend(remove_line_noise, options.line)[0]
        if self.intake.coil is not None:
            self.epochs.drop_channels(self.epochs.ch_names[-1])
        self._find_bad_channels()
        self._look_at_cap()
        if self.known and line and line.applied and line.details["method"] == "notch":
            freqs = [line.details["freq_hz"], *line.details["harmonics_hz"]]
            notch(self.known.left.get_data(copy=False), self.known.left, freqs)
        if options.trials.method == "outliers" and not self.is_average:
            self._note_dropped(self._use_up(reject_ruined_trials, options.trials.keep))
        if options.drift != "none":
            self._mend(remove_drift, only_if_needed=options.drift == "auto")

    def mend_evoked_artifacts(self, template: mne.Evoked | None, seed: int) -> None:
        """Whatever follows the pulse."""
        options, recharge = self.options, self.options.fill.recharge_ms
        if template is not None:
            self._run(subtract_template, template, fill_window=self.filled)
        single = self.filled and not self.intake.pulses.next_in_trial
        if isinstance(recharge, tuple) or (recharge == "auto" and single):
            (record,) = self._mend(fill_recharge, options.fill)
            for start, stop in record.details.get("windows_ms", []):
                self._fill_known(seconds((start, stop)))
        if self.modelled:
            self._model_artifacts()
        if options.decay.method == "rule":
            self._run_again_on_known(remove_decay_by_rule, thresholds=options.decay.thresholds)
        if self.filled:
            data = self.epochs.get_data(copy=False)
            fill_window(data, self.epochs.times, self.filled, options.fill.method)
            self._fill_known(self.filled)
        self._describe_fill()
        if options.eyes != "none" and not self.is_average:
            self._follow(self._mend(filter_out_eyes)[1])
        if options.ica.enabled:
            record = self._run(remove_ica_components, options.ica, seed=seed)
            if self.known:
                self.known.subtract_components(record)
        if options.sound.enabled:
            self._run_again_on_known(apply_sound, options.sound, seed=seed)
        if options.muscle.method == "ssp-sir":
            self._run_again_on_known(apply_ssp_sir, options.muscle)

    def finish(self) -> None:
        """Filter, drop bad trials, rebuild bad channels, and set the reference and baseline."""
        options, intake = self.options, self.intake
        filtered = self._use_up(
            filter_and_resample, options, intake.output_rate, intake.layout.window
        )
        if not self.is_average:
            self._note_dropped(self._use_up(reject_trials, options.trials))
        self.rank = self._measure_rank()
        rebuilt = self._use_up(interpolate_channels, options.channels)
        end = self.filled[0] if self.filled else -intake.layout.lead
        baseline = choose_baseline(self.inst, self.epochs, options, end)
        self.steps.append(set_reference(self.epochs, baseline))
        if (which := options.pulses.subtract_conditioning) != "none":
            kept = self.isi_ms[intake.trial_reasons == ""]
            self._run(subtract_conditioning, kept, which, self.filled)
        if self.known:
            band = filtered.details["highpass_hz"], filtered.details["lowpass_hz"]
            left = in_band(self.known.left, band, intake.output_rate, intake.layout.window)
            if rebuilt.applied:
                method = options.channels.model_copy(
                    update={"interpolation": rebuilt.details["method"]}
                )
                left = interpolate_channels(left, method)[0]
            set_reference(left, baseline)
            self.known.left = left
            self.steps.append(self.known.record(self.filled))

    def result(self) -> CleanResult:
        """What was made, and what was lost on the way."""
        reader, pulses, reasons = self.intake.reader, self.intake.pulses, self.intake.trial_reasons
        trials = pulses.trials.assign(kept=reasons == "", reason=reasons.astype(str))
        trials = trials[["trial", "onset_s", "kept", "reason", "marker"]]
        result = CleanResult(
            epochs=self.epochs,
            evoked=self.epochs.average(),
            emg=None,
            trials=trials.assign(isi_ms=self.isi_ms) if self.isi_ms.any() else trials,
            channels=self._channel_table(),
            rank=self.rank,
            fill_window=self.filled,
            steps=self.steps,
        )
        result.evoked.comment = "all"
        if self.is_average:
            result.epochs, result.trials = None, result.trials.iloc[:0]
            result.evoked.nave = self.inst.nave
            return result
        if len(mne.pick_types(reader.info, emg=True, exclude=())):
            result.emg = cut_emg(reader, pulses)
        if pulses.has_artifact:
            result.quality = measure_quality(reader, pulses, self.options)
        _warn_of_losses(result)
        if self.filled:
            _warn_of_remains(result.evoked, self.filled[1])
        return result

    def _run(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> StepRecord:
        """Run a step, and note the average before and after it."""
        before = self._snapshot(self.epochs)
        self.epochs, record = step(self.epochs, *args, **kwargs)
        return self._note(record, before)

    def _use_up(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> StepRecord:
        """Run a step that may overwrite its input."""
        with overwriting(self.epochs):
            return self._run(step, *args, **kwargs)

    def _mend(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Run, in place, a step that changes only the good channels' samples.

        Returns its record, and whatever else it gives.
        """
        before = self._snapshot(self.epochs)
        with good_channels_first(self.epochs) as trials, overwriting(trials):
            out, record, *rest = step(trials, *args, **kwargs)
        assert out is trials, "the step makes its result with `duplicate` or `with_trials`"
        return self._note(record, before), *rest

    def _note(self, record: StepRecord, before: mne.Evoked) -> StepRecord:
        if record.applied and record.name != "bad-channels":
            record.before, record.after = before, self._snapshot(self.epochs)
        self.steps.append(record)
        return record

    def _follow(self, leaves: Callable[[np.ndarray], np.ndarray], at_once: bool = False) -> None:
        if self.known:
            self.known.change(leaves, at_once)

    def _run_again_on_known(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        """For steps that are neither linear nor cheap to fit to the average alone."""
        before, picks = self.epochs, good_eeg(self.epochs.info)
        self._run(step, *args, **kwargs)

        def leaves(response: np.ndarray) -> np.ndarray:
            added = with_trials(before, picks, before.get_data(picks) + response)
            cleaned = step(added, *args, **kwargs)[0]
            return np.mean(cleaned.get_data(picks) - self.epochs.get_data(picks), axis=0)

        self._follow(leaves)

    def _fill_known(self, window: Window) -> None:
        if self.known:
            data = self.known.left.get_data(copy=False)
            fill_window(data, self.epochs.times, window, self.options.fill.method)

    def _look_at_cap(self) -> None:
        """Check the channels' names, and put the known responses where the coil was."""
        info, intake = self.epochs.info, self.intake
        picks = np.arange(len(info.ch_names))
        if len(picks) < FEWEST_CHANNELS or not has_position(info, picks).all():
            summary = "The kept share was not measured, for lack of channels with positions."
            self.steps.append(StepRecord(KEPT_SHARE, False, summary))
            return
        weights, coil = artifact_site(intake.reader, intake.pulses, intake.eeg), None
        if weights is not None:
            coil = weights @ directions(info, picks)
            coil /= np.linalg.norm(coil)
        self.steps.append(check_cap(self.epochs, coil))
        self.known = KnownResponses(self.epochs, _LEFT_HAND_AREA if coil is None else coil)

    def _describe_fill(self) -> None:
        record = describe_fill(self.filled, self.options.fill)
        if self.options.fill.window_ms != "none" and (
            left := check_pulse_is_gone(
                self.epochs.get_data(copy=False), self.epochs.times, good_eeg(self.epochs.info)
            )
        ):
            record.summary += f" {left}"
            warn(
                "artifact-remains",
                f"{left} Filters spread it over the early TEP. Check the markers' timing and "
                "clean.fill.window_ms, or use the 'auto' recipe.",
            )
        self.steps.append(record)
        if self.isi_ms.any():
            self.steps.append(describe_pairs(self.isi_ms, self.filled))

    def _snapshot(self, epochs: mne.BaseEpochs) -> mne.Evoked:
        layout, average = self.intake.layout, epochs.average(good_eeg(epochs.info))
        before = between(average.times, -layout.lead - 0.1, -layout.lead - 0.002)
        average.data -= average.data[:, before].mean(axis=1, keepdims=True)
        if len(average.ch_names) > 1:
            average.data -= average.data.mean(axis=0)
        average.crop(*np.clip(layout.window, *average.times[[0, -1]]), verbose="error")
        every = max(1, int(average.info["sfreq"] // self.intake.output_rate))
        return average.decimate(every, verbose="error")

    def _note_dropped(self, record: StepRecord) -> None:
        dropped: Any = record.table
        rows = pd.Index(self.intake.pulses.trials["trial"]).get_indexer(dropped["trial"])
        self.intake.trial_reasons[rows] = dropped["reason"].to_numpy()

    def _find_bad_channels(self) -> None:
        """A channel that lacks samples is bad even if the settings keep it."""
        faulty, options = self.intake.channel_reasons, self.options.channels
        lost = {name.lower() for name in faulty}
        keep = tuple(name for name in options.keep if name.lower() not in lost)
        table: Any = self._use_up(
            find_bad_channels, options.model_copy(update={"keep": keep})
        ).table
        table["reason"] = table["reason"].mask(
            table["name"].isin(faulty), table["name"].map(faulty)
        )
        self.intake.channel_reasons = dict(zip(table["name"], table["reason"], strict=True))

    def _model_artifacts(self) -> None:
        options, later = self.options, self.intake.pulses.next_in_trial
        count = options.muscle.n_components
        if later:
            warn(
                "artifact-remains",
                "More pulses follow time zero within the trials. They were filled, but their "
                "decays and muscle artifacts remain.",
            )
        record, leaves = self._mend(
            fit_and_remove,
            fill_window=self.filled,
            widen=options.fill.window_ms == "auto",
            decay=options.decay.method == "model",
            muscle=options.muscle.method == "model",
            n_muscle_patterns=None if count == "auto" else count,
            until=later / self.intake.reader.sfreq - 0.005 if later else 0.9,
        )
        self._follow(leaves, at_once=True)
        if record.applied:
            start_ms, stop_ms = record.details["fill_window_ms"]
            self.filled = seconds((start_ms, stop_ms))
        elif self.filled and self.intake.extent and "n_muscle_patterns" not in record.details:
            warn("artifact-remains", f"{record.summary} Any such artifacts remain in the data.")
            self.filled = self.filled[0], self.intake.extent.window[1]

    def _measure_rank(self) -> int:
        """What the steps have left, or less if the input had already lost some."""
        good = good_eeg(self.epochs.info)
        removed = sum(step.details.get("n_components_removed", 0) for step in self.steps)
        data = self.epochs.get_data(good) if self.is_average else quiet_trials(self.epochs, good)
        data = data - data.mean(axis=2, keepdims=True)
        data -= data.mean(axis=1, keepdims=True)
        enough = data.shape[0] * data.shape[2] >= 10 * len(good)
        return max(1, min(len(good) - 1 - removed, measured_rank(data) if enough else len(good)))

    def _channel_table(self) -> pd.DataFrame:
        info = self.inst.info
        known = dict.fromkeys(info["bads"], "marked bad in the file") | self.intake.channel_reasons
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
