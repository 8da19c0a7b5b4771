"""Accuracy of the MEP measures on real and simulated EMG. Prints Markdown tables.

Usage: python benchmarks/mep_measures.py [real] [nuisances] [alignment]
The real recordings are read from the folder in TMSNET_TEST_DATA.
"""

import logging
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from tmsnet import emg, io
from tmsnet.errors import InputError

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import emg_support as simulated

NUISANCES = {
    "none": {},
    "10 µV of white noise": {"noise": 10},
    "100 µV of hum at 49.8 Hz": {"mains": (49.8, 100)},
    "100 µV of hum at 60.1 Hz": {"mains": (60.1, 100)},
    "tail of 2 mV, 8 ms": {"tail": [(2000, 8)]},
    "tail of 0.5 mV, 40 ms": {"tail": [(-500, 40)]},
    "tail of 3 mV, 2 ms and 0.4 mV, 20 ms": {"tail": [(3000, 2), (400, 20)]},
    "hum and a tail": {"mains": (50, 100), "tail": [(2000, 8)]},
}


def real():
    if "TMSNET_TEST_DATA" not in os.environ:
        sys.exit("Set TMSNET_TEST_DATA to the folder of test recordings.")
    folder = Path(os.environ["TMSNET_TEST_DATA"])
    options = io.InputOptions(sweep_rate_hz=3000, pulse_ms=50)
    ours = emg.measure_meps(io.read_recording(folder / "mep-sweeps/ID01.mat", options)).trials
    theirs = pd.read_csv(folder / "mep-sweeps/ID01_features.csv")
    amplitude = np.abs(ours["mep_uv"] / theirs["Amplitude"] - 1)
    latency = np.abs(ours["mep_latency_ms"] - theirs["Latency"])
    print(f"MEPFeatX: amplitudes differ by a median {amplitude.median():.2%}, at most ", end="")
    print(f"{amplitude.max():.1%}; latencies by {latency.median():.2f} ms, at most ", end="")
    print(f"{latency.max():.2f} ms, {np.sum(latency <= 1)} of {len(latency)} within 1 ms.")
    sweeps = io.read_brainsight_emg(folder / "emg/brainsight-mep-map.txt")
    is_mep = emg.measure_meps(sweeps).trials["condition"].to_numpy() == "mep"
    agree = is_mep == (sweeps.metadata["vendor_uv"].to_numpy() >= 50)
    print(f"Brainsight: the split agrees for {agree.sum()} of {len(agree)} sweeps.")


def nuisances():
    print("| Nuisance | Split right | Without the corrections | Amplitude error | Onset error |")
    print("| --- " * 5 + "|")
    rng = np.random.default_rng(4)
    uncorrected = emg.EmgOptions(mains_hz="none", remove_tail=False, lowpass_hz="none")
    for name, nuisance in NUISANCES.items():
        tables = []
        for sfreq in (1000, 2048, 5000, 20000):
            for tmin in (-0.05, -0.25):
                times = simulated.sweep_times(sfreq, tmin)
                truth = np.where(np.arange(100) % 2, np.geomspace(80, 3000, 100), 0)
                epochs = simulated.emg_epochs(
                    times, FDI=simulated.sweeps_uv(rng, times, truth, **nuisance)
                )
                plain = emg.measure_meps(epochs, uncorrected).trials["condition"]
                tables.append(emg.measure_meps(epochs).trials.assign(truth=truth, plain=plain))
        table = pd.concat(tables)
        meps = table[table["truth"] > 0]
        right = [
            np.mean((table[key] == "mep") == (table["truth"] > 0)) for key in ("condition", "plain")
        ]
        amplitude = np.abs(meps["mep_uv"] / meps["truth"] - 1).median()
        onset = np.abs(meps["mep_latency_ms"] - 22).fillna(np.inf).median()
        print(f"| {name} | {right[0]:.1%} | {right[1]:.1%} | {amplitude:.1%} | {onset:.2f} ms |")


def alignment(n_sets=100):
    print("| Intervals | Matched correctly | Refused | Wrong, with a warning | Wrong, silently |")
    print("| --- " * 5 + "|")
    rng = np.random.default_rng(5)
    kinds = {
        "4–6 s": lambda: rng.uniform(4, 6, 100),
        "4, 5 or 6 s": lambda: rng.integers(4, 7, 100),
        "5 ± 0.1 s": lambda: rng.uniform(4.9, 5.1, 100),
        "5 ± 0.02 s": lambda: rng.uniform(4.98, 5.02, 100),
        "5 s exactly": lambda: np.full(100, 5),
    }
    warnings = []
    logging.disable(logging.NOTSET)
    logging.getLogger("tmsnet.emg._alignment").addFilter(lambda r: warnings.append(r.getMessage()))
    for kind, intervals in kinds.items():
        counts = np.zeros(4)
        for _ in range(n_sets):
            lacks = [
                {*range(rng.choice([0, 0, 1, 3])), *rng.integers(0, 100, rng.integers(3))}
                | {*range(100 - rng.choice([0, 0, 1, 3]), 100)}
                for _ in range(2)
            ]
            eeg, other = simulated.two_recordings(
                rng, np.cumsum(intervals(), dtype=float), eeg_lacks=lacks[0], emg_lacks=lacks[1]
            )
            warnings.clear()
            try:
                found = emg.align_trials(eeg, other)["pulse"].fillna(-1)
            except InputError:
                counts[1] += 1
                continue
            right = (found == eeg["pulse"].where(eeg["pulse"].isin(other["pulse"]), -1)).all()
            counts[0 if right else 2 if any("regular" in text for text in warnings) else 3] += 1
        print(f"| {kind} | " + " | ".join(f"{count / n_sets:.1%}" for count in counts) + " |")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in (real, nuisances, alignment):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
            print()
