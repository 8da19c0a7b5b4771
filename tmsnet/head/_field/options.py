"""The settings of the coil and its field."""

from typing import Literal, Self

from pydantic import Field, model_validator

from tmsnet._core.options import Options


class FieldOptions(Options):
    """The coil, its pose and its intensity. A run needs `at` or `files.navigation` for a field."""

    at: str | None = None
    """The electrode under the coil's centre. It overrides the pose in `files.navigation`."""
    angle_deg: float = Field(default=45.0, ge=-360, le=360)
    """Where the handle points, unless the navigation file says: 0 is backwards and 90 is outwards
    from the midline (to the left for a coil on it)."""
    distance_mm: float = Field(default=4.0, ge=0, le=50)
    """With `at`, the gap between the coil's face and the scalp: hair, cap and electrodes."""
    coil: Literal["magstim-70", "magventure-c-b60"] = "magstim-70"
    """The figure-of-eight coil. A `.ccd` file in `files.coil` replaces it."""
    didt_a_per_us: float | None = Field(default=None, gt=0, le=1000)
    """The intensity, as the peak rate of change of the coil's current. Without an intensity here or
    in the navigation file, the field is given for 1 A/µs."""
    intensity_percent: float | None = Field(default=None, ge=1, le=100)
    """The intensity, in percent of the greatest output of `stimulator`."""
    stimulator: str | None = None
    """Rapid for `magstim-70`, X100 for `magventure-c-b60`, or one that the coil file names."""
    moved_mm: float = Field(default=5.0, gt=0)
    """A trial is flagged if the navigated coil was further than this from its usual place."""
    moved_deg: float = Field(default=10.0, gt=0)
    """A trial is flagged if the navigated coil was turned or tilted by more than this."""

    @model_validator(mode="after")
    def _one_intensity(self) -> Self:
        if self.didt_a_per_us and self.intensity_percent:
            raise ValueError("give `didt_a_per_us` or `intensity_percent`, not both")
        if self.stimulator and not self.intensity_percent:
            raise ValueError("`stimulator` needs `intensity_percent`, the share of its output")
        return self
