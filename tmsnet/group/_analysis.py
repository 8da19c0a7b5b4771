"""The group level's tests: contrasts, correlations, channel models and ROC curves."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet import stats
from tmsnet._core.details import GroupContrastDetails
from tmsnet._core.factors import FACTORS
from tmsnet._core.progress import track
from tmsnet._core.warning_kinds import warn
from tmsnet.connectivity._internal import LINK
from tmsnet.errors import InsufficientDataError, NonFiniteError
from tmsnet.group._changes import changes_across_people
from tmsnet.group._comparisons import (
    Comparison,
    describe,
    describe_where,
    select,
    stored_comparison,
    strata,
)
from tmsnet.group._covariates import adjustment, at_rows, person_values
from tmsnet.group._designs import planned_contrasts, resolve_planned
from tmsnet.group._families import FAMILIES, chosen_families
from tmsnet.group._levels import Levels, level_sets
from tmsnet.group._options import GroupOptions
from tmsnet.group._oscillations import compare_oscillations
from tmsnet.group._propagation import among_most_people
from tmsnet.group._stacks import NODE_KEYS, GroupData, Stack
from tmsnet.group._units import unit_of
from tmsnet.head import template_head
from tmsnet.stats._internal import channel_adjacency, cortex_grid, level_test

_CONTRAST_COLUMNS = [
    "contrast", "factor", "first", "second", "design", "family", *NODE_KEYS, "start_ms", "stop_ms",
    "peak_ms", "difference", "unit", "ci_low", "ci_high", "effect_size", "t", "n_first",
    "n_second", "p_measure", "p_corrected", "significant", "mni_x", "mni_y", "mni_z", "extent",
]  # fmt: skip
_CORRELATION_COLUMNS = [
    "covariate", "where", "family", *NODE_KEYS, "start_ms", "stop_ms", "peak_ms", "rho", "n",
    "p_measure", "p_corrected", "significant", "mni_x", "mni_y", "mni_z", "extent", "contrast",
]  # fmt: skip
_LEVEL_COLUMNS = [
    "contrast", "test", "factor", "design", "family", *NODE_KEYS, "start_ms", "stop_ms", "peak_ms",
    "statistic", "slope", "unit", "ci_low", "ci_high", "effect_size", "n", "p_measure",
    "p_corrected", "significant", "mni_x", "mni_y", "mni_z", "extent",
]  # fmt: skip


@dataclass
class GroupTests:
    """What the tests share, and what they have found."""

    data: GroupData
    tested: dict[str, Stack]
    options: GroupOptions
    arguments: dict[str, Any]
    """For the permutation tests."""
    parts: dict[str, list[pd.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    contrasts: list[GroupContrastDetails] = field(default_factory=list)
    omitted: dict[str, str] = field(default_factory=dict)
    modelled: list[dict[str, str]] = field(default_factory=list)
    """Each `where` that has its ANOVA."""

    def omit(self, what: str, reason: object) -> None:
        self.omitted[what] = str(reason)
        warn("left-out", "Left out %s: %s", what, reason)

    def tables(self) -> dict[str, pd.DataFrame]:
        """By name. One whose tests do not apply is absent."""
        tables = {
            name: pd.concat(parts, ignore_index=True) for name, parts in self.parts.items() if parts
        }
        if "tests" in tables:
            tables["contrast"] = tables["tests"].query("significant").drop(columns="significant")
        return tables


def analyse_group(
    data: GroupData,
    info: mne.Info | None,
    options: GroupOptions,
    covariates: pd.DataFrame | None = None,
    condition_pairs: Sequence[tuple[str, str]] = (),
    seed: int = 0,
) -> GroupTests:
    """Run every test that the data and options call for. `info` has any common montage.

    `covariates` has `subject`, perhaps other labels, and a column for each.
    """
    chosen = chosen_families(options.measures)
    tested = {name: stack for name, stack in data.stacks.items() if name in chosen}
    at_channels = [name for name in tested if FAMILIES[name].nodes == "channel"]
    adjacency = {name: channel_adjacency(info) for name in at_channels}
    adjacency |= {
        n: cortex_grid(template_head())[1] for n in tested if FAMILIES[n].nodes == "vertex"
    }
    arguments = options.model_dump(include={"correction", "n_permutations", "alpha"})
    study = GroupTests(data, tested, options, arguments | {"adjacency": adjacency, "seed": seed})
    if not tested:
        study.omit("the group's tests", "The steps so far give none of group.measures.")
        return study
    rows = data.rows
    scores = pd.DataFrame(index=rows.index) if covariates is None else at_rows(covariates, rows)
    numbers = scores.select_dtypes("number")
    contrasts = planned_contrasts(rows, options, condition_pairs)
    for contrast in track(contrasts, "Testing the group's contrasts"):
        try:
            comparison = resolve_planned(contrast, rows, options)
            if (values := adjustment(comparison, scores)) is not None:
                lacking = values.index[values.isna().any(axis=1)]
                comparison = comparison.without(dict.fromkeys(lacking, "a covariate"))
            _compare(study, comparison, adjustment(comparison, scores))
        except InsufficientDataError as error:
            study.omit(f"the contrast {describe(contrast)}", error)
            continue
        held = adjustment(comparison, scores)
        study.parts["oscillations"] += compare_oscillations(
            data, comparison, held, info, study.arguments
        )
        if comparison.paired and contrast.factor not in ("condition", "site") and not numbers.empty:
            _correlate_change(study, comparison, numbers)
    compared = [stored_comparison(contrast, rows) for contrast in study.contrasts]
    for levels in level_sets(compared, options.order):
        _test_levels(study, levels, scores)
    if "change" in data.stacks and LINK in tested:
        for where in strata(select(rows, {}), list(FACTORS)):
            _test_change(study, where)
    if not numbers.empty:
        cells = strata(rows, [factor for factor in FACTORS if factor != "group"])
        for where in track(cells, "Correlating with covariates"):
            _correlate_levels(study, numbers, where)
    return study


def _compare(study: GroupTests, comparison: Comparison, covariates: pd.DataFrame | None) -> None:
    contrast, people = comparison.contrast, comparison.people
    sides: tuple[dict[str, xr.DataArray], ...] = ({}, {})
    for name, stack in study.tested.items():
        for side, values, who in zip(sides, comparison.values(stack.values), people, strict=True):
            side[name] = stack.array(values, who)
    found = _by_shares(
        sides, {"paired": comparison.paired, "covariates": covariates} | study.arguments
    )
    first, second = contrast.between or contrast.levels
    table = _named(study, found).assign(
        contrast=describe(contrast),
        factor=":".join(filter(None, (contrast.factor, comparison.between))),
        first=first,
        second=second,
        design=comparison.design,
    )
    study.parts["tests"].append(table[_CONTRAST_COLUMNS])
    study.contrasts.append(
        {
            "name": describe(contrast),
            "design": comparison.design,
            "people": people,
            "definition": contrast.model_dump(mode="json"),
            "missing": comparison.missing,
        }
    )
    _warn_of_people(study, comparison)
    if comparison.design != "independent" or contrast.factor != "group":
        return
    if contrast.adjust:
        study.omitted[f"the ANOVA, GEE and ROC curves of {describe(contrast)}"] = (
            "They take no covariates, and would show what the covariates explain."
        )
    else:
        if "rms" in study.data.stacks:
            _fit_models(study, comparison)
        _draw_rocs(study, comparison, table)


def _by_shares(sides: Sequence[dict[str, xr.DataArray]], arguments: dict[str, Any]) -> pd.DataFrame:
    """One joint test, and one for each family that has its own share of alpha."""
    parts = [([name], share) for name in sides[0] if (share := FAMILIES[name].share)]
    if joint := [name for name in sides[0] if not FAMILIES[name].share]:
        parts.insert(0, (joint, 1 - sum(share for _, share in parts)))
    tables = []
    for names, share in parts:
        weight = share / sum(share for _, share in parts)
        first, second = (
            {n: side[n] if n in joint else among_most_people(side[n]) for n in names}
            for side in sides
        )
        found = stats.group_contrast(
            first, second, **arguments | {"alpha": arguments["alpha"] * weight}
        )
        tables.append(found.assign(p_corrected=(found["p_corrected"] / weight).clip(upper=1)))
    return pd.concat(tables, ignore_index=True)


def _test_levels(study: GroupTests, levels: Levels, scores: pd.DataFrame) -> None:
    """The omnibus test, and the trend if the levels have an order."""
    try:
        if any(adjustment(comparison, scores) is not None for comparison in levels.comparisons):
            raise InsufficientDataError("It takes no covariates, and would show what they explain.")
        joint = {name: stack for name, stack in study.tested.items() if not FAMILIES[name].share}
        if not joint:
            raise InsufficientDataError("It takes none of group.measures.")
        sides = [
            {name: stack.by_person(side) for name, stack in joint.items()}
            for side in levels.sides(study.data.rows)
        ]
        for test in ("omnibus", "trend") if levels.ordered else ("omnibus",):
            found = level_test(
                sides, paired=levels.paired, trend=test == "trend", **study.arguments
            )
            table = _named(study, found).rename(columns={"difference": "slope"})
            design = "paired" if levels.paired else "independent"
            table = table.assign(
                contrast=levels.name, test=test, factor=levels.factor, design=design
            )
            study.parts["omnibus"].append(table.reindex(columns=_LEVEL_COLUMNS))
    except InsufficientDataError as error:
        study.omit(f"the omnibus test of {levels.name}", error)


def _test_change(study: GroupTests, where: dict[str, str]) -> None:
    subjects = select(study.data.rows, where)["subject"]
    place = f" ({describe_where(where)})" if where else ""
    try:
        table = changes_across_people(study.data.stacks, subjects, study.arguments)
        if (smallest := 2.0 ** (1 - subjects.nunique())) > study.options.alpha:
            raise InsufficientDataError(f"With so few people no p is below {smallest:.2g}.")
    except InsufficientDataError as error:
        study.omit(f"the change from the baseline across people{place}", error)
        return
    study.parts["changes"].append(_led_by(table, where=describe_where(where)))


def _warn_of_people(study: GroupTests, comparison: Comparison) -> None:
    name = describe(comparison.contrast)
    if comparison.smallest_p > study.options.alpha:
        warn(
            "study-too-small",
            f"The contrast {name} has too few people to be significant: the smallest p that "
            f"it can give is {comparison.smallest_p:.2g}.",
        )
    is_plain_pair = comparison.design == "paired" and not comparison.contrast.adjust
    if comparison.missing and not is_plain_pair:
        lacks = "; ".join(f"{who} lacks {what}" for who, what in comparison.missing.items())
        warn("people-left-out", f"The contrast {name} leaves people out: {lacks}.")


def _correlate_levels(study: GroupTests, numbers: pd.DataFrame, where: dict[str, str]) -> None:
    subjects = select(study.data.rows, where)["subject"]
    data = {name: stack.by_person(subjects) for name, stack in study.tested.items()}
    for name, column in numbers.loc[subjects.index].groupby(subjects).mean().items():
        _correlate(study, data, column, subjects, str(name), where=describe_where(where))


def _correlate_change(study: GroupTests, comparison: Comparison, numbers: pd.DataFrame) -> None:
    """Each person's difference, with that of a covariate or else with its one value."""
    data = {
        name: stack.array(np.subtract(*comparison.values(stack.values)), comparison.people[0])
        for name, stack in study.tested.items()
    }
    contrast = describe(comparison.contrast.model_copy(update={"adjust": ()}))
    where = describe_where(comparison.contrast.where)
    for name, column in numbers.items():
        values, changes = person_values(comparison, column)
        covariate = f"change in {name}" if changes else str(name)
        _correlate(study, data, values, comparison.sides[0], covariate, where, contrast)


def _correlate(
    study: GroupTests,
    data: dict[str, xr.DataArray],
    values: pd.Series,
    subjects: pd.Series,
    covariate: str,
    where: str,
    contrast: str = "",
) -> None:
    labels = study.data.rows["group"][subjects.index]
    groups = labels.groupby(subjects).first() if labels.nunique() > 1 else None
    try:
        found = stats.group_correlation(data, values, groups=groups, **study.arguments)
    except InsufficientDataError as error:
        place = f" ({contrast or where})" if contrast or where else ""
        study.omit(f"the correlation with {covariate}{place}", error)
        return
    table = _named(study, found).rename(columns={"effect_size": "rho"})
    table = table.assign(covariate=covariate, where=where, contrast=contrast)
    study.parts["correlations"].append(table[_CORRELATION_COLUMNS])


def _fit_models(study: GroupTests, comparison: Comparison) -> None:
    """ANOVA over all groups, and GEE for this pair, of each channel's RMS amplitude."""
    contrast, stack = comparison.contrast, study.data.stacks["rms"]
    rows = select(study.data.rows, contrast.where).query("group != ''")
    values = pd.DataFrame(stack.values[rows.index, :, 0], rows.index, dtype=float)
    values = values.set_axis(stack.nodes.get_level_values("source").rename("channel"), axis=1)
    table = values.groupby([rows["subject"], rows["group"]]).mean().stack()
    table = table.rename("value").reset_index()
    try:
        gee = stats.channel_gee(table, contrast.levels)
        study.parts["gee"].append(_led_by(gee, contrast=describe(contrast)))
        if contrast.where not in study.modelled:
            study.modelled.append(contrast.where)
            anova = stats.channel_anova(table)
            study.parts["anova"].append(_led_by(anova, where=describe_where(contrast.where)))
    except (InsufficientDataError, NonFiniteError) as error:
        study.omit(f"a channel model of {describe(contrast)}", error)


def _draw_rocs(study: GroupTests, comparison: Comparison, tests: pd.DataFrame) -> None:
    p_values = tests.set_index(NODE_KEYS)["p_corrected"].sort_index()
    for node, cases, controls in _single_values(study, comparison):
        if min(np.isfinite(cases).sum(), np.isfinite(controls).sum()) < 3:
            continue
        found = asdict(stats.roc(cases, controls))
        labels = {"contrast": describe(comparison.contrast), "measure": node[0]}
        labels["source"] = node[1]
        study.parts["roc-curves"].append(_led_by(found.pop("curve"), **labels))
        low, high = found.pop("auc_interval")
        summary = labels | {"auc": found["auc"], "auc_low": low, "auc_high": high} | found
        study.parts["roc"].append(pd.DataFrame([summary | {"p_corrected": p_values[node]}]))


def _single_values(study: GroupTests, comparison: Comparison) -> Iterator[tuple[Any, ...]]:
    for name, stack in study.tested.items():
        if not stack.has_time and not FAMILIES[name].share:
            first, second = comparison.values(stack.values[..., 0])
            yield from zip(stack.nodes, first.T, second.T, strict=True)


def _named(study: GroupTests, found: pd.DataFrame) -> pd.DataFrame:
    """Findings with names in place of node numbers."""
    head, rows = template_head(), []
    for row in found.to_dict("records"):
        family = row.pop("measure")
        nodes, kind = study.tested[family].nodes, FAMILIES[family].nodes
        row |= dict(zip(NODE_KEYS, nodes[row["node"]], strict=True))
        extent = [] if kind == "separate" else [nodes[node][1] for node in row["nodes"]]
        position = np.full(3, np.nan)
        if kind == "vertex":
            regions, vertex = head.atlas("desikan"), int(row["source"])
            row["source"], position = str(regions[vertex]), head.mni[vertex].round(1)
            extent = sorted(set(regions[np.array(extent, int)]) - {""})
        row |= dict(zip(("mni_x", "mni_y", "mni_z"), position, strict=True))
        unit = unit_of(row["measure"], study.tested[family].unit)
        rows.append(row | {"family": family, "unit": unit, "extent": " ".join(extent)})
    return pd.DataFrame(rows)


def _led_by(table: pd.DataFrame, **labels: str) -> pd.DataFrame:
    return table.assign(**labels)[[*labels, *table.columns]]
