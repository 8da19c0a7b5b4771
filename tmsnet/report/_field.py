"""What a report says of the coil's electric field."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from tmsnet._result import Result
from tmsnet.head import CoilField
from tmsnet.report._page import Callout, Facts, Picture, Section, write_page
from tmsnet.report._references import Citations
from tmsnet.report._sources import has_radius, region_name
from tmsnet.source._internal import UNPLACED
from tmsnet.viz import FIGURES, FigureOptions, plot_field
from tmsnet.viz._internal import write_figure

_DOSE = (
    "The model has no cerebrospinal fluid and no difference between grey and white matter, which "
    "change the field's size by tens of percent. It shows where the field is strong and compares "
    "poses in one head better than it gives a dose. Half of the peak is a convention, not a "
    "threshold of activation."
)
_NOT_OWN_HEAD = (
    "The head is a template. The field falls steeply with the distance from the coil to the "
    "cortex, which differs between people, so its size is not this person's."
)
_NOT_OWN_FOLDS = (
    "The cortex has the template's folds, so the gyrus that holds the peak may be a neighbour of "
    "the true one, and the field's normal part is not given."
)


def field_blocks(field: CoilField | None, pictures: Sequence[Picture]) -> list:
    if field is None:
        return []
    table, head = field.table.set_index("measure"), field.head
    value, label = table["value"], table["label"]
    facts = {
        "Coil": label["coil"],
        "Pose": label["pose"][0].upper() + label["pose"][1:],
        "Intensity": label["intensity"],
        "Peak on the white surface (V/m)": value["peak_v_per_m"],
        "Place of the peak (MNI mm)": value[["mni_x", "mni_y", "mni_z"]].to_list(),
        "Region of the peak": ", ".join(filter(None, label[["region", "brodmann"]])),
        "Area above half of the peak (cm²)": value["half_peak_area_mm2"] / 100,
        "From the coil to the cortex (mm)": value["coil_to_cortex_mm"],
        "From the coil to the scalp (mm)": value["coil_to_scalp_mm"],
    }
    limits = [_DOSE] + [_NOT_OWN_HEAD] * (head.kind in ("template", "scaled"))
    limits += [_NOT_OWN_FOLDS] * (not head.reliable_normals)
    return [
        Facts(facts),
        *pictures,
        Callout("What this field can and cannot show", limits),
    ]


def field_findings(result: Result) -> Iterator[str]:
    if (field := result.coil_field) is None:
        return
    peak = field.peak_vertex
    text = (
        f"The coil's field peaks in {region_name(field.head.atlas('desikan')[peak])} cortex, with "
        f"{field.magnitude[peak]:.3g} V/m at {field.details['intensity']}."
    )
    maxima = result.sources
    if maxima is not None and has_radius(maxima):
        placed = maxima[(maxima["condition"] == "all") & ~maxima["fit"].isin(UNPLACED)]
        for first in placed.nsmallest(1, "latency_ms").itertuples():
            apart = first.field_distance_mm
            where = f"{apart:.0f} mm from" if apart else "in"
            text += (
                f" The earliest maximum that can be placed, {first.peak}, lies {where} the "
                "stimulated region"
            )
            side = "within" if apart <= first.radius90_mm else "beyond"
            text += f", which is {side} its radius of {first.radius90_mm:.0f} mm." if apart else "."
    yield text


def field_method(field: CoilField | None, cite: Citations) -> Iterator[str]:
    if field is not None:
        yield (
            f"The electric field of the coil ({field.details['coil']}; {field.details['pose']}) "
            f"was computed on the white surface for {field.details['intensity']}, with the coil "
            "as magnetic dipoles and a boundary-element model of the inner skull"
            f"{cite('coil-field')}. The stimulated region was the cortex with at least half of "
            "the peak field."
        )


def write_field_report(
    field: CoilField, folder: Path, options: FigureOptions, warnings: Sequence[str]
) -> Path:
    """Write `report.html` and `figures/field.*` for `tmsnet field`."""
    files, cite = write_figure(plot_field(field, options), folder / "figures", "field"), Citations()
    return write_page(
        folder / "report.html",
        "The coil's electric field",
        [
            Section("Field", field_blocks(field, [Picture(files, FIGURES["field"])])),
            Section("Methods", [*field_method(field, cite), *cite.references]),
        ],
        warnings=warnings,
    )
