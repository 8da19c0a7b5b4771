"""Real worker processes and a real scheduler, some of them killed."""

import json
import sys
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module

import psutil
import pytest
from study_support import all_tables, change_times, run_here, wait_for, write_recording, write_study

import tmsnet
from tmsnet.errors import InputError
from tmsnet.pipeline._study.workers import pool as _workers


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    recordings = [
        {"subject": f"{i}", "group": "ab"[i % 2]} | write_recording(folder / f"{i}-epo.fif", seed=i)
        for i in range(4)
    ]
    (folder / "empty-epo.fif").touch()
    return write_study(folder, [*recordings, {"subject": "9", "file": "empty-epo.fif"}])


@pytest.fixture(scope="module")
def serial_tables(study):
    run_here(study, study.parent / "serial")
    tables = all_tables(study.parent / "serial")
    assert any(path.name == "tests.tsv" for path in tables)
    return tables


@contextmanager
def started(*arguments):
    process = psutil.Popen([sys.executable, *map(str, arguments)])
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            process.kill()
        process.wait()


def command(study, out, *flags):
    entry = "from tmsnet.cli import main; main()"
    return ["-c", entry, "run", study, "--out", out, "--until", "tep", *flags]


def freeze_in_a_step(out, workers):
    """Suspend the workers at a moment when one has a step half written."""

    def caught():
        if not any(out.glob("sub-*/.~*")):
            return None
        running = workers()
        for worker in running:
            worker.suspend()
        if any(out.glob("sub-*/.~*")):
            return running
        for worker in running:
            worker.resume()
        return None

    return wait_for(caught)


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_a_run_killed_in_a_step_resumes(study, serial_tables, tmp_path):
    with started(*command(study, tmp_path, "--jobs", "1")) as run:
        wait_for((tmp_path / "sub-1" / "provenance.json").exists)
        workers = freeze_in_a_step(tmp_path, run.children)
        run.kill()
        run.wait()
        for worker in workers:
            worker.resume()
            wait_for(lambda worker=worker: is_gone(worker))  # it must not outlive its parent
    assert not (tmp_path / "recordings.tsv").exists()
    finished = change_times(tmp_path / "sub-0")

    run_here(study, tmp_path)
    assert all_tables(tmp_path) == serial_tables
    assert change_times(tmp_path / "sub-0") == finished
    assert not any(tmp_path.rglob(".~*"))


def test_a_cluster_that_loses_a_worker_gives_the_serial_tables(study, serial_tables, tmp_path):
    pytest.importorskip("distributed")
    out, contact = tmp_path / "out", tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        scheduler = ["-m", "dask", "scheduler", *local, "--port", "0", "--scheduler-file", contact]
        stack.enter_context(started(*scheduler))
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        worker = ["-m", "dask", "worker", address, *local, "--nthreads", "1", "--no-nanny"]
        worker += ["--local-directory", tmp_path]
        doomed = stack.enter_context(started(*worker))
        run = stack.enter_context(started(*command(study, out, "--scheduler", address)))
        held = wait_for(doomed.children)
        for child in held:  # or it might finish the study before the other worker is up
            child.suspend()
        survivor = stack.enter_context(started(*worker))
        wait_for(survivor.children)
        for child in held:
            child.resume()
        # Each worker has a task. Whichever is in the middle of one, the doomed one is not done.
        children = freeze_in_a_step(out, doomed.children)
        assert not (out / "recordings.tsv").exists()
        doomed.kill()
        for child in children:
            child.resume()
        assert run.wait(600) == 1  # for the empty file
    assert all_tables(out) == serial_tables


def test_a_worker_that_dies_costs_only_its_task(monkeypatch, tmp_path):
    (tmp_path / "stand_in.py").write_text(
        """if True:
        import os, pathlib
        def perform(task):
            if task.get("always") or ("once" in task and not pathlib.Path(task["once"]).exists()):
                if "once" in task:
                    pathlib.Path(task["once"]).touch()
                os._exit(7)
            return "" if os.environ["OMP_NUM_THREADS"] == "1" else "threads"
        """
    )
    monkeypatch.syspath_prepend(tmp_path)  # as a user's own module is found
    monkeypatch.setattr(_workers, "perform", import_module("stand_in").perform)
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    tasks = {"a": {}, "b": {"always": True}, "c": {"once": str(tmp_path / "died")}, "d": {}}
    with _workers.local_runner(2) as run:
        reasons = dict(run(tasks))
    assert "died twice (exit status 7)" in reasons.pop("b")
    assert reasons == {"a": "", "c": "", "d": ""}
    assert (tmp_path / "died").exists()


def test_a_wrong_address_is_an_input_error(study, tmp_path):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="No dask scheduler answers"):
        tmsnet.run(study, tmp_path / "out", scheduler="nonsense://127.0.0.1:1")
    assert not (tmp_path / "out").exists()
