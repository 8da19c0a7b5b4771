"""What a report says of the source maxima, and of how far off they may be."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from tmsnet._result import Result
from tmsnet.report._words import listed
from tmsnet.source._internal import DIPOLE_DISAGREES, SEVERAL_SOURCES, TOO_WEAK, UNPLACED

_BLUR = (
    "A map's width reflects the blur of the method and the threshold, not the size of the source, "
    "and the threshold is not a statistical test."
)
_WITHOUT_RADIUS = (
    "EEG places a source to within one or a few centimetres, less well with a template head or "
    "standard electrode positions."
)
_WITH_RADIUS = (
    "Nine times in ten, the true source lies within the radius of the maximum. The radius allows "
    "for this recording's noise at the peak, and for what is unknown of the head, the skull and "
    "the electrodes. It does not allow for an artifact that survived cleaning. The region at the "
    "maximum is often a neighbour of the true one, so report the likely regions. Where one source "
    "does not explain the scalp map, the radius and the regions are those of the source nearest "
    "to the maximum, and there is activity elsewhere too. A maximum whose radius is over 40 mm is "
    "not placed: the response is too weak, or the best dipole lies elsewhere."
)
_MOST_NAMED = 3


def region_name(name: str) -> str:
    stem, _, hemi = name.rpartition("-")
    return {"lh": f"left {stem}", "rh": f"right {stem}"}.get(hemi, name)


def has_radius(maxima: pd.DataFrame) -> bool:
    """Results of earlier releases have none, nor has an average without a baseline."""
    return "radius90_mm" in maxima and bool(maxima["radius90_mm"].notna().any())


def source_findings(maxima: pd.DataFrame) -> Iterator[str]:
    if not has_radius(maxima):
        by_region = maxima.groupby(maxima["region"].map(region_name), sort=False)["peak"]
        places = (f"{region} at {listed(names)}" for region, names in by_region)
        yield f"The source maxima lie in these regions: {'; '.join(places)}."
        return
    weak = maxima["fit"] == TOO_WEAK
    yield from map(_place, maxima[~maxima["fit"].isin(UNPLACED)].to_dict("records"))
    if weak.any():
        verb = "is" if weak.sum() == 1 else "are"
        yield f"{listed(maxima['peak'][weak])} {verb} too weak to place."
    disputed = maxima["peak"][maxima["fit"] == DIPOLE_DISAGREES]
    if len(disputed):
        yield f"At {listed(disputed)} the map and the best dipole disagree, so no source is placed."


def _place(row: dict[str, Any]) -> str:
    point = ", ".join(f"{round(row[f'mni_{axis}'])}".replace("-", "−") for axis in "xyz")
    where = f"within {row['radius90_mm']:.0f} mm of MNI ({point})"
    regions = [item.rsplit(" ", 1) for item in row["likely_regions"].split(", ")[:_MOST_NAMED]]
    likely = ", ".join(f"{region_name(name)} {share}" for name, share in regions)
    if row["fit"] == SEVERAL_SOURCES:
        return (
            f"One source does not explain {row['peak']}. The nearest to its maximum is probably "
            f"{where}: {likely}."
        )
    return f"The source of {row['peak']} is probably {where}: {likely}."


def localisation_note(maxima: pd.DataFrame) -> str:
    return f"{_WITH_RADIUS if has_radius(maxima) else _WITHOUT_RADIUS} {_BLUR}"


def maxima_table(maxima: pd.DataFrame) -> pd.DataFrame:
    """The columns of `sources.tsv` that a reader needs."""
    table = maxima.drop(columns=["vertex", "value"], errors="ignore")
    if not has_radius(maxima):
        return table.dropna(axis=1, how="all") if len(table) else table
    left_out = ["method", "region", "brodmann", "dipole_x", "dipole_y", "dipole_z"]
    table = table.drop(columns=left_out, errors="ignore")
    table = table.assign(fit=table["fit"].replace("-", " ", regex=True))
    return table.rename(columns={"radius90_mm": "90%_radius_mm"})


def weights_method(result: Result) -> Iterator[str]:
    if weights := result.details["sources"].get("electrode_weights"):
        named = listed([f"{name} ({weight:g})" for name, weight in weights.items()])
        yield (
            "Electrodes whose response no source in the head explained, in a sparse Bayesian fit "
            f"of dipoles and single electrodes, were given less weight: {named}."
        )


def radius_method(result: Result) -> Iterator[str]:
    if result.sources is not None and has_radius(result.sources):
        yield (
            "The radius around each maximum that holds the source with a probability of 90%, and "
            "the probability of each region, came from a Bayesian scan of single dipoles that "
            "allowed for the noise at that latency and for errors of the head model and the "
            "electrode positions. A scan of pairs tested whether one source was enough."
        )
