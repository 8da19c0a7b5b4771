"""Small analyses that between them write every table and can draw every figure."""

import numpy as np
import pandas as pd
import pytest
import tomli_w

import tmsnet
from tmsnet.cli import main
from tmsnet.simulate import SimulationOptions, simulate_epochs, simulate_recording

CHANNELS = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
ROIS = "name,x,y,z,radius_mm\nleft,-36,-19,58,10\nright,36,-19,58,10\nback,10,-80,20,10\n"
LINK = {"source": "M1-lh", "target": "M1-rh", "strength": 2, "mep_strength": 3}
SETTINGS = {
    "files": {"rois": "rois.csv"},
    "tep": {
        "late": {"n_permutations": 199},
        "time_frequency": {"range_hz": [20, 24], "step_hz": 4},
    },
    "sources": {"significance": {"n_surrogates": 199}},
    "connectivity": {"window_ms": [60, 140], "n_surrogates": 99, "bands_hz": {"beta": [13, 30]}},
    "contrast": {"n_permutations": 99},
}


def _options(**changes):
    links = [LINK | {"window_ms": (40, 200)}]
    return SimulationOptions(channels=CHANNELS.split(), links=links, **changes)


def _write_settings(path, settings):
    path.parent.mkdir(parents=True, exist_ok=True)
    (path.parent / "rois.csv").write_text(ROIS, "utf-8")
    path.write_text(tomli_w.dumps(settings), "utf-8")
    return path


def run_recording(folder):
    """Write `folder/result`, from a raw recording with EMG, intensities and paired pulses."""
    clean = {"sfreq_hz": 200, "lowpass_hz": 45, "epoch_ms": [-810, 1010]}
    files = SETTINGS["files"] | {"trials": "trials.csv"}
    config = _write_settings(folder / "config.toml", SETTINGS | {"clean": clean, "files": files})
    trials = {"intensity": np.tile([40, 45, 50, 55], 10), "isi_ms": np.repeat([0, 3], [28, 12])}
    pd.DataFrame(trials).to_csv(folder / "trials.csv", index_label="trial")
    simulate_recording(_options(n_trials=40, artifacts="mild")).save(folder / "s_raw.fif")
    return tmsnet.run(folder / "s_raw.fif", folder / "result", config=config, until="connectivity")


def run_study(folder, run=tmsnet.run):
    """Write `folder/study.toml` and `folder/result`, of two groups of three people."""
    people = [
        {"subject": f"{i:02}", "file": f"{i}-epo.fif", "group": "patient" if i < 3 else "control"}
        for i in range(6)
    ]
    group = {"n_permutations": 99, "alpha": 0.2}
    settings = SETTINGS | {"clean": {"recipe": "none"}, "group": group, "recording": people}
    settings["sources"] = {"indices": False}
    study = _write_settings(folder / "study.toml", settings)
    for seed, person in enumerate(people):
        options = _options(n_trials=12, sfreq=125, epoch_ms=(-420, 320))
        epochs = simulate_epochs(options, seed=seed).epochs
        epochs.metadata = None
        epochs.apply_function(lambda data, gain=1 + (seed < 3): gain * data)
        epochs.save(folder / person["file"], verbose="error")
    return run(study, folder / "result", until="connectivity")


def run_commands(folder):
    """Write `folder/qc` and `folder/mep`, from the input of `run_recording`."""
    for command in ("qc", "mep"):
        files = ["--out", folder / command, "--trials", folder / "trials.csv"]
        with pytest.raises(SystemExit, match="0"):
            main([command, *map(str, [folder / "s_raw.fif", *files])])
