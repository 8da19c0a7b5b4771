"""Planned outcomes and their reliability, in the reports of a recording and of a study."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from tmsnet._result import Result
from tmsnet.report._page import Picture, Section, Table, format_value
from tmsnet.report._references import Citations
from tmsnet.report._words import listed, span
from tmsnet.stats._internal import TARGET_RELIABILITY

Tables = Mapping[str, pd.DataFrame]

_DEFAULTS = (
    "No outcome was named, so these are the default ones. Name your own in `[[outcomes]]` before "
    "you see the results: a few have more power than many."
)
_FLOOR = (
    "Noise alone passes the noise floor once in 20, so a peak, peak-to-peak or field power below "
    "it shows no response."
)
_KINDS = {
    "mean": "the mean amplitude",
    "peak": "the peak amplitude",
    "peak-to-peak": "the peak-to-peak amplitude",
    "slope": "the least-squares slope",
    "field-power": "the mean field power",
}
_MATCHED = (
    " Since noise raises peaks and field power, these were compared at equal numbers of trials, as "
    "their mean over random subsets."
)
_INTERVAL = ["ci_low", "ci_high"]
_HEADINGS = {
    "se": "SE", "ci_low": "95% from", "ci_high": "95% to", "icc": "ICC", "sem": "SEM", "sdc": "SDC",
    "sem_low": "SEM from", "sem_high": "SEM to", "sdc_low": "SDC from", "sdc_high": "SDC to",
    "n": "people", "effect_size": "Hedges' g", "n_first": "first trials",
    "n_second": "second trials", "trials_needed_low": "at least", "trials_needed_high": "at most",
}  # fmt: skip


def outcomes_title(tables: Tables) -> str:
    table = tables.get("outcome-values", tables.get("outcomes"))
    return "Planned outcomes" if table is not None and table["planned"].any() else "Outcomes"


def outcome_findings(tests: pd.DataFrame | None, values: pd.DataFrame | None) -> list[str]:
    """A sentence for each contrast of planned outcomes, to stand among the main findings."""
    if tests is None or values is None or not values["planned"].any():
        return []
    return [
        f"Planned outcomes, {contrast}: "
        + "; ".join(
            f"{row.outcome}, {format_value(row.difference)} {row.unit} "
            f"(corrected p = {format_value(row.p_corrected)})"
            for row in rows.itertuples()
        )
        + "."
        for contrast, rows in tests.groupby("contrast", sort=False)
    ]


def recording_blocks(tables: Tables, pictures: Sequence[Picture]) -> list:
    if (table := tables.get("outcomes")) is None:
        return []
    planned, tests = table["planned"].any(), tables.get("outcome-contrasts")
    if tests is not None:
        tests = tests[["contrast", "outcome", "difference", *_INTERVAL, "unit", "p", "p_corrected"]]
    return [
        None if planned else _DEFAULTS,
        _table(tests, "Every test, significant or not", folded=not planned),
        *value_blocks(table),
        *pictures,
    ]


def value_blocks(table: pd.DataFrame | None) -> list:
    """A recording's `outcomes.tsv`."""
    if table is None:
        return []
    columns = [
        "outcome",
        "condition",
        "value",
        "se",
        "unit",
        "noise_floor",
        "odd_half",
        "even_half",
    ]
    values = table[columns].dropna(axis=1, how="all")
    if table["condition"].nunique() == 1:
        values = values.drop(columns="condition")
    early = table.query("too_early")["outcome"].unique() if "too_early" in table else ()
    return [
        _table(values, "Values, with those of the odd and the even trials", len(values) > 15),
        _FLOOR if "noise_floor" in values else None,
        f"Cleaning may distort these, as they start early: {listed(early)}."
        if len(early)
        else None,
        _definitions(table),
    ]


def recording_methods(result: Result, cite: Citations) -> Iterator[str]:
    if (table := result.tables.get("outcomes")) is None:
        return
    yield _defined(table)
    if "outcome-contrasts" in result.tables:
        yield (
            "They were compared between conditions by Welch's t, with standard errors over trials, "
            "and corrected by Holm's method as a family of their own."
            + (_MATCHED if table["noise_floor"].notna().any() else "")
        )


def study_sections(tables: Tables, figures: Mapping[str, list[Path]]) -> list[Section]:
    if (values := tables.get("outcome-values")) is None:
        return []
    planned, tests = values["planned"].any(), tables.get("outcomes")
    if tests is not None:
        columns = ["contrast", "outcome", "difference", *_INTERVAL, "unit", "effect_size", "n"]
        tests = tests[[*columns, "p", "p_corrected"]]
    blocks = [
        None if planned else _DEFAULTS,
        _table(tests, "Every test, significant or not", folded=not planned),
        _table(tables.get("outcome-omnibus"), "Three or more levels together", folded=not planned),
        *(Picture(paths) for name, paths in figures.items() if name.startswith("outcome-")),
        _table(tables.get("outcome-means"), "Means over people", folded=True),
        _FLOOR if values["noise_floor"].notna().any() else None,
        _definitions(values),
    ]
    return [Section(outcomes_title(tables), blocks), _reliability(tables, figures, not planned)]


def study_methods(tables: Tables) -> str:
    if (values := tables.get("outcome-values")) is None:
        return ""
    sentences = [_defined(values)]
    if "outcomes" in tables:
        sentences.append(
            "In each contrast they were tested by permutation as a family of their own, with "
            "step-down correction, and are given with 95% t intervals."
            + (_MATCHED if values["noise_floor"].notna().any() else "")
        )
    if "reliability" in tables:
        sentences.append(
            "Reliability between sessions is the intraclass correlation for the absolute agreement "
            "of single measurements, ICC(A,1), with the standard error of measurement (SEM) and "
            "the smallest detectable change (1.96·√2·SEM)."
        )
    if "split-half" in tables:
        sentences.append(
            "Split-half reliability is the correlation across people between random halves of the "
            "trials, stepped up by the Spearman–Brown formula."
        )
    return " ".join(sentences)


def _reliability(tables: Tables, figures: Mapping[str, list[Path]], folded: bool) -> Section:
    blocks: list = []
    if (retest := tables.get("reliability")) is not None:
        columns = ["outcome", "where", "n", "icc", *_INTERVAL, "sem", "sem_low", "sem_high", "sdc"]
        caption = f"Between sessions: {'; '.join(retest['sessions'].unique())}"
        blocks += [
            "A change in one person is beyond measurement error if it exceeds the smallest "
            "detectable change (SDC). Whatever differs between the sessions counts as error, a "
            "treatment too, so read these as test–retest reliability only if there was none.",
            _table(retest[[*columns, "sdc_low", "sdc_high", "unit"]], caption, folded),
        ]
    if "concordance" in figures:
        blocks.append(Picture(figures["concordance"]))
    if (halves := tables.get("split-half")) is not None:
        columns = ["outcome", "where", *halves.columns.drop(["outcome", "where"])]
        blocks += [
            "Split-half reliability says how well one session's trials tell people apart. The "
            f"trials needed are those for a reliability of {TARGET_RELIABILITY:g} in people like "
            "these; a dash means that no number is known to be enough.",
            _table(halves[columns].replace(float("inf"), float("nan")), "Split halves", folded),
        ]
    if blocks:
        blocks.append("A left-over artifact is very reliable too: reliability is not validity.")
    return Section("Reliability", blocks)


def _table(rows: pd.DataFrame | None, caption: str, folded: bool) -> Table | None:
    if rows is None:
        return None
    unused = [name for name in rows if (rows[name] == "").all()]
    return Table(rows.drop(columns=unused).rename(columns=_HEADINGS), caption, folded)


def _definitions(table: pd.DataFrame) -> Table:
    rows = table[["outcome", "kind", "where", "start_ms", "stop_ms"]].drop_duplicates()
    return Table(rows, "What each outcome is", folded=True)


def _defined(table: pd.DataFrame) -> str:
    if not table["planned"].any():
        return (
            "No outcomes were planned; the default ones, window means and the early local "
            "peak-to-peak amplitude, were measured in the plain average."
        )
    parts = (
        f"{row.outcome} ({_KINDS.get(row.kind, row.kind)}, at {row.where}, "
        f"{span([row.start_ms, row.stop_ms])})"
        for row in table.drop_duplicates("outcome").itertuples()
    )
    return f"The planned outcomes, with all kept trials weighing the same, were {listed(parts)}."
