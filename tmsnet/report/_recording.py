"""The report of one recording."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tmsnet._core.details import ConnectivityDetails
from tmsnet._core.files import StrPath
from tmsnet._result import Result
from tmsnet._summary import is_induced, is_of_coupling, reference_second
from tmsnet.connectivity._internal import LINK, PROPAGATION
from tmsnet.head._internal import DICOM_IMAGES
from tmsnet.report._cleaning import applied_steps
from tmsnet.report._designs import design_caveats, relation_blocks
from tmsnet.report._field import field_blocks
from tmsnet.report._findings import main_findings
from tmsnet.report._methods import methods_text
from tmsnet.report._oscillations import oscillation_blocks
from tmsnet.report._outcomes import outcomes_title, recording_blocks
from tmsnet.report._page import Bullets, Callout, Facts, Picture, Section, Table, write_page
from tmsnet.report._propagation import difference_table, explanation, propagation_tables
from tmsnet.report._quality import quality_blocks
from tmsnet.report._review import review_block
from tmsnet.report._sources import localisation_note, maxima_table
from tmsnet.report._words import percent
from tmsnet.viz import FIGURES, FigureOptions, InteractiveView, interactive_view, save_figures
from tmsnet.viz._internal import CATALOGUE, INDUCED, Place, condition_name, heading

_HEADS = {
    "template": "The template, not this person's head",
    "scaled": "The template, scaled to the measured electrodes",
    "mri": "Built from this person's T1 image",
    "freesurfer": "This person's FreeSurfer surfaces",
}
_TEP_TABLES = {
    "mean-amplitudes": "Mean amplitudes",
    "late-response": "The late response by channel, which is not a diagnostic test",
    "channel-power-histogram": "Channels by their power, as a share of the largest",
}
_DIFFERENCE = (
    "A difference is the first condition minus the second: in µV for the TEP and GMFP, in the unit "
    "of the maps for sources, and without a unit for links, flow and graph metrics. A control or "
    "baseline stands second here, where `contrast.tsv` may have it first with the opposite sign."
)
_INDUCED = (
    "The TEP was removed first. So the links, flow and graph metrics of this section describe the "
    "coupling of ongoing activity and how the pulse changed it, and not where the response went."
)
_INDUCED_ROWS = (
    ". Links, flow and graph metrics are of induced coupling, with the TEP removed first"
)
_KINDS = (
    "A brain is coupled all the time, so a significant link need not be the pulse's doing. A link "
    "is evoked if it rose above its level in the same trials before the pulse, and suppressed if "
    "it fell. It is ongoing if no rise was shown, which does not prove it unchanged; its start "
    "and stop are then only the times at which it happened to pass the test."
)
_BEFORE_PULSE = (
    "The conditions were also compared before the pulse, at an error rate of its own. A difference "
    "there is no response to the pulse: it is the state in which the pulse found the brain, which "
    "is known to predict the MEP. `before_pulse` above says whether a difference in connectivity "
    "was already there, with the same sign."
)


def write_report(result: Result, figures: Mapping[str, Sequence[Path]], path: StrPath) -> Path:
    """Write one self-contained HTML page on a result.

    Parameters
    ----------
    result
        From `tmsnet.run` or `tmsnet.load`.
    figures
        The files of each figure by name, as `tmsnet.viz.save_figures` returned them. A figure that
        is there only as PDF is drawn again, since a page cannot embed that.
    path
        The HTML file. Its folder is made if need be, and a file that exists is replaced.

    Returns
    -------
    pathlib.Path
        The file written.
    """
    options = FigureOptions(**result.settings.get("figures", {}))
    with tempfile.TemporaryDirectory(prefix="tmsnet-report-") as scratch:
        files = dict(figures)
        # A page cannot embed a PDF.
        if only_pdf := [name for name in files if {p.suffix for p in files[name]} == {".pdf"}]:
            as_png = options.model_copy(update={"formats": ("png",)})
            files |= save_figures(result, scratch, as_png, names=only_pdf)
        return write_page(
            path,
            result.name,
            _Report(result, files, options).sections(),
            subtitle="TMS-EEG report",
            simulated=result.simulated,
            warnings=result.warnings,
        )


def _table(rows: pd.DataFrame | None, caption: str, folded: bool = False) -> Table | None:
    """Without the condition, if there is only one, and folded if it is long."""
    if rows is None or rows.empty:
        return None
    if "condition" in rows and set(rows["condition"]) == {"all"}:
        rows = rows.drop(columns="condition")
    rows = rows.replace({"measure": {LINK: "link"}})  # the stored name would misname a PDC
    return Table(rows, caption, folded or len(rows) > 15)


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        nested = isinstance(value, Mapping) and value
        flat |= _flattened(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


class _Report:
    def __init__(
        self, result: Result, files: Mapping[str, Sequence[Path]], options: FigureOptions
    ) -> None:
        self.result, self.files, self.options = result, files, options

    def sections(self) -> list[Section]:
        parts = {
            "Main findings": self._findings,
            outcomes_title(self.result.tables): self._outcomes,
            "Left out": self._left_out,
            "Quality": self._quality,
            "Cleaning": self._cleaning,
            "Review": lambda: [review_block(self.result)],
            "MEPs": self._meps,
            "Head": self._head,
            "Coil's field": lambda: field_blocks(self.result.coil_field, self._pictures("field")),
            "TEP": self._tep,
            "Sources": self._sources,
            "Propagation": self._propagation,
            "Induced coupling" if is_induced(self.result) else "Connectivity": self._connectivity,
            "Contrast": self._contrast,
            "Oscillations": lambda: oscillation_blocks(self.result, self._pictures("oscillations")),
            "Methods": self._methods,
        }
        return [Section(title, blocks()) for title, blocks in parts.items()]

    def _pictures(self, place: Place) -> list[Picture]:
        names = [name for name, figure in CATALOGUE.items() if figure.place == place]
        return [Picture(self.files[n], self._caption(n)) for n in names if n in self.files]

    def _caption(self, name: str) -> str:
        is_of_links = CATALOGUE[name].of == "links" and is_induced(self.result)
        return f"{FIGURES[name]} {INDUCED}" if is_of_links else FIGURES[name]

    def _view(self) -> InteractiveView | None:
        return interactive_view(self.result, self.options) if "interactive" in self.files else None

    def _findings(self) -> list:
        return [Bullets(main_findings(self.result)), *self._pictures("findings")]

    def _outcomes(self) -> list:
        return recording_blocks(self.result.tables, self._pictures("outcomes"))

    def _left_out(self) -> list:
        result = self.result
        omitted = {heading(name): reason for name, reason in result.omitted.items()}
        done = {
            "TEP measures": result.peaks is not None,
            "sources": bool(result.stcs),
            "connectivity": result.connectivity is not None,
        }
        if missing := [name for name, is_done in done.items() if not is_done]:
            omitted["Later steps"] = f"This result stops before {missing[0]}."
        return [Facts(omitted)] if omitted else []

    def _quality(self) -> list:
        quality = self.result.quality
        return [] if quality is None else quality_blocks(quality, self._pictures("quality"))

    def _cleaning(self) -> list:
        result = self.result
        applied = applied_steps(result)
        skipped = {heading(step.name): step.summary for step in result.cleaning if not step.applied}
        dropped = bad = None
        if result.trials is not None and result.epochs is not None:
            kept = result.trials["kept"].astype(bool)
            dropped = result.trials.loc[~kept, ["trial", "onset_s", "reason"]]
        if result.channels is not None:
            bad = result.channels.loc[
                result.channels["status"] == "bad", ["name", "type", "reason"]
            ]
        unchanged = pd.DataFrame({"step": list(skipped), "reason": list(skipped.values())})
        return [
            Bullets([step.summary for step in applied], numbered=True) if applied else None,
            *self._pictures("cleaning"),
            _table(bad, "Bad channels"),
            _table(dropped, "Dropped trials, counted from 0"),
            _table(unchanged, "Steps that changed nothing"),
            *(_table(step.table, f"In detail: {heading(step.name)}", True) for step in applied),
        ]

    def _meps(self) -> list:
        details = self.result.details.get("conditions", {})
        summary = details.get("emg", {}).get("summary")
        return [summary, *self._pictures("meps")]

    def _head(self) -> list:
        result = self.result
        if result.head is None or result.coregistration is None:
            return []
        moved = result.coregistration.electrodes["distance_mm"].abs()
        facts: dict[str, Any] = {
            "Head": _HEADS[result.head.kind],
            "Electrodes": result.coregistration.method.capitalize(),
        }
        if moved.any():
            facts["Distance to the scalp"] = (
                f"Median {moved.median():.1f}, up to {moved.max():.1f} mm"
            )
        if result.stimulated_point is not None:
            facts["Stimulated point (MNI mm)"] = result.stimulated_point
        return [Facts(facts), *self._pictures("head")]

    def _tep(self) -> list:
        result = self.result
        if result.peaks is None:
            return self._pictures("tep")
        present = result.peaks["present"].astype(bool)
        found = result.peaks[present].drop(columns=["present", "reason"])
        absent = result.peaks.loc[~present, ["condition", "peak", "channel", "reason"]]
        measures = None
        if result.measures is not None:
            wide = result.measures.pivot_table("value", "measure", "condition", sort=False)
            units = {"scd": f" ({result.details.get('sources', {}).get('unit')})", "scs": " (m)"}
            names = [heading(name) + units.get(name, "") for name in wide.index]
            measures = (
                wide.rename(columns=condition_name).set_axis(names).reset_index(names="measure")
            )
        return [
            *self._pictures("tep"),
            _table(found[found["condition"] == "all"], "Peaks"),
            _table(found[found["condition"] != "all"], "Peaks by condition", folded=True),
            _table(absent, "Peaks that are absent", folded=True),
            *self._pictures("tep-measures"),
            _table(measures, "Measures"),
            *(
                _table(result.tables.get(k), caption, folded=True)
                for k, caption in _TEP_TABLES.items()
            ),
        ]

    def _sources(self) -> list:
        result = self.result
        if result.sources is None:
            return []
        maxima = maxima_table(result.sources)
        pooled = maxima["condition"] == "all"
        return [
            localisation_note(result.sources),
            _table(maxima[pooled], "The maximum at each peak (MNI152, mm)"),
            _table(maxima[~pooled], "The maxima by condition", folded=True),
            *self._pictures("sources"),
            self._view() if result.propagation is None else None,
            *self._pictures("source-measures"),
        ]

    def _propagation(self) -> list:
        found = self.result.propagation
        if found is None:
            return []
        return [explanation(found), self._view(), *propagation_tables(found, self.options.band)]

    def _connectivity(self) -> list:
        result = self.result
        if result.connectivity is None:
            return []
        details = result.details["connectivity"]
        explanations = [details["estimator_explanation"], details["test_explanation"]]
        rois = result.tables.get("rois")
        if rois is not None:
            rois = rois.assign(number=range(1, len(rois) + 1))[["number", *rois.columns]]
        return [
            _INDUCED if is_induced(result) else None,
            Callout("What these links can and cannot show", explanations),
            *self._changes(),
            *self._pictures("links"),
            _table(result.edges, "Significant links, evoked or not"),
            *self._pictures("rois"),
            _table(rois, "ROIs (MNI152, mm)"),
            Facts(_model_checks(details)),
            *self._pictures("model"),
        ]

    def _changes(self) -> list:
        result = self.result
        if result.changes is None or "baseline_ms" not in result.details["connectivity"]:
            reason = result.omitted.get("changes from the baseline", "")
            return [f"Links were not tested for a change from before the pulse. {reason}"]
        is_link = result.changes["measure"] == LINK
        others = result.changes[~is_link].loc[:, :"p_corrected"]  # the rest is about links
        return [
            _KINDS if is_link.any() else f"The pulse changed no link significantly. {_KINDS}",
            *self._pictures("changes"),
            _table(result.changes[is_link].drop(columns="measure"), "Links that the pulse changed"),
            _table(others, "The changes of flow and graph metrics that came with them"),
        ]

    def _contrast(self) -> list:
        table = self.result.contrast
        if table is None:
            relations = relation_blocks(self.result)
            return relations and [*design_caveats(self.result), *relations]
        table = reference_second(self.result, table)
        others = table.loc[[not measure.startswith(PROPAGATION) for measure in table["measure"]]]
        caption = "Significant differences"
        if len(others) < len(table):
            caption = "Other significant differences"
        if is_induced(self.result) and any(map(is_of_coupling, others["measure"])):
            caption += _INDUCED_ROWS
        return [
            "No difference is significant." if table.empty else _DIFFERENCE,
            *design_caveats(self.result),
            *self._pictures("contrast"),
            difference_table(table),
            _table(others, caption),
            *self._before_pulse(),
            *relation_blocks(self.result),
        ]

    def _before_pulse(self) -> list:
        if (table := self.result.tables.get("contrast-baseline")) is None:
            return []
        table = reference_second(self.result, table)
        found = table[table["p_corrected"] <= self.result.details["contrast"]["alpha"]]
        return [
            _BEFORE_PULSE,
            *self._pictures("baseline"),
            _table(found, "Significant differences before the pulse (power in dB)"),
        ]

    def _methods(self) -> list:
        paragraphs, references = methods_text(self.result)
        settings = _flattened({k: v for k, v in self.result.settings.items() if k != "group"})
        if DICOM_IMAGES in self.result.provenance.get("inputs", ()):
            settings["files.mri"] = DICOM_IMAGES
        # A report is passed around, so it names files without their folders.
        values = [Path(v).name if k.startswith("files.") and v else v for k, v in settings.items()]
        in_force = pd.DataFrame({"setting": list(settings), "value": map(_exact, values)})
        versions = self.result.provenance.get("packages", {})
        return [
            _table(in_force, "Every setting in force", folded=True),
            _table(
                pd.DataFrame(versions.items(), columns=["package", "version"]), "Software", True
            ),
            *paragraphs,
            Bullets(references),
        ]


def _exact(value: Any) -> str:
    return "–" if value is None else str(list(value) if isinstance(value, tuple) else value)


def _model_checks(details: ConnectivityDetails) -> dict[str, Any]:
    checks = {
        "Model": f"{details['estimator']}, order {details['order']} at {details['sfreq']:.4g} Hz",
        "Largest cross-talk between ROIs": details["rois"]["largest_crosstalk"],
        "Times at which the model is stable": percent(details["stability"]["stable_share"]),
    }
    if details["rois"]["method"] == "beamformer":
        checks["Electrodes calibrated on the ongoing EEG"] = details["rois"].get(
            "calibrated", False
        )
    if whiteness := details["whiteness"]:
        checks["Largest autocorrelation of the residuals"] = whiteness["largest_autocorrelation"]
        checks["Test that the residuals are white (p)"] = whiteness["p_value"]
    return checks
