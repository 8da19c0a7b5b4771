"""Settings of the inverse solution and of the regions of interest."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from tmsnet._core.options import Interval, Options
from tmsnet.limits import MAX_SURROGATES

Method = Literal["sLORETA", "MNE", "dSPM", "eLORETA"]

_SPELLINGS = {name.lower(): name for name in ("sLORETA", "MNE", "dSPM", "eLORETA")}


def _respell(value: object) -> object:
    return _SPELLINGS.get(value.lower(), value) if isinstance(value, str) else value


class SignificanceOptions(Options):
    """The test of significant source activity, behind SCD, SCS and PCI."""

    alpha: float = Field(default=0.05, gt=0, lt=1)
    """The false-positive rate."""
    correction: Literal["sources-and-time", "sources"] = "sources-and-time"
    """What `alpha` holds over: the whole map, or each time sample on its own. Published PCI
    values use "sources" with an alpha of 0.01."""
    n_surrogates: int = Field(default=500, ge=20, le=MAX_SURROGATES)
    """How many times the baseline is resampled; more if a small alpha needs it."""


class SourceOptions(Options):
    """The inverse solution and the indices that come from it."""

    method: Annotated[Method, BeforeValidator(_respell)] = "sLORETA"
    """The inverse method. "MNE" is the depth-weighted minimum norm."""
    orientation: Literal["free", "fixed"] = "free"
    """Let each dipole point any way, or fix it at right angles to the cortex. "fixed" suits only
    the person's own FreeSurfer surfaces."""
    depth: float = Field(default=1.0, ge=0, le=1)
    """Depth weighting of MNE and dSPM: a source's prior variance is `1 / |lead field|²` to this
    power."""
    regularisation: Literal["snr", "l-curve", "chi-square"] = "snr"
    """Take λ from `snr`, from the corner of the L-curve, or so that the residual is as large as
    the noise."""
    snr: Annotated[float, Field(ge=0.01, le=1000)] | Literal["auto"] = "auto"
    """The amplitude signal-to-noise ratio assumed by regularisation = "snr": λ = 1 / snr². "auto"
    is 3 up to 64 channels, and falls to 1 at 256. Unless `noise` is set, it also gives less weight
    to electrodes whose response no source in the head explains."""
    noise: Literal["auto", "full", "diagonal", "white"] = "auto"
    """The form of the noise covariance. "auto" is "full" for trials and "white" for a lone
    average, whose baseline is too short for more."""
    shrinkage: float = Field(default=0.5, ge=0.001, le=1)
    """The share of white noise mixed into the noise covariance, which guards against errors in
    the head model."""
    baseline_ms: Interval = (-500.0, -20.0)
    """The noise is measured in the part of this window that the data cover."""
    response_ms: Interval = (16.0, 300.0)
    """The window of the L-curve, the chi-square rule and the source indices."""
    indices: bool = True
    """Compute significant source activity, SCD, SCS and PCI when there are trials."""
    significance: SignificanceOptions = SignificanceOptions()
    """The test behind the source indices."""


class RoiOptions(Options):
    """The regions of interest and their time series."""

    radius_mm: float = Field(default=10.0, ge=2, le=50)
    """The radius of the spheres of `peaks` and of the named sets, and at the stimulated point."""
    add_stimulated: bool = True
    """Add an ROI at the stimulated point, if that is known and no other ROI covers it. `peaks`
    also gets one at its mirror image."""
    only: tuple[str, ...] = ()
    """Keep only these ROIs of an atlas, a set or a file, such as ["precentral-lh", "insula"]. A
    name without its hemisphere means both."""
    series: Annotated[Literal["auto", "beamformer", Method], BeforeValidator(_respell)] = "auto"
    """The spatial filter. "auto" is the nulling beamformer for trials, and `sources.method` for a
    lone average."""
    nulls: Literal["weighted", "exact"] = "weighted"
    """How the beamformer cancels the other ROIs: in proportion to their activity, or exactly.
    "exact" leaks less if every ROI is active, but misplaces sources that have silent neighbours."""
    calibrate: bool = True
    """Let the beamformer estimate each electrode's shift and gain error from the ongoing EEG, and
    correct its lead field for them, if the corrected model explains that EEG."""
    loading: float = Field(default=0.05, ge=1e-6, le=10)
    """The beamformer adds this share of the covariance's mean eigenvalue to its diagonal. With
    less, errors in the head model make it cancel the ROI's own signal."""
    covariance_ms: Interval = (-500.0, 500.0)
    """The filter and each ROI's orientation are fitted to the part of this window that the data
    cover."""
