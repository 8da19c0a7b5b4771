"""The [connectivity] settings."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from tmsnet._core.options import Interval, Options
from tmsnet.connectivity._models.spectra import MEASURES
from tmsnet.limits import MAX_SURROGATES

BROADBAND = "broadband"
BANDS_HZ = {"theta": (4, 7), "alpha": (8, 12), "beta": (13, 30), "gamma": (31, 80)}


def _check_band(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] < 0:
        raise ValueError("a frequency cannot be negative")
    return band


def _check_bands(bands: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    if BROADBAND in bands:
        raise ValueError(f"the name '{BROADBAND}' is taken by the band over all frequencies")
    return {name: _check_band(band) for name, band in bands.items()}


Bands = Annotated[dict[str, Interval], AfterValidator(_check_bands)]


class ModelOptions(Options):
    """How the autoregressive models are fitted."""

    rate_hz: Literal["auto", "native"] | Annotated[float, Field(gt=0)] = "auto"
    """The lowest rate to which ROI series are decimated before a fit. "auto" is three times the
    highest frequency analysed, since oversampled series give ill-conditioned models."""

    max_delay_ms: float = Field(default=36.0, gt=0, le=200)
    """The longest delay between two ROIs that is looked for. It bounds a model order that is
    chosen from the data."""

    width_ms: float = Field(default=100.0, gt=0)
    """The width of the sliding window, for the window estimator and the time-reversal test. Wider
    finds weaker links and blurs their timing."""

    memory_ms: float = Field(default=100.0, gt=0)
    """The time in which the rls estimator forgets a sample by a factor of e."""

    evoked: Literal["project", "subtract", "keep"] = "project"
    """What is done with the evoked response in trials. "subtract" removes the average; "project"
    also removes its changes of size and latency over trials, which otherwise look like links."""

    decorrelate: bool = True
    """Remove the zero-lag correlation between the ROIs' trials. Neighbouring ROIs share noise and
    leakage, which hides their links and copies them to other pairs."""


class ConnectivityOptions(Options):
    """Directed connectivity between ROIs, and the test of its links."""

    estimator: Literal["auto", "kalman", "rls", "window", "glkf", "stok"] = "auto"
    """How the time-varying model is fitted. "auto" is window for trials and kalman for an average;
    kalman always fits the average."""

    measure: Literal[*MEASURES] = "dtf"  # type: ignore[valid-type]
    """The directed transfer function counts direct and indirect paths; partial directed coherence
    counts direct ones only."""

    order: Literal["auto", "schwarz", "akaike"] | Annotated[int, Field(ge=1, le=100)] = "auto"
    """The number of lags, at the model's rate, or the criterion that chooses it. "auto" is schwarz
    for an average; for trials it spans model.max_delay_ms, as far as the data allow."""

    use_average: bool = False
    """Fit each condition's average even though there are trials."""

    window_ms: Interval = (16.0, 300.0)
    """The times after the pulse at which connectivity is reported and tested."""

    baseline_ms: Interval | Literal["auto", "none"] = "auto"
    """The times before the pulse against which links are tested for a change. "auto" is -800 to
    -50 ms, counted from the filled stretch, as far as the trials reach."""

    broadband_hz: Annotated[Interval, AfterValidator(_check_band)] = (1.0, 80.0)
    """The frequencies of the broadband values, which edges and contrasts report."""

    bands_hz: Bands = Field(default=BANDS_HZ, validate_default=True)
    """Further bands by name. Both limits belong to a band."""

    test: Literal["auto", "time-reversal", "shuffle", "phase", "none"] = "auto"
    """The test behind edges.tsv. "auto" is time-reversal for trials and phase for an average; only
    time-reversal withstands leakage between ROIs."""

    n_surrogates: int = Field(default=1000, ge=19, le=MAX_SURROGATES)
    """The number of surrogates in the test; more if a small alpha needs it."""

    alpha: float = Field(default=0.05, gt=0, lt=1)
    """The accepted chance of any false link, over all links, times and conditions."""

    withhold_copies: bool = True
    """Do not count a link as significant if it looks like leakage: a clearly weaker repeat, with
    the same delay and timing, of one between neighbouring ROIs. The original's row names it.
    A run also withholds the differences that a changed link causes in non-significant ones."""

    min_trials: int = Field(default=10, ge=4)
    """The fewest trials from which a condition's connectivity is estimated."""

    counted_links: Literal["significant"] | Annotated[float, Field(gt=0, lt=1)] = "significant"
    """The links that degree and density count: the significant ones, or those at least this
    strong. Every other graph metric uses all links, weighted."""

    model: ModelOptions = ModelOptions()
    """How the autoregressive models are fitted."""
