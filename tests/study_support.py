"""Tiny studies of made-up trials, and ways to run them."""

import json
import time
from contextlib import nullcontext

import mne
import numpy as np
import pandas as pd
import tomli_w

import tmsnet
from tmsnet.pipeline._study import run as _run
from tmsnet.pipeline._study.workers.process import perform

CHANNELS = ["F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "Oz"]
SETTINGS = {
    "clean": {"recipe": "none"},
    "tep": {"late": {"n_permutations": 99}, "time_frequency": {"range_hz": [20, 24], "step_hz": 4}},
    "group": {"n_permutations": 199},
}


def write_recording(
    path, *, seed, p60_uv=4.0, mep_gain=1.0, n_trials=24, n_meps=0, sfreq=250, channels=CHANNELS,
    side="3",
):  # fmt: skip
    """Trials with a P60 around C3 or C4 and an N100 at Cz. Returns a [[recording]]'s file keys."""
    rng = np.random.default_rng(seed)
    times = np.arange(-0.42 * sfreq, 0.32 * sfreq + 1) / sfreq
    mep = rng.permutation(n_trials) < n_meps
    data = rng.normal(0, 2, (n_trials, len(channels), len(times)))
    p60 = np.outer(np.where(mep, mep_gain, 1), np.exp(-0.5 * ((times - 0.06) / 0.008) ** 2))
    for name, share in ((f"C{side}", 1), (f"F{side}", 0.5), (f"P{side}", 0.5), ("Cz", 0.5)):
        data[:, channels.index(name)] += share * p60_uv * p60
    data[:, channels.index("Cz")] -= 6 * np.exp(-0.5 * ((times - 0.1) / 0.012) ** 2)
    info = mne.create_info(channels, sfreq, "eeg")
    epochs = mne.EpochsArray(1e-6 * data, info, tmin=times[0], verbose="error")
    path.parent.mkdir(parents=True, exist_ok=True)
    epochs.save(path, verbose="error")
    if not n_meps:
        return {"file": path.name}
    table = pd.DataFrame({"trial": range(n_trials), "mep_uv": np.where(mep, 400, 10)})
    table.to_csv(path.with_suffix(".csv"), index=False)
    return {"file": path.name, "trials": path.with_suffix(".csv").name}


def write_study(folder, recordings, **settings):
    path = folder / "study.toml"
    path.write_text(tomli_w.dumps(SETTINGS | settings | {"recording": recordings}), "utf-8")
    return path


def run_here(study, out, **options):
    """`tmsnet.run` without the seconds that a worker process takes to start."""

    def runner(tasks):
        return ((name, perform(json.loads(json.dumps(task)))) for name, task in tasks.items())

    original, _run._runner = _run._runner, lambda *_: nullcontext(runner)
    try:
        return tmsnet.run(study, out, **{"until": "tep"} | options)
    finally:
        _run._runner = original


def all_tables(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.tsv")}


def change_times(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder): path.stat().st_mtime_ns for path in files}


def wait_for(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found
