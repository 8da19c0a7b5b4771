"""Settings of the contrast between the conditions of one recording."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from tmsnet._core.options import Interval, Options
from tmsnet.limits import MAX_SURROGATES

Correction = Literal["max", "cluster", "both"]


def _distinct(pair: tuple[str, str]) -> tuple[str, str]:
    if pair[0] == pair[1]:
        raise ValueError("the two labels must differ")
    return pair


LabelPair = Annotated[tuple[str, str], AfterValidator(_distinct)]


class ContrastOptions(Options):
    """How the conditions of one recording are compared."""

    enabled: bool = True
    """Compare conditions whenever the trials have two or more."""
    pairs: tuple[LabelPair, ...] = ()
    """The conditions to compare, such as [["active", "sham"]]; a difference is the first minus
    the second. If empty, the pairs follow from the conditions that are present."""
    relate: str | tuple[str, ...] = "auto"
    """Numeric columns of the trial table, such as "intensity" or "reaction_time", whose
    trial-by-trial relation with the TEP and the sources is tested. "auto" takes `mep_uv`, as its
    logarithm, if enough trials have an MEP, and "none" tests nothing."""
    window_ms: Interval = (16.0, 300.0)
    """The times after the pulse at which channels, GMFP and source maps are compared."""
    correction: Literal["max", "cluster"] = "max"
    """How channels, sources and times are corrected for: "max" lets each reported channel and
    time stand alone; "cluster" finds weak, broad effects but does not fix their edges."""
    n_permutations: int = Field(default=1000, ge=19, le=MAX_SURROGATES)
    """How many times the trials' labels are shuffled; more if a small alpha needs it."""
    alpha: float = Field(default=0.05, gt=0, le=0.5)
    """The accepted chance of reporting any difference when there is none."""
    min_trials: int = Field(default=10, ge=3)
    """A condition with fewer kept trials is not compared."""
