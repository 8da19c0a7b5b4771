"""The design that a study's labels were understood as, to be read before the long work."""

from tmsnet._core.factors import KEYS, led_by
from tmsnet.errors import InsufficientDataError
from tmsnet.group._internal import describe, people_by_label, planned_contrasts, resolve_planned
from tmsnet.pipeline._study.design.recordings import Study, label_table


def design_lines(study: Study) -> list[str]:
    rows = label_table(study.entries).assign(condition="all")
    lines = [f"Design: people {rows['subject'].nunique()}, recordings {len(rows)}"]
    for factor, people in people_by_label(rows, led_by("group", "arm", "session")).items():
        lines.append(f"  {factor}: {', '.join(f'{k} (n = {n})' for k, n in people.items())}")
    if study.covariates is not None and (names := [c for c in study.covariates if c not in KEYS]):
        lines.append(f"  covariates: {', '.join(names)}")
    for contrast in (
        planned_contrasts(rows, study.settings.group) if study.settings.group.enabled else ()
    ):
        line = f"  contrast: {describe(contrast)}"
        if "condition" not in (contrast.factor, *contrast.where):  # known once the trials are
            try:
                comparison = resolve_planned(contrast, rows, study.settings.group)
                sizes = map(len, comparison.people[: 1 if comparison.paired else 2])
                line += f"; {comparison.design}, n = {' and '.join(map(str, sizes))}"
            except InsufficientDataError as error:
                line += f"; {error}"
        lines.append(line)
    return lines
