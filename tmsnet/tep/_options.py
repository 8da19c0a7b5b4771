"""The [tep] settings."""

from typing import Annotated, Literal

from pydantic import Field, StringConstraints, field_validator

from tmsnet._core.options import Interval, Options
from tmsnet._core.user_code import FunctionName
from tmsnet.limits import MAX_SURROGATES

_PeakName = Annotated[str, StringConstraints(pattern=r"^[NP][1-9][0-9]{0,3}$")]


class AveragingOptions(Options):
    """How trials become an average."""

    method: Literal["plain", "drop", "weighted"] = "plain"
    """With "plain" all trials weigh the same, "drop" leaves out flagged trials, and "weighted"
    gives flagged and unflagged trials the two weights with the least expected error."""
    window_ms: Interval = (30.0, 70.0)
    """Where the artifact that marks a flagged trial lies."""
    true_positive_rate: float = Field(default=0.85, gt=0.5, le=1)
    """The share of trials with the artifact that your own flags catch."""
    true_negative_rate: float = Field(default=0.85, gt=0.5, le=1)
    """The share of trials without the artifact that your own flags pass."""


class PeakOptions(Options):
    """Which peaks to look for, and what counts as one."""

    names: tuple[_PeakName, ...] = Field(
        default=("N15", "P30", "N45", "P60", "N100", "P180", "N280"), min_length=1
    )
    """The peaks, each named by its polarity (N or P) and usual latency in milliseconds."""
    threshold_sd: float = Field(default=3.0, gt=0)
    """A peak must exceed the baseline by this many of its standard deviations."""
    relative: bool = False
    """At a channel, also accept a peak that does not cross the baseline, such as an N45 that is
    only a dip between two positive waves."""
    guide_ms: float = Field(default=10.0, gt=0)
    """When a group's peaks guide the search, how far a person's peak may lie from the group's."""

    @field_validator("names")
    @classmethod
    def _in_order_of_latency(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len({name[1:] for name in names}) < len(names):
            raise ValueError("each peak needs a latency of its own")
        return tuple(sorted(names, key=lambda name: int(name[1:])))


class LateResponseOptions(Options):
    """The late response and the channel-power histogram."""

    window_ms: Interval = (400.0, 950.0)
    """Where the late response is measured."""
    baseline_ms: Interval = (-800.0, -200.0)
    """What the late response is compared with."""
    alpha: float = Field(default=0.01, gt=0, lt=1)
    """The significance level, after correction over channels."""
    min_uv: float = Field(default=1.0, ge=0)
    """The rise in RMS that a significant channel must also exceed to count as a response."""
    n_permutations: int = Field(default=1999, ge=99, le=MAX_SURROGATES)
    """The number of random sign changes of the trials in the test."""
    power_window_ms: Interval = (0.0, 1000.0)
    """Where each channel's power is measured for the histogram."""


class TimeFrequencyOptions(Options):
    """Power and phase by time and frequency, and the natural frequency."""

    range_hz: Interval = (6.0, 45.0)
    """The lowest and highest frequency, between which the natural frequency is sought. From a start
    of 6 Hz or less, a run's maps and tests go on down to 4 Hz if the trials are long enough."""
    step_hz: float = Field(default=1.0, ge=0.1)
    """The spacing of the frequencies."""
    n_cycles: float = Field(default=3.5, ge=2)
    """The length of the Morlet wavelets. More cycles resolve frequency better and time worse."""
    baseline_ms: Interval | Literal["auto"] = "auto"
    """The ERSP's baseline. "auto" starts at −600 ms at the earliest, and keeps the longest
    wavelet clear of both the pulse and the start of the epoch."""
    window_ms: Interval = (20.0, 200.0)
    """The part of the ERSP whose peak is the natural frequency."""
    channels: Literal["local", "all"] = "local"
    """Compute the maps for the electrodes around the site, whose mean is tested in contrasts; or
    compute and test every electrode too."""
    tested_ms: Interval = (0.0, 600.0)
    """The times at which power and phase consistency are contrasted, as far as the trials go."""

    @field_validator("range_hz")
    @classmethod
    def _positive(cls, range_hz: tuple[float, float]) -> tuple[float, float]:
        if range_hz[0] <= 0:
            raise ValueError("frequencies must be above zero")
        return range_hz


class TepOptions(Options):
    """Averaging, and the measures of the TMS-evoked potential at the electrodes."""

    site: str = "auto"
    """The electrode under the coil, such as "C3". Local measures use it and its eight nearest
    neighbours. "auto" takes the electrode with the largest response in 20–70 ms; a study takes one
    for each `site`, from its label if that names one."""
    channels: tuple[str, ...] | Literal["auto"] = "auto"
    """The channels at which peaks and mean amplitudes are measured, besides the GMFP. "auto" is
    Cz, if it was recorded."""
    groups: dict[str, Annotated[tuple[str, ...], Field(min_length=1)]] = Field(default_factory=dict)
    """Named groups of channels whose mean is measured too, such as { motor = ["C3", "C1"] }."""
    baseline_ms: Interval | Literal["auto"] = "auto"
    """Where the noise is measured, for peaks and the weighted average. "auto" is what the epoch
    holds of −500 to −10 ms."""
    windows_ms: tuple[Interval, ...] = ((25.0, 40.0), (40.0, 80.0), (80.0, 150.0), (150.0, 250.0))
    """The windows for mean amplitudes."""
    area_ms: Interval = (25.0, 300.0)
    """The window for the areas under the global and local mean field power."""
    extra_measures: tuple[FunctionName, ...] = ()
    """Your own functions, such as ["lab:my_measure"] for one in lab.py. Each takes a condition's
    trials as Epochs, and returns a dict of named numbers."""
    averaging: AveragingOptions = AveragingOptions()
    """How trials become an average."""
    peaks: PeakOptions = PeakOptions()
    """Which peaks to look for, and what counts as one."""
    late: LateResponseOptions = LateResponseOptions()
    """The late response and the channel-power histogram."""
    time_frequency: TimeFrequencyOptions = TimeFrequencyOptions()
    """Power and phase by time and frequency, and the natural frequency."""
