"""The trial-by-trial relation of the EEG with MEP size or another column. Part of `contrast`."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from tmsnet import stats
from tmsnet._core.details import ContrastDetails
from tmsnet.errors import InsufficientDataError, SettingsError, WindowError
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.predictors import numeric_column, predictor

_COLUMNS = ["predictor", "measure", "source", "start_ms", "stop_ms", "slope", "p_corrected"]


def find_relations(
    context: Context, window: tuple[float, float], notes: Notes[ContrastDetails]
) -> pd.DataFrame | None:
    """The significant rows, with one error rate over them all; None if nothing was tested."""
    settings, columns, tables = context.settings, _columns(context), []
    for column in columns:
        trials = context.data.metadata.reset_index(drop=True)
        by_outcome = context.result.details["conditions"].get("by_outcome")
        strata = trials.get("stratum" if by_outcome else "condition")
        values, covariates = predictor(trials, column, settings.emg, strata)
        tests: list[Callable[..., pd.DataFrame]] = [
            partial(stats.relate_tep, context.data, values),
            partial(stats.relate_sources, context.data, values, context.inverse, context.head),
        ]
        count = len(tests) * len(columns)  # Bonferroni
        options = settings.contrast.model_copy(update={"alpha": settings.contrast.alpha / count})
        try:
            found = pd.concat(
                test(options, covariates=covariates, window=window, seed=settings.seed)
                for test in tests
            )
        except (InsufficientDataError, WindowError) as error:
            notes.omit(f"the trial-by-trial relation with {column}", error)
            continue
        tables.append(found.assign(predictor=column, p_corrected=count * found["p_corrected"]))
        notes.details.setdefault("relations", []).append(
            {
                "column": column,
                "n_trials": len(covariates.assign(value=values).dropna()),
                "adjusted_for": list(covariates),
            }
        )
    return pd.concat(tables, ignore_index=True)[_COLUMNS] if tables else None


def _columns(context: Context) -> list[str]:
    options, epochs = context.settings.contrast, context.result.epochs
    names = (options.relate,) if isinstance(options.relate, str) else options.relate
    if not options.enabled or names in ((), ("none",)):
        return []
    if names == ("auto",):
        if epochs is None:
            return []
        responses = (epochs.metadata["mep_uv"] >= context.settings.emg.threshold_uv).sum()
        return ["mep_uv"] if responses >= 2 * options.min_trials else []
    if epochs is None:
        raise SettingsError("contrast.relate needs single trials, and the input is an average.")
    return list(dict.fromkeys(numeric_column(epochs.metadata, n, "contrast.relate") for n in names))
