"""A study's outcomes: workers measure them on the common montage, and the parent tests them.

This is a step of its own, so that a new outcome repeats none of the group's other work.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.factors import CELL, LABELS
from tmsnet._core.files import scratch_folder
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.group import _internal as group
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.provenance import read_provenance
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._recording import load_recording
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._study.design.recordings import Study, label_table
from tmsnet.pipeline._study.group.finished_recordings import Member
from tmsnet.pipeline._study.group.recording_measures import MEASURES_FILE
from tmsnet.pipeline._warnings import silenced
from tmsnet.tep._internal import Measured, as_trials, curves_of, take_defaults, take_outcome

CURVES_FILE = "outcome-curves.nc"

Tasks = Callable[[Mapping[str, Any]], Iterable[tuple[str, str]]]
"""Has workers call `measure_outcomes`, and gives each task's name with why it failed or ""."""

_VALUE_COLUMNS = [
    "recording", *LABELS, "condition", "outcome", "value", "se", "unit", "noise_floor", "n_trials",
    "kind", "where", "start_ms", "stop_ms", "planned", "curve",
]  # fmt: skip


def write_outcomes(
    study: Study,
    members: Sequence[Member],
    frame: dict[str, Any],
    details: Mapping[str, Any],
    measured: Path,
    run_tasks: Tasks,
    folder: Path,
) -> Notes:
    """`details` are those of the study's earlier steps.

    `measured` holds each recording's other measures, and its parent the group's.
    """
    settings = study.settings
    notes = Notes[dict[str, object]]({})
    sites, contrasts = details["frame"].get("local_sites", {}), details["group"]["contrasts"]
    values, curves = _gather(settings, members, frame, sites, measured, run_tasks, folder, notes)
    if values.empty:
        return notes
    values = values.astype(dict.fromkeys(["value", "se", "noise_floor", "retest_value"], float))
    data = group.GroupData.from_dataset(file_formats.read_dataset(measured.parent / "data.nc"))
    outcomes = group.StudyOutcomes(data.rows, values)
    scores = None if study.covariates is None else group.at_rows(study.covariates, data.rows)
    comparisons = [group.stored_comparison(contrast, data.rows) for contrast in contrasts]
    tables = {"outcome-values": values[list(dict.fromkeys(_VALUE_COLUMNS))]}
    tables |= group.outcome_tables(outcomes, comparisons, settings.group, scores, settings.seed)
    reliability, omitted = group.reliability_tables(outcomes, data.stacks["tep"])
    notes.omitted |= omitted
    file_formats.write_tables(tables | reliability, folder)
    file_formats.write_dataset(_curves_by_row(curves, data.rows), folder / CURVES_FILE)
    return notes


def _gather(
    settings: Settings,
    members: Sequence[Member],
    frame: dict[str, Any],
    sites: Mapping[str, str],
    measured: Path,
    run_tasks: Tasks,
    folder: Path,
    notes: Notes,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every recording's values and curves, with its labels."""
    signs, values, curves = _roi_signs(members, measured), [], []
    lacking: dict[str, dict[str, str]] = {}
    counts = [n for m in members for n in m.counts.values() if n >= settings.group.min_trials]
    extra = _unshared_channels(settings, members, frame)
    with scratch_folder(folder) as scratch:
        tasks = {
            member.entry.name: {
                "folder": str(member.folder),
                "measured": str(measured / member.entry.name),
                "out": str(scratch / f"{member.entry.name}.json"),
                "settings": settings.model_dump(mode="json"),
                "frame": frame,
                "extra": extra,
                "mirrored": member.entry.mirrored,
                "site": sites.get(member.entry.name, settings.tep.site),
                "fewest": min(counts, default=None),
                "signs": signs.get(member.entry.name),
            }
            for member in members
        }
        failures = dict(run_tasks(tasks))
        for labels in label_table(member.entry for member in members).to_dict("records"):
            name = labels["recording"]
            if failures[name]:
                notes.omit(f"the outcomes of {name}", failures[name])
                continue
            found = file_formats.read_json(scratch / f"{name}.json")
            values += [labels | row for row in found["values"]]
            curves += [labels | row for row in found["curves"]]
            for what, reason in found["omitted"].items():
                lacking.setdefault(what, {})[name] = reason
    for what, reasons in lacking.items():
        whose = "" if len(reasons) == len(members) else f" of {', '.join(reasons)}"
        if settings.outcomes:
            notes.omit(f"{what}{whose} at the group level", next(iter(reasons.values())))
        else:  # nobody asked for these
            notes.omitted[what + whose] = next(iter(reasons.values()))
    return pd.DataFrame(values), pd.DataFrame(curves)


def _unshared_channels(
    settings: Settings, members: Sequence[Member], frame: dict[str, Any]
) -> dict[str, list[float]]:
    """The positions of the outcomes' channels that only some recordings have."""
    wanted = {name.lower() for outcome in settings.outcomes for name in outcome.channels}
    wanted -= {name.lower() for name in frame["channels"]}
    if not wanted:
        return {}
    caps = [group.cap_of(member.evoked(), member.entry.mirrored) for member in members]
    names = dict.fromkeys(name for cap in caps for name in cap if name.lower() in wanted)
    for name in names:
        lacking = [m.entry.name for m, cap in zip(members, caps, strict=True) if name not in cap]
        if lacking:
            message = "For the outcomes, %s was interpolated where it is missing: in %s."
            warn("common-ground", message, name, ", ".join(lacking))
    return {n: np.median([cap[n] for cap in caps if n in cap], axis=0).tolist() for n in names}


def _roi_signs(members: Sequence[Member], measured: Path) -> dict[str, list[int]]:
    patterns = {}
    for member in members:
        with np.load(measured / member.entry.name / MEASURES_FILE) as arrays:
            if "weights" in arrays:
                patterns[member.entry.name] = arrays["patterns"]
    if not patterns:
        return {}
    signs = group.aligning_signs(np.array(list(patterns.values())))
    return dict(zip(patterns, signs.tolist(), strict=True))


def _curves_by_row(curves: pd.DataFrame, rows: pd.DataFrame) -> xr.Dataset:
    """A variable for each curve, over the rows of `data.nc` and its own times."""
    keys, variables = ["subject", *CELL], {}
    for number, (name, own) in enumerate(curves.groupby("curve", sort=False)):
        wide = pd.DataFrame(
            own["values"].tolist(), pd.MultiIndex.from_frame(own[keys]), dtype=float
        )
        wide = wide.groupby(keys).mean().reindex(pd.MultiIndex.from_frame(rows[keys]))
        time, first = f"time_ms_{number}", own.iloc[0]
        variables[f"curve_{number}"] = xr.DataArray(
            wide.to_numpy(np.float32),
            {time: first["times_ms"]},
            ("row", time),
            attrs={"curve": name, "unit": first["unit"]},
        )
    return xr.Dataset(variables)


def measure_outcomes(
    folder: str,
    measured: str,
    out: str,
    settings: Settings,
    frame: dict[str, Any],
    extra: dict[str, list[float]],
    mirrored: bool,
    site: str,
    fewest: int | None,
    signs: list[int] | None,
    force: bool = False,
) -> None:
    """A worker's task: write one recording's values and curves to `out`, as JSON.

    `extra` has channels beyond the common ones. `fewest` is the number of trials in the study's
    smallest condition, and `signs` align the recording's ROIs with the others'.
    """
    provenance, common = read_provenance(Path(folder)), group.CommonMontage(**frame)
    steps = {name: provenance["steps"][name] for name in ("clean", "conditions")}
    result = load_recording(Path(folder), provenance | {"steps": steps})
    data = common.conform(result.evoked if result.epochs is None else result.epochs)
    own = as_trials(data)
    wide = group.CommonMontage(**frame | {"channels": frame["channels"] | extra})
    matrix, n_shared = wide.channel_map(data.info, mirrored=mirrored), len(common.channels)
    mixed = (matrix - matrix[:n_shared].mean(axis=0)) @ own.data
    named = replace(own, data=mixed, names=list(wide.channels), info=wide.info)
    eeg = replace(own, data=mixed[:, :n_shared], names=list(common.channels), info=common.info)
    options = settings.tep.model_copy(update={"site": site})
    found: list[Measured] = []
    omitted: dict[str, str] = {}
    if not settings.outcomes:
        found, omitted = take_defaults(eeg, options, common.fill_window)
    with np.load(Path(measured) / MEASURES_FILE) as arrays, silenced():  # the recording has warned
        for outcome in settings.outcomes:
            try:
                series, unit = named if outcome.channels else eeg, None
                if outcome.roi and signs is None:
                    raise InputError(
                        "It needs the shared ROIs, and so --until connectivity or later and a "
                        "measure of connectivity in group.measures."
                    )
                if outcome.roi:
                    weights, unit = np.c_[signs] * arrays["weights"], str(arrays["roi_unit"])
                    series = replace(own, data=weights @ own.data, names=list(common.rois))
                found.append(take_outcome(outcome, series, options, common.fill_window, unit))
            except InputError as error:
                omitted[f"the outcome '{outcome.name}'"] = str(error)
    sizes = read_provenance(Path(measured))["steps"]["measures"]["details"]["n_trials"]
    values, curves = [], []
    for condition, size in sizes.items():
        members, shared = np.arange(len(own.data)), size
        if condition != "all":
            assert result.epochs is not None
            members = np.flatnonzero(result.epochs.metadata["condition"] == condition)
            shared = fewest
        values += [
            {"condition": condition, "outcome": item.outcome.name, "unit": item.unit}
            | group.measure_for_group(item.trials[members], size, shared, settings.seed)
            | item.description()
            for item in found
        ]
        curves += [
            {"condition": condition, "curve": name, "unit": item.curve_unit}
            | {"times_ms": item.times_ms.tolist(), "values": item.curve(members).tolist()}
            for name, item in curves_of(found).items()
        ]
    file_formats.write_json({"values": values, "curves": curves, "omitted": omitted}, Path(out))
