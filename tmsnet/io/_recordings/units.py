"""Bring the values to volts, whatever unit the file claims.

The judge is the size of the ongoing signal: a quantile of the distance from the median in short
stretches. Neither a DC offset nor the pulse moves it.
"""

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._options import InputOptions
from tmsnet.io._recordings.source import VOLTS, Source, retype

# Sizes (V) that are believed as they stand, and the narrower ones that justify a correction.
_BELIEVED = {"EEG": (5e-8, 2e-3), "average": (1e-8, 3e-4), "EMG": (2e-8, 1e-3)}
_USUAL = {"EEG": (5e-7, 2e-3), "average": (5e-8, 3e-4), "EMG": (2e-7, 5e-4)}
_UNIT_OF_SIZE = {round(np.log10(size)): unit for unit, size in VOLTS.items()}


def correct_units(source: Source, options: InputOptions) -> None:
    """Add to the source's gains what brings each voltage channel to volts."""
    eeg, emg = source.names("eeg"), source.names("emg")
    factor = 1.0
    if options.unit != "auto":
        factor = VOLTS[options.unit] / source.unit
    elif eeg:
        kind = "average" if isinstance(source.inst, mne.Evoked) else "EEG"
        factor = _infer(source, _size(source, eeg), kind, "input.unit")
    _scale(source, source.names("eeg", "eog", "ecg", "misc"), factor)
    if options.emg_unit != "auto":
        _scale(source, emg, VOLTS[options.emg_unit] / source.unit)
    elif emg and options.unit != "auto" and not eeg:
        _scale(source, emg, factor)
    elif emg:
        _correct_emg(source, factor)


def _correct_emg(source: Source, eeg_factor: float) -> None:
    names = source.names("emg")
    size = _size(source, names)
    if size is None or _within(size * eeg_factor, _BELIEVED["EMG"]):
        _scale(source, names, eeg_factor)
        return
    try:
        _scale(source, names, _infer(source, size, "EMG", "input.emg_unit"))
    except InputError as error:
        if not source.names("eeg"):
            raise
        # An unplugged EMG lead should not stop the analysis of the EEG.
        retype(source.inst, dict.fromkeys(names, "misc"))
        warn("units", f"{error} Until then the EMG is not analysed.")


def _scale(source: Source, names: list[str], factor: float) -> None:
    if not np.isclose(factor, 1):
        source.gains |= {name: source.gains.get(name, 1.0) * factor for name in names}


def _within(size: float, bounds: tuple[float, float]) -> bool:
    return bounds[0] <= size <= bounds[1]


def _size(source: Source, names: list[str]) -> float | None:
    """The typical size of the signal, or None if every stretch is flat or missing."""
    # An average is mostly baseline, so its size is that of its waves.
    quantile = 0.9 if isinstance(source.inst, mne.Evoked) else 0.5
    stretches = source.probe(names)
    rows = stretches.reshape(-1, stretches.shape[-1])
    rows = np.where(np.isfinite(rows), rows, np.nan)[np.isfinite(rows).any(axis=1)]
    if not len(rows):
        return None
    quantiles = np.nanquantile if np.isnan(rows).any() else np.quantile  # far faster
    spread = abs(rows - quantiles(rows, 0.5, axis=1, keepdims=True))
    usual, large = quantiles(spread, [quantile, 0.98], axis=1)
    # The second term matters only for simulations, whose baseline may have no noise.
    sizes = np.maximum(usual, large / 15)
    return float(np.median(sizes[sizes > 0])) if sizes.any() else None


def _infer(source: Source, size: float | None, kind: str, setting: str) -> float:
    if size is None or _within(size, _BELIEVED[kind]):
        return 1.0
    signal = "EMG" if kind == "EMG" else "EEG"
    found = f"Read as the file declares, the {signal} of {source.name} varies by {size:.2g} V"
    for factor in (1e-6, 1e6):
        if _within(size * factor, _USUAL[kind]):
            warn(
                "units",
                f"{found}, a million times too {'much' if factor < 1 else 'little'}. It was "
                f"rescaled to {size * factor * 1e6:.2g} µV; {setting} overrides this.",
            )
            return factor
    exponent = 3 * round(np.log10(source.unit * 5e-6 / size) / 3)
    likely = f' (perhaps "{_UNIT_OF_SIZE[exponent]}")' if exponent in _UNIT_OF_SIZE else ""
    raise InputError(
        f"{found}, where some µV are expected. Set {setting} to the unit of the stored "
        f"values{likely}."
    )
