"""Permutation tests across people, over any number of measures at once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from tmsnet._core.options import suggest
from tmsnet._core.resampling import draw_count, shuffles, sign_flips, splits
from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError, SettingsError
from tmsnet.stats._effects import (
    groups_effect,
    independent_effect,
    paired_effect,
    rank_correlation,
    ranks,
    repeated_effect,
    trend_effect,
)
from tmsnet.stats._options import Correction
from tmsnet.stats._permutation import PermutedMap, Statistic, joint_p_values, permute, regions
from tmsnet.stats._regression import AdjustedModel, regressors
from tmsnet.stats._statistics import (
    correlation_t,
    paired_t,
    repeated_f,
    welch_f,
    welch_t,
    welch_trend_t,
)

Measures: TypeAlias = xr.DataArray | Mapping[str, xr.DataArray]
Adjacency: TypeAlias = sparse.sparray | Mapping[str, sparse.sparray] | None

_USES_CLUSTERS = {"max": [False], "cluster": [True], "both": [True, False]}


@dataclass(frozen=True)
class _Design:
    """What differs between a paired test, an independent one and a correlation."""

    arrangements: np.ndarray
    statistic: Callable[[np.ndarray], Statistic]
    effect: Callable[[np.ndarray], dict[str, float]]
    """From each person's mean over a finding to its effect size."""
    difference: Callable[[pd.DataFrame], pd.Series] | None = None
    """From (person, cell) to each cell's difference, which places a finding better than t."""


def group_contrast(
    first: Measures,
    second: Measures,
    *,
    paired: bool,
    covariates: pd.DataFrame | None = None,
    adjacency: Adjacency = None,
    correction: Correction = "both",
    n_permutations: int = 2000,
    alpha: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Compare two sets of people, or the same people twice, by permutation.

    Parameters
    ----------
    first
        A measure over `subject` and, if it has them, `node` and `time` (s); or a dict of measures,
        to correct over them all. NaN marks a missing value.
    second
        The other side, with the same measures, nodes, times and unit.
    paired
        Whether both sides are the same people. They are matched by `subject`.
    covariates
        Numbers or labels to adjust for by Freedman and Lane's method, indexed by subject. People
        who lack one are left out. For a paired test give each person's first value minus their
        second: the difference is tested where these are zero.
    adjacency
        (node, node): which nodes may form one cluster. For several measures, by name.
    correction
        By the largest t ("max"), the largest cluster ("cluster"), or "both" at once.
    n_permutations
        How many arrangements are drawn: more if `alpha` needs it, and all if there are no more.
    alpha
        The accepted chance of any false finding.
    seed
        Seeds the permutations.

    Returns
    -------
    pandas.DataFrame
        A row for each significant finding, for the strongest finding of a measure that has none,
        and for every node of a measure without time. `node` and `peak_ms` are where the finding
        is largest, and `t` the statistic there; `nodes`, `start_ms` and `stop_ms` are its extent.
        `difference` (first minus second, in the data's unit) and `effect_size` (Hedges' g, of the
        differences if paired) are of each person's mean over the finding, and are adjusted too.
        `ci_low` and `ci_high` bound the difference at 95%, unless the data chose the extent.
        `p_measure` is corrected within the measure, and `p_corrected`, which decides
        `significant`, over all. `measure` names the measure, and `n_first` and `n_second` count
        the people who have a value.

    Raises
    ------
    InsufficientDataError
        If there are too few people, or the covariates cannot be told from the two sides.
    InputError
        If the sides differ in their measures, nodes or times, or their people do not suit `paired`.
    SettingsError
        If `correction` is unknown, or `alpha` is not between 0 and 1.
    """
    _check_correction(correction)
    n_permutations = draw_count(n_permutations, alpha)
    ones, others = _standard(first), _standard(second)
    if ones.keys() != others.keys():
        raise InputError(f"The two sides hold different measures: {[*ones]} and {[*others]}.")
    for name in ones:
        _check_same_cells(name, ones[name], others[name])
    people, other_people = _subjects(ones), _subjects(others)
    rng = np.random.default_rng(seed)
    if covariates is not None:
        if covariates.index.has_duplicates:
            raise InputError("The covariates have several rows for one person. Keep one.")
        known = covariates.dropna().index
        people, other_people = ([p for p in side if p in known] for side in (people, other_people))
    if paired:
        if alone := sorted(set(people) ^ set(other_people)):
            raise InputError(
                f"A paired test needs each person on both sides, and these are on one: {alone}."
            )
        _check_count(len(people), 3, "a paired test")
        data = {name: _of(ones[name], people) - _of(others[name], people).values for name in ones}
        signs = sign_flips(len(people), n_permutations, rng)
        design = _Design(signs, paired_t, paired_effect, pd.DataFrame.mean)
    else:
        if twice := sorted(set(people) & set(other_people)):
            raise InputError(
                f"An independent test needs different people, and these are in both: {twice}."
            )
        n = len(people)
        _check_count(min(n, len(other_people)), 2, "each side of an independent test")
        data = {
            name: xr.concat(
                [_of(ones[name], people), _of(others[name], other_people)],
                "subject",
                join="override",
                coords="minimal",
                compat="override",
            )
            for name in ones
        }
        design = _Design(
            splits(n, n + len(other_people), n_permutations, rng),
            lambda values: welch_t(values, n),
            lambda values: independent_effect(values[:n], values[n:]),
            lambda cells: cells[:n].mean() - cells[n:].mean(),
        )
    if covariates is not None:
        sides = [people] if paired else [people, other_people]
        design = _adjusted(design, covariates, sides, n_permutations, rng)
    return _test(data, design, adjacency, correction, alpha)


def _adjusted(
    design: _Design,
    covariates: pd.DataFrame,
    sides: list[list[Any]],
    n_permutations: int,
    rng: np.random.Generator,
) -> _Design:
    """`sides` has the people of two groups, or of one whose differences are tested."""
    people = [person for side in sides for person in side]
    n, nuisance = len(people), regressors(covariates.loc[people]).to_numpy(float)
    arrangements = design.arrangements
    if len(sides) == 2:
        nuisance = np.column_stack([np.ones(n), nuisance - nuisance.mean(axis=0)])
        arrangements = shuffles(np.arange(n), np.zeros(n), n_permutations, rng)
    model = AdjustedModel((np.arange(n) < len(sides[0])).astype(float), nuisance)
    if not model.is_estimable:
        names = ", ".join(map(str, covariates.columns))
        _check_count(n, model.n_lost + 3, f"a test adjusted for {names}")
        raise InsufficientDataError(
            f"The two sides cannot be told apart from the covariates ({names}). Adjust for fewer."
        )
    return _Design(arrangements, model.statistic, model.effect, model.differences)


def group_correlation(
    data: Measures,
    covariate: pd.Series,
    *,
    groups: pd.Series | None = None,
    adjacency: Adjacency = None,
    correction: Correction = "both",
    n_permutations: int = 2000,
    alpha: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Correlate measures with a value for each person, by permutation.

    Parameters
    ----------
    data
        A measure over `subject` and, if it has them, `node` and `time` (s); or a dict of measures,
        to correct over them all. NaN marks a missing value.
    covariate
        A number for each person, in any unit, indexed by subject. People without one are left out.
    groups
        A label for each person, indexed by subject. Only variation within a group then counts, so a
        score and a response do not correlate merely because patients differ in both.
    adjacency
        (node, node): which nodes may form one cluster. For several measures, by name.
    correction
        By the largest t ("max"), the largest cluster ("cluster"), or "both" at once.
    n_permutations
        How many arrangements are drawn: more if `alpha` needs it, and all if there are no more.
    alpha
        The accepted chance of any false finding.
    seed
        Seeds the permutations.

    Returns
    -------
    pandas.DataFrame
        The rows of `group_contrast`, as `measure, node, nodes, start_ms, stop_ms, peak_ms, t, n,
        effect_size, p_measure, p_corrected, significant`. `n` counts the people who have a value,
        and `effect_size` is Spearman's rho.

    Raises
    ------
    InsufficientDataError
        If there are too few people, or the covariate does not vary.
    InputError
        If a person is listed twice, or a measure or its adjacency has the wrong dimensions.
    SettingsError
        If `correction` is unknown, or `alpha` is not between 0 and 1.
    """
    _check_correction(correction)
    n_permutations = draw_count(n_permutations, alpha)
    measures = _standard(data)
    known = covariate.dropna()
    if known.index.has_duplicates:
        raise InputError(f"The covariate '{covariate.name}' has several values for one person.")
    people = [person for person in _subjects(measures) if person in known.index]
    strata = np.zeros(len(people), int) if groups is None else groups.reindex(people).factorize()[0]
    _check_count(len(people), 3 + len(np.unique(strata)), f"a correlation with '{covariate.name}'")
    values = known[people].to_numpy(float)
    if not ranks(values, strata).any():
        where = "" if groups is None else " within any group"
        raise InsufficientDataError(f"The covariate '{covariate.name}' does not vary{where}.")
    design = _Design(
        shuffles(ranks(values, strata), strata, n_permutations, np.random.default_rng(seed)),
        lambda measure: correlation_t(ranks(measure, strata)),
        lambda means: rank_correlation(means, values, strata),
    )
    chosen = {name: _of(measure, people) for name, measure in measures.items()}
    return _test(chosen, design, adjacency, correction, alpha)


def level_test(
    levels: Sequence[Measures],
    *,
    paired: bool,
    trend: bool = False,
    adjacency: Adjacency = None,
    correction: Correction = "both",
    n_permutations: int = 2000,
    alpha: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Test whether three or more levels differ at all or, with `trend`, rise or fall in turn.

    If `paired`, every level has the same people in the same order. The rows are as those of
    `group_contrast`, with `statistic` (F, or t for a trend) and `n`. A trend's `difference` is the
    slope from one level to the next. An omnibus test's `effect_size` is (partial) eta squared.
    """
    sides, k = [_standard(level) for level in levels], len(levels)
    sizes = [len(_subjects(side)) for side in sides]
    _check_count(min(sizes), 3, "each level of such a test")
    n_permutations, rng = draw_count(n_permutations, alpha), np.random.default_rng(seed)
    data = {name: xr.concat([side[name] for side in sides], "subject") for name in sides[0]}
    steps = np.arange(k) - (k - 1) / 2
    weights, ends = steps / (steps @ steps), np.cumsum(sizes)[:-1]
    if paired:
        signs = sign_flips(sizes[0], n_permutations, rng)
        design = _Design(
            signs, lambda v: repeated_f(v, k), lambda v: repeated_effect(v.reshape(k, -1))
        )
        if trend:
            design = _Design(signs, paired_t, paired_effect, pd.DataFrame.mean)
            for name, first in sides[0].items():
                rises = [side[name].values - first.values for side in sides]
                data[name] = first.copy(data=np.tensordot(weights, rises, 1))
    else:
        design = _Design(
            sign_flips(sum(sizes), n_permutations, rng),
            lambda v: welch_trend_t(v, sizes, weights) if trend else welch_f(v, sizes),
            lambda v: (
                trend_effect(np.split(v, ends), weights)
                if trend
                else groups_effect(np.split(v, ends))
            ),
        )
    found = _test(data, design, adjacency, correction, alpha)
    found = found.drop(columns="n_second", errors="ignore")
    return found.rename(columns={"t": "statistic", "n_first": "n"})


def _test(
    data: dict[str, xr.DataArray],
    design: _Design,
    adjacency: Adjacency,
    correction: Correction,
    alpha: float,
) -> pd.DataFrame:
    neighbours = {name: _neighbours(adjacency, name, data[name]) for name in data}
    tests = {}
    for name, measure in data.items():
        kinds = [False] if _is_scalar(measure, neighbours[name]) else _USES_CLUSTERS[correction]
        statistic = design.statistic(measure.values)
        tests[name] = [
            permute(statistic, design.arrangements, cluster=kind, adjacency=neighbours[name])
            for kind in kinds
        ]
    p_values = iter(joint_p_values([test for own in tests.values() for test in own]))
    rows = []
    for name, own in tests.items():
        p = np.min([next(p_values) for _ in own], axis=0)
        findings = _findings(data[name], own, p, neighbours[name], design, alpha)
        rows += [{"measure": name} | row for row in findings]
    return pd.DataFrame(rows)


def _findings(
    measure: xr.DataArray,
    tests: list[PermutedMap],
    p: np.ndarray,
    adjacency: sparse.sparray | None,
    design: _Design,
    alpha: float,
) -> Iterator[dict[str, Any]]:
    scalar, test = _is_scalar(measure, adjacency), min(tests, key=lambda t: t.p_values().min())
    p_measure = np.min(joint_p_values(tests), axis=0)
    if scalar:
        parts = [(np.array([node]), np.array([0])) for node in range(len(p))]
    else:
        parts = list(regions(test.t, p <= alpha, adjacency)) or [_strongest(test, adjacency)]
        parts.sort(key=lambda part: (p[part].min(), -np.abs(test.t[part]).sum()))
    names, times_ms = measure.node.values, 1e3 * measure.time.values
    for nodes, times in parts:
        cells = pd.DataFrame(measure.values[:, nodes, times].astype(float))
        effect = design.effect(cells.mean(axis=1).to_numpy())
        if not scalar:
            effect |= {bound: np.nan for bound in ("ci_low", "ci_high") if bound in effect}
        t = test.t[nodes, times]
        size = t if design.difference is None else design.difference(cells).fillna(0).to_numpy()
        peak = np.abs(size).argmax()
        row = {
            "node": names[nodes[peak]],
            "nodes": tuple(names[np.unique(nodes)].tolist()),
            "start_ms": times_ms[times.min()].round(3),
            "stop_ms": times_ms[times.max()].round(3),
            "peak_ms": times_ms[times[peak]].round(3),
            "t": t[peak],
            **effect,
            "p_measure": p_measure[nodes, times].min(),
            "p_corrected": p[nodes, times].min(),
            "significant": bool(p[nodes, times].min() <= alpha),
        }
        if np.isnan(effect.get("difference", effect["effect_size"])):  # too few values to test
            row |= dict.fromkeys(("t", "p_measure", "p_corrected"), np.nan) | {"significant": False}
        yield row


def _strongest(
    test: PermutedMap, adjacency: sparse.sparray | None
) -> tuple[np.ndarray, np.ndarray]:
    evidence = test.evidence if test.evidence.any() else np.abs(test.t)
    return next(regions(test.t, evidence == evidence.max(), adjacency))


def _is_scalar(measure: xr.DataArray, adjacency: sparse.sparray | None) -> bool:
    return measure.sizes["time"] == 1 and adjacency is None


def _neighbours(adjacency: Adjacency, name: str, measure: xr.DataArray) -> sparse.sparray | None:
    # A dictionary-of-keys sparse array is a Mapping too.
    if isinstance(adjacency, Mapping) and not sparse.issparse(adjacency):
        adjacency = adjacency.get(name)
    if adjacency is None:
        return None
    matrix = sparse.csr_array(adjacency).astype(bool)
    if matrix.shape != (measure.sizes["node"],) * 2:
        raise InputError(
            f"The adjacency of '{name}' is {matrix.shape}, for {measure.sizes['node']} nodes."
        )
    return matrix + matrix.T


def _standard(data: Measures) -> dict[str, xr.DataArray]:
    """Each measure by name, over (subject, node, time)."""
    named = {str(data.name or "value"): data} if isinstance(data, xr.DataArray) else dict(data)
    if not named:
        raise InputError("There is no measure to test.")
    for name, measure in named.items():
        if "subject" not in measure.indexes or set(measure.dims) - {"subject", "node", "time"}:
            raise InputError(
                f"'{name}' needs a labelled dimension 'subject' and may have 'node' and 'time', "
                f"but has {measure.dims}. Rename or stack its dimensions."
            )
        if measure.indexes["subject"].has_duplicates:
            raise InputError(f"'{name}' lists a person twice. Average each person's values first.")
        if np.isinf(measure.values).any():
            raise NonFiniteError(f"'{name}' holds infinity. Mark a missing value with NaN.")
        for dim, label in (("node", ""), ("time", np.nan)):
            if dim not in measure.dims:
                measure = measure.drop_vars(dim, errors="ignore").expand_dims({dim: [label]})
        named[name] = measure.transpose("subject", "node", "time")
    return named


def _subjects(measures: Mapping[str, xr.DataArray]) -> list[Any]:
    return list(dict.fromkeys(s for m in measures.values() for s in m.subject.values.tolist()))


def _of(measure: xr.DataArray, people: list[Any]) -> xr.DataArray:
    return measure.reindex(subject=people)


def _check_same_cells(name: str, one: xr.DataArray, other: xr.DataArray) -> None:
    if not (
        one.shape[1:] == other.shape[1:]
        and np.array_equal(one.node, other.node)
        and np.allclose(one.time, other.time, atol=1e-6, equal_nan=True)
    ):
        raise InputError(f"The two sides of '{name}' differ in their nodes or times. Align them.")


def _check_count(n: int, needed: int, what: str) -> None:
    if n < needed:
        raise InsufficientDataError(f"At least {needed} people are needed for {what}, not {n}.")


def _check_correction(correction: str) -> None:
    if correction not in get_args(Correction):
        hint = suggest(correction, get_args(Correction))
        raise SettingsError(f"Unknown correction '{correction}'. {hint}")
