"""The warnings in the code, their catalogue and the manual's page keep in step."""

import ast
import pickle
import re
import runpy
from pathlib import Path

from tmsnet._core.options import option_keys
from tmsnet._core.warning_kinds import RANKS, kind_of, ranked, warn, warning_kinds
from tmsnet.pipeline import Settings
from tmsnet.pipeline._folder.provenance import read_provenance
from tmsnet.pipeline._folder.store import ResultStore

ROOT = Path(__file__).parents[1]
TREES = {
    path.relative_to(ROOT / "tmsnet").as_posix(): ast.parse(path.read_text("utf-8"))
    for path in sorted((ROOT / "tmsnet").rglob("*.py"))
}
CALLS = [
    (file, node)
    for file, tree in TREES.items()
    for node in ast.walk(tree)
    if isinstance(node, ast.Call)
]


def test_no_warning_is_logged_without_its_kind():
    files = {file for file, call in CALLS if getattr(call.func, "attr", "") == "warning"}
    assert files == {"_core/warning_kinds.py"}, "use warn(kind, message)"


def test_the_kinds_in_the_code_are_those_of_the_catalogue():
    named = {
        call.args[0].value
        for _, call in CALLS
        if getattr(call.func, "id", "") in ("warn", "Caution")
        and isinstance(call.args[0], ast.Constant)
    }
    assert named == set(warning_kinds())


def test_a_warning_keeps_its_kind_whatever_its_words(tmp_path):
    def compute(_):
        warn("artifact-remains", "100% of an artefact remains, though OpenGL is not available")

    with ResultStore(tmp_path, kind="recording", plan={"step": "key"}, inputs={}) as store:
        store.step("step", compute)
    (stored,) = read_provenance(tmp_path)["steps"]["step"]["warnings"]
    assert kind_of(pickle.loads(pickle.dumps(stored))).name == "artifact-remains"
    assert kind_of(str(stored)).name == "figures"


def test_every_kind_has_a_rank_and_names_settings_that_exist():
    keys = option_keys(Settings)
    for kind in warning_kinds().values():
        assert kind.rank in RANKS
        dotted = re.findall(r"`(\w+\.[\w.]+)`", kind.means + kind.remedy)
        assert [key for key in dotted if key not in keys and not key.endswith(".tsv")] == []


def test_text_from_an_earlier_release_is_ranked_by_its_own_cause_and_not_a_quoted_one():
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
