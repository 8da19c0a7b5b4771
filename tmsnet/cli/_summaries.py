"""What each command prints when it is done."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from tmsnet._result import Result
    from tmsnet.pipeline import StudyResult

_MOST_ROWS = 8


def recording_summary(result: Result) -> list[str]:
    lines = ["These data are SIMULATED."] if result.simulated else []
    if result.epochs is not None and result.trials is not None:
        counts = result.details["conditions"]["n_trials"]
        split = ", ".join(f"{n} {name}" for name, n in counts.items() if name != "all")
        kept = f"Kept {len(result.epochs)} of {len(result.trials)} trials"
        lines.append(f"{kept} ({split})." if split else f"{kept}.")
    if result.coil_field is not None:
        lines += field_summary(result.coil_field.table)
    if result.sources is not None:
        maxima = result.sources[result.sources["condition"] == "all"]
        lines += _listing(
            f"Source maxima ({result.settings['sources']['method']})",
            maxima.assign(error=[_error(row) for row in maxima.to_dict("records")]),
            "{peak} at {latency_ms:.0f} ms: {region}, {brodmann}, "
            "MNI ({mni_x:.0f}, {mni_y:.0f}, {mni_z:.0f}){error}",
        )
    if result.edges is not None and result.details["connectivity"]["test"] != "none":
        lines += _links(result, result.edges)
    if result.contrast is not None:
        counts = result.contrast["measure"].value_counts(sort=False)
        found = ", ".join(f"{measure} ({n})" for measure, n in counts.items())
        lines.append(f"Significant differences between conditions: {found or 'none'}.")
    if result.warnings:
        lines.append(f"Warnings: {len(result.warnings)}. Read them before you use these results.")
    return [*lines, location(result.path)]


def _links(result: Result, edges: pd.DataFrame) -> list[str]:
    def with_doubt(table: pd.DataFrame) -> pd.DataFrame:
        copy_of = table["possible_copy_of"].fillna("")
        return table.assign(doubt=[of and f" (may be a copy of {of})" for of in copy_of])

    details, link = result.details["connectivity"], "{condition}: {source} -> {target}"
    when = "{start_ms:.0f} to {stop_ms:.0f} ms, p = {p_corrected:.2g}{doubt}"
    if result.changes is None or "baseline_ms" not in details:
        title = f"Significant links ({details['test']} test; not tested against a baseline)"
        return _listing(title, with_doubt(edges), f"{link}, {when}")
    changed = with_doubt(result.changes[result.changes["measure"] == "adtf"])
    changed["way"] = ["rose" if difference > 0 else "fell" for difference in changed["difference"]]
    pairs = set(zip(changed["source"], changed["target"], strict=True))
    ongoing = edges.drop_duplicates(["source", "target"])
    ongoing = ongoing.loc[
        [p not in pairs for p in zip(ongoing["source"], ongoing["target"], strict=True)]
    ]
    return [
        *_listing("Links that the pulse changed", changed, f"{link} {{way}}, {when}"),
        *_listing("Ongoing links, with no change shown", with_doubt(ongoing), link + "{doubt}"),
    ]


def _error(row: dict) -> str:
    within = f", within {row['radius90_mm']:.0f} mm"
    return {
        "one-source": within,
        "several-sources": f"{within}, one of several sources",
        "too-weak": ", too weak to place",
    }.get(row["fit"], "")


def field_summary(table: pd.DataFrame) -> list[str]:
    value, label = (table.set_index("measure")[column] for column in ("value", "label"))
    return [
        f"Coil: {label['coil']}, {label['pose']}. Intensity: {label['intensity']}.",
        f"Peak field: {value['peak_v_per_m']:.3g} V/m in {label['region']}, "
        f"MNI ({value['mni_x']:.0f}, {value['mni_y']:.0f}, {value['mni_z']:.0f}).",
    ]


def study_summary(study: StudyResult) -> list[str]:
    total, failed = len(study.recordings), len(study.failed)
    lines = [f"{total - failed} of {total} recordings done."]
    if failed:
        lines += _listing("Failed (see recordings.tsv)", study.failed, "{subject}: {reason}")
    return [*lines, location(study.path)]


def location(folder: Path) -> str:
    for report in (folder / "report.html", folder / "group" / "report.html"):
        if report.exists():
            return f"Report: {report}"
    return f"Results: {folder}"


def _listing(title: str, table: pd.DataFrame, row_format: str) -> list[str]:
    if table.empty:
        return [f"{title}: none."]
    rows = [f"  {row_format.format(**row)}" for row in table.head(_MOST_ROWS).to_dict("records")]
    if len(table) > _MOST_ROWS:
        rows.append(f"  and {len(table) - _MOST_ROWS} more")
    return [f"{title}:", *rows]
