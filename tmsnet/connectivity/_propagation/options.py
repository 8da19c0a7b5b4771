"""The [propagation] settings."""

from pydantic import Field

from tmsnet._core.options import Interval, Options
from tmsnet.connectivity._options import BANDS_HZ, Bands
from tmsnet.limits import MAX_SURROGATES


class PropagationOptions(Options):
    """Where the evoked response went. The model's rate, order and window follow the data."""

    window_ms: Interval = (10.0, 300.0)
    """The times after the pulse in which the response is followed. It starts no earlier than the
    end of the interpolated stretch."""

    bands_hz: Bands = Field(default=BANDS_HZ, validate_default=True)
    """The bands of the flow, beside the broadband. Both limits belong to a band."""

    alpha: float = Field(default=0.05, gt=0, lt=1)
    """The accepted chance that noise gives a region, and likewise that it gives a path."""

    n_surrogates: int = Field(default=1000, ge=100, le=MAX_SURROGATES)
    """The number of sign flips and of bootstrap samples; more if a small alpha needs it."""
