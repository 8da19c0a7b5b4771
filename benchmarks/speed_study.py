"""How a study's time and memory grow with the number of recordings.

    python benchmarks/speed_study.py [--until STEP] [--small N]

It runs N and 10 N simulated recordings (64 channels, 40 trials), each study in a fresh process,
and then each again with nothing to do.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import tomli_w

from tmsnet.simulate import SimulationOptions, simulate_epochs


def write_study(folder, n):
    options = SimulationOptions(n_trials=40, sfreq=250, epoch_ms=(-400, 452))
    recordings = []
    for number in range(n):
        path = folder / f"{number:03}-epo.fif"
        if not path.exists():
            simulate_epochs(options, seed=number).save(path)
        recordings.append({"subject": path.stem, "group": "ab"[number % 2], "file": path.name})
    study = folder / f"study-{n}.toml"
    study.write_text(tomli_w.dumps({"clean": {"recipe": "none"}, "recording": recordings}))
    return study


def measure(study, out, until, jobs):
    """Seconds on the clock and on the processor, and the peak MB of the parent and a worker."""
    command = [sys.executable, "-m", "tmsnet", "run", study]
    command += ["--out", out, "--until", until, "--jobs", str(jobs)]
    start, peaks, seconds = time.perf_counter(), {}, {}
    with tempfile.TemporaryFile("w+") as log:
        run = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for process in [run, *run.children()]:
                    peaks[process.pid] = max(peaks.get(process.pid, 0), peak_bytes(process))
                    seconds[process.pid] = sum(process.cpu_times()[:2])
            time.sleep(0.1)
        log.seek(0)
        assert run.returncode == 0, log.read()
    parent = peaks.pop(run.pid)
    return (
        time.perf_counter() - start,
        sum(seconds.values()),
        parent / 1e6,
        max(peaks.values()) / 1e6,
    )


def peak_bytes(process):
    """Linux keeps the true peak. Elsewhere this is the present size, which the caller samples."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return 1024 * int(line.split()[1])
    return process.memory_info().rss


def main(until, small):
    print("| Recordings | Workers | Run | Time (s) | CPU (s) | Parent (MB) | Worker (MB) |")
    print("| --- " * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for n, jobs in ((small, 1), (10 * small, 1), (10 * small, 2)):
            study, out = write_study(folder, n), folder / f"out-{n}-{jobs}"
            for run in ("first", "second")[: 3 - jobs]:
                figures = " | ".join(f"{x:.0f}" for x in measure(study, out, until, jobs))
                print(f"| {n} | {jobs} | {run} | {figures} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--until", default="tep")
    parser.add_argument("--small", type=int, default=4)
    main(**vars(parser.parse_args()))
