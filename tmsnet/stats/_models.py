"""Group-by-channel models of one value for each person and channel."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError


def channel_anova(table: pd.DataFrame, *, value: str = "value") -> pd.DataFrame:
    """Mixed ANOVA, with `group` between people and `channel` within them.

    Parameters
    ----------
    table
        `subject`, `group`, `channel` and the column `value`, with a row for each person and
        channel.
    value
        The name of the column to test, which may be in any unit.

    Returns
    -------
    pandas.DataFrame
        `term` ("group", "channel", "group:channel"), `f`, `df_effect`, `df_error`, `epsilon`, `p`
        and `partial_eta_squared`, from type III sums of squares. Channels near one another are
        alike, so the degrees of freedom of the last two terms are multiplied by Greenhouse and
        Geisser's `epsilon`.

    Raises
    ------
    InsufficientDataError
        If there are not two groups, two people in each and two channels, or the values do not vary
        between people.
    NonFiniteError
        If a person lacks a value at a channel.
    InputError
        If a column is missing, or a person has several rows for one channel.
    """
    wide, groups = _by_person(table, value)
    names, codes = np.unique(groups, return_inverse=True)
    n_groups, n_channels = len(names), wide.shape[1]
    effects = np.vstack([np.eye(n_groups - 1), -np.ones(n_groups - 1)])
    design = np.column_stack([np.ones(len(wide)), effects[codes]])
    intercept, between = np.split(np.eye(n_groups), [1])
    means = wide.to_numpy().mean(axis=1, keepdims=True)
    profiles = wide.to_numpy() @ linalg.helmert(n_channels).T
    return pd.DataFrame(
        [
            {"term": "group"} | _f_test(means, design, between),
            {"term": "channel"} | _f_test(profiles, design, intercept),
            {"term": "group:channel"} | _f_test(profiles, design, between),
        ]
    )


def channel_gee(
    table: pd.DataFrame, pair: tuple[str, str], *, value: str = "value"
) -> pd.DataFrame:
    """Estimate how two groups differ at each channel, by generalised estimating equations.

    The person is the cluster. The usual sandwich is far too confident in a small study, so this
    uses Mancl and DeRouen's bias-reduced one and a t distribution.

    Parameters
    ----------
    table
        `subject`, `group`, `channel` and the column `value`, with a row for each person and
        channel.
    pair
        The two groups. A difference is the first minus the second.
    value
        The name of the column to test, which may be in any unit.

    Returns
    -------
    pandas.DataFrame
        `channel` ("all" for the mean over channels), `difference` and `standard_error` (in the
        values' unit), `t`, `df`, `p`, and `p_corrected` by Holm's method over the rows.

    Raises
    ------
    InsufficientDataError
        If there are not two groups, two people in each and two channels, or the values do not vary
        between people.
    NonFiniteError
        If a person lacks a value at a channel.
    InputError
        If a column or a group is missing, or a person has several rows for one channel.
    """
    _check_columns(table, value)
    if missing := [name for name in pair if not (table["group"] == name).any()]:
        raise InputError(f"Nobody is in the group '{missing[0]}'.")
    wide, groups = _by_person(table[table["group"].isin(pair)], value)
    n_people = len(wide)
    values = np.column_stack([wide.mean(axis=1), wide])
    first, second = (values[groups == name] for name in pair)
    # With a mean for every group and channel, the working correlation does not change the fit, and
    # a person's leverage is one over their group's size. The sandwich then has a closed form.
    difference = first.mean(axis=0) - second.mean(axis=0)
    error = np.sqrt(sum(part.var(axis=0, ddof=1) / (len(part) - 1) for part in (first, second)))
    p = 2 * stats.t.sf(np.abs(difference / error), n_people - 2)
    return pd.DataFrame(
        {
            "channel": ["all", *wide.columns],
            "difference": difference,
            "standard_error": error,
            "t": difference / error,
            "df": n_people - 2,
            "p": p,
            "p_corrected": holm(p),
        }
    )


def holm(p: np.ndarray) -> np.ndarray:
    order = np.argsort(p)
    stepped = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def _f_test(responses: np.ndarray, design: np.ndarray, hypothesis: np.ndarray) -> dict[str, float]:
    """The F of a hypothesis, pooled over orthonormal responses and corrected for sphericity."""
    solver = np.linalg.pinv(design)
    coefficients = solver @ responses
    estimates = hypothesis @ coefficients
    spread = hypothesis @ solver @ solver.T @ hypothesis.T
    effect = np.sum(estimates * np.linalg.solve(spread, estimates))
    residuals = responses - design @ coefficients
    scatter = residuals.T @ residuals
    error, n_responses = np.trace(scatter), responses.shape[1]
    epsilon = error**2 / (n_responses * np.sum(scatter**2))
    df = epsilon * n_responses * np.array([len(hypothesis), len(design) - design.shape[1]])
    f = effect / error * df[1] / df[0]
    return {
        "f": f,
        "df_effect": df[0],
        "df_error": df[1],
        "epsilon": epsilon,
        "p": stats.f.sf(f, *df),
        "partial_eta_squared": effect / (effect + error),
    }


def _check_columns(table: pd.DataFrame, value: str) -> None:
    if missing := [name for name in ("subject", "group", "channel", value) if name not in table]:
        raise InputError(f"The table lacks the columns {missing}.")


def _by_person(table: pd.DataFrame, value: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The values as (person, channel), and each person's group."""
    _check_columns(table, value)
    if table.duplicated(["subject", "channel"]).any():
        raise InputError(
            "A person has several rows for one channel. Keep one session, site and condition, "
            "or average them."
        )
    wide = table.pivot(index=["subject", "group"], columns="channel", values=value).astype(float)
    if not np.isfinite(wide.to_numpy()).all():
        raise NonFiniteError("Every person needs one group and a value at every channel.")
    groups = wide.index.get_level_values("group").to_numpy(str)
    sizes = np.unique(groups, return_counts=True)[1]
    if len(sizes) < 2 or sizes.min() < 2 or wide.shape[1] < 2:
        raise InsufficientDataError("This needs two groups of two people, and two channels.")
    spread = wide.groupby(level="group").std().max() / wide.abs().to_numpy().max()
    if not (spread > 1e-9).all() or wide.mean(axis=1).std() < 1e-6 * wide.std().mean():
        raise InsufficientDataError(
            "The values do not vary between people. Amplitudes against the average reference "
            "sum to zero over channels: use their RMS, or a subset of channels."
        )
    return wide[list(table["channel"].unique())], groups
