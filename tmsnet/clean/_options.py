"""The settings of cleaning. Wherever one is "auto", the recipe and the data decide."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat

from tmsnet._core.options import Interval, Options
from tmsnet._core.user_code import FunctionName

IcaLabel = Literal["tms-muscle", "blink", "lateral-eye", "muscle", "electrode"]
FillMethod = Literal["cubic", "linear", "autoregressive"]


class PulseOptions(Options):
    """How pulses are found and timed."""

    markers: tuple[str, ...] = ()
    """The markers of the pulses to analyse, such as ["S1"]. Empty takes every pulse that leaves
    an artifact, marked or not."""
    method: Literal["threshold", "shannon-hilbert", "markers"] = "threshold"
    """The detector that markers are checked against. "markers" trusts the markers as they are."""
    threshold: float = Field(default=8.0, gt=1)
    """How many times sharper than the ongoing signal a pulse must be."""
    group_ms: float = Field(default=250.0, ge=0)
    """Pulses that follow within this time (pairs, trains) belong to one trial."""
    zero: Literal["auto", "first", "last"] = "auto"
    """The pulse of a group that is time zero. "auto" is the last of a pair or burst, and the first
    of a train longer than 300 ms."""
    keep_repetitive: bool = False
    """Analyse blocks of rTMS or theta bursts together with the single pulses around them. A
    recording that is all of one kind is analysed whole either way."""
    realign: bool = True
    """Undo each trial's delay of a fraction of a sample."""
    subtract_conditioning: str = "none"
    """Subtract the conditioning pulse's own TEP from paired trials. "single" takes it from all
    single pulses; otherwise name the marker of the trials with the conditioning pulse alone."""


class FillOptions(Options):
    """How the pulse is cut out and bridged."""

    window_ms: Interval | Literal["auto", "none"] = "auto"
    """The stretch around each pulse to replace, such as [-2, 10]. "auto" measures it."""
    method: FillMethod = "cubic"
    """How the gap is bridged."""
    recharge_ms: Interval | Literal["auto", "none"] = "auto"
    """The stretch that holds the stimulator's recharge artifact. "auto" looks for it."""


class LineOptions(Options):
    """How mains noise is removed."""

    method: Literal["auto", "reference", "estimate", "notch", "none"] = "auto"
    """ "reference" subtracts the signal of an electrode on the coil, and "estimate" one estimated
    from the EEG. Both keep brain activity at the mains frequency; "notch" does not."""
    freq_hz: Annotated[float, Field(ge=10)] | Literal["auto"] = "auto"
    """The mains frequency. "auto" tells 50 from 60 Hz, and does nothing if it sees neither."""
    reference: str = "auto"
    """The electrode on the coil. "auto" takes a channel whose name says so, if there is one."""


class ChannelOptions(Options):
    """Which channels are bad, and how they are rebuilt."""

    bad: tuple[str, ...] = ()
    """Channels to treat as bad, besides those that are detected or marked in the file."""
    keep: tuple[str, ...] = ()
    """Channels to keep, whatever the detector or the file says."""
    threshold: Annotated[float, Field(gt=1)] | Literal["auto", "none"] = "auto"
    """A channel is bad if its neighbours predict it this many times worse than is usual in the
    recording. "auto" is 4; "none" turns detection off."""
    interpolation: Literal["spline", "distance", "best"] = "spline"
    """Spherical splines, inverse distance, or whichever has the lower leave-one-out error."""


class TrialOptions(Options):
    """Which trials are dropped. Trials count from 0, as in trials.tsv."""

    drop: tuple[NonNegativeInt, ...] = ()
    """Trials to drop, besides those that are detected."""
    keep: tuple[NonNegativeInt, ...] = ()
    """Trials to keep, whatever the rule or the file's marks say."""
    method: Literal["auto", "outliers", "limits", "none"] = "auto"
    """ "outliers" drops trials far noisier than the rest; "limits" applies the limits below."""
    early_limit_uv: PositiveFloat = 200.0
    """The largest amplitude allowed from 20 to 1000 ms."""
    late_limit_uv: PositiveFloat = 120.0
    """The largest amplitude allowed from 100 to 1000 ms."""


class DecayOptions(Options):
    """How the electrodes' decay after the pulse is removed."""

    method: Literal["auto", "model", "rule", "none"] = "auto"
    """ "model" fits the decays together with the brain's response, which it keeps. "rule" is the
    published linear or bi-exponential fit to each channel (Cecotti 2012)."""
    thresholds: Literal["published", "data"] = "published"
    """For "rule": the published slope and intercept limits, or limits from this recording."""


class MuscleOptions(Options):
    """How the twitch of scalp muscles is removed."""

    method: Literal["auto", "model", "ssp-sir", "none"] = "auto"
    """ "model" fits the twitch together with the decays and the brain's response."""
    n_components: Annotated[int, Field(ge=1)] | Literal["auto"] = "auto"
    """The number of scalp patterns that the twitch has."""


class IcaOptions(Options):
    """Independent component analysis, which no recipe runs unless it is enabled here."""

    enabled: bool = False
    """Run ICA, and remove the components that get one of `labels`."""
    n_components: Annotated[int, Field(ge=2)] | Literal["auto"] = "auto"
    """ "auto" is the rank of the data, up to 40 and to what their length supports."""
    labels: tuple[IcaLabel, ...] = ("tms-muscle", "blink", "lateral-eye", "muscle", "electrode")
    """The kinds of component to remove."""
    exclude: tuple[NonNegativeInt, ...] = ()
    """Further components to remove, counted from 0."""
    keep: tuple[NonNegativeInt, ...] = ()
    """Components to keep, whatever their label."""
    decomposition: str = ""
    """The fingerprint of the components among which `exclude` and `keep` were chosen, as the
    report gives it. If the components are others now, the choice is refused."""


class SoundOptions(Options):
    """SOUND, which no recipe runs unless it is enabled here."""

    enabled: bool = False
    """Suppress each channel's own noise through a spherical head model."""
    regularisation: PositiveFloat = 0.1
    """Larger values remove more noise, and more of the brain's signal."""


class CleanOptions(Options):
    """The [clean] section. A step that is set by name runs under any recipe."""

    recipe: Literal["auto", "basic", "none"] = "auto"
    """ "auto" measures what is wrong and mends only that. "basic" fills the pulse, filters and
    drops trials by amplitude. "none" only cuts trials, and sets the reference and the baseline."""
    epoch_ms: Interval | Literal["auto"] = "auto"
    """The trial around each pulse. "auto" is -1000 to 1000, or less if pulses come faster; data
    that are already cut keep their length."""
    baseline_ms: Interval | Literal["auto", "none"] = "auto"
    """ "auto" is the 100 ms before the pulse, unless the input has a baseline of its own."""
    lowpass_hz: PositiveFloat | Literal["auto", "none"] = "auto"
    """The zero-phase low-pass filter. "auto" is 80 Hz."""
    highpass_hz: PositiveFloat | Literal["none"] = "none"
    """A zero-phase high-pass filter. It spreads the response into the baseline, so it is off."""
    sfreq_hz: Annotated[float, Field(ge=50)] | Literal["auto"] = "auto"
    """The sampling rate of the result. "auto" is 500 Hz, and never above the recording's."""
    drift: Literal["auto", "linear", "none"] = "auto"
    """ "linear" subtracts from each trial the line through its baseline and its end."""
    eyes: Literal["auto", "project", "none"] = "auto"
    """ "project" removes blinks and sideways eye movements by their scalp patterns."""
    extra_steps: tuple[FunctionName, ...] = ()
    """Your own functions, such as ["lab:my_step"] for one in lab.py. Each takes the trials as
    Epochs and returns them. They run in order, before the filter and the reference."""
    pulses: PulseOptions = PulseOptions()
    """How pulses are found and timed."""
    fill: FillOptions = FillOptions()
    """How the pulse is cut out and bridged."""
    line: LineOptions = LineOptions()
    """How mains noise is removed."""
    channels: ChannelOptions = ChannelOptions()
    """Which channels are bad, and how they are rebuilt."""
    trials: TrialOptions = TrialOptions()
    """Which trials are dropped. Trials count from 0, as in trials.tsv."""
    decay: DecayOptions = DecayOptions()
    """How the electrodes' decay after the pulse is removed."""
    muscle: MuscleOptions = MuscleOptions()
    """How the twitch of scalp muscles is removed."""
    ica: IcaOptions = IcaOptions()
    """Independent component analysis, which no recipe runs unless it is enabled here."""
    sound: SoundOptions = SoundOptions()
    """SOUND, which no recipe runs unless it is enabled here."""
