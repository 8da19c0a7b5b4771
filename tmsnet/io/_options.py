"""The [input] settings."""

from typing import Annotated, Literal

from pydantic import Field

from tmsnet._core.options import Options

Unit = Literal["auto", "V", "mV", "uV", "nV"]


class InputOptions(Options):
    """What a recording's files leave unsaid, or say wrongly."""

    unit: Unit = "auto"
    """The unit of the values stored in the file, in place of the one that it declares. "auto"
    corrects values a million times too large or small, and refuses other implausible sizes."""

    emg_unit: Unit = "auto"
    """The same for EMG channels, where it differs from the EEG's."""

    rename: dict[str, str] = Field(default_factory=dict)
    """New names for channels, such as {Ch12 = "C3"}."""

    types: dict[str, Literal["eeg", "emg", "eog", "ecg", "coil", "stim", "misc"]] = Field(
        default_factory=dict
    )
    """Channel types that the names do not show, such as {Aux1 = "emg"}. "coil" is an electrode on
    the coil, "stim" a trigger line, and "misc" is left out of every analysis."""

    reference: str = "auto"
    """The reference electrode, such as "FCz". If the file lacks it, it is added as a channel of
    zeros. "auto" adds none, and recognises a flat channel that the file names as its reference."""

    montage: str = "auto"
    """One of MNE's built-in layouts, such as "GSN-HydroCel-128" or "biosemi128", for a cap whose
    channels have neither 10-05 names nor positions."""

    positions: Literal["auto", "standard", "measured"] = "auto"
    """"auto" uses measured positions after checking them against the channel names. "standard"
    ignores them, and "measured" uses them unchecked."""

    condition: str = "auto"
    """Which average to read from a file that holds several, by its name or its number from 1."""

    pulse_ms: float | Literal["auto"] = "auto"
    """In epochs or an average, the time of the pulse on the file's own time axis. "auto" checks
    time zero against the pulse artifact."""

    sweep_rate_hz: Annotated[float, Field(gt=0)] | Literal["none"] = "none"
    """The sampling rate of a MATLAB file that holds only a matrix of EMG sweeps."""

    cnt_bits: Literal["auto", 16, 32] = "auto"
    """The sample size of a Neuroscan .cnt file that does not show it."""
