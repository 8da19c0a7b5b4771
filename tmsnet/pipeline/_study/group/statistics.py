"""The group level's tests: contrasts, correlations, channel models and ROC curves."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmsnet import stats
from tmsnet._core.details import GroupDetails
from tmsnet._core.progress import track
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InsufficientDataError, NonFiniteError
from tmsnet.head import template_head
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._kept_share import warn_of_unequal_shares
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._study.design.comparisons import (
    Comparison,
    describe,
    describe_where,
    person_means,
    planned_contrasts,
    resolve,
    select,
    strata,
)
from tmsnet.pipeline._study.design.covariates import adjustment, at_rows, person_values
from tmsnet.pipeline._study.group.changes import changes_across_people
from tmsnet.pipeline._study.group.common_grid import Frame
from tmsnet.pipeline._study.group.measure_arrays import NODE_KEYS, Stack
from tmsnet.pipeline._study.group.stacked_measures import GroupData
from tmsnet.stats._internal import channel_adjacency, cortex_grid

_CONTRAST_COLUMNS = [
    "contrast", "factor", "first", "second", "design", "family", *NODE_KEYS, "start_ms", "stop_ms",
    "peak_ms", "difference", "unit", "ci_low", "ci_high", "effect_size", "t", "n_first",
    "n_second", "p_measure", "p_corrected", "significant", "mni_x", "mni_y", "mni_z", "extent",
]  # fmt: skip
_CORRELATION_COLUMNS = [
    "covariate", "where", "family", *NODE_KEYS, "start_ms", "stop_ms", "peak_ms", "rho", "n",
    "p_measure", "p_corrected", "significant", "mni_x", "mni_y", "mni_z", "extent", "contrast",
]  # fmt: skip


class GroupTests:
    """Runs every test that the data and settings call for, and collects the tables."""

    def __init__(
        self, data: GroupData, frame: Frame, settings: Settings, notes: Notes[GroupDetails]
    ) -> None:
        self._data, self._settings, self._notes = data, settings, notes
        self._tested: dict[str, Stack] = {
            n: s for n, s in data.stacks.items() if n in settings.group.measures
        }
        self._tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self._modelled: list[dict[Any, str]] = []
        adjacency = {"tep": channel_adjacency(frame.info)}
        if "source" in self._tested:
            adjacency["source"] = cortex_grid(template_head())[1]
        self._arguments: dict[str, Any] = settings.group.model_dump(
            include={"correction", "n_permutations", "alpha"}
        ) | {"adjacency": adjacency, "seed": settings.seed}

    def run(
        self,
        covariates: pd.DataFrame | None,
        condition_pairs: Sequence[tuple[str, str]] = (),
        kept_shares: pd.DataFrame | None = None,
    ) -> dict[str, pd.DataFrame]:
        """The tables by file name. One whose tests do not apply is absent.

        `covariates` and `kept_shares` have `subject`, perhaps other labels, and their values.
        """
        rows, settings = self._data.rows, self._settings
        if not self._tested:
            self._notes.omit("the group's tests", "The steps so far give none of group.measures.")
            return {}
        scores, shares = (
            pd.DataFrame(index=rows.index) if table is None else at_rows(table, rows)
            for table in (covariates, kept_shares)
        )
        numbers = scores.select_dtypes("number")
        contrasts = planned_contrasts(rows, settings.group, condition_pairs)
        for contrast in track(contrasts, "Testing the group's contrasts"):
            try:
                comparison = self._with_values(resolve(contrast, rows), scores)
                self._compare(comparison, adjustment(comparison, scores))
            except InsufficientDataError as error:
                self._notes.omit(f"the contrast {describe(contrast)}", error)
                continue
            self._compare_shares(comparison, shares)
            if comparison.paired and contrast.factor not in ("condition", "site"):
                self._correlate_change(comparison, numbers)
        if "change" in self._data.stacks and "adtf" in self._tested:
            for where in strata(select(rows, {}), ["site", "session", "group", "arm"]):
                self._test_change(where)
        if not numbers.empty:
            cells = strata(rows, ["site", "session", "arm"])
            for where in track(cells, "Correlating with covariates"):
                self._correlate_levels(numbers, where)
        tables = {name: pd.concat(parts, ignore_index=True) for name, parts in self._tables.items()}
        if "tests" in tables:
            tables["contrast"] = tables["tests"].query("significant").drop(columns="significant")
        return tables

    def _with_values(self, comparison: Comparison, scores: pd.DataFrame) -> Comparison:
        """Without the people who lack a covariate that it is adjusted for."""
        if (covariates := adjustment(comparison, scores)) is None:
            return comparison
        lacking = covariates.index[covariates.isna().any(axis=1)]
        return comparison.without(dict.fromkeys(lacking, "a covariate"))

    def _compare(self, comparison: Comparison, covariates: pd.DataFrame | None) -> None:
        contrast, people = comparison.contrast, comparison.people
        sides: tuple[dict[str, xr.DataArray], ...] = ({}, {})
        for name, stack in self._tested.items():
            for side, values, who in zip(
                sides, comparison.values(stack.values), people, strict=True
            ):
                side[name] = _array(stack, values, who)
        found = stats.group_contrast(
            *sides, paired=comparison.paired, covariates=covariates, **self._arguments
        )
        first, second = contrast.between or contrast.levels
        table = self._named(found).assign(
            contrast=describe(contrast),
            factor=":".join(filter(None, (contrast.factor, comparison.between))),
            first=first,
            second=second,
            design=comparison.design,
        )
        self._tables["tests"].append(table[_CONTRAST_COLUMNS])
        self._notes.details["contrasts"].append(
            {
                "name": describe(contrast),
                "design": comparison.design,
                "people": people,
                "definition": contrast.model_dump(mode="json"),
                "missing": comparison.missing,
            }
        )
        self._warn_of_people(comparison)
        if comparison.design != "independent" or contrast.factor != "group":
            return
        if contrast.adjust:
            self._notes.omitted[f"the ANOVA, GEE and ROC curves of {describe(contrast)}"] = (
                "They take no covariates, and would show what the covariates explain."
            )
        else:
            self._fit_models(comparison)
            self._draw_rocs(comparison, table)

    def _compare_shares(self, comparison: Comparison, shares: pd.DataFrame) -> None:
        if not shares.empty:
            sides = [
                pd.DataFrame(side, columns=shares.columns)
                for side in comparison.values(shares.to_numpy(float))
            ]
            warn_of_unequal_shares(describe(comparison.contrast), sides)

    def _test_change(self, where: dict[str, str]) -> None:
        subjects = select(self._data.rows, where)["subject"]
        place = f" ({describe_where(where)})" if where else ""
        try:
            table = changes_across_people(self._data.stacks, subjects, self._arguments)
            if (smallest := 2.0 ** (1 - subjects.nunique())) > self._settings.group.alpha:
                raise InsufficientDataError(f"With so few people no p is below {smallest:.2g}.")
        except InsufficientDataError as error:
            self._notes.omit(f"the change from the baseline across people{place}", error)
            return
        self._tables["changes"].append(_led_by(table, where=describe_where(where)))

    def _warn_of_people(self, comparison: Comparison) -> None:
        name = describe(comparison.contrast)
        if comparison.smallest_p > self._settings.group.alpha:
            warn(
                "study-too-small",
                f"The contrast {name} has too few people to be significant: the smallest p that "
                f"it can give is {comparison.smallest_p:.2g}.",
            )
        if comparison.missing and (comparison.subtracted or comparison.contrast.adjust):
            lacks = "; ".join(f"{who} lacks {what}" for who, what in comparison.missing.items())
            warn("people-left-out", f"The contrast {name} leaves people out: {lacks}.")

    def _correlate_levels(self, numbers: pd.DataFrame, where: dict[str, str]) -> None:
        subjects = select(self._data.rows, where)["subject"]
        people = sorted(set(subjects))
        data = {
            name: _array(stack, person_means(stack.values, subjects, people), people)
            for name, stack in self._tested.items()
        }
        for name, column in numbers.loc[subjects.index].groupby(subjects).mean().items():
            self._correlate(data, column, subjects, str(name), where=describe_where(where))

    def _correlate_change(self, comparison: Comparison, numbers: pd.DataFrame) -> None:
        """Each person's difference, with that of a covariate or else with its one value."""
        if numbers.empty:
            return
        data = {
            name: _array(stack, np.subtract(*comparison.values(stack.values)), comparison.people[0])
            for name, stack in self._tested.items()
        }
        contrast = describe(comparison.contrast.model_copy(update={"adjust": ()}))
        where = describe_where(comparison.contrast.where)
        for name, column in numbers.items():
            values, changes = person_values(comparison, column)
            covariate = f"change in {name}" if changes else str(name)
            self._correlate(data, values, comparison.sides[0], covariate, where, contrast)

    def _correlate(
        self,
        data: dict[str, xr.DataArray],
        values: pd.Series,
        subjects: pd.Series,
        covariate: str,
        where: str,
        contrast: str = "",
    ) -> None:
        labels = self._data.rows["group"][subjects.index]
        groups = labels.groupby(subjects).first() if labels.nunique() > 1 else None
        try:
            found = stats.group_correlation(data, values, groups=groups, **self._arguments)
        except InsufficientDataError as error:
            place = f" ({contrast or where})" if contrast or where else ""
            self._notes.omit(f"the correlation with {covariate}{place}", error)
            return
        table = self._named(found).rename(columns={"effect_size": "rho"})
        table = table.assign(covariate=covariate, where=where, contrast=contrast)
        self._tables["correlations"].append(table[_CORRELATION_COLUMNS])

    def _fit_models(self, comparison: Comparison) -> None:
        """ANOVA over all groups, and GEE for this pair, of each channel's RMS amplitude."""
        contrast, stack = comparison.contrast, self._data.stacks["rms"]
        rows = select(self._data.rows, contrast.where).query("group != ''")
        values = pd.DataFrame(stack.values[rows.index, :, 0], rows.index, dtype=float)
        values = values.set_axis(stack.nodes.get_level_values("source").rename("channel"), axis=1)
        table = values.groupby([rows["subject"], rows["group"]]).mean().stack()
        table = table.rename("value").reset_index()
        try:
            gee = stats.channel_gee(table, contrast.levels)
            self._tables["gee"].append(_led_by(gee, contrast=describe(contrast)))
            if contrast.where not in self._modelled:
                self._modelled.append(contrast.where)
                anova = stats.channel_anova(table)
                self._tables["anova"].append(_led_by(anova, where=describe_where(contrast.where)))
        except (InsufficientDataError, NonFiniteError) as error:
            self._notes.omit(f"a channel model of {describe(contrast)}", error)

    def _draw_rocs(self, comparison: Comparison, tests: pd.DataFrame) -> None:
        p_values = tests.set_index(NODE_KEYS)["p_corrected"].sort_index()
        for node, cases, controls in self._single_values(comparison):
            if min(np.isfinite(cases).sum(), np.isfinite(controls).sum()) < 3:
                continue
            found = asdict(stats.roc(cases, controls))
            labels = {"contrast": describe(comparison.contrast), "measure": node[0]}
            labels["source"] = node[1]
            self._tables["roc-curves"].append(_led_by(found.pop("curve"), **labels))
            low, high = found.pop("auc_interval")
            summary = labels | {"auc": found["auc"], "auc_low": low, "auc_high": high} | found
            self._tables["roc"].append(pd.DataFrame([summary | {"p_corrected": p_values[node]}]))

    def _single_values(self, comparison: Comparison) -> Iterator[tuple[Any, ...]]:
        for stack in self._tested.values():
            if not stack.has_time:
                first, second = comparison.values(stack.values[..., 0])
                yield from zip(stack.nodes, first.T, second.T, strict=True)

    def _named(self, found: pd.DataFrame) -> pd.DataFrame:
        """Findings with names in place of node numbers."""
        head, rows = template_head(), []
        for row in found.to_dict("records"):
            family = row.pop("measure")
            nodes = self._tested[family].nodes
            row |= dict(zip(NODE_KEYS, nodes[row["node"]], strict=True))
            extent = (
                [nodes[node][1] for node in row["nodes"]] if family in ("tep", "source") else []
            )
            position = np.full(3, np.nan)
            if family == "source":
                regions, vertex = head.atlas("desikan"), int(row["source"])
                row["source"], position = str(regions[vertex]), head.mni[vertex].round(1)
                extent = sorted(set(regions[np.array(extent, int)]) - {""})
            row |= dict(zip(("mni_x", "mni_y", "mni_z"), position, strict=True))
            unit = self._data.units[family]
            rows.append(row | {"family": family, "unit": unit, "extent": " ".join(extent)})
        return pd.DataFrame(rows)


def _array(stack: Stack, values: np.ndarray, people: Sequence[str]) -> xr.DataArray:
    coords = {"subject": list(people), "node": np.arange(len(stack.nodes)), "time": stack.times}
    array = xr.DataArray(values, coords, list(coords))
    return array if stack.has_time else array.isel(time=0, drop=True)


def _led_by(table: pd.DataFrame, **labels: str) -> pd.DataFrame:
    return table.assign(**labels)[[*labels, *table.columns]]
