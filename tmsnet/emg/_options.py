"""The [emg] settings."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from tmsnet._core.options import Interval, Options


class EmgOptions(Options):
    """Motor evoked potentials: how they are measured, split, and matched to the EEG's trials."""

    channel: str = Field(default="auto", min_length=1)
    """The EMG channel, or a muscle such as "FDI". Of several that fit, and with "auto", the one
    with the largest response is taken."""
    threshold_uv: float = Field(default=50.0, gt=0)
    """A trial has an MEP if its peak-to-peak amplitude is at least this."""
    window_ms: Interval = (15.0, 60.0)
    """Where the MEP's peaks lie. The default suits hand muscles; try [25, 80] for the leg."""
    pulse_ms: float = 0.0
    """When the pulse comes, on the sweeps' own time axis, if the trigger was early or late."""
    background_ms: float = Field(default=100.0, ge=10)
    """How much of the EMG before the pulse is checked for activity."""
    preactivation_uv: float = Field(default=15.0, gt=0)
    """A trial is flagged as pre-activated if the RMS before the pulse is above this."""
    exclude_preactivated: bool = False
    """Keep pre-activated trials out of both conditions, the curves and the motor map. They never
    count towards the resting threshold."""
    mains_hz: Literal["auto", "none"] | Annotated[float, Field(ge=15, le=400)] = "auto"
    """The mains frequency. Hum is fitted before the pulse and subtracted from the whole sweep;
    "auto" looks for 50 and 60 Hz."""
    remove_tail: bool = True
    """Subtract the decaying tail of the stimulus artifact where it reaches into the window."""
    lowpass_hz: Literal["auto", "none"] | Annotated[float, Field(ge=100)] = "auto"
    """A low-pass filter, which keeps wide-band noise from passing for an MEP. "auto" is 1000 Hz
    for EMG sampled faster than 4 kHz, and otherwise none."""
    align_tolerance_ms: float = Field(default=50.0, gt=0, le=1000)
    """How far a pulse's time in a separate EMG file or table may be from that in the EEG, once
    the clocks' offset and drift are allowed for."""
    same_clock: bool = False
    """The separate EMG file or table counts time from the same moment as the EEG. Set this, if it
    is true, to align pulses that came at regular intervals."""
    site_mm: float = Field(default=4.0, ge=0)
    """In a motor map, coil positions that are all within this distance of each other are one
    site. Keep it below the spacing of the grid."""

    @field_validator("window_ms")
    @classmethod
    def _after_the_pulse(cls, window_ms: tuple[float, float]) -> tuple[float, float]:
        if window_ms[0] <= 0:
            raise ValueError("the window must start after the pulse")
        return window_ms
