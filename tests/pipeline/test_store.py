import json
import logging
import subprocess
import sys
import threading
import warnings

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tmsnet._core.threads import one_blas_thread
from tmsnet.errors import InputError
from tmsnet.io import read_text
from tmsnet.pipeline._folder.store import Notes, ResultStore


def store(folder, plan, **options):
    return ResultStore(folder, **{"kind": "recording", "plan": plan, "inputs": {}} | options)


def writes(name, text):
    def compute(scratch):
        (scratch / name).parent.mkdir(exist_ok=True)
        (scratch / name).write_text(text)

    return compute


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): (path.read_bytes(), path.stat().st_mtime_ns)
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def fill(folder, a="1", b="1"):
    with store(folder, {"a": a, "b": b}) as opened:
        return [
            opened.step("a", writes("a.txt", f"a{a}")),
            opened.step("b", writes("sub/b.txt", f"b{b}")),
        ]


def test_a_second_run_touches_nothing(tmp_path):
    assert fill(tmp_path) == [True, True]
    before = contents(tmp_path)
    assert fill(tmp_path) == [False, False]
    assert contents(tmp_path) == before


def test_only_a_changed_or_damaged_step_runs_again(tmp_path):
    fill(tmp_path)
    assert fill(tmp_path, b="2") == [False, True]
    for damaged in ("", "\0\0"):
        (tmp_path / "a.txt").write_text(damaged)
        assert fill(tmp_path, b="2") == [True, False]
        assert (tmp_path / "a.txt").read_text() == "a1"


def test_a_file_that_no_list_names_outdates_its_step_and_the_later_ones(tmp_path):
    source, out = tmp_path / "source.txt", tmp_path / "out"

    def run():
        with store(out, dict.fromkeys("abc", "1")) as opened:
            return [
                opened.step("a", writes("a.txt", "a")),
                opened.step("b", lambda scratch: writes("b.txt", read_text(source))(scratch)),
                opened.step("c", writes("c.txt", "c")),
            ]

    for text, expected in (("1", [1, 1, 1]), ("1", [0, 0, 0]), ("2", [0, 1, 1]), ("2", [0, 0, 0])):
        source.write_text(text)
        assert run() == expected
        assert (out / "b.txt").read_text() == text
    assert list(json.loads((out / "provenance.json").read_text())["inputs"]) == [str(source)]


def test_force_repeats_a_step_and_drops_those_that_it_does_not_reach(tmp_path):
    fill(tmp_path)
    with store(tmp_path, {"a": "1", "b": "1"}, force=True) as opened:
        assert [opened.step("a", writes("a.txt", "new")) for _ in range(2)] == [True, False]
    assert fill(tmp_path) == [False, True]


def test_other_peoples_files_survive(tmp_path):
    fill(tmp_path)
    theirs = [tmp_path / name for name in ("sub/._b.txt", ".~beef", ".~x/y", ".partial-x/y")]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    assert fill(tmp_path, "2", "2") == [True, True]
    assert [path.read_text() for path in theirs] == ["mine"] * 4


def test_results_of_other_settings_do_not_stay_beside_new_ones(tmp_path):
    fill(tmp_path)
    with store(tmp_path, {"a": "2", "b": "2"}) as opened:
        opened.step("a", writes("a.txt", "a2"))
    assert set(contents(tmp_path)) == {"a.txt", "provenance.json"}


def test_ctrl_c_during_a_clean_up_leaves_no_scratch_folder(tmp_path, monkeypatch):
    def interrupted(*_, **__):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr("shutil.rmtree", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fill(tmp_path)
    assert not any(tmp_path.glob(".~*"))
    fill(tmp_path)
    assert (tmp_path / "a.txt").read_text() == "a1"


@pytest.mark.parametrize("failure", [InputError("bad"), KeyboardInterrupt()])
def test_a_failing_step_leaves_the_earlier_result_whole(tmp_path, failure):
    fill(tmp_path)
    before = contents(tmp_path)

    def fail(scratch):
        (scratch / "a.txt").write_text("half")
        raise failure

    with pytest.raises(type(failure)), store(tmp_path, {"a": "2", "b": "2"}) as opened:
        opened.step("a", fail)
    assert contents(tmp_path) == before


def test_a_process_that_dies_in_mid_step_resumes(tmp_path):
    script = """
import os, sys
from tmsnet.pipeline._folder.store import ResultStore
def die(scratch):
    (scratch / "b.txt").write_text("half")
    os._exit(9)
with ResultStore(sys.argv[1], kind="recording", plan={"a": "1", "b": "1"}, inputs={}) as store:
    store.step("a", lambda scratch: (scratch / "a.txt").write_text("a1") and None)
    store.step("b", die)
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 9
    assert not json.loads((tmp_path / "provenance.json").read_text())["complete"]
    assert fill(tmp_path) == [False, True]
    assert set(contents(tmp_path)) == {"a.txt", "sub/b.txt", "provenance.json"}


def test_a_second_writer_waits_and_then_finds_the_work_done(tmp_path):
    ran, waiting = [], threading.Event()
    handler = logging.Handler()
    handler.emit = lambda record: "Waiting" in record.getMessage() and waiting.set()
    second = threading.Thread(target=lambda: ran.extend(fill(tmp_path)))
    logging.getLogger("tmsnet").addHandler(handler)
    try:
        with store(tmp_path, {"a": "1", "b": "1"}) as opened:
            second.start()
            assert waiting.wait(60)
            opened.step("a", writes("a.txt", "a1"))
        second.join()
    finally:
        logging.getLogger("tmsnet").removeHandler(handler)
    assert ran == [False, True]


def test_users_files_are_never_overwritten(tmp_path):
    (tmp_path / "a.txt").write_text("mine")
    with pytest.raises(InputError, match="not written by a tmsnet run"):
        fill(tmp_path)
    assert (tmp_path / "a.txt").read_text() == "mine"


def test_an_input_inside_the_result_is_refused(tmp_path):
    fill(tmp_path)
    again = store(tmp_path, {"a": "2"}, inputs={str(tmp_path / "a.txt"): "hash"})
    with pytest.raises(InputError, match="would be overwritten"), again:
        pass


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade tmsnet"),
        ({"kind": "qc"}, "already holds a qc result"),
        ({"unsettled": ["../mine.txt"]}, "outside its folder"),
    ],
)
def test_a_folder_that_is_not_ours_to_change_is_refused(tmp_path, change, message):
    fill(tmp_path)
    path = tmp_path / "provenance.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        fill(tmp_path, a="2")


def test_warnings_are_stored_and_repeated_from_the_cache(tmp_path, caplog):
    def compute(scratch):
        logging.getLogger("tmsnet.clean").warning("from the log")
        warnings.warn("from a library", RuntimeWarning, stacklevel=1)
        notes = Notes({"rank": 3, "missing": float("nan")})
        notes.omit("PCI", "Too short.")
        return notes

    expected = ["from the log", "from a library", "Left out PCI: Too short."]
    for _ in range(2):
        caplog.clear()
        with store(tmp_path, {"a": "1"}) as opened:
            opened.step("a", compute)
        assert caplog.messages == expected
    provenance = json.loads((tmp_path / "provenance.json").read_text())
    assert provenance["warnings"] == expected
    assert provenance["steps"]["a"]["details"] == {"rank": 3, "missing": None}


def test_a_step_runs_on_one_blas_thread_and_gives_the_others_back(tmp_path):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with one_blas_thread(), threadpool_limits(2, user_api="blas"):
        before = threads()
        with store(tmp_path, {"a": "1"}) as opened:
            opened.step("a", lambda scratch: Notes({"threads": list(threads())}))
        assert opened.steps["a"]["details"] == {"threads": [1]}
        assert threads() == before


def test_a_users_file_is_kept_where_a_summary_would_later_go(tmp_path):
    def store():
        summaries = {"outcomes.tsv": lambda _: None}
        return ResultStore(tmp_path, kind="recording", plan={}, inputs={}, summaries=summaries)

    with store():
        pass
    (tmp_path / "outcomes.tsv").write_text("mine")
    with pytest.raises(InputError, match="was not written by a tmsnet run"), store():
        pass
    assert (tmp_path / "outcomes.tsv").read_text() == "mine"
