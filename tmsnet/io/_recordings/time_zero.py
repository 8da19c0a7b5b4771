"""Make time zero the pulse, in epochs and averages."""

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, WindowError
from tmsnet.io._options import InputOptions
from tmsnet.io._recordings.source import Source

_NEAR_ZERO_S = 0.015  # a marker's usual error, which cleaning corrects
_MIN_JUMP_V = 200e-6  # between two samples, on the average over trials
_MIN_JUMP_RATIO = 30


def set_time_zero(source: Source, options: InputOptions) -> None:
    inst = source.inst
    if isinstance(inst, mne.io.BaseRaw):
        return
    span = f"{1e3 * inst.times[0]:.0f} to {1e3 * inst.times[-1]:.0f} ms"
    if options.pulse_ms == "auto":
        pulse = _infer_pulse(source, span)
    else:
        pulse = options.pulse_ms / 1e3
        if pulse and not inst.times[0] <= pulse < inst.times[-1]:
            raise WindowError(
                f"input.pulse_ms is {options.pulse_ms:g}, but {source.name} runs from {span}."
            )
    shift = round(pulse * inst.info["sfreq"])
    if shift:
        inst.shift_time(-shift / inst.info["sfreq"])
        inst.baseline = None  # its times would be stale, and the data are not changed
        if isinstance(inst, mne.BaseEpochs):
            inst.events[:, 0] += shift
            if inst.metadata is not None and "onset_s" in inst.metadata:
                inst.metadata["onset_s"] += shift / inst.info["sfreq"]


def _infer_pulse(source: Source, span: str) -> float:
    times = source.inst.times
    artifacts = _artifact_times(source)
    has_baseline = times[0] < 0 < times[-1]
    if has_baseline and (not len(artifacts) or abs(artifacts).min() <= _NEAR_ZERO_S):
        return 0.0
    single = len(artifacts) and np.ptp(artifacts) <= 2 * _NEAR_ZERO_S
    if not has_baseline and single and artifacts[0] - times[0] > _NEAR_ZERO_S:
        warn(
            "time-zero",
            f"{source.name} runs from {span}. Its pulse artifact, at {1e3 * artifacts[0]:.1f} ms, "
            "was made time zero; input.pulse_ms overrides this.",
        )
        return float(artifacts[0])
    if has_baseline:
        raise InputError(
            f"{source.name} has a sharp artifact at {1e3 * artifacts[0]:.1f} ms and none at time "
            "zero. If that is the pulse, set input.pulse_ms to its time. If the pulse at zero has "
            "already been removed, set input.pulse_ms to 0."
        )
    raise InputError(
        f"{source.name} runs from {span}, so time zero is not a pulse with data on both sides. "
        "Set input.pulse_ms to the time of the pulse on that axis."
    )


def _artifact_times(source: Source) -> np.ndarray:
    """When the EEG jumps as only a stimulator makes it, in most trials."""
    eeg = [name for name in source.names("eeg") if name not in source.inst.info["bads"]]
    if not eeg:
        return np.empty(0)
    data = source.probe(eeg)
    jumps = np.nan_to_num(abs(np.diff(data, axis=-1)))
    jump = np.quantile(np.median(jumps, axis=0), 0.9, axis=0)
    sharp = jump > max(_MIN_JUMP_V, _MIN_JUMP_RATIO * np.median(jump), jump.max() / 10)
    return source.inst.times[1:][sharp]
