"""The report of a whole study."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from tmsnet._core.details import GroupContrastDetails, StudyDetails
from tmsnet._core.factors import FACTORS, LABELS
from tmsnet._core.files import StrPath
from tmsnet._core.resampling import draw_count
from tmsnet._core.warning_kinds import ranked, with_kinds
from tmsnet.group._internal import people_by_label
from tmsnet.report._designs import MEP_FEEDBACK
from tmsnet.report._group_propagation import group_propagation
from tmsnet.report._oscillations import GROUP_METHOD, group_oscillation_blocks
from tmsnet.report._outcomes import outcome_findings, study_methods, study_sections
from tmsnet.report._page import Bullets, Facts, Picture, Section, Table, write_page
from tmsnet.report._references import Citations
from tmsnet.report._rois import shared_sites
from tmsnet.report._words import listed

_FINDING = ["measure", "source", "target", "start_ms", "stop_ms"]
_EFFECT = ["difference", "unit", "effect_size", "n_first", "n_second", "p_measure", "p_corrected"]
_COPIES = (
    "A link with an entry under `possible_copy_of` may be leakage from that link: most recordings "
    "that saw it withheld or marked it, or a neighbouring link differs more. Leakage is alike in "
    "everyone, so a small p does not speak against it."
)
_OMNIBUS = {
    "paired": "the repeated-measures F under sign flips of each person's profile",
    "independent": "Welch's F under sign flips of each person's deviation from the mean",
}
_DESCRIBED = ["trials", "meps", "measures", "indices", "peaks"]
_CORRECTIONS = {
    "cluster": "Neighbouring channels or sources and consecutive times with p < 0.05 formed "
    "clusters, which were judged by their summed t{cluster}. A significant cluster shows that the "
    "two sides differ; its exact edges in time and space are not themselves tested.",
    "max": "Each channel, source and time was judged against the largest t of each "
    "permutation{max}.",
}
_CORRECTIONS["both"] = f"{' '.join(_CORRECTIONS.values())} The two were corrected for jointly."


@dataclass(frozen=True)
class GroupReport:
    """What the page shows. The fields are those of a study's result."""

    name: str
    recordings: pd.DataFrame
    tables: Mapping[str, pd.DataFrame]
    details: StudyDetails
    settings: Mapping[str, Any]
    omitted: Mapping[str, str]
    warnings: Sequence[str]
    simulated: bool
    figures: Mapping[str, list[Path]]
    of_recordings: tuple[Sequence[str], Sequence[str]] = ((), ())
    """The recordings' methods, and the references that they cite."""

    def write(self, path: StrPath) -> Path:
        contrasts = self.details["group"]["contrasts"] if "group" in self.details else []
        sections = [
            self._overview(contrasts),
            *study_sections(self.tables, self.figures),
            self._quality(),
            self._averages(),
            self._descriptives(),
            group_propagation(self.tables),
            self._changes(),
            *(self._contrast(number, item) for number, item in enumerate(contrasts, start=1)),
            self._omnibus(),
            self._people(),
            self._models(),
            self._correlations(),
            Section("Left out", [_bullets([f"{k}: {why}" for k, why in self.omitted.items()])]),
            self._methods(contrasts),
        ]
        return write_page(
            path, f"Study: {self.name}", sections, simulated=self.simulated, warnings=self.warnings
        )

    def _picture(self, name: str, caption: str = "") -> Picture | None:
        return Picture(self.figures[name], caption) if name in self.figures else None

    def _table(self, name: str, caption: str, *, folded: bool = False) -> Table | None:
        return Table(self.tables[name], caption, folded) if name in self.tables else None

    def _rows_of(self, name: str, contrast: Mapping[str, Any]) -> pd.DataFrame:
        return self.tables[name][self.tables[name]["contrast"] == contrast["name"]]

    def _overview(self, contrasts: Sequence[GroupContrastDetails]) -> Section:
        done = self.recordings[self.recordings["status"] == "done"]
        failed = self.recordings.drop(done.index)[["recording", "reason"]]
        facts = {
            "People": done["subject"].nunique(),
            "Recordings done": f"{len(done)} of {len(self.recordings)}",
        }
        for factor, people in people_by_label(done, [c for c in done if c in FACTORS]).items():
            facts[f"People by {factor}"] = people
        outcomes = outcome_findings(*map(self.tables.get, ("outcomes", "outcome-values")))
        search = "Over all measures, " if outcomes else ""
        for contrast in contrasts:
            found = self._rows_of("contrast", contrast)
            measures = ", ".join(found["family"].unique())
            outcome = f"differs in {measures}" if measures else "no significant difference"
            if self._rows_of("tests", contrast)["p_corrected"].isna().all():
                outcome = "not tested, since too few people have the values"
            outcomes.append(f"{search}{contrast['name']}: {outcome}.")
            if (
                "oscillations" in self.tables
                and self._rows_of("oscillations", contrast)["significant"].any()
            ):
                outcomes[-1] += " Oscillations differ, at an error rate of their own."
        if "omnibus" in self.tables:
            for (name, test), rows in self.tables["omnibus"].groupby(
                ["contrast", "test"], sort=False
            ):
                measures = ", ".join(rows["family"][rows["significant"]].unique())
                outcome = f"significant in {measures}" if measures else "not significant"
                if rows["p_corrected"].notna().any():
                    outcomes.append(f"{name}: the {test} test is {outcome}.")
        return Section(
            "Overview",
            [
                Facts(facts),
                Table(failed, "These recordings failed.") if len(failed) else None,
                _bullets(outcomes),
            ],
        )

    def _quality(self) -> Section:
        if "quality" not in self.tables:
            return Section("Data quality", [])
        quality = self.tables["quality"].drop(columns=list(LABELS), errors="ignore")
        outliers = quality[quality["outlier"] != ""]
        stored = self.tables["warnings"]
        warnings = stored.groupby("warning", sort=False)["recording"]
        warned = warnings.agg(recordings="nunique", first="first").reset_index()
        kinds = dict(zip(stored["warning"], stored.get("kind", ()), strict=False))
        order = ranked(with_kinds(warned["warning"], kinds))
        warned = warned.set_index("warning").loc[[text for _, text in order]].reset_index()
        warned.insert(0, "name", [kind.name for kind, _ in order])
        return Section(
            "Data quality",
            [
                self._picture("quality"),
                Table(outliers, "Outliers. They were not left out: look at their own reports.")
                if len(outliers)
                else "No recording stands out in trials kept, channels lost or components removed.",
                Table(quality, "Every recording", folded=True),
                Table(warned, "The recordings' warnings", folded=True) if len(warned) else None,
            ],
        )

    def _averages(self) -> Section:
        maps = [name for name in self.figures if name.startswith("sources-")]
        return Section(
            "Grand averages",
            [
                self._picture("grand-averages"),
                self._picture("time-frequency"),
                *(
                    self._picture(name, "The mean source map at the group's peaks.")
                    for name in maps
                ),
                self._table("rois", "The ROIs that all recordings share"),
            ],
        )

    def _descriptives(self) -> Section:
        if (table := self.tables.get("descriptives")) is None:
            return Section("Means and SDs", [])
        table = table[table["family"].isin(_DESCRIBED)].drop(columns="family")
        table = table.drop(columns=[name for name in table if table[name].eq("").all()])
        caption = "Over people. `descriptives.tsv` has every measure."
        return Section("Means and SDs", [Table(table, caption, len(table) > 20)])

    def _changes(self) -> Section:
        if (table := self.tables.get("changes")) is None:
            return Section("What the pulse changed", [])
        method = (
            "Each person's connectivity after the pulse, less their own before it, was tested "
            "against zero across people. A link counts only if the evidence that withstands "
            "leakage and changes of power is significant too; flow and graph metrics, only while "
            "a link changes. Each site, session, group and arm has an error rate of its own."
        )
        found = Table(table, "Rises and falls") if len(table) else "No link changed significantly."
        return Section("What the pulse changed", [found, _copies(table), method])

    def _contrast(self, number: int, contrast: Mapping[str, Any]) -> Section:
        tests = self._rows_of("tests", contrast)
        found, tested = tests[tests["significant"]], tests["p_corrected"].notna()
        one, other = map(len, contrast["people"])
        design = {
            "paired": f"Paired, in {one} people.",
            "independent": f"{one} people against {other} others.",
            "interaction": f"The change in {one} people against the change in {other} others.",
            "paired interaction": f"One change against the other, within each of {one} people.",
        }[contrast["design"]]
        definition = contrast["definition"]
        if definition.get("adjust"):
            design += " The tables are adjusted, and the figures show the values as measured."
        lacks = [f"{who} lacks {what}" for who, what in contrast.get("missing", {}).items()]
        of_meps = definition["factor"] == "condition" and definition["levels"][0].endswith("mep")
        return Section(
            contrast["name"],
            [
                design + (" No difference is significant." if found.empty and tested.any() else ""),
                f"Left out: {'; '.join(lacks)}." if lacks else None,
                MEP_FEEDBACK if of_meps else None,
                Table(_shown(found, _FINDING + _EFFECT), "Significant differences")
                if len(found)
                else None,
                _copies(found),
                self._picture(f"contrast-{number}"),
                self._picture(f"contrast-{number}-people"),
                self._picture(f"contrast-{number}-sources", "The difference of the source maps."),
                *_other_tests(tests, _FINDING + _EFFECT),
                *group_oscillation_blocks(self.tables.get("oscillations"), contrast["name"]),
                self._picture(f"contrast-{number}-oscillations"),
            ],
        )

    def _omnibus(self) -> Section:
        if (tests := self.tables.get("omnibus")) is None:
            return Section("Three or more levels", [])
        columns = ["contrast", "test", *_FINDING, "statistic", "slope", "unit", "effect_size", "n"]
        columns += ["p_measure", "p_corrected"]
        found = tests[tests["significant"]]
        return Section(
            "Three or more levels",
            [
                "An omnibus test (F, with partial eta squared) asks whether the levels differ at "
                "all. A trend (t, with Hedges' g) asks whether they rise or fall in the order "
                "listed, and its slope is from one level to the next.",
                Table(_shown(found, columns), "Significant tests")
                if len(found)
                else "None is significant.",
                _copies(found),
                *_other_tests(tests, columns),
            ],
        )

    def _people(self) -> Section:
        if (table := self.tables.get("person-contrasts")) is None:
            return Section("Within each person", [])
        columns = ["subject", "first", "second", *_FINDING, "difference", "p_corrected"]
        return Section(
            "Within each person",
            [
                "The study is too small for group tests, so each person's recordings were compared "
                "trial by trial, with an error rate for each person. A difference holds for that "
                "person, and includes whatever else changed between the recordings. Each person "
                "has a result of their own in by-person/.",
                Table(table[columns], "Significant differences", len(table) > 15)
                if len(table)
                else "No difference is significant.",
            ],
        )

    def _models(self) -> Section:
        return Section(
            "Groups by channel, and ROC curves",
            [
                self._table("anova", "Mixed ANOVA of each channel's RMS amplitude"),
                self._table("gee", "GEE: the difference in RMS amplitude (µV)", folded=True),
                self._picture(
                    "roc",
                    "The measures that separate the groups best. They were picked from many, so "
                    "the curves flatter them: this is no diagnostic test. An AUC below 0.5 means "
                    "that the first group has the lower values.",
                ),
                self._table("roc", "Every measure's ROC", folded=True),
            ],
        )

    def _correlations(self) -> Section:
        if "correlations" not in self.tables:
            return Section("Covariates", [])
        table = self.tables["correlations"]
        columns = ["covariate", "where", *_FINDING, "rho", "n", "p_measure", "p_corrected"]
        of_changes = "contrast" in table and table["contrast"].any()
        columns[1:1] = ["contrast"] if of_changes else []
        found = _shown(table[table["significant"]], columns)
        return Section(
            "Covariates",
            [
                "Spearman correlations, within groups if there are any. Each covariate is "
                "corrected over all measures, but not over the other covariates.",
                "A row with a contrast is about each person's difference in that contrast."
                if of_changes
                else None,
                Table(found, "Significant correlations") if len(found) else "None is significant.",
                _copies(found),
                *_other_tests(table, columns),
            ],
        )

    def _methods(self, contrasts: Sequence[GroupContrastDetails]) -> Section:
        cite, (paragraphs, references) = Citations(), self.of_recordings
        if "group" in self.details:
            shared = self._shared() if "frame" in self.details else self._of_meps()
            tested = (
                self._tested(contrasts, cite) if contrasts else "The labels call for no contrast."
            )
            paragraphs = [*paragraphs, shared, tested]
        cited = sorted({*references, *cite.references})
        return Section("Group methods", [*paragraphs, study_methods(self.tables), _bullets(cited)])

    def _of_meps(self) -> str:
        return (
            "A person's MEP size and latency were the medians over the trials that reached "
            f"{self.settings['emg']['threshold_uv']:g} µV, and the MEP rate was the share of such "
            "trials. Each recording's own report has its sweeps, curves and map."
        )

    def _shared(self) -> str:
        frame, options = self.details["frame"], self.settings["group"]
        shared = [
            f"Recordings were compared at {frame['sfreq']:g} Hz on {frame['n_channels']} shared "
            "channels against their average, with every person weighing the same."
        ]
        if frame["mirrored"]:
            shared.append(
                f"Recordings with right-hemisphere stimulation ({len(frame['mirrored'])}) were "
                "mirrored, so left means the stimulated side."
            )
        if frame["n_trials"]:
            shared.append(
                "As noise raises them, GMFP, peaks, source maps and connectivity were measured on "
                f"sets of {frame['n_trials']} trials, and conditions on sets of equal size."
            )
        if "rois" in frame:
            shared.append(
                f"Connectivity was estimated again at order {frame['order']} between the same "
                f"ROIs in everyone ({frame['rois']}), whose signs were aligned by their scalp "
                f"patterns, and tested in the {options['band']} band."
            )
        if frame.get("sites"):
            shared.append(shared_sites(frame["sites"]))
        if electrodes := dict.fromkeys(frame.get("local_sites", {}).values()):
            each = ", each for one stimulation site" if len(electrodes) > 1 else " in everyone"
            shared.append(f"Local measures were taken around {listed(electrodes)}{each}.")
        if "descriptives" in self.tables and "indices" in set(
            self.tables["descriptives"]["family"]
        ):
            shared.append("The source indices were measured again on those sets of trials.")
        return " ".join(shared)

    def _tested(self, contrasts: Sequence[GroupContrastDetails], cite: Citations) -> str:
        options, when = self.settings["group"], ""
        correction = (
            f"Each value was judged against the largest t of each permutation{cite('max')}."
        )
        if "frame" in self.details:
            start, stop = (1e3 * time for time in self.details["frame"]["window"])
            when = f" from {start:.0f} to {stop:.0f} ms"
            correction = _CORRECTIONS[options["correction"]]
            used = [topic for topic in ("cluster", "max") if f"{{{topic}}}" in correction]
            correction = correction.format(**{topic: cite(topic) for topic in used})
        tested = (
            f"Contrasts were tested{when} by up to "
            f"{draw_count(options['n_permutations'], options['alpha'])} {_relabelling(contrasts)}, "
            "two-sided. "
            f"{correction} Each contrast was corrected over all its "
            "measures by the step-down minimum-p method, and has a chance of "
            f"{100 * options['alpha']:g}% of a false finding; the number of contrasts "
            f"({len(contrasts)}) was not corrected for. Effect sizes are Hedges' g. Those of a "
            "finding that the data chose overstate the true effect."
        )
        if any(contrast["definition"].get("adjust") for contrast in contrasts):
            tested += (
                " Covariates were adjusted for in a linear model, permuted by the method of "
                "Freedman and Lane; a paired contrast, for the change in those that change."
            )
        if "oscillations" in self.tables:
            tested += f" {GROUP_METHOD}"
        if (omnibus := self.tables.get("omnibus")) is not None:
            forms = (_OMNIBUS[design] for design in omnibus["design"].unique())
            trend = (
                ", and ordered ones by their linear trend"
                if "trend" in set(omnibus["test"])
                else ""
            )
            tested += (
                f" Three or more levels were compared by {listed(forms)}{trend}, each such test "
                "with an error rate of its own."
            )
        return tested


def _relabelling(contrasts: Sequence[GroupContrastDetails]) -> str:
    flips, labels = "sign flips of each person's difference", "permutations of the people's labels"
    paired = {contrast["design"].startswith("paired") for contrast in contrasts}
    if len(paired) > 1:
        return f"{flips} (within people) or {labels} (between them)"
    return flips if True in paired else labels


def _bullets(items: Sequence[str]) -> Bullets | None:
    return Bullets(items) if items else None


def _has_copies(rows: pd.DataFrame) -> bool:
    return "possible_copy_of" in rows and bool(rows["possible_copy_of"].dropna().ne("").any())


def _copies(rows: pd.DataFrame) -> str | None:
    return _COPIES if _has_copies(rows) else None


def _shown(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return rows[[*columns, "possible_copy_of"] if _has_copies(rows) else columns]


def _other_tests(tests: pd.DataFrame, columns: list[str]) -> Iterator[Table | str]:
    """Those that are not significant. A test that too few people took part in is no result."""
    tested = tests["p_corrected"].notna()
    if len(rest := tests[tested & ~tests["significant"]]):
        yield Table(rest[columns], "Not significant", folded=True)
    if len(empty := tests[~tested]):
        names = (f"{row.measure} {row.source}".strip() for row in empty.itertuples())
        text = f"Not tested, since too few people have a value: {', '.join(dict.fromkeys(names))}."
        if (empty["family"] == "peaks").any():
            text += (
                " A peak that does not rise above the noise, as under a sham, has no value. A "
                "planned outcome (`[[outcomes]]`) always has one."
            )
        yield text
