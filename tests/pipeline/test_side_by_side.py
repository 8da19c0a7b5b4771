"""Figures that helper processes draw, and reruns that load nothing."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from study_support import SETTINGS, wait_for, write_recording

import tmsnet
from tmsnet.errors import SettingsError
from tmsnet.pipeline import _processes
from tmsnet.pipeline._drawing import figure_queue

CONFTEST = Path(__file__).parents[1] / "conftest.py"
FEW = {"only": ["channels", "time-frequency", "flow", "field"], "dpi": 50}
QUICK = SETTINGS | {
    "sources": {"indices": False},
    "connectivity": {"n_surrogates": 100},
    "contrast": {"n_permutations": 100},
    "figures": {"dpi": 50},
}


def run(folder, cores, monkeypatch, **figures):
    monkeypatch.setenv("NUMBA_NUM_THREADS", str(cores))
    settings = QUICK | {"figures": QUICK["figures"] | figures}
    trials = folder / "a-epo.csv"
    return tmsnet.run(folder / "a-epo.fif", folder / "out", set=settings, trials=trials)


def contents(folder):
    files = (path for path in (folder / "out").rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def helpers(parent):
    found = []
    for child in parent.children():
        with suppress(psutil.NoSuchProcess):
            found += [child] * (_processes._SERVE in " ".join(child.cmdline()))
    return found


@pytest.fixture(scope="module")
def on_one_core(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    write_recording(folder / "a-epo.fif", seed=0, n_trials=44, n_meps=22, mep_gain=2)
    with pytest.MonkeyPatch.context() as patch:
        run(folder, 1, patch)
    return folder


@pytest.fixture
def folder(on_one_core, tmp_path):
    return shutil.copytree(on_one_core, tmp_path / "copy")


@pytest.fixture
def helpers_draw_all(monkeypatch):
    """Or the main process would have finished before they had started."""
    monkeypatch.setattr(figure_queue.FigureQueue, "_take_back", lambda *_: False)


def test_every_file_is_the_same_on_more_cores(on_one_core, monkeypatch, helpers_draw_all):
    # A helper knows the system's fonts, which the tests hide.
    hide = f"runpy.run_path({str(CONFTEST)!r})['hide_system_fonts'](); "
    hide *= not os.environ.get("TMSNET_TEST_SYSTEM_FONTS")
    monkeypatch.setattr(_processes, "_SERVE", f"import runpy; {hide}{_processes._SERVE}")
    # Each figure is drawn before the next step starts, from no more than it is said to need.
    offer = figure_queue.FigureQueue.offer

    def offer_and_wait(queue, step, result):
        offer(queue, step, result)
        wait_for(lambda: all(job.done() for job in queue._jobs.values()))

    monkeypatch.setattr(figure_queue.FigureQueue, "offer", offer_and_wait)
    expected = contents(on_one_core)
    shutil.rmtree(on_one_core / "out")
    run(on_one_core, 2, monkeypatch)
    found = contents(on_one_core)
    assert sum(name.endswith(".png") for name in found) > 12
    assert [name for name in expected | found if expected.get(name) != found.get(name)] == []
    assert not helpers(psutil.Process())


def test_a_helpers_warning_and_error_reach_the_caller(folder, monkeypatch, helpers_draw_all):
    result = run(folder, 2, monkeypatch, **FEW)
    (warning,) = [text for text in result.warnings if "The figure 'field' needs" in text]
    assert warning in tmsnet.load(folder / "out").warnings
    assert "needs the coil" in (folder / "out" / "report.html").read_text("utf-8")
    with pytest.raises(SettingsError, match="no-such-band"):
        run(folder, 2, monkeypatch, **FEW, band="no-such-band")
    assert not helpers(psutil.Process())
    assert not any((folder / "out").glob(".~*"))


def test_a_helper_that_dies_costs_no_figure(folder, monkeypatch, helpers_draw_all):
    monkeypatch.setattr(_processes, "_SERVE", "raise SystemExit(7)")
    result = run(folder, 2, monkeypatch, **FEW)
    assert result.details["report"]["figures"] == ["channels", "time-frequency", "flow"]
    assert len(list((folder / "out" / "figures").iterdir())) == 3
    assert any("A helper process failed (exit status 7)" in text for text in result.warnings)


def test_a_report_embeds_the_view_that_a_run_has_saved(on_one_core):
    view = tmsnet.viz.interactive_view(tmsnet.load(on_one_core / "out")).__html__()
    for page in ("report.html", "figures/interactive.html"):
        assert view in (on_one_core / "out" / page).read_text("utf-8")
    assert not any((on_one_core / "out" / "figures").glob(".*"))


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_a_script_without_a_guard_leaves_nothing_running(folder, how):
    script = folder / "script.py"
    script.write_text(
        "import signal, tmsnet\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "print('started', flush=True)\n"
        f"tmsnet.run('a-epo.fif', 'other', set={QUICK})\n"
    )
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with psutil.Popen([sys.executable, script], cwd=folder, env=environment, **pipes) as process:
        wait_for((folder / "other" / "provenance.json").exists)
        (helper,) = helpers(process)
        process.send_signal(getattr(signal, how))
        output, _ = process.communicate(timeout=60)  # the helper holds one of the pipes too
    assert output.split() == [b"started"]
    wait_for(lambda: not helper.is_running() or helper.status() == psutil.STATUS_ZOMBIE)
    assert how == "SIGKILL" or not any((folder / "other").glob(".~*"))


def test_an_unchanged_rerun_says_the_same_and_loads_no_result(folder, cli):
    shutil.copy(folder / "out" / "settings.toml", folder)
    flags = ["run", folder / "a-epo.fif", "--out", folder / "out", "--until", "tep"]
    flags += ["--config", folder / "settings.toml"]
    _, first, _ = cli(*flags)
    assert "GMFP peaks" in first
    code = (
        "import atexit, json, sys; from tmsnet.cli import main;"
        "atexit.register(lambda: print(json.dumps(list(sys.modules)))); main()"
    )
    again = subprocess.run([sys.executable, "-c", code, *flags], capture_output=True, check=True)
    *lines, modules = again.stdout.decode().splitlines()
    assert lines == first.splitlines()
    assert not {"xarray", "numba", "matplotlib", "scipy.signal"} & set(json.loads(modules))

    (folder / "out" / "peaks.tsv").write_text("changed")
    _, mended, log = cli(*flags)
    assert mended == first
    assert "tep: running" in log
    assert cli(*flags, "--set", "tep.peaks.threshold_sd=1000")[1] != first
