"""From a recording to trials whose pulse is bridged, at a rate that the later steps work at."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd

from tmsnet._core.warning_kinds import warn
from tmsnet.clean._artifacts.line_noise import coil_channel
from tmsnet.clean._data.arrays import Recording, Window, names_of
from tmsnet.clean._data.in_place import without_trials
from tmsnet.clean._data.reader import Reader
from tmsnet.clean._data.sphere_model import has_position
from tmsnet.clean._finishing.bad_channels import named_channels
from tmsnet.clean._finishing.bad_trials import check_trial_numbers
from tmsnet.clean._finishing.filter_and_reference import output_rate
from tmsnet.clean._options import CleanOptions
from tmsnet.clean._pulses.detection import locate_pulses, search_channels
from tmsnet.clean._pulses.epoching import blame_faults, cut_trials, plan_layout, unusable_trials
from tmsnet.clean._pulses.fill import PulseExtent, measure_extent, user_window
from tmsnet.clean._pulses.realign import describe_delays, measure_delays
from tmsnet.clean._records import StepRecord
from tmsnet.errors import InputError, InsufficientDataError

_WORKING_RATE = 1000.0  # Hz, at least: enough for the twitch and the fastest decays


class Intake:
    """The plan for cutting one recording, and the reasons why trials and channels were lost."""

    def __init__(self, inst: Recording, options: CleanOptions, *, shortest_gap: bool) -> None:
        self.reader, self.options = Reader(inst), options
        self.coil = coil_channel(inst.info, options.line)
        self.eeg = mne.pick_types(inst.info, eeg=True, exclude=())
        self.eeg = self.eeg[self.eeg != self.coil]
        if not len(self.eeg):
            raise InputError(
                "The recording has no EEG channel to clean. Check the channel types; for EMG "
                "alone, use `tmsnet mep`."
            )
        self._named, self._keep = named_channels(names_of(inst.info, self.eeg), options.channels)
        self.factor = max(1, int(self.reader.sfreq / _working_rate(options) + 1e-6))
        self.output_rate = output_rate(inst, options, self.reader.sfreq / self.factor)

        self.pulses = locate_pulses(self.reader, options.pulses)
        check_trial_numbers(self.pulses.trials["trial"], options.trials)
        self.steps = [self.pulses.record]
        slow_filter = options.line.method == "notch" or options.highpass_hz != "none"
        self.layout = plan_layout(self.reader, self.pulses, options, 0.5 if slow_filter else 0.06)
        self.extent: PulseExtent | None = None
        self.gap = self._gap(shortest_gap)
        """What is bridged around each pulse at the recording's own rate, in seconds."""
        self.trial_reasons = unusable_trials(
            self.reader, self.pulses, self.layout, options.trials.keep
        )
        named = self.pulses.trials["trial"].isin(options.trials.drop)
        self.trial_reasons[named] = "named in the settings"
        self.channel_reasons: dict[str, str] = {}

    @property
    def next_in_trial(self) -> int | None:
        """The fewest samples from time zero to a later pulse, in the trials that are left."""
        return self.pulses.next_in_trial(self.trial_reasons == "")

    def _gap(self, shortest: bool) -> Window | None:
        if isinstance(self.options.fill.window_ms, tuple):
            return user_window(self.options.fill.window_ms)
        if not self.pulses.has_artifact:
            return None
        if self.options.fill.window_ms == "none":
            warn(
                "artifact-remains", "The pulse artifact was left in the data, as the settings ask."
            )
            return None
        self.extent = measure_extent(self.reader, self.pulses, search_channels(self.reader.info))
        return (self.extent.start, self.extent.pulse_end) if shortest else self.extent.window

    def cut(self) -> mne.BaseEpochs:
        """The usable trials: the EEG channels, then the coil's electrode if there is one."""
        self._require_trials()
        chosen = np.flatnonzero(self.trial_reasons == "")
        epochs, faults = cut_trials(
            self.reader,
            self.eeg if self.coil is None else np.r_[self.eeg, self.coil],
            self.pulses,
            chosen,
            window=self.layout.padded,
            gap=self.gap,
            factor=self.factor,
            delays=self._delays(),
        )
        if self.coil is not None:
            epochs.set_channel_types({epochs.ch_names[-1]: "misc"}, on_unit_change="ignore")
        if not has_position(epochs.info, np.arange(len(self.eeg))).any():
            epochs.set_montage("fsaverage_1005", match_case=False, on_missing="ignore")

        names = epochs.ch_names[: len(self.eeg)]
        bad = [name for name in [*epochs.info["bads"], *self._named] if name not in self._keep]
        self.channel_reasons, reasons = blame_faults(faults[:, : len(names)], names, bad)
        self.trial_reasons[chosen] = reasons
        self._require_trials()
        if lost := int(np.sum(self.trial_reasons != "")):
            total = len(self.trial_reasons)
            summary = f"The analysis left out {lost} of {total} trials ({self._losses()})."
            self.steps.append(StepRecord("unusable-trials", True, summary, {"n_dropped": lost}))
        epochs.info["bads"] = list(dict.fromkeys([*bad, *self.channel_reasons]))
        return without_trials(epochs, reasons != "")

    def _delays(self) -> np.ndarray:
        if not self.options.pulses.realign or self.gap is None or len(self.trial_reasons) == 1:
            return np.zeros(len(self.trial_reasons))
        delays = measure_delays(self.reader, self.pulses)
        self.steps.append(replace(describe_delays(delays, self.reader.sfreq), table=None))
        return delays

    def _losses(self) -> str:
        causes = pd.Series(self.trial_reasons[self.trial_reasons != ""]).value_counts()
        return "; ".join(f"{reason}: {count}" for reason, count in causes.items())

    def _require_trials(self) -> None:
        if not (self.trial_reasons == "").any():
            raise InsufficientDataError(
                f"No trial can be used ({self._losses()}). Shorten clean.epoch_ms, or widen "
                "clean.fill.window_ms to cover missing samples."
            )


def _working_rate(options: CleanOptions) -> float:
    rates = [_WORKING_RATE]
    if isinstance(options.sfreq_hz, float):
        rates.append(options.sfreq_hz)
    if isinstance(options.lowpass_hz, float):
        rates.append(5 * options.lowpass_hz)
    return max(rates)
