"""What to simulate. The defaults are a session of single pulses to the left motor cortex."""

from graphlib import CycleError, TopologicalSorter
from typing import Literal, Self

from pydantic import Field, model_validator

from tmsnet._core.options import Interval, Options, suggest
from tmsnet.limits import MAX_CHANNELS, MAX_ROIS, MAX_TRIALS

Vector = tuple[float, float, float]

_CAP = (
    "Fp1 Fpz Fp2 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FC2 FC4 FC6 FT8 "
    "T7 C5 C3 C1 Cz C2 C4 C6 T8 TP9 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 TP10 "
    "P7 P5 P3 P1 Pz P2 P4 P6 P8 PO7 PO3 POz PO4 PO8 O1 Oz O2 FT9 FT10"
)


class Source(Options):
    """A patch of cortex with ongoing activity of its own."""

    name: str = Field(min_length=1)
    """How links, waves and the truth refer to it."""
    mni: Vector
    """Its centre, in MNI millimetres."""
    radius_mm: float = Field(default=8.0, gt=0, le=50)
    """The patch is the cortex within this distance of the centre."""
    direction: Vector | None = None
    """The direction of positive current (right, front, up). By default each dipole is at right
    angles to the cortex, on the side of the fold that holds the centre."""
    ongoing_nam: float = Field(default=30.0, ge=0, le=1e4)
    """The RMS of its own activity, in nA·m."""
    rhythm_hz: float = Field(default=11.0, ge=2, le=100)
    """The peak that stands on its broadband spectrum."""

    @model_validator(mode="after")
    def _check_direction(self) -> Self:
        if self.direction is not None and not any(self.direction):
            raise ValueError("`direction` cannot be zero")
        return self


class Link(Options):
    """One source's ongoing activity, added to another's after a delay."""

    source: str
    """The sender's name."""
    target: str
    """The receiver's name."""
    lag_ms: float = Field(default=12.0, ge=1, le=100)
    """The delay, which is rounded to a whole number of samples."""
    strength: float = Field(default=0.8, ge=-5, le=5)
    """The factor by which the sender's activity is added."""
    mep_strength: float | None = Field(default=None, ge=-5, le=5)
    """The strength in trials with an MEP, if it differs."""
    window_ms: Interval | None = None
    """When the link is on, at the receiver and counted from the pulse. By default, always."""
    baseline_strength: float = Field(default=0.0, ge=-5, le=5)
    """The strength outside `window_ms`. If it is the larger, the pulse suppresses the link."""


class Wave(Options):
    """One bell-shaped deflection of a source."""

    source: str
    """The source's name."""
    latency_ms: float = Field(gt=0, le=1000)
    """The time of its peak."""
    width_ms: float = Field(gt=0, le=200)
    """The standard deviation of the bell."""
    amplitude_nam: float = Field(ge=-1e4, le=1e4)
    """Its signed height, in nA·m."""
    mep_gain: float = Field(default=1.0, ge=-100, le=100)
    """The factor by which it is larger in trials with an MEP."""


class Relay(Options):
    """One source's evoked response, passed on to another after a delay. Relays can be chained."""

    source: str
    """The sender's name."""
    target: str
    """The receiver's name."""
    delay_ms: float = Field(gt=0, le=200)
    """How much later the receiver responds."""
    gain: float = Field(default=0.6, ge=-100, le=100)
    """The receiver's response over the sender's."""
    mep_gain: float = Field(default=1.0, ge=-100, le=100)
    """The factor by which the gain is larger in trials with an MEP."""
    gain_sd: float = Field(default=0.2, ge=0, le=2)
    """The standard deviation of the gain's logarithm over trials."""


class NoiseOptions(Options):
    """Activity that has nothing to do with the pulse."""

    n_background: int = Field(default=120, ge=0, le=5000)
    """Independent dipoles at random places on the cortex, each with a spectrum of its own."""
    background_nam: float = Field(default=15.0, ge=0, le=1e4)
    """The RMS of each, in nA·m."""
    sensor_uv: float = Field(default=0.5, ge=0, le=1e3)
    """The RMS of each amplifier's white noise over a band of 100 Hz, in µV."""


class HeadErrors(Options):
    """How the simulated head differs from the template that analyses it by default."""

    skull_conductivity: float = Field(default=0.0066, ge=0.001, le=1)
    """In S/m. The analysis assumes 0.0042."""
    electrode_error_mm: float = Field(default=5.0, ge=0, le=30)
    """The RMS distance of the electrodes from the standard positions, which the output reports."""
    gain_error: float = Field(default=0.05, ge=0, le=0.3)
    """The standard deviation of the channels' gains, as a share."""


_SOURCES = (
    Source(
        name="M1-lh", mni=(-36, -19, 58), direction=(0.1, 0.6, 0.8), ongoing_nam=60, rhythm_hz=20
    ),
    Source(name="S1-lh", mni=(-47, -32, 55), direction=(-0.65, -0.6, 0.45), ongoing_nam=40),
    Source(name="SMA-lh", mni=(-6, -6, 60), direction=(-0.2, 0.1, 1), ongoing_nam=40, rhythm_hz=6),
    Source(
        name="M1-rh", mni=(36, -19, 58), direction=(-0.1, 0.6, 0.8), ongoing_nam=40, rhythm_hz=19
    ),
)
_LINKS = (
    Link(source="M1-lh", target="S1-lh", strength=0.1, mep_strength=1.2, window_ms=(70, 190)),
    Link(source="M1-lh", target="M1-rh", lag_ms=16, strength=0.8, window_ms=(160, 280)),
)
_WAVES = (
    Wave(source="M1-lh", latency_ms=16, width_ms=3, amplitude_nam=-45),
    Wave(source="M1-lh", latency_ms=30, width_ms=4.5, amplitude_nam=85),
    Wave(source="M1-rh", latency_ms=44, width_ms=4, amplitude_nam=-75),
    Wave(source="S1-lh", latency_ms=60, width_ms=7, amplitude_nam=35, mep_gain=3.5),
    Wave(source="M1-lh", latency_ms=102, width_ms=16, amplitude_nam=-95),
    Wave(source="SMA-lh", latency_ms=105, width_ms=18, amplitude_nam=-25),
    Wave(source="SMA-lh", latency_ms=182, width_ms=24, amplitude_nam=100),
    Wave(source="M1-rh", latency_ms=280, width_ms=25, amplitude_nam=-55),
)


class SimulationOptions(Options):
    """A simulated session. The default links and waves name the default sources."""

    n_trials: int = Field(default=100, ge=1, le=MAX_TRIALS)
    """The number of pulses."""
    sfreq: float = Field(default=1000.0, ge=100, le=50_000)
    """The sampling rate, in Hz. The brain's activity is the same at any rate."""
    channels: tuple[str, ...] = Field(
        default=tuple(_CAP.split()), min_length=2, max_length=MAX_CHANNELS
    )
    """EEG channels, by their 10-05 names."""
    sources: tuple[Source, ...] = Field(default=_SOURCES, max_length=MAX_ROIS)
    """The patches of cortex that links and waves refer to."""
    links: tuple[Link, ...] = _LINKS
    """The directed connections."""
    waves: tuple[Wave, ...] = _WAVES
    """The evoked response."""
    relays: tuple[Relay, ...] = ()
    """The network along which the evoked response travels."""
    response_sd: float = Field(default=0.0, ge=0, le=2)
    """The standard deviation, over trials, of the logarithm of the size of each source's waves."""
    mep_share: float = Field(default=0.5, ge=0, le=1)
    """The share of trials with an MEP."""
    noise: NoiseOptions = NoiseOptions()
    """Background activity and amplifier noise."""
    head: HeadErrors = HeadErrors()
    """The errors in the head model that the analysis has to bear."""
    interval_s: Interval = (2.0, 2.4)
    """Recordings only: the range of the time between pulses."""
    artifacts: Literal["none", "mild", "usual", "severe"] = "usual"
    """Recordings only: the size of the pulse, decay, muscle, eye and mains artifacts."""
    epoch_ms: Interval = (-500.0, 600.0)
    """Epochs only: the span of a trial."""
    lowpass_hz: float | None = Field(default=None, ge=30)
    """Epochs only: a zero-phase low-pass filter, such as cleaning would apply."""

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = [source.name for source in self.sources]
        if len(set(names)) < len(names) or len(set(self.channels)) < len(self.channels):
            raise ValueError("each source and each channel needs a name of its own")
        joins: list[Link | Relay] = [*self.links, *self.relays]
        used = [wave.source for wave in self.waves]
        used += [name for link in joins for name in (link.source, link.target)]
        if unknown := [name for name in used if name not in names]:
            hint = suggest(unknown[0], names) if names else "Set `links` and `waves` too."
            raise ValueError(
                f"a link, relay or wave names the unknown source '{unknown[0]}'. {hint}"
            )
        if any(link.source == link.target for link in self.links):
            raise ValueError("a link must join two different sources")
        onward = {name: [r.target for r in self.relays if r.source == name] for name in names}
        try:
            TopologicalSorter(onward).prepare()
        except CycleError as error:
            raise ValueError(f"the relays form a loop ({', '.join(error.args[1])})") from error
        return self

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        if self.lowpass_hz is not None and self.lowpass_hz >= self.sfreq / 2:
            raise ValueError("`lowpass_hz` must be below half of `sfreq`")
        if self.interval_s[0] < 0.5:
            raise ValueError("`interval_s` must be at least 0.5 s")
        if not self.epoch_ms[0] < 0 < self.epoch_ms[1]:
            raise ValueError("`epoch_ms` must start before the pulse and end after it")
        return self
