"""Settings of a study's group level."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from tmsnet._core.factors import led_by
from tmsnet._core.options import Interval, Options
from tmsnet.group._families import FAMILIES
from tmsnet.limits import MAX_SURROGATES
from tmsnet.stats._internal import Correction, LabelPair

_TESTED = [name for name, family in FAMILIES.items() if family.tested and not family.part_of]
_MEASURES = tuple(dict.fromkeys(["tep", "gmfp", "peaks", "measures", "source", *_TESTED]))

Entity = Literal["ses", "task", "acq", "run"]
if TYPE_CHECKING:
    Factor = str
    Role = str
    Measure = str
else:
    Factor = Literal[led_by("condition", "session")]
    Role = Literal[*led_by("session", "site", "arm"), "run", "ignore"]
    Measure = Literal[*_MEASURES, "propagation"]


class GroupContrast(Options):
    """One comparison across the people of a study."""

    factor: Factor
    """What is compared."""
    levels: LabelPair
    """The factor's two labels; a difference is the first minus the second."""
    where: dict[Factor, str] = Field(default_factory=dict)
    """Use only these labels of other factors. The rest are averaged within each person."""
    between: LabelPair | None = None
    """Two groups, arms or sites: test whether the difference is larger in the first."""
    adjust: tuple[str, ...] = ()
    """Covariates to adjust for, in place of `group.adjust`."""

    @model_validator(mode="after")
    def _check_factors(self) -> Self:
        if self.factor in self.where:
            raise ValueError(f"'where' cannot fix '{self.factor}', which is being compared")
        return self


class GroupOptions(Options):
    """How the recordings of a study are averaged and compared."""

    enabled: bool = True
    """Run the group level once the recordings are done."""
    contrasts: tuple[GroupContrast, ...] = ()
    """The comparisons, such as [{factor = "session", levels = ["post", "pre"]}]. If empty, they
    follow from the study's conditions, sessions, sites, arms and groups."""
    adjust: tuple[str, ...] = ()
    """Columns of the study's `covariates`, such as ["age"], that the contrasts are adjusted for."""
    order: dict[Factor, tuple[str, ...]] = Field(default_factory=dict)
    """The levels of a factor in their order, such as {group = ["young", "middle", "old"]}, for a
    test of the trend. Labels that name times, doses or grades need none."""
    bids: dict[Entity, Role] = Field(default_factory=dict)
    """What the parts of a BIDS dataset's names stand for, such as {task = "arm", acq = "ignore"}.
    The others are judged by what they say."""
    measures: tuple[Measure, ...] = Field(default=_MEASURES, min_length=1)
    """What is tested. A contrast is corrected over all of these, so a shorter list, chosen
    before you see the results, has more power. "flow" includes "propagation", which can
    also stand alone."""
    window_ms: Interval = (16.0, 300.0)
    """The times after the pulse that are tested."""
    band: str = "broadband"
    """The frequency band in which links, flow and graph metrics are tested."""
    mirror: bool = False
    """Mirror right-hemisphere stimulation onto the left. The side is a recording's `hemisphere`,
    or else is read from its `site`."""
    correction: Correction = "both"
    """How channels, sources and times are corrected for: "max" finds brief effects, "cluster"
    finds weak, broad ones but does not fix their edges, and "both" corrects over the two."""
    n_permutations: int = Field(default=2000, ge=19, le=MAX_SURROGATES)
    """How many times the people's labels are shuffled; more if a small alpha needs it. A small
    study uses every arrangement."""
    alpha: float = Field(default=0.05, gt=0, le=0.5)
    """The accepted chance that a contrast reports any difference when there is none."""
    min_trials: int = Field(default=10, ge=3)
    """A recording or condition with fewer kept trials is left out of the group level."""
