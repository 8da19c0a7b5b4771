"""The contrasts that a study's labels call for: one rule for each design.

A contrast is made within each combination of the factors that its rule does not pool. Nothing is
pooled that could pass for the effect, and sites are not, since their responses differ.
"""

from collections.abc import Collection, Iterator, Sequence

import pandas as pd

from tmsnet._core.factors import CELL, FACTORS, led_by
from tmsnet._core.label_words import CONTROL_ARM, level_pairs
from tmsnet.errors import InputError
from tmsnet.group._comparisons import Comparison, resolve, select, strata
from tmsnet.group._options import GroupContrast, GroupOptions

Contrasts = Iterator[GroupContrast]


def default_contrasts(
    labels: pd.DataFrame, condition_pairs: Sequence[tuple[str, str]] = ()
) -> list[GroupContrast]:
    """List the contrasts that a study gets if `group.contrasts` is empty.

    Parameters
    ----------
    labels
        A row for each recording, with `subject` and any of `session`, `site`, `group` and `arm`.
        With `condition`, a recording has a row for each of them and one for "all".
    condition_pairs
        The conditions to compare, in place of every pair.

    Returns
    -------
    list of GroupContrast
        In the order in which they are tested.

    Raises
    ------
    InputError
        If there is no column `subject`.
    """
    if "subject" not in labels:
        raise InputError("The labels need a column 'subject'.")
    rows = labels.reindex(columns=["subject", *CELL]).astype("string")
    rows = rows.fillna({"condition": "all"}).fillna("")
    contrasts = list(_conditions(rows, condition_pairs))
    contrasts += [contrast for rule in _RULES for contrast in rule(select(rows, {}))]
    return contrasts + [c for c in _main_effects(select(rows, {})) if c not in contrasts]


def planned_contrasts(
    rows: pd.DataFrame, options: GroupOptions, condition_pairs: Sequence[tuple[str, str]] = ()
) -> list[GroupContrast]:
    """The chosen contrasts or else the default ones, each with what it is adjusted for."""
    return [
        contrast.model_copy(update={"adjust": contrast.adjust or options.adjust})
        for contrast in options.contrasts or default_contrasts(rows, condition_pairs)
    ]


def resolve_planned(
    contrast: GroupContrast, rows: pd.DataFrame, options: GroupOptions
) -> Comparison:
    """Find its people. A default main effect between people takes those who have every cell.

    Otherwise more drop-outs in one group would let the sessions' difference pass for the groups'.
    """
    comparison = resolve(contrast, rows)
    if options.contrasts or comparison.paired or comparison.subtracted:
        return comparison
    one, other = (_cells(rows.loc[side.index], contrast.factor) for side in comparison.sides)
    if set(one) != set(other):
        return comparison
    own = pd.concat([one, other]).groupby(rows["subject"]).agg(set)
    lacks = {str(who): ", ".join(sorted(set(one) - cells)) for who, cells in own.items()}
    return comparison.without({who: what for who, what in lacks.items() if what})


def _conditions(rows: pd.DataFrame, pairs: Sequence[tuple[str, str]]) -> Contrasts:
    for where in strata(rows, ["site"]):
        here = rows[rows["site"] == where["site"]] if where else rows
        for pair in pairs or _pairs(here, "condition"):
            yield GroupContrast(factor="condition", levels=pair, where=where)


def _before_and_after(rows: pd.DataFrame) -> Contrasts:
    yield from _within(rows, "session", _others("session", _pooled(rows) - {"site"}))


def _groups(rows: pd.DataFrame) -> Contrasts:
    """Groups that are treatments in turn were given in different sessions."""
    pooled = {"session", *_pooled(rows) - {"site"}} if _repeated(rows, "group") else set()
    yield from _within(rows, "group", _others("group", pooled))


def _sites(rows: pd.DataFrame) -> Contrasts:
    pooled = {"session", "group"} if _repeated(rows, "site") else set()
    yield from _within(rows, "site", _others("site", pooled))


def _arms(rows: pd.DataFrame) -> Contrasts:
    """If each of a person's arms has its own sessions, the question is the interaction instead."""
    held = [f for f in led_by("site", "group") if f not in {"arm", *_pooled(rows)}]
    if not _repeated(rows, "arm"):
        yield from _within(rows, "arm", held)
    elif not _has_sessions(rows, "arm"):
        yield from _within(rows, "arm", [factor for factor in held if factor != "session"])


def _crossover_of_groups(rows: pd.DataFrame) -> Contrasts:
    if _repeated(rows, "group") and _has_sessions(rows, "group"):
        yield from _within(rows, "session", _others("session", _pooled(rows) & {"arm"}))


def _change_by_treatment(rows: pd.DataFrame) -> Contrasts:
    """Whether sessions differ more in one group or arm, or at a site than at a sham site."""
    pooled = _pooled(rows)
    yield from _interactions(rows, "session", "group", pooled - {"site"})
    yield from _interactions(rows, "session", "arm", pooled)
    if "site" not in pooled and any(map(CONTROL_ARM.search, rows["site"])):
        yield from _interactions(rows, "session", "site", pooled)


def _arms_by_group(rows: pd.DataFrame) -> Contrasts:
    if not _has_sessions(rows, "arm") and not _repeated(rows, "group"):
        yield from _interactions(rows, "arm", "group", {"session", *_pooled(rows)})


def _other_factors(rows: pd.DataFrame) -> Contrasts:
    """A factor with no rule of its own is compared with all others held."""
    for factor in _others("", {"session", "group", "site", "arm"}):
        yield from _within(rows, factor, _others(factor, ()))


_RULES = (
    _before_and_after, _groups, _sites, _arms, _other_factors, _crossover_of_groups,
    _change_by_treatment, _arms_by_group,
)  # fmt: skip


def _main_effects(rows: pd.DataFrame) -> Contrasts:
    """Each factor over all the others but the site, where they are crossed with it."""
    for factor in FACTORS:
        held = [] if factor == "site" or "site" in _pooled(rows) else ["site"]
        for contrast in _within(rows, factor, held):
            here = select(rows, contrast.where)
            sides = [here[here[factor] == level] for level in contrast.levels]
            one, other = (set(_cells(side, factor)) for side in sides)
            if not _repeated(pd.concat(sides), factor):
                crossed = one == other and len(one) > 1
            else:
                # A person's arms are compared even if each was given in sessions of its own.
                crossed = len(one | other if factor == "arm" else one & other) > 1
            if crossed:
                yield contrast


def _cells(rows: pd.DataFrame, factor: str) -> pd.Series:
    """Each row's other labels, as one text. Arms are not told apart by a sham site."""
    others = _others(factor, ["site"] if factor == "arm" else [])
    labels = rows.reindex(columns=others, fill_value="").to_numpy()
    return pd.Series([" ".join(filter(None, own)) for own in labels], rows.index, dtype=object)


def _pooled(rows: pd.DataFrame) -> set[str]:
    """The factors that cannot be held in other contrasts, since they change with their factor."""
    cannot_be_held = {
        "group": _repeated(rows, "group"),  # treatments that the same people have in turn
        "arm": _repeated(rows, "arm") and not _has_sessions(rows, "arm"),  # each is a session
        "site": rows["arm"].nunique() > 1 and not _varies(rows, "arm", ["site"]),  # a sham site
    }
    return {factor for factor, pooled in cannot_be_held.items() if pooled}


def _repeated(rows: pd.DataFrame, factor: str) -> bool:
    return _varies(rows, factor, ["subject"])


def _has_sessions(rows: pd.DataFrame, factor: str) -> bool:
    return _varies(rows, "session", ["subject", factor])


def _varies(rows: pd.DataFrame, factor: str, within: list[str]) -> bool:
    return bool((rows.groupby(within)[factor].nunique() > 1).any())


def _others(factor: str, pooled: Collection[str]) -> list[str]:
    return [other for other in FACTORS if other != factor and other not in pooled]


def _within(rows: pd.DataFrame, factor: str, held: Sequence[str]) -> Contrasts:
    for where in strata(rows, held):
        for pair in _pairs(select(rows, where), factor):
            yield GroupContrast(factor=factor, levels=pair, where=where)


def _interactions(rows: pd.DataFrame, factor: str, between: str, pooled: set[str]) -> Contrasts:
    for change in _within(rows, factor, _others(factor, {between, *pooled})):
        here = select(rows, change.where)
        both = here[here[factor].isin(change.levels)]
        twice = both[both.groupby(["subject", between])[factor].transform("nunique") == 2]
        for labels in _pairs(twice, between):
            yield change.model_copy(update={"between": labels})


def _pairs(rows: pd.DataFrame, factor: str) -> list[tuple[str, str]]:
    levels = [level for level in rows[factor].unique() if level]
    if factor == "condition":
        levels = sorted(set(levels) - {"all"})
    if factor == "session":
        levels.reverse()
    return level_pairs(levels, by_word=factor == "arm")
