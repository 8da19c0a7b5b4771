"""What a step of a recipe is given, and what it must give back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import mne
import numpy as np
import pandas as pd

from tmsnet._core.threads import thread_map
from tmsnet.clean._data.arrays import Recording, Window, good_eeg, with_trials
from tmsnet.clean._kept_share import known_responses
from tmsnet.clean._options import CleanOptions
from tmsnet.clean._pulses.pairs import intervals_ms
from tmsnet.clean._pulses.removal import Intake
from tmsnet.clean._quality.cap import artifact_site
from tmsnet.clean._records import StepRecord

ResponseOperator: TypeAlias = Callable[[mne.BaseEpochs], mne.BaseEpochs]
"""What a step would leave of each response, were it in every trial. It may work in place."""


@dataclass(frozen=True)
class Outcome:
    """What a step did. The kept share rests on `response`, which therefore has no default."""

    record: StepRecord
    response: ResponseOperator
    compared: bool = True
    """Whether the record gets the average from before and after the step."""


class Cleaning:
    """One recording on its way through a recipe. Steps change or replace its `epochs`."""

    def __init__(
        self, inst: Recording, options: CleanOptions, template: mne.Evoked | None, seed: int
    ) -> None:
        self.inst, self.options, self.template, self.seed = inst, options, template, seed
        self.is_average = isinstance(inst, mne.Evoked)
        self.modelled = "model" in (options.decay.method, options.muscle.method)
        # The model learns most about the twitch and the decays from their first milliseconds.
        self.intake = intake = Intake(inst, options, shortest_gap=self.modelled)
        self.epochs = intake.cut()
        self.records = intake.steps
        gap = intake.gap
        self.filled: Window | None = gap and (gap[0] - intake.layout.lead, gap[1])
        """The stretch without measured data, which reaches back over the first pulse of a pair."""
        self.rank = 0
        self.isi_ms = intervals_ms(intake.pulses.intervals, intake.reader.sfreq)
        weights = artifact_site(intake.reader, intake.pulses, intake.eeg)
        self.known = known_responses(self.epochs, weights)
        """Responses that follow the trials through the steps, to show how much is kept."""

    def note_dropped(self, record: StepRecord) -> None:
        """Take the `reason` of each `trial` in the record's table."""
        dropped: Any = record.table
        rows = pd.Index(self.intake.pulses.trials["trial"]).get_indexer(dropped["trial"])
        self.intake.trial_reasons[rows] = dropped["reason"].to_numpy()


Step: TypeAlias = Callable[[Cleaning], Outcome | None]
"""It gives None if it does not run."""


def unchanged(responses: mne.BaseEpochs) -> mne.BaseEpochs:
    """For steps that drop trials, or subtract what does not depend on the response."""
    return responses


def on_good_channels(operator: Callable[[np.ndarray], np.ndarray]) -> ResponseOperator:
    """From what a step leaves of one (good channel, time) response."""

    def response(responses: mne.BaseEpochs) -> mne.BaseEpochs:
        picks, data = good_eeg(responses.info), responses.get_data(copy=False)
        data[:, picks] = thread_map(operator, list(data[:, picks]))
        return responses

    return response


def by_repeating(
    run: Cleaning, function: Callable[..., tuple[Any, StepRecord]], **arguments: Any
) -> Outcome:
    """Apply `function`, which leaves its input alone, and again with each response added.

    This is right for any step, at three times its cost.
    """
    before = run.epochs
    after, record = function(before, **arguments)
    run.epochs, picks = after, np.union1d(good_eeg(before.info), good_eeg(after.info))

    def response(responses: mne.BaseEpochs) -> mne.BaseEpochs:
        for one in responses.get_data(copy=False):
            added = with_trials(before, picks, before.get_data(picks) + one[picks])
            again = function(added, **arguments)[0]
            _, ours, theirs = np.intersect1d(
                after.metadata["trial"], again.metadata["trial"], return_indices=True
            )
            one[picks] = np.mean(again.get_data(picks, theirs) - after.get_data(picks, ours), 0)
        return responses

    return Outcome(record, response)
