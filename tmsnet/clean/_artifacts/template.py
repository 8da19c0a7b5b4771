"""Subtracting the response to a sham, or the artifact recorded on a phantom."""

import mne
import numpy as np

from tmsnet.clean._data.arrays import (
    PulseLocked,
    between,
    get_trials,
    good_eeg,
    names_of,
    require_pulse_locked,
    with_trials,
)
from tmsnet.clean._finishing.filters import band_pass, sample_at
from tmsnet.clean._pulses.bridge import fill_window as fill
from tmsnet.clean._records import StepRecord, span_ms
from tmsnet.errors import InputError, WindowError

_FADE = 0.05  # s


def subtract_template(
    inst: PulseLocked,
    template: mne.Evoked,
    *,
    fill_window: tuple[float, float] | None = None,
) -> tuple[PulseLocked, StepRecord]:
    """Subtract an average from every trial, matching channels by name and samples by time.

    Parameters
    ----------
    inst
        Trials or an average, in V, with the pulse at time 0.
    template
        The average of a sham or a phantom, in V, at any sampling rate. It is taken on the average
        reference and from its own baseline. If it is shorter than the trials it fades out over its
        last 50 ms.
    fill_window
        The start and stop in s of a stretch to bridge in the template.

    Returns
    -------
    cleaned : mne.Epochs or mne.Evoked
        A copy, less the template.
    record : StepRecord
        Its details have the template's `nave`.

    Raises
    ------
    WindowError
        If the template does not run from before -5 ms to after 50 ms.
    InputError
        If the template is no average, lacks a channel or holds NaN outside `fill_window`, or if the
        data are continuous, do not span the pulse or hold NaN.
    """
    require_pulse_locked(inst, "Subtracting a template")
    if not isinstance(template, mne.Evoked):
        raise InputError("The template must be an average (Evoked). Average its trials first.")
    picks = good_eeg(inst.info)
    spelling = {name.lower(): index for index, name in enumerate(template.ch_names)}
    names = names_of(inst.info, picks)
    if missing := [name for name in names if name.lower() not in spelling]:
        raise InputError(f"The template lacks the channels {', '.join(missing)}.")
    if not (template.times[0] < -0.005 and template.times[-1] > _FADE):
        raise WindowError("The template must run from before the pulse to at least 50 ms after.")

    shape = template.data[None, [spelling[name.lower()] for name in names]]
    if fill_window is not None:
        fill(shape, template.times, fill_window, "linear")
    if not np.isfinite(shape).all():
        raise InputError("The template holds NaN or infinity outside the pulse.")
    shape -= shape.mean(axis=1, keepdims=True)
    shape -= shape[:, :, between(template.times, -0.1, -0.005)].mean(axis=2, keepdims=True)
    if template.info["sfreq"] > inst.info["sfreq"]:
        band_pass(shape, template.info["sfreq"], None, 0.4 * inst.info["sfreq"])
    covered = between(inst.times, template.times[0], template.times[-1])
    times = inst.times[covered]
    shape = sample_at(shape, template.times, times)
    if not covered[0]:
        shape *= np.clip((times - times[0]) / min(_FADE, -times[0]), 0, 1)
    if not covered[-1]:
        shape *= np.clip((times[-1] - times) / _FADE, 0, 1)
    data = get_trials(inst, picks)
    data[:, :, covered] -= shape
    summary = f"A template was subtracted from {span_ms((times[0], times[-1]))}."
    record = StepRecord("template", True, summary, {"nave": int(template.nave)})
    return with_trials(inst, picks, data), record
