"""Flags the trials in which the navigated coil had moved. Part of the step `conditions`."""

import pandas as pd

from tmsnet import io
from tmsnet._core.details import ConditionsDetails
from tmsnet._core.warning_kinds import warn
from tmsnet.emg import EmgOptions, align_trials
from tmsnet.errors import InputError
from tmsnet.head._internal import coil_movement
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._warnings import silenced

_NAME = "the coil's movement"
_CLOCKS = EmgOptions(align_tolerance_ms=100)  # a tracking camera takes 20 or more frames a second


def with_coil_movement(
    trials: pd.DataFrame, settings: Settings, notes: Notes[ConditionsDetails]
) -> pd.DataFrame:
    """`trials` with `coil_shift_mm`, `coil_turn_deg` and `coil_moved`, if pulses have poses."""
    if not settings.files.navigation:
        return trials
    positions, options = io.read_navigation(settings.files.navigation), settings.field
    if positions.planned or len(positions.positions) < max(2, len(trials) / 2):
        notes.omitted[_NAME] = "The navigation file does not have a pose for each pulse."
        return trials
    matched = _match(trials, coil_movement(positions, options), positions)
    if matched is None:
        notes.omit(
            _NAME,
            f"The navigation file's {len(positions.positions)} poses cannot be matched to the "
            f"{len(trials)} pulses, by their times or their number. Export only this recording's.",
        )
        return trials
    rows, how = matched
    known, moved = rows["coil_moved"].notna(), rows["coil_moved"].fillna(False).astype(bool)
    notes.details["coil_alignment"] = f"{known.sum()} of {len(trials)} pulses have a pose, {how}."
    if moved.any():
        warn(
            "coil-moved",
            f"In {moved.sum()} of {known.sum()} trials the coil was over {options.moved_mm:g} mm "
            f"or {options.moved_deg:g}° from its usual pose. They are flagged as `coil_moved` in "
            "trials.tsv, and were not dropped for it.",
        )
    return trials.join(rows.filter(like="coil_"))


def _match(
    trials: pd.DataFrame, movement: pd.DataFrame, positions: io.CoilPositions
) -> tuple[pd.DataFrame, str] | None:
    """A row of `movement` for each pulse, and how they were matched."""
    if positions.onsets is not None and trials["onset_s"].notna().all():
        try:
            with silenced():  # its messages speak of EMG
                rows = align_trials(trials, movement.assign(onset_s=positions.onsets), _CLOCKS)
            return rows, "matched by time"
        except InputError:
            if len(movement) == len(trials):
                warn(
                    "trial-matching",
                    "The times in the navigation file do not fit those of the pulses. As their "
                    "numbers agree, they were matched in order: check that they belong together.",
                )
    if len(movement) == len(trials):
        return movement.set_axis(trials.index), "matched in order"
    return None
