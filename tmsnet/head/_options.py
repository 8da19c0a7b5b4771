"""The settings of the head model."""

from typing import Annotated, Literal

from pydantic import Field

from tmsnet._core.options import Options

_Conductivity = Annotated[float, Field(ge=0.001, le=3.0)]


class HeadOptions(Options):
    """How the three-layer model is built and solved, and its conductivities."""

    brain_s_per_m: _Conductivity = 0.33
    """Conductivity inside the inner skull, in S/m."""
    skull_s_per_m: _Conductivity = 0.0042
    """Conductivity of the skull, in S/m. The default is 1/80 of the brain's; MNE's is 1/50."""
    scalp_s_per_m: _Conductivity = 0.33
    """Conductivity of the scalp, in S/m."""
    solver: Literal["fast", "mne"] = "fast"
    """`fast` is tmsnet's boundary-element solver. `mne` solves the same equations with MNE's."""
    mri_series: int | str | None = None
    """Which series of a DICOM folder in `files.mri`: its number, or a part of its description.
    By default the only 3-D T1."""
    scale_template: bool = True
    """With digitised electrodes and no MRI, stretch the template head to fit them."""
