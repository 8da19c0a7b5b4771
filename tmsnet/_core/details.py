"""The facts that each step records, as `Result.details` and `provenance.json` hold them.

Programs index these dictionaries, so keys are only ever added. A key is `NotRequired` if some runs
lack it, or if results stored by an earlier release do. Windows and pairs are lists once stored.
"""

from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict


class CleaningStepDetails(TypedDict, total=False):
    """`StepRecord.details`. Each step of a recipe gives the keys that concern it."""

    method: str
    n_trials: int | dict[str, int]
    # pulses
    n_pulses: int
    n_with_artifact: int
    n_unmarked: int
    markers: list[str]
    marker_lag_ms: float | None
    marker_jitter_ms: float | None
    window_ms: list[float]
    windows_ms: list[list[float]]
    largest_delay_ms: float
    # artifacts
    median_slope_uv_per_s: float
    nave: int
    regularisation: float
    freq_hz: float
    harmonics_hz: list[float]
    n_components: int
    n_components_removed: int
    n_muscle_patterns: int
    fill_window_ms: Sequence[float]
    slope_limit_uv_per_s: float
    intercept_limit_uv: float
    decomposition: str
    artifact_side: str
    artifact_channel: str
    kept_share: dict[str, float]
    trusted_from_ms: float | None
    raw_input: bool
    # finishing
    bad: list[str]
    n_dropped: int
    highpass_hz: float | None
    lowpass_hz: float | None
    sfreq_hz: float
    baseline_ms: Sequence[float] | None


class CleanDetails(TypedDict):
    rank: int
    fill_window_s: Sequence[float] | None
    input_sfreq: float
    simulated: bool
    added_reference: NotRequired[str | None]
    """The channel of zeros that the file lacked. Not recorded for several files."""


class MepDetails(TypedDict):
    summary: str
    response_uv: dict[str, float]
    lowpass_hz: float | None
    mains_hz: float | None
    n_tails_removed: int
    n_preactivated: int


class SplitDetails(TypedDict):
    column: str
    medians: Sequence[float]
    """Of the upper half, and of the lower."""
    adjusted_for: Sequence[str]


class ConditionsDetails(TypedDict, total=False):
    """Empty for an average."""

    by: str
    """Crossed factors are joined by "/"."""
    by_outcome: bool
    pairs: Sequence[Sequence[str]]
    """Those that are compared unless others are chosen. Without it, every pair is."""
    split: SplitDetails
    n_trials: dict[str, int]
    mep_source: str
    emg_channel: str
    emg: MepDetails
    emg_alignment: str
    coil_alignment: str


class TepDetails(TypedDict, total=False):
    site: str
    local_channels: list[str]
    late_response_test: str
    ersp_baseline_ms: Sequence[float]


class HeadDetails(TypedDict):
    kind: str
    subject: str


class CoregistrationDetails(TypedDict):
    scaled_subject: str | None
    stimulated_mni: Sequence[float] | None


class FieldDetails(TypedDict, total=False):
    """Empty without a pose of the coil."""

    coil: str
    didt_a_per_us: float
    intensity: str
    pose: str


class InverseDetails(TypedDict):
    method: str
    orientation: str
    n_channels: int
    rank: int
    noise: str
    regularisation: str
    lambda2: float
    snr: float
    measured_snr: float | None
    electrode_weights: NotRequired[dict[str, float]]


class SourcesDetails(InverseDetails):
    unit: str
    maps: dict[str, str]


class RoiFilterDetails(TypedDict):
    method: str
    rank: int
    nulls: str | None
    calibrated: NotRequired[bool]
    largest_crosstalk: float
    confused_pairs: Sequence[Sequence[str]]


class SiteDetails(TypedDict):
    known_from: str
    """"point", "field", "electrode", "artifact" or "response"."""
    electrode: str | None
    mni: Sequence[float]
    region: str
    suited_set: str | None


class RoiDetails(RoiFilterDetails):
    choice: str
    series: str
    site: NotRequired[SiteDetails | None]


class Stability(TypedDict):
    largest_root: float
    stable_share: float


class Whiteness(TypedDict, total=False):
    """Empty if there are too few samples."""

    largest_autocorrelation: float
    p_value: float


class ModelDetails(TypedDict):
    estimator: str
    measure: str
    on_average: bool
    order: int
    order_chosen_by: str
    sfreq: float
    bands_hz: dict[str, list[float]]
    test: str
    n_surrogates: int
    alpha: float
    estimator_explanation: str
    test_explanation: str


class LinkDetails(ModelDetails):
    stability: Stability
    whiteness: Whiteness
    n_trials: dict[str, int]
    n_withheld_copies: NotRequired[int]
    equal_trials: int | None
    baseline_ms: NotRequired[list[float]]
    """Only if links were tested against a baseline."""
    ends_checked: NotRequired[bool]


class ConnectivityDetails(LinkDetails):
    rois: RoiDetails


class PropagationDetails(TypedDict):
    from_sensors: bool
    on_average: bool
    window_ms: list[float]
    sfreq: float
    order: int
    width_ms: float
    bands_hz: dict[str, list[float]]
    stimulated_roi: str | None
    n_trials: dict[str, int]
    equal_trials: int | None
    alpha: float


class TestedFamily(TypedDict):
    family: str
    pair: Sequence[str]
    n_permutations: NotRequired[int]
    swapped_in_pairs: NotRequired[bool]
    """Whether labels were swapped within matched pairs of trials, and not permuted freely."""


class RelationDetails(TypedDict):
    column: str
    n_trials: int
    adjusted_for: Sequence[str]


class ContrastDetails(TypedDict):
    pairs: Sequence[Sequence[str]]
    alpha: float
    tested: list[TestedFamily]
    n_withheld: NotRequired[int]
    relations: NotRequired[list[RelationDetails]]


class OscillationDetails(TypedDict):
    measured: bool
    pairs: Sequence[Sequence[str]]


class ReportDetails(TypedDict):
    figures: list[str]


class RecordingDetails(TypedDict, total=False):
    """`Result.details`, by step."""

    clean: CleanDetails
    conditions: ConditionsDetails
    tep: TepDetails
    outcomes: dict[str, Any]
    roi_outcomes: dict[str, Any]
    head: HeadDetails
    coregistration: CoregistrationDetails
    field: FieldDetails
    sources: SourcesDetails
    connectivity: ConnectivityDetails
    propagation: PropagationDetails
    contrast: ContrastDetails
    oscillations: OscillationDetails
    report: ReportDetails


class StudyTablesDetails(TypedDict):
    simulated: bool


class GridDetails(TypedDict):
    sfreq: float
    window: Sequence[float]
    n_trials: int | None
    guide: dict[str, dict[str, float]]
    order: int | None
    n_channels: int
    mirrored: list[str]
    local_sites: NotRequired[dict[str, str]]
    """By recording, the electrode of its local measures on the common montage."""
    rois: NotRequired[str]
    sites: NotRequired[list[str]]
    """What the stimulated sites among the shared ROIs are known from."""


class GroupContrastDetails(TypedDict):
    name: str
    design: str
    people: Sequence[Sequence[str]]
    definition: dict[str, Any]
    missing: NotRequired[dict[str, str]]
    """Each person who was left out, with what they lack."""


class GroupDetails(TypedDict):
    contrasts: list[GroupContrastDetails]


class StudyDetails(TypedDict, total=False):
    """`StudyResult.details`, by step."""

    tables: StudyTablesDetails
    frame: GridDetails
    group: GroupDetails
