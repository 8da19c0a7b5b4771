"""The tables that users bring: ROIs, trials and covariates."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from tmsnet._core.factors import KEYS
from tmsnet._core.files import StrPath
from tmsnet._core.sizes import check_limit
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._recordings.bids_inheritance import merged_json
from tmsnet.io._recordings.channel_names import MUSCLES
from tmsnet.io._tables.reading import Table, column_key, load_table
from tmsnet.io._tables.text import listing
from tmsnet.limits import MAX_ROIS, MAX_TRIALS

# Each quantity has a pattern for its header, which may end in a unit, and the units' sizes.
Quantities = Mapping[str, tuple[str, Mapping[str, float]]]

_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_MILLISECONDS = {"ms": 1.0, "msec": 1.0, "s": 1000.0, "sec": 1000.0}
_MUSCLE = f"[lr]?(?:{MUSCLES})"
_AMPLITUDE = "amplitude|ampl?|size|peak_to_peak|p2p|ptp|pp|vpp"
_ROI_COLUMNS: Quantities = {
    "name": ("name|roi|roi_name|label", {}),
    **{axis: (f"(?:mni_?)?{axis}(?:_?mni)?", _MILLIMETRES) for axis in "xyz"},
    "radius_mm": ("radius|r", _MILLIMETRES),
}
_TRIAL_COLUMNS: Quantities = {
    "trial": ("(?:trial|pulse|sweep|epoch|frame)(?:_?(?:number|num|no|nr|index|id))?", {}),
    "onset_s": ("onset|(?:pulse_|trial_)?time", {k: v / 1000 for k, v in _MILLISECONDS.items()}),
    "mep_uv": (
        f"(?:{_MUSCLE}_)?(?:mep|(?:mep_?)?(?:{_AMPLITUDE}))(?:_{_MUSCLE})?",
        {"uv": 1.0, "mv": 1e3, "v": 1e6},
    ),
    "mep_latency_ms": ("(?:mep_?)?(?:onset_)?latency|mep_onset", _MILLISECONDS),
    "condition": ("condition|cond|trial_type", {}),
    "intensity": ("(?:stim(?:ulus|ulation)?_)?intensity(?:_mso|_rmt|_percent)?|mso", {}),
    "isi_ms": ("isi|inter_?stimulus_interval", _MILLISECONDS),
}
_COVARIATE_COLUMNS: Quantities = {
    "subject": ("(?:subject|participant)(?:_?id)?|sub|subj", {}),
    "session": ("session(?:_?id)?|ses", {}),
}
_MNI_BOX_MM = np.array([[-90, -126, -72], [90, 90, 108]])


def read_rois(path: StrPath) -> pd.DataFrame:
    """Read a table of spherical ROIs.

    Parameters
    ----------
    path
        A CSV, TSV or xlsx file with `name`, the MNI coordinates `x`, `y` and `z`, and optionally
        `radius`. Lengths are in mm, unless a header ends in `cm` or `m`.

    Returns
    -------
    pandas.DataFrame
        `name, x, y, z, radius_mm` in MNI millimetres. A radius not given is NaN. A result's
        `rois.tsv` keeps its `n_vertices`, by which `make_rois` knows an ROI that is no sphere.

    Raises
    ------
    InputError
        If a column or a value is missing, a name is used twice, a radius is not above 0, or the
        coordinates lie outside the brain or look like metres.
    """
    table = _load(path, _ROI_COLUMNS, every=("name", "x", "y", "z"))
    check_limit(len(table.rows), MAX_ROIS, f"ROIs in {table.name}")
    keys = _find_columns(table, _ROI_COLUMNS)
    rois = pd.DataFrame({"name": table.texts(keys["name"][0], filled=True)})
    for axis in "xyz":
        rois[axis] = table.numbers(keys[axis][0], filled=True) * (keys[axis][1] or 1)
    rois["radius_mm"] = np.nan
    if "radius_mm" in keys:
        rois["radius_mm"] = table.numbers(keys["radius_mm"][0]) * (keys["radius_mm"][1] or 1)
        _refuse(table, keys["radius_mm"][0], rois["radius_mm"] <= 0, "a radius must be above 0.")
    if "n_vertices" in table.keys:
        rois["n_vertices"] = table.numbers("n_vertices")
    _refuse(table, keys["name"][0], rois["name"].duplicated(), "this name is used twice.")
    for axis, low, high in zip("xyz", *_MNI_BOX_MM, strict=True):
        outside = ~rois[axis].between(low, high)
        _refuse(table, keys[axis][0], outside, "outside the brain. Give MNI mm, not voxels.")
    if rois[["x", "y", "z"]].abs().to_numpy().max() < 1:
        raise InputError(f"The coordinates in {table.name} look like metres. Give MNI millimetres.")
    return rois


def read_trial_table(path: StrPath, *, other_columns: bool = False) -> pd.DataFrame:
    """Read a table with a row for each pulse, in the order of the file.

    Parameters
    ----------
    path : path-like
        A CSV, TSV or xlsx file.
    other_columns : bool
        Also keep the columns that tmsnet does not know, such as a reaction time.

    Returns
    -------
    pandas.DataFrame
        Whichever of `trial` (counted from 0), `onset_s`, `mep_uv`, `mep_latency_ms`, `condition`,
        `intensity` and `isi_ms` the file has, converted from the units in its headers.

    Raises
    ------
    InputError
        If the table says nothing of the trials, or one of those columns has a faulty cell.
    """
    table = _load(path, _TRIAL_COLUMNS, some=tuple(_TRIAL_COLUMNS)[0 if other_columns else 2 :])
    check_limit(len(table.rows), MAX_TRIALS, f"trials in {table.name}")
    keys = _find_columns(table, _TRIAL_COLUMNS)
    trials = pd.DataFrame(index=range(len(table.rows)))
    for name, (key, scale) in keys.items():
        if name == "condition":
            trials[name] = table.texts(key)
            if twins := _near_twins(trials[name]):
                raise InputError(
                    f"{table.name} has the conditions {twins}. Spell them alike, or apart."
                )
            continue
        values = table.numbers(key, filled=name == "trial")
        trials[name] = values * (scale or _unstated_unit(table, key, name, values))
    unused = [key for key in table.keys if _meaning(key, _TRIAL_COLUMNS) is None]
    if "mep_uv" not in trials and (likely := [k for k in unused if re.search("mep|amp", k)]):
        warn(
            "table-reading",
            f"{table.name}: {listing(likely)} was not read as the MEP's amplitude. If that is "
            "what it holds, call the column mep_uv or mep_mv.",
        )
    if "mep_uv" in trials:
        _refuse(table, keys["mep_uv"][0], trials["mep_uv"] < 0, "peak to peak cannot be negative.")
    if other_columns:
        taken = {key for key, _ in keys.values()}
        trials = trials.assign(**{key: table.values(key) for key in table.keys if key not in taken})
    trials = trials.dropna(axis="columns", how="all")
    if set(trials) <= {"trial", "onset_s"}:
        raise InputError(
            f"The columns of {table.name} are empty, or say nothing but which trials there were. "
            "Fill in the MEPs or the conditions."
        )
    return _count_from_zero(trials, table, keys["trial"][0]) if "trial" in trials else trials


def read_covariates(path: StrPath, *, strict: bool = True) -> pd.DataFrame:
    """Read a table of people, such as scores or BIDS's `participants.tsv` and `sessions.tsv`.

    Parameters
    ----------
    path : path-like
        A table with a row for each `subject`, or for each of their `session`, `arm`, `group` or
        `site`. A file named `sub-01_sessions.tsv` needs no `subject`.
    strict : bool
        Refuse a cell that is no number in a column of numbers. Otherwise it is missing, with a
        warning. `89+` is read as 89 either way.

    Returns
    -------
    pandas.DataFrame
        Those labels as text, and the other columns. One is numeric if most of its cells are
        numbers, unless its BIDS sidecar gives it `Levels`.

    Raises
    ------
    InputError
        If there is no column of subjects, or two rows have the same labels.
    """
    person = re.fullmatch(r"(sub-[^_]+)_sessions\.tsv", Path(path).name)
    table = _load(path, _COVARIATE_COLUMNS, every=("session" if person else "subject",), twins=True)
    keys = {name: key for name, (key, _) in _find_columns(table, _COVARIATE_COLUMNS).items()}
    keys |= {key: key for key in KEYS[2:] if key in table.keys}
    covariates = pd.DataFrame(
        {name: table.texts(key, filled=name == "subject") for name, key in keys.items()}
    )
    if person and "subject" not in covariates:
        covariates.insert(0, "subject", person[1])
    first = next(iter(keys.values()))
    _refuse(table, first, covariates.duplicated(), "this subject already has a row.")
    labelled = _with_levels(Path(path))
    for key in table.keys:
        if key in keys.values():
            continue
        # One slip must not turn a column of ages into categories.
        if key in labelled or table.share_of_numbers(key) <= 0.5:
            covariates[key] = table.texts(key)
        elif strict and not any(cell.endswith("+") for cell in table.cells(key)):
            covariates[key] = table.numbers(key)
        else:
            covariates[key] = table.values(key)
    for key in covariates.select_dtypes(exclude="number"):
        if twins := _near_twins(covariates[key]):
            warn(
                "table-reading", f"{table.name}, column '{key}': {twins} count as different values."
            )
    return covariates


def _with_levels(path: Path) -> set[str]:
    """The columns that a BIDS sidecar describes as categories."""
    sidecars = [path.with_suffix(".json")]
    if path.name.endswith("_sessions.tsv"):
        sidecars.insert(0, path.absolute().parent.parent / "sessions.json")
    try:
        described = merged_json(file for file in sidecars if file.is_file())
    except InputError as error:
        warn(
            "table-reading",
            f"{error} Until then, columns of numbers in {path.name} count as numbers.",
        )
        return set()
    return {
        column_key(name)
        for name, about in described.items()
        if isinstance(about, dict) and about.get("Levels")
    }


def _near_twins(labels: pd.Series) -> str:
    """Labels that differ only in case, spacing or a full stop, for a message."""
    distinct = labels.dropna().drop_duplicates()
    plain = distinct.map(lambda label: label.casefold().replace(" ", "").rstrip("."))
    return listing(f"'{label}'" for label in distinct[plain.duplicated(keep=False)])


def _meaning(key: str, quantities: Quantities) -> tuple[str, float | None] | None:
    """The quantity that a header names, and the size of its unit if it gives one."""
    for name, (pattern, units) in quantities.items():
        match = re.fullmatch(f"(?:{pattern})(?:_(?:in_)?(?P<unit>{'|'.join(units) or '$^'}))?", key)
        if match:
            return name, units.get(match["unit"])
    return None


def _load(
    path: StrPath,
    quantities: Quantities,
    *,
    every: tuple[str, ...] = (),
    some: tuple[str, ...] = (),
    twins: bool = False,
) -> Table:
    def is_header(keys: Sequence[str]) -> bool:
        names = {meaning[0] for key in keys if (meaning := _meaning(key, quantities))}
        return set(every) <= names and (not some or bool(names & set(some)))

    return load_table(
        path, is_header, listing(every) or f"any of {listing(some)}", keep_twins=twins
    )


def _find_columns(table: Table, quantities: Quantities) -> dict[str, tuple[str, float | None]]:
    """Each quantity's column and unit. A header spelt as we spell it wins over its synonyms."""
    meanings = {key: meaning for key in table.keys if (meaning := _meaning(key, quantities))}
    found = {}
    for name in quantities:
        keys = [key for key, meaning in meanings.items() if meaning[0] == name]
        keys = [name] if name in keys else keys
        if len(keys) > 1:
            raise InputError(
                f"{table.name}: each of the columns {listing(keys)} could be {name}. Call the "
                f"right one '{name}'."
            )
        if keys:
            found[name] = keys[0], meanings[keys[0]][1]
    return found


def _unstated_unit(table: Table, key: str, name: str, values: np.ndarray) -> float:
    """The unit of a column whose header has none, where its values leave no doubt."""
    if name not in ("mep_uv", "mep_latency_ms") or not (values > 0).any():
        return 1.0
    # No MEP exceeds 25 mV, and none starts after 1 s or within 1 ms.
    if name == "mep_latency_ms":
        return 1000.0 if np.nanmax(values) < 1 else 1.0
    if np.nanmax(values) > 25:
        return 1.0
    raise InputError(
        f"{table.name}: the column '{key}' has no unit, and its values (up to "
        f"{np.nanmax(values):g}) could be mV or µV. Call it mep_mv or mep_uv."
    )


def _count_from_zero(trials: pd.DataFrame, table: Table, key: str) -> pd.DataFrame:
    numbers = trials["trial"]
    invalid = (numbers % 1 != 0) | ~numbers.between(0, 10**9)
    _refuse(table, key, invalid, "a trial's number is a whole number, from 0 or 1.")
    _refuse(table, key, numbers.duplicated(), "this trial already has a row.")
    first = int(numbers.min())
    if first > 1 and "onset_s" in trials:
        return trials.drop(columns="trial")  # the times say which pulses these are
    if first > 1:
        raise InputError(
            f"The trials in {table.name} start at {first}, so it is not clear whether they count "
            "from 0 or from 1. Add a row for the first pulse, with n/a for its values."
        )
    if first == 1:
        warn(
            "table-reading",
            f"Trial 1 of {table.name} was taken to be the first pulse, which tmsnet's tables call "
            "trial 0. If the table counts from 0, add a row for trial 0.",
        )
    return trials.assign(trial=numbers.astype(int) - first)


def _refuse(table: Table, key: str, faulty: pd.Series, problem: str) -> None:
    if faulty.any():
        raise table.fault(int(faulty.to_numpy().argmax()), key, problem)
