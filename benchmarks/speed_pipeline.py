"""Wall time and peak memory of whole commands, on simulated recordings.

python benchmarks/speed_pipeline.py            # the demo, and a 5 kHz recording to its report
python benchmarks/speed_pipeline.py --scaling  # more trials, surrogates, length and channels
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def timed(label, *arguments, folder):
    """Run one command with caches of its own folder, and print a row of the table."""
    caches = {"TMSNET_CACHE": str(folder / "cache"), "NUMBA_CACHE_DIR": str(folder / "numba")}
    with (folder / "log.txt").open("w") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "tmsnet", *arguments],
            cwd=folder,
            env=os.environ | caches,
            stdout=log,
            stderr=log,
        )
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"tmsnet {' '.join(arguments)} failed:\n{(folder / 'log.txt').read_text()}")
    if label:
        print(f"| {label} | {seconds:.2f} | {usage.ru_maxrss / 1024:.0f} |", flush=True)


def settings(**values):
    return [part for key, value in values.items() for part in ("--set", f"{key}={value}")]


def commands(folder):
    timed(None, "--help", folder=folder)
    timed("`tmsnet --help`", "--help", folder=folder)
    timed("Demo, first time", "demo", "--out", "first", folder=folder)
    timed("Demo, later, into a new folder", "demo", "--out", "later", folder=folder)
    timed(None, "simulate", "--out", "fast.vhdr", *settings(sfreq=5000), folder=folder)
    run = ["run", "fast.vhdr", "--out", "fast"]
    timed("64 channels, 5 kHz, 100 pulses, to the report", *run, folder=folder)
    timed("The same command again", *run, folder=folder)


def channel_names(count):
    from tmsnet.io import standard_montage

    names = standard_montage().ch_names
    return f"[{','.join(names[i * len(names) // count] for i in range(count))}]"


def scaling(folder):
    cases = [
        (None, {}, []),  # fills the caches
        ("100 trials, 64 channels, 1 kHz, 1,000 surrogates", {}, []),
        ("10,000 surrogates", {}, ["--set", "connectivity.n_surrogates=10000"]),
        ("A file ten times as long", {"interval_s": [20, 24]}, []),
        ("1,000 trials", {"n_trials": 1000}, []),
        ("128 channels", {"channels": channel_names(128)}, []),
        ("256 channels", {"channels": channel_names(256)}, []),
    ]
    for number, (label, simulation, flags) in enumerate(cases):
        file = f"case{number}_raw.fif"
        timed(None, "simulate", "--out", file, *settings(**simulation), folder=folder)
        run = ["run", file, "--out", f"case{number}", "--until", "connectivity", *flags]
        timed(label, *run, folder=folder)
        (folder / file).unlink()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scaling", action="store_true")
    benchmark = scaling if parser.parse_args().scaling else commands
    print("| Case | Time (s) | Peak memory (MiB) |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch:
        benchmark(Path(scratch))
