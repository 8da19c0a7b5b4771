"""Motor maps: where the coil evokes an MEP."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import interpolate, spatial
from scipy.cluster import hierarchy

from tmsnet._core.sizes import check_limit
from tmsnet._core.warning_kinds import warn
from tmsnet.emg._options import EmgOptions
from tmsnet.emg._trials import numbers, usable_trials
from tmsnet.errors import InsufficientDataError
from tmsnet.limits import MAX_TRIALS

POSITION_COLUMNS = ["x_mm", "y_mm", "z_mm"]

_MIN_SITES = 3
_OFF_HEAD_MM = 150.0
_MIN_WIDTH_MM = 1.0
_AREA_GRID = 400


@dataclass(frozen=True)
class MotorMap:
    """A motor map, in the coordinates of the coil positions.

    Attributes
    ----------
    sites
        `site, x_mm, y_mm, z_mm, n_trials, mep_uv, response_rate, weight, responds`. A site responds
        if half its trials have an MEP. Its weight is the mean of ln µV, with 0 for no MEP.
    centre_of_gravity_mm
        The mean of the sites' positions, by weight: (3,) in mm.
    hot_spot_mm
        The site with the greatest weight: (3,) in mm.
    area_mm2
        Where the response rate, interpolated between sites in their plane, is at least a half. NaN
        if the sites lie on a line.
    """

    sites: pd.DataFrame
    centre_of_gravity_mm: np.ndarray
    hot_spot_mm: np.ndarray
    area_mm2: float

    @property
    def n_responding(self) -> int:
        """The area as a count of sites."""
        return int(self.sites["responds"].sum())

    @property
    def volume(self) -> float:
        """The sum of the sites' weights."""
        return float(self.sites["weight"].sum())

    @property
    def distance_mm(self) -> float:
        """From the hot spot to the centre of gravity."""
        return float(np.linalg.norm(self.centre_of_gravity_mm - self.hot_spot_mm))

    def __repr__(self) -> str:
        sites = f"{self.n_responding} of {len(self.sites)} sites respond"
        return f"<MotorMap | {sites}, {self.area_mm2:.0f} mm²>"


def motor_map(trials: pd.DataFrame, options: EmgOptions | None = None) -> MotorMap:
    """Map where the coil evokes an MEP.

    Repeats at one site are pooled first, so that a site does not weigh more for being stimulated
    more often.

    Parameters
    ----------
    trials
        A row for each trial, with `mep_uv` (µV) and the coil's position in `x_mm, y_mm, z_mm`.
        Trials with no position, or one far off the head, are left out with a warning.
    options
        The MEP's `threshold_uv`, `exclude_preactivated`, and `site_mm`.

    Returns
    -------
    MotorMap
        The sites, centre of gravity, hot spot and area, in the coordinates of the positions.

    Raises
    ------
    InsufficientDataError
        If there are fewer than three sites, or none has an MEP in half its trials.
    InputError
        If a needed column is missing or does not hold numbers, or `mep_uv` is negative or all
        missing.
    """
    options = options or EmgOptions()
    trials = _on_the_head(usable_trials(trials, options))
    sites = _pool_sites(trials, options.site_mm)
    if "intensity" in trials and trials["intensity"].nunique() > 1:
        warn(
            "threshold-or-map",
            "The motor map pools trials of different intensities, which distorts it.",
        )
    if not sites["responds"].any():
        raise InsufficientDataError(
            f"No site gave {options.threshold_uv:g} µV in half its trials, so there is no map."
        )
    positions, weight = sites[POSITION_COLUMNS].to_numpy(), sites["weight"].to_numpy()
    return MotorMap(
        sites=sites,
        centre_of_gravity_mm=np.average(positions, axis=0, weights=weight),
        hot_spot_mm=positions[np.argmax(weight)],
        area_mm2=_area(positions, sites["response_rate"].to_numpy()),
    )


def _on_the_head(trials: pd.DataFrame) -> pd.DataFrame:
    check_limit(len(trials), MAX_TRIALS, "trials")
    positions = np.column_stack([numbers(trials, column) for column in POSITION_COLUMNS])
    kept = np.isfinite(positions).all(axis=1)
    if kept.any():
        kept &= (
            np.linalg.norm(positions - np.median(positions[kept], axis=0), axis=1) < _OFF_HEAD_MM
        )
    if kept.sum() < _MIN_SITES:
        raise InsufficientDataError(
            f"A motor map needs {_MIN_SITES} trials with a coil position, not {kept.sum()}."
        )
    if not kept.all():
        warn(
            "threshold-or-map",
            f"The motor map leaves out {np.sum(~kept)} of {len(kept)} trials, in which the coil "
            "was off the head or not tracked.",
        )
    return trials.assign(**dict(zip(POSITION_COLUMNS, positions.T, strict=True)))[kept]


def _pool_sites(trials: pd.DataFrame, site_mm: float) -> pd.DataFrame:
    tree = hierarchy.linkage(spatial.distance.pdist(trials[POSITION_COLUMNS]), "complete")
    site = pd.factorize(hierarchy.fcluster(tree, site_mm, "distance"))[0]
    if site.max() + 1 < _MIN_SITES:
        raise InsufficientDataError(
            f"A motor map needs at least {_MIN_SITES} sites, and the coil was at {site.max() + 1}. "
            "Check that the positions are in millimetres, or lower emg.site_mm."
        )
    weight = np.log(trials["mep_uv"].clip(lower=1)).where(trials["responds"], 0.0)
    by_site = trials.assign(site=site, weight=weight).groupby("site", as_index=False)
    sites = by_site.agg(
        **{column: (column, "mean") for column in POSITION_COLUMNS},
        n_trials=("mep_uv", "size"),
        mep_uv=("mep_uv", "mean"),
        response_rate=("responds", "mean"),
        weight=("weight", "mean"),
    )
    return sites.assign(responds=sites["response_rate"] >= 0.5)


def _area(positions: np.ndarray, response_rate: np.ndarray) -> float:
    centred = positions - positions.mean(axis=0)
    flat = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    if np.ptp(flat[:, 1]) < _MIN_WIDTH_MM:
        return np.nan
    if n_open := np.sum(response_rate[spatial.ConvexHull(flat).vertices] >= 0.5):
        warn(
            "threshold-or-map",
            f"The motor map is not closed: {n_open} of its outermost sites still respond. Its area "
            "and volume are too small, and its centre of gravity may be off.",
        )
    cell = np.ptp(flat, axis=0) / _AREA_GRID
    axes = flat.min(axis=0) + cell * (np.arange(_AREA_GRID)[:, None] + 0.5)
    rate = interpolate.LinearNDInterpolator(flat, response_rate, fill_value=0)(
        *np.meshgrid(*axes.T)
    )
    return float(np.sum(rate >= 0.5) * cell.prod())
