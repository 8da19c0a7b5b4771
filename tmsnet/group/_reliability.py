"""A study's reliability, within each site, group, arm and condition.

Nothing is pooled over those, since a difference between them would pass for one between people.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from tmsnet._core.factors import CELL
from tmsnet.errors import InsufficientDataError
from tmsnet.group._comparisons import describe_where, select, strata
from tmsnet.group._outcomes import StudyOutcomes
from tmsnet.group._stacks import Stack
from tmsnet.stats import retest_reliability
from tmsnet.stats._internal import MIN_PEOPLE, concordance, split_half_reliability


def reliability_tables(
    outcomes: StudyOutcomes, teps: Stack
) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """`reliability`, `concordance` and `split-half`, as far as they apply; and what is left out."""
    rows, omitted = outcomes.rows, {}
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)

    @contextmanager
    def attempt(what: str, where: dict[str, str]) -> Iterator[None]:
        try:
            yield
        except InsufficientDataError as error:
            omitted[what + (f" ({describe_where(where)})" if where else "")] = str(error)

    values = outcomes.by_row("retest_value")
    for where in strata(rows, [factor for factor in CELL if factor != "session"]):
        numbers = _repeated(select(rows, where))
        if numbers is None:
            continue
        labels = {"where": describe_where(where), "sessions": ", ".join(numbers.columns)}
        with attempt("the reliability between sessions", where):
            if len(numbers) < MIN_PEOPLE:
                raise InsufficientDataError(f"It needs {MIN_PEOPLE} people with every session.")
            found = concordance(teps.values[numbers.to_numpy()].astype(float))
            times = {"time_ms": (1e3 * teps.times).round(3)}
            parts["concordance"].append(pd.DataFrame(labels | times | found | {"n": len(numbers)}))
            for column, (name, unit) in enumerate(outcomes.units.items()):
                with attempt(f"the reliability of '{name}'", where):
                    row = {"outcome": name} | retest_reliability(values[numbers.to_numpy(), column])
                    parts["reliability"].append(pd.DataFrame([row | {"unit": unit} | labels]))
    for where in strata(rows, CELL):
        # A person's first run stands for them: the question is how many trials one run needs.
        here = select(outcomes.values, where).drop_duplicates(["subject", "outcome"])
        with attempt("the split-half reliability", where):
            for name, own in here.groupby("outcome", sort=False):
                halves = np.array(own["halves"].tolist(), float)
                row = {"outcome": name} | split_half_reliability(halves, own["n_split"].to_numpy())
                parts["split-half"].append(pd.DataFrame([row | {"where": describe_where(where)}]))
    return {name: pd.concat(own, ignore_index=True) for name, own in parts.items()}, omitted


def _repeated(rows: pd.DataFrame) -> pd.DataFrame | None:
    """Row numbers by person and session, if sessions are repeated.

    A session that few people have is left out, and so are people who lack one of the others.
    """
    rows = rows[rows["session"] != ""].assign(number=lambda own: own.index)
    numbers = rows.pivot(index="subject", columns="session", values="number")
    numbers = numbers[list(rows["session"].unique())].dropna(thresh=2)
    numbers = numbers.loc[:, 2 * numbers.count() > len(numbers)].dropna()
    return numbers.astype(int) if numbers.shape[1] > 1 else None
