"""The [[outcomes]] settings."""

import re
from typing import Literal, Self

from pydantic import Field, model_validator

from tmsnet._core.options import Interval, Options


class Outcome(Options):
    """One number that is named beforehand, measured in every condition and always tested."""

    name: str = Field(min_length=1)
    """Its label in tables and figures."""
    channels: tuple[str, ...] = ()
    """The electrodes, whose mean is measured. Field power is their SD, and band power the mean of
    their powers. Field power without channels or an ROI is the GMFP."""
    roi: str | None = None
    """The name of one of the run's ROIs, in place of channels."""
    window_ms: Interval
    """From its start up to, but not including, its end."""
    kind: Literal["mean", "peak", "peak-to-peak", "slope", "field-power", "band-power"] = "mean"
    """What is measured in the window."""
    polarity: Literal["auto", "negative", "positive"] = "auto"
    """Whether a peak is the lowest or the highest value. "auto" goes by a name such as N45 or P60,
    and otherwise takes the value that is farthest from zero."""
    band_hz: Interval | None = None
    """The frequencies of band power."""
    power: Literal["total", "evoked", "induced"] = "total"
    """Which band power: all of it, the phase-locked part, or the rest."""

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if not self.name.strip() or not self.name.isprintable():
            raise ValueError("an outcome needs a name on one line")
        if self.channels and self.roi:
            raise ValueError("give `channels` or `roi`, not both")
        if not self.channels and not self.roi and self.kind != "field-power":
            raise ValueError("an outcome needs `channels` or `roi`")
        if len({name.lower() for name in self.channels}) < len(self.channels):
            raise ValueError("`channels` names an electrode twice")
        if self.kind == "band-power":
            if self.band_hz is None or self.band_hz[0] <= 0:
                raise ValueError("band power needs `band_hz` above zero, such as [30, 45]")
        elif self.band_hz is not None or self.power != "total":
            raise ValueError('`band_hz` and `power` need kind = "band-power"')
        if self.polarity != "auto" and self.kind != "peak":
            raise ValueError('`polarity` needs kind = "peak"')
        return self


def peak_sign(outcome: Outcome) -> int:
    """-1 for the lowest value, 1 for the highest, and 0 for the one farthest from zero."""
    if outcome.polarity != "auto":
        return 1 if outcome.polarity == "positive" else -1
    letters = set(re.findall(r"(?<![A-Za-z])([NP])(?:[1-9][0-9]{1,2})(?![0-9])", outcome.name))
    if not letters:  # N1 and P2 are peaks too, but later in a name P3 is an electrode
        letters = set(re.findall(r"^([NP])[1-9](?![0-9])", outcome.name))
    return ("P" in letters) - ("N" in letters)
