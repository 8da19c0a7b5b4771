"""Every measure that a table of MEPs allows, each either measured or left out with its reason."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tmsnet.emg._curves import (
    fit_recruitment,
    paired_pulse_curve,
    recruitment_curve,
    resting_threshold,
)
from tmsnet.emg._motor_map import POSITION_COLUMNS, MotorMap, motor_map
from tmsnet.emg._options import EmgOptions
from tmsnet.emg._trials import has_numbers, numbers, usable_trials
from tmsnet.errors import InputError


@dataclass(frozen=True)
class Excitability:
    """What `measure_excitability` found.

    Attributes
    ----------
    measures
        `measure, value`, with the unit in the measure's name.
    tables
        Those of `recruitment`, `paired-pulse` and `motor-map` that apply.
    motor_map
        None if the table has no coil positions, or they give no map.
    omitted
        Each measure that applies but could not be taken, with the reason.
    """

    measures: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    motor_map: MotorMap | None
    omitted: dict[str, str]

    def __repr__(self) -> str:
        found = ", ".join(f"{row.measure} {row.value:.3g}" for row in self.measures.itertuples())
        return f"<Excitability | {found or 'no measures'} | {len(self.omitted)} omitted>"


def measure_excitability(trials: pd.DataFrame, options: EmgOptions | None = None) -> Excitability:
    """Summarise a table with `mep_uv`, and take what its other columns allow.

    Parameters
    ----------
    trials
        A row for each trial, with `mep_uv` (µV). Several values of `intensity` give the threshold
        and the recruitment curve, `isi_ms` gives the paired-pulse curve, and `x_mm, y_mm, z_mm`
        give the motor map.
    options
        The MEP's `threshold_uv`, `exclude_preactivated`, and the map's `site_mm`.

    Returns
    -------
    Excitability
        The measures and their tables. One that the data do not allow raises no error, and is in
        `omitted` with the reason.
    """
    options = options or EmgOptions()
    found = _Findings(trials, options)
    steps = {"MEP summary": found.summary}
    if has_numbers(trials, "intensity") and trials["intensity"].nunique() > 1:
        steps |= {"resting threshold": found.threshold, "recruitment curve": found.recruitment}
    if has_numbers(trials, "isi_ms") and trials["isi_ms"].fillna(0).ne(0).any():
        steps["paired-pulse curve"] = found.paired_pulses
    if has_numbers(trials, *POSITION_COLUMNS):
        steps["motor map"] = found.mapping
    for name, step in steps.items():
        try:
            step()
        except InputError as error:
            found.omitted[name] = str(error)
    measures = pd.DataFrame(
        {"measure": list(found.values), "value": [float(v) for v in found.values.values()]}
    )
    return Excitability(measures, found.tables, found.map, found.omitted)


@dataclass
class _Findings:
    trials: pd.DataFrame
    options: EmgOptions
    values: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    map: MotorMap | None = None

    def summary(self) -> None:
        usable = usable_trials(self.trials, self.options)
        meps = usable[usable["responds"]]
        self.values["mep_rate"] = len(meps) / len(usable)
        if len(meps):
            self.values["mep_median_uv"] = meps["mep_uv"].median()
        if has_numbers(meps, "mep_latency_ms"):
            self.values["mep_median_latency_ms"] = np.nanmedian(numbers(meps, "mep_latency_ms"))

    def threshold(self) -> None:
        self.values["resting_threshold"] = resting_threshold(self.trials, self.options)

    def recruitment(self) -> None:
        curve = self.tables["recruitment"] = recruitment_curve(self.trials, self.options)
        try:
            fit = fit_recruitment(curve)
        except InputError as error:
            self.omitted["sigmoid of the recruitment curve"] = str(error)
            return
        curve["fitted_uv"] = fit.predict(curve["intensity"])
        self.values["recruitment_plateau_uv"] = fit.plateau_uv
        self.values["recruitment_midpoint"] = fit.midpoint
        self.values["recruitment_peak_slope_uv"] = fit.peak_slope_uv

    def paired_pulses(self) -> None:
        curve = self.tables["paired-pulse"] = paired_pulse_curve(self.trials, self.options)
        for row in curve.itertuples():
            level = f"_at_{row.intensity:g}" if "intensity" in curve else ""
            self.values[f"paired_pulse_ratio_{row.isi_ms:g}ms{level}"] = row.ratio

    def mapping(self) -> None:
        found = self.map = motor_map(self.trials, self.options)
        self.tables["motor-map"] = found.sites
        for name in ("centre_of_gravity", "hot_spot"):
            for column, value in zip(POSITION_COLUMNS, getattr(found, f"{name}_mm"), strict=True):
                self.values[f"{name}_{column}"] = value
        self.values["centre_to_hot_spot_mm"] = found.distance_mm
        self.values["map_responding_sites"] = found.n_responding
        self.values["map_volume_ln_uv"] = found.volume
        if np.isnan(found.area_mm2):
            self.omitted["motor map area"] = "The sites lie on a line, so they cover no area."
        else:
            self.values["map_area_mm2"] = found.area_mm2
