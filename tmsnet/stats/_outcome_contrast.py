"""The planned outcomes of one recording, compared between its conditions."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from tmsnet.stats._effects import interval
from tmsnet.stats._models import holm
from tmsnet.tep._internal import Measured, OutcomeTrials


def contrast_outcomes(
    found: Sequence[Measured],
    conditions: Mapping[str, np.ndarray],
    pairs: Sequence[tuple[str, str]],
    *,
    n_untested: int = 0,
    seed: int = 0,
) -> pd.DataFrame:
    """A row for each pair and outcome, corrected by Holm's method over all rows.

    `conditions` has each one's trial numbers. `n_untested` outcomes belong to the family but have
    no value yet: they count as p = 1, so that a p can only fall once they do.
    """
    table = pd.DataFrame(
        {"contrast": f"{first} − {second}", "outcome": measured.outcome.name}
        | _welch(measured.trials[conditions[first]], measured.trials[conditions[second]], seed)
        | {"unit": measured.unit, "first": first, "second": second}
        for first, second in pairs
        for measured in found
    )
    corrected = holm(np.r_[table["p"], np.ones(n_untested * len(pairs))])
    table.insert(list(table).index("p") + 1, "p_corrected", corrected[: len(table)])
    return table


def _welch(first: OutcomeTrials, second: OutcomeTrials, seed: int) -> dict[str, float]:
    rng, n = np.random.default_rng(seed), np.array([len(first), len(second)])
    difference = first.value_at(n.min(), rng) - second.value_at(n.min(), rng)
    variances = np.square([side.standard_error(rng) for side in (first, second)])
    error, df, p = np.sqrt(variances.sum()), n.sum() - 2, float(difference == 0)
    if error > 0:
        df = variances.sum() ** 2 / (variances**2 / (n - 1)).sum()
        p = 2 * stats.t.sf(abs(difference) / error, df)
    return interval(difference, error, df) | {"n_first": n[0], "n_second": n[1], "p": p}
