"""The warnings in the code, their catalogue and the manual's page keep in step."""

import ast
import re
import runpy
from collections import Counter
from pathlib import Path

from tmsnet._core.options import option_keys
from tmsnet._core.warning_kinds import RANKS, kind_of, ranked, warning_kinds
from tmsnet.pipeline import Settings

ROOT = Path(__file__).parents[1]
TREES = {
    path.relative_to(ROOT / "tmsnet").as_posix(): ast.parse(path.read_text("utf-8"))
    for path in sorted((ROOT / "tmsnet").rglob("*.py"))
}
# Calls that pass on a text which is put together elsewhere, and has its phrase there.
RELAYS = {
    "clean/_quality/cap.py": 2,
    "head/_coregistration/coil_placement.py": 4,
    "head/_mri/building.py": 1,
    "io/_recordings/reading.py": 1,
    "pipeline/_drawing/figure_queue.py": 1,
    "pipeline/_folder/store.py": 1,
    "pipeline/_steps/head.py": 1,
    "pipeline/_study/group/stacked_measures.py": 1,
    "pipeline/_study/run.py": 1,
    "pipeline/_warnings.py": 1,
    "viz/_save.py": 1,
}


def strings(node):
    constants = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
    return "…".join(value for value in constants if isinstance(value, str))


def test_every_warning_in_the_code_has_a_name():
    unnamed = [
        (file, strings(node))
        for file, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and getattr(node.func, "attr", "") == "warning"
        and kind_of(strings(node)).name == "other"
    ]
    extra = Counter(file for file, _ in unnamed) - Counter(RELAYS)
    assert [found for found in unnamed if found[0] in extra] == [], "see warning_kinds.toml"


def test_every_phrase_is_still_in_the_code():
    code = "…".join(map(strings, TREES.values()))
    phrases = [phrase for kind in warning_kinds().values() for phrase in kind.phrases]
    assert [phrase for phrase in phrases if phrase not in code] == []


def test_every_kind_has_a_rank_and_names_settings_that_exist():
    keys = option_keys(Settings)
    for kind in warning_kinds().values():
        assert kind.rank in RANKS
        dotted = re.findall(r"`(\w+\.[\w.]+)`", kind.means + kind.remedy)
        assert [key for key in dotted if key not in keys and not key.endswith(".tsv")] == []


def test_warnings_are_ranked_by_their_own_cause_and_not_by_one_that_they_quote():
    messages = [
        "OpenGL is not available, so…",
        "Left out the PCI: The response is weak.",
        "Something that a library said.",
        "In the group's frame, sub-01: The response is weak: no peak.",
    ]
    names = [kind.name for kind, _ in ranked(messages)]
    assert names == ["weak-response", "left-out", "other", "figures"]


def test_the_pages_of_warnings_and_commands_are_current():
    tool = runpy.run_path(ROOT / "tools" / "write_reference_pages.py")
    for path, text in tool["pages"]().items():
        assert path.read_text("utf-8") == text, "run tools/write_reference_pages.py"
