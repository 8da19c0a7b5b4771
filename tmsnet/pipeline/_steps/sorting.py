"""Sort trials into conditions, by one factor or by several crossed. Part of `conditions`."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from tmsnet._core.details import ConditionsDetails
from tmsnet._core.label_words import level_pairs
from tmsnet._core.options import suggest
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InsufficientDataError, SettingsError
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._steps.predictors import MOST_CONDITIONS, find_column, predictor
from tmsnet.stats._internal import Fluctuation

_NEEDS = {
    "table": "a `condition` column in files.trials",
    "mep": "EMG, or a `mep_uv` column in files.trials",
    "mep-size": "EMG, or a `mep_uv` column in files.trials",
    "marker": "markers on the pulses",
    "intensity": "an `intensity` column in files.trials",
    "isi": "paired pulses, or an `isi_ms` column in files.trials",
}
_TABLE_NAMES = ("condition", "cond", "trial_type")  # what files.trials may call its conditions


@dataclass
class Sorter:
    """`labels` has the ready-made ways to label `trials`: `table`, `mep` and `marker`."""

    trials: pd.DataFrame
    labels: dict[str, pd.Series]
    settings: Settings
    notes: Notes[ConditionsDetails]

    def sort(self, *, paired_pulses: bool) -> tuple[pd.DataFrame, list[str]]:
        """The trials with their `condition`, and the conditions' names."""
        factors, details = self.settings.conditions.factors, self.notes.details
        if factors == ("auto",):
            factors = (self._automatic(paired_pulses),)
        details["by"] = "/".join(factors)
        if factors == ("none",):
            return self.trials.assign(condition="all"), []
        # An outcome, such as the MEP, is split within what the experimenter set.
        given = {name: self._given(name) for name in factors if not self._is_outcome(name)}
        strata = _crossed(list(given.values())) if given else None
        parts = [given[name] if name in given else self._outcome(name, strata) for name in factors]
        trials = self.trials.assign(condition=_crossed(parts).replace("", "all"))
        if given and len(given) < len(factors):
            trials["stratum"] = strata
        details["by_outcome"] = len(given) < len(factors)
        names = (
            ["mep", "no-mep"] if factors == ("mep",) else sorted({*trials["condition"]} - {"all"})
        )
        if factors == ("file",):
            names = list(dict.fromkeys(parts[0]))
        if len(names) > MOST_CONDITIONS:
            raise SettingsError(
                f"The trials fall into {len(names)} conditions, and a run takes {MOST_CONDITIONS} "
                "at most. Group them in the `condition` column of files.trials, or set "
                'conditions.by = "none".'
            )
        if len(factors) > 1 or factors == ("file",) or details["by_outcome"]:
            details["pairs"] = _pairs(parts, by_file=factors[-1] == "file")
        return trials, names

    def _automatic(self, paired_pulses: bool) -> str:
        markers = sorted(set(self.labels["marker"]) - {""}) if "marker" in self.labels else []
        if "table" in self.labels:
            return "table"
        if paired_pulses and 1 < self.trials["isi_ms"].nunique() <= MOST_CONDITIONS:
            by = "isi"
        elif "mep" in self.labels:
            counts = self.labels["mep"][self._kept].value_counts()
            needed = self.settings.contrast.min_trials
            all_respond = counts.get("no-mep", 0) < needed and counts.get("mep", 0) >= 2 * needed
            by = "mep-size" if all_respond and self._sizes_vary() else "mep"
        else:
            by = "marker" if 1 < len(markers) <= MOST_CONDITIONS else "none"
        told_apart = by == "marker"
        if by == "isi" and markers:
            told_apart = self.labels["marker"].groupby(self.trials["isi_ms"]).nunique().max() == 1
        if len(markers) > 1 and not told_apart:
            within = f', or ["marker", "{by}"] to compare within each' if by != "none" else ""
            warn(
                "conditions-pooled",
                f"The pulses carry {len(markers)} different markers "
                f"({', '.join(markers[:MOST_CONDITIONS])}), and they were pooled. To compare "
                f'them, set conditions.by = "marker"{within}.',
            )
        return by

    def _sizes_vary(self) -> bool:
        try:
            self._is_above("mep_uv", self._kept & (self.labels["mep"] == "mep"))
        except InsufficientDataError as error:
            self.notes.omit("the contrast of large with small MEPs", error)
            return False
        return True

    def _is_outcome(self, name: str) -> bool:
        if name in _NEEDS:
            return name in ("mep", "mep-size")
        column = self.trials.get(find_column(self.trials, name))
        is_number = column is not None and pd.api.types.is_numeric_dtype(column)
        return is_number and column is not None and column.nunique() > MOST_CONDITIONS

    def _given(self, name: str) -> pd.Series:
        column = find_column(self.trials, {"isi": "isi_ms"}.get(name, name))
        if name in ("table", "marker"):
            return self._ready_made(name)
        if column is None and name in _TABLE_NAMES:
            return self._ready_made("table")
        if column is None:
            raise self._unknown(name)
        values = self.trials[column]
        if pd.api.types.is_bool_dtype(values):
            values = values.map({True: column, False: f"not-{column}"})
        elif pd.api.types.is_numeric_dtype(values):
            prefix = "isi" if column == "isi_ms" else column
            values = values.astype(float).map(lambda x: f"{prefix}-{x:g}", na_action="ignore")
        return values.astype(object).fillna("").astype(str)

    def _ready_made(self, name: str, asked: str | None = None) -> pd.Series:
        if name not in self.labels:
            raise self._unknown(asked or name)
        return self.labels[name].astype(object).fillna("").astype(str)

    def _unknown(self, name: str) -> SettingsError:
        if name in _NEEDS:
            return SettingsError(f'conditions.by = "{name}" needs {_NEEDS[name]}.')
        hint = suggest(name, [*_NEEDS, "file", "auto", "none", *self.trials.columns[4:]])
        return SettingsError(f"conditions.by names '{name}', which the trials do not have. {hint}")

    def _outcome(self, name: str, strata: pd.Series | None) -> pd.Series:
        if name == "mep":
            return self._ready_made("mep")
        column, usable = find_column(self.trials, name) or "", self._kept
        high, low = f"high-{column}", f"low-{column}"
        if name == "mep-size":
            column, high, low = "mep_uv", "large-mep", "small-mep"
            usable = usable & (self._ready_made("mep", name) == "mep")
        labels = pd.Series("", self.trials.index)
        strata = labels.copy() if strata is None else strata
        held: set[str] = set()
        for stratum in strata[usable].unique():
            try:
                above, covariates = self._is_above(column, usable & (strata == stratum))
            except InsufficientDataError as error:
                self.notes.omit(f"the split by {column}{stratum and f' in {stratum}'}", error)
                continue
            labels[above.index] = np.where(above, high, low)
            held |= set(covariates)
        if (labels != "").any():
            medians = self.trials[column].groupby(labels).median()
            self.notes.details["split"] = {
                "column": column,
                "medians": [float(medians[high]), float(medians[low])],
                "adjusted_for": sorted(held),
            }
        return labels

    def _is_above(self, column: str, usable: pd.Series) -> tuple[pd.Series, list[str]]:
        """A plain median split would set early trials against late ones, wherever both drift."""
        rows = self.trials[usable]
        values, covariates = predictor(rows, column, self.settings.emg, None)
        left = Fluctuation.of(values, covariates, 2 * self.settings.contrast.min_trials)
        ranks = pd.Series(left.values, rows.index[left.trials]).rank(method="first")
        return ranks > len(ranks) / 2, list(covariates)

    @property
    def _kept(self) -> pd.Series:
        return self.trials["kept"].astype(bool)


def _crossed(parts: list[pd.Series]) -> pd.Series:
    """Such as "sham/mep". A trial that lacks one of the labels has none."""
    table = pd.concat(parts, axis=1, ignore_index=True)
    return table.agg("/".join, axis=1).where((table != "").all(axis=1), "")


def _pairs(parts: list[pd.Series], *, by_file: bool) -> list[tuple[str, str]]:
    """The labels of the last factor are compared within each combination of the others."""
    cells = pd.concat(parts, axis=1, ignore_index=True).drop_duplicates()
    within: dict[tuple[str, ...], list[str]] = {}
    for *others, last in cells[(cells != "").all(axis=1)].itertuples(index=False):
        within.setdefault(tuple(others), []).append(last)
    return [
        ("/".join([*others, first]), "/".join([*others, second]))
        for others, levels in sorted(within.items())
        for first, second in (
            level_pairs(levels[::-1], by_word=True) if by_file else combinations(sorted(levels), 2)
        )
    ]
