"""A result in a few lines: what a command prints, and what a console or a notebook shows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from tmsnet._core import propagation_words as words
from tmsnet._core.label_words import level_pairs
from tmsnet._core.warning_kinds import RANKS, ranked
from tmsnet.connectivity import _internal as connectivity  # lazy: --help loads no NumPy

if TYPE_CHECKING:
    import pandas as pd

    from tmsnet._result import Result
    from tmsnet.connectivity import PropagationResult

_MOST_ROWS = 8
_SIGNED = ("difference", "baseline_difference", "z")
SITE_EVIDENCE = {
    "point": "the stimulated point",
    "field": "the peak of the coil's field",
    "electrode": "the electrode named as the site ({electrode})",
    "artifact": "the electrode at the centre of the pulse's artifact ({electrode})",
    "label": "the study's name for the site",
    "response": "the source of the first peak",
}
_EVIDENCE = {"order": "order only", "trials": "their sizes vary together over trials"}
_OUTCOME_TEST = (
    "{outcome}, {contrast}: {difference:.3g} {unit} ({ci_low:.3g} to {ci_high:.3g}), "
    "corrected p = {p_corrected:.2g}"
)


def recording_summary(result: Result) -> list[str]:
    lines = ["These data are SIMULATED."] if result.simulated else []
    if result.epochs is not None and result.trials is not None:
        counts = result.details["conditions"]["n_trials"]
        split = ", ".join(f"{n} {name}" for name, n in counts.items() if name != "all")
        kept = f"Kept {len(result.epochs)} of {len(result.trials)} trials"
        lines.append(f"{kept} ({split})." if split else f"{kept}.")
    lines += outcome_summary(result.tables)
    if result.sources is None and result.peaks is not None:
        found = result.peaks.query("condition == 'all' and channel == 'GMFP' and present")
        lines += _listing(
            "GMFP peaks", found, "{peak} at {latency_ms:.0f} ms: {amplitude_uv:.1f} µV"
        )
    if result.propagation is not None:
        lines += _propagation(result.propagation)
    if result.coil_field is not None:
        lines += field_summary(result.coil_field.table)
    if result.sources is not None:
        maxima = result.sources[result.sources["condition"] == "all"]
        lines += _listing(
            f"Source maxima ({result.settings['sources']['method']})",
            maxima.assign(place=[_place(row) for row in maxima.to_dict("records")]),
            "{peak} at {latency_ms:.0f} ms: {place}",
        )
    if result.edges is not None:
        lines += site_summary(result)
    if result.edges is not None and result.details["connectivity"]["test"] != "none":
        links = _links(result, result.edges)
        if is_induced(result):
            links = ["Induced coupling (the TEP was removed first):", *(f"  {x}" for x in links)]
        lines += links
    if result.contrast is not None:
        lines += _differences(result, reference_second(result, result.contrast))
    if (clusters := result.tables.get("contrast-oscillations")) is not None:
        found = ", ".join(f"{name} ({n})" for name, n in clusters["measure"].value_counts().items())
        lines.append(f"Significant differences of oscillations: {found or 'none'}.")
    return [*lines, *warning_summary(result.warnings), location(result.path)]


def site_summary(result: Result) -> list[str]:
    """Where the ROIs took the coil to be, and the set of ROIs that suits that site."""
    details = result.details["connectivity"]["rois"]
    if "site" not in details or not result.settings["rois"]["add_stimulated"]:
        return []
    site, is_default = details["site"], details["choice"] == "peaks"
    remedy = "Name the electrode under the coil as tep.site, or give --navigation."
    if site is None:
        unknown = f"The stimulated site is unknown, so it may have no ROI. {remedy}"
        return [unknown] if is_default else []
    evidence = SITE_EVIDENCE[site["known_from"]].format(**site)
    place = "{}, MNI ({:.0f}, {:.0f}, {:.0f})".format(site["region"], *site["mni"])
    text = f"The stimulated site is taken from {evidence}: {place}."
    if site["known_from"] == "response":
        text += f" That is a guess. {remedy}"
    suited = site["suited_set"]
    if suited and details["choice"] not in (suited, "table", "desikan", "brodmann"):
        return [f"{text} For named areas, --rois {suited} suits it."]
    return [text] if is_default else []


def is_induced(result: Result) -> bool:
    """Whether the TEP was removed before the links of `result.connectivity` were fitted."""
    if result.details.get("connectivity", {}).get("on_average"):
        return False
    return result.settings.get("connectivity", {}).get("model", {}).get("evoked") != "keep"


def is_of_coupling(measure: str) -> bool:
    """Whether a measure of `contrast.tsv` comes from the model of `result.connectivity`."""
    return measure in (connectivity.LINK, "inflow", "outflow") or measure.startswith("graph:")


def _propagation(found: PropagationResult) -> list[str]:
    pooled = found.responses[found.responses["condition"] == "all"]
    responses = {row["name"]: row for row in pooled.to_dict("records") if row["reached"]}
    if not responses:
        return ["Where the response went: no response stands out from the noise."]
    rows = []
    for name, row in responses.items():
        text = f"{name}: {words.onset_with_interval(row)}"
        if row["follows"]:
            delay = words.delay_length(row, responses[row["follows"]])
            text += f", {delay} after {row['follows']}; {_EVIDENCE[row['evidence']]}"
        rows.append(text)
    lines = _rows("Where the response went (onsets, with 95% intervals)", rows)
    if any(row["follows"] for row in responses.values()):
        lines.append(f"  {words.NO_PROOF}")
    regions = found.regions[found.regions["condition"] == "all"]
    if count := int((~regions["reached"]).sum()):
        lines.append(f"  No response was assigned to {count} of the {len(regions)} ROIs.")
    return lines


def shown_pair(result: Result, pair: Sequence[str]) -> tuple[str, str]:
    """With its reference second, as in a study, unless the user or the design chose the order."""
    chosen = result.settings.get("contrast", {}).get("pairs")
    if chosen or "pairs" in result.details.get("conditions", {}):
        return pair[0], pair[1]
    return level_pairs(pair)[0]


def reference_second(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    """Rows with `first` and `second`, turned round where the reference stands first."""
    pairs = zip(table["first"], table["second"], strict=True)
    turned = [shown_pair(result, pair) != pair for pair in pairs]
    if not any(turned):
        return table
    table = table.copy()
    table.loc[turned, ["first", "second"]] = table.loc[turned, ["second", "first"]].to_numpy()
    table.loc[turned, [column for column in _SIGNED if column in table]] *= -1
    return table


def _differences(result: Result, contrast: pd.DataFrame) -> list[str]:
    rows = []
    for row in filter(words.is_of_propagation, contrast.to_dict("records")):
        when = f", {row['start_ms']:.0f} to {row['stop_ms']:.0f} ms" if words.has_times(row) else ""
        rows.append(
            f"{row['first']} against {row['second']}: the {words.difference_name(row)} is "
            f"{words.difference_size(row)}{when}, p = {row['p_corrected']:.2g}".replace("→", "->")
        )
    counts = contrast["measure"].str.replace("^propagation:.*", "propagation", regex=True)
    found, coupling = list[str](), list[str]()
    for measure, n in counts.value_counts(sort=False).items():
        name = str(measure)
        if measure == connectivity.LINK:
            name = connectivity.MEASURES[result.details["connectivity"]["measure"]].label.lower()
        is_apart = is_induced(result) and is_of_coupling(str(measure))
        (coupling if is_apart else found).append(f"{name} ({n})")
    parts = [", ".join(found)] if found else []
    if coupling:
        parts.append(f"in induced coupling, {', '.join(coupling)}")
    return [
        f"Significant differences between conditions: {'; '.join(parts) or 'none'}.",
        *(_rows("Differences in where the response went", rows) if rows else []),
    ]


def ends_elsewhere(rows: pd.DataFrame) -> list[str]:
    """For the rows of one link, each end that a place away from its ROI explains better."""
    return [
        f"its {end} fits {place} better"
        for end in ("source", "target")
        if f"{end}_elsewhere" in rows  # earlier releases did not check
        for place in [place for place in rows[f"{end}_elsewhere"].dropna() if place][:1]
    ]


def _links(result: Result, edges: pd.DataFrame) -> list[str]:
    def with_doubt(table: pd.DataFrame) -> pd.DataFrame:
        copy_of = table["possible_copy_of"].fillna("")
        doubts = [
            ([f"may be a copy of {of}"] if of else []) + ends_elsewhere(table.iloc[[row]])
            for row, of in enumerate(copy_of)
        ]
        return table.assign(doubt=[f" ({'; '.join(own)})" if own else "" for own in doubts])

    details, link = result.details["connectivity"], "{condition}: {source} -> {target}"
    when = "{start_ms:.0f} to {stop_ms:.0f} ms, p = {p_corrected:.2g}{doubt}"
    if result.changes is None or "baseline_ms" not in details:
        title = f"Significant links ({details['test']} test; not tested against a baseline)"
        return _listing(title, with_doubt(edges), f"{link}, {when}")
    changed = with_doubt(result.changes[result.changes["measure"] == connectivity.LINK])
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


def _place(row: dict) -> str:
    place = "{region}, {brodmann}, MNI ({mni_x:.0f}, {mni_y:.0f}, {mni_z:.0f})".format(**row)
    if "fit" not in row:  # stored before peaks had a radius
        return place
    within = f"{place}, within {row['radius90_mm']:.0f} mm"
    return {
        "one-source": within,
        "several-sources": f"{within}, one of several sources",
        "too-weak": "too weak to place",
        "dipole-disagrees": "not placed, as the map and the best dipole disagree",
    }.get(row["fit"], place)


def outcome_summary(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """A recording's planned outcomes and all their tests; without any, its early response."""
    if (table := tables.get("outcomes")) is None:
        return []
    rows = table[table["condition"] == "all"]
    rows = rows.assign(text=[_estimate(row) for row in rows.to_dict("records")])
    if not rows["planned"].any():
        early = rows[rows["kind"] == "largest peak-to-peak"].to_dict("records")
        line = "Early local peak-to-peak, {start_ms:g} to {stop_ms:g} ms: {text}."
        return [line.format(**row) for row in early]
    lines = _in_full("Planned outcomes", rows, "{outcome}: {text}")
    if "outcome-contrasts" in tables:
        lines += _in_full("Their tests", tables["outcome-contrasts"], _OUTCOME_TEST)
    return lines


def study_outcome_summary(tables: Mapping[str, pd.DataFrame], alpha: float) -> list[str]:
    """Every test of the planned outcomes and their reliability, or the defaults that differ."""
    if "outcome-values" not in tables:
        return []
    tests, row = tables.get("outcomes"), _OUTCOME_TEST + ", n = {n}"
    if not tables["outcome-values"]["planned"].any():
        title = "No outcomes were planned. Default ones that differ"
        return [] if tests is None else _listing(title, tests[tests["p_corrected"] <= alpha], row)
    lines = [] if tests is None else _in_full("Planned outcomes", tests, row)
    for name, title, value in (
        ("reliability", "Reliability between sessions", "ICC {icc:.2f}"),
        ("split-half", "Split-half reliability", "{reliability:.2f}"),
    ):
        if name in tables:
            rows = tables[name].assign(place=[w and f" ({w})" for w in tables[name]["where"]])
            row = f"{{outcome}}{{place}}: {value} ({{ci_low:.2f}} to {{ci_high:.2f}})"
            lines += _listing(title, rows, row)
    return lines


def _estimate(row: dict) -> str:
    error = f" ± {row['se']:.2g}" if row["se"] >= 0 else ""
    floor = f" (noise floor {row['noise_floor']:.3g})" if row["noise_floor"] >= 0 else ""
    return f"{row['value']:.3g}{error} {row['unit']}{floor}"


def field_summary(table: pd.DataFrame) -> list[str]:
    value, label = (table.set_index("measure")[column] for column in ("value", "label"))
    return [
        f"Coil: {label['coil']}, {label['pose']}. Intensity: {label['intensity']}.",
        f"Peak field: {value['peak_v_per_m']:.3g} V/m in {label['region']}, "
        f"MNI ({value['mni_x']:.0f}, {value['mni_y']:.0f}, {value['mni_z']:.0f}).",
    ]


def study_summary(
    recordings: pd.DataFrame, tables: Mapping[str, pd.DataFrame], warnings: Sequence[str]
) -> list[str]:
    """Serious warnings stand first, each kind with its first message."""
    serious: dict[str, str] = {}
    for kind, text in ranked(warnings):
        if kind.rank == "serious":
            serious.setdefault(kind.name, f"  {kind.name}: {text}")
    lines = [f"{RANKS['serious']}:", *serious.values()] if serious else []
    failed = recordings[recordings["status"] == "failed"]
    lines.append(f"{len(recordings) - len(failed)} of {len(recordings)} recordings done.")
    if len(failed):
        lines += _listing("Failed (see recordings.tsv)", failed, "{subject}: {reason}")
    if "tests" in tables and tables["tests"]["p_corrected"].isna().all():
        lines.append("No difference could be tested: too few people have the values.")
    elif "contrast" in tables:
        counts = _counted(tables["contrast"], ["contrast", "measure"])
        lines += _listing("Significant differences", counts, "{contrast}: {measure} ({n})")
    if "oscillations" in tables and tables["oscillations"]["significant"].any():
        counts = _counted(tables["oscillations"].query("significant"), ["contrast", "measure"])
        title = "Significant differences of oscillations"
        lines += _listing(title, counts, "{contrast}: {measure} ({n})")
    if "omnibus" in tables:
        tests = tables["omnibus"]
        counts = _counted(tests[tests["significant"]], ["contrast", "test", "measure"])
        title = "Significant over three or more levels"
        lines += _listing(title, counts, "{contrast}, {test}: {measure} ({n})")
    return lines


def _counted(findings: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    def count(copy_of: pd.Series) -> str:
        copies = copy_of.dropna().ne("").sum()
        return f"{len(copy_of)}" + (f", of which {copies} may be leakage" if copies else "")

    groups = findings.reindex(columns=[*by, "possible_copy_of"]).groupby(by, sort=False)
    return groups["possible_copy_of"].agg(count).reset_index(name="n")


def warning_summary(warnings: Sequence[str]) -> list[str]:
    """The warnings' names, those that matter most first."""
    if not warnings:
        return []
    kinds = dict.fromkeys(kind for kind, _ in ranked(warnings))
    lines = [f"Warnings: {len(warnings)}. Read them before you use these results."]
    for rank, title in RANKS.items():
        if names := [kind.name for kind in kinds if kind.rank == rank]:
            lines.append(f"  {title}: {', '.join(names)}")
    return lines


def as_html(title: str, lines: Sequence[str], warnings: Sequence[str]) -> str:
    """A summary for a notebook. The warnings are folded away beneath it."""
    rows = [f'<div style="white-space: pre-wrap">{escape(line)}</div>' for line in lines]
    if warnings:
        items = "".join(f"<li><b>{k.name}</b>: {escape(text)}</li>" for k, text in ranked(warnings))
        rows.append(f"<details><summary>The warnings</summary><ul>{items}</ul></details>")
    return f"<div><b>{escape(title)}</b>{''.join(rows)}</div>"


def location(folder: Path) -> str:
    for report in (folder / "report.html", folder / "group" / "report.html"):
        if report.exists():
            return f"Report: {report}"
    return f"Results: {folder}"


def _listing(title: str, table: pd.DataFrame, row_format: str) -> list[str]:
    return _rows(title, [row_format.format(**row) for row in table.to_dict("records")])


def _in_full(title: str, table: pd.DataFrame, row_format: str) -> list[str]:
    return [f"{title}:", *(f"  {row_format.format(**row)}" for row in table.to_dict("records"))]


def _rows(title: str, rows: Sequence[str]) -> list[str]:
    if not rows:
        return [f"{title}: none."]
    lines = [f"{title}:", *(f"  {row}" for row in rows[:_MOST_ROWS])]
    if len(rows) > _MOST_ROWS:
        lines.append(f"  and {len(rows) - _MOST_ROWS} more")
    return lines
