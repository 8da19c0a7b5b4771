"""Wall time and peak memory of whole commands, on simulated recordings and two cores.

python benchmarks/speed_pipeline.py             # every case, in turns with an earlier commit
python benchmarks/speed_pipeline.py demo rerun  # some of them
python benchmarks/speed_pipeline.py --scaling   # more surrogates, length and channels

The earlier commit comes from this clone's history. Each side has caches of its own, which its
first demo fills. A ratio is the median, over the turns, of this code's time over the other's.
On a shared virtual machine, "withheld" is the share of processor time that the host gave to others.
"""

import argparse
import compileall
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from statistics import median

import psutil

ROOT = Path(__file__).resolve().parents[1]
CASES = {
    "demo": "Demo, warm caches",
    "raw": "64 channels, 5 kHz, 100 pulses, to the report",
    "rerun": "The same command again",
    "trials": "1,000 trials, to `--until connectivity`",
    "atlas": "68 ROIs with the contrast, to `--until connectivity`",
}
TINY_CAP = "[Fp1,Fp2,F7,F3,Fz,F4,F8,T7,C3,Cz,C4,T8,P7,P3,Pz,P4,P8,O1,O2]"


class Side:
    """One version of tmsnet, with a folder for its caches and results."""

    def __init__(self, code, folder):
        self.folder = folder
        folder.mkdir()
        compileall.compile_dir(code / "tmsnet", quiet=1)  # as pip does when it installs
        self.environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
        self.environment |= {
            "PYTHONPATH": str(code),
            "TMSNET_CACHE": str(folder / "cache"),
            "NUMBA_CACHE_DIR": str(folder / "numba"),
        }

    def run(self, *arguments):
        """A command's seconds, and the most MB that all of its processes held at once."""
        with (self.folder / "log.txt").open("w") as log:
            start, peak = time.perf_counter(), 0
            process = psutil.Popen(
                [sys.executable, "-m", "tmsnet", *map(str, arguments)],
                cwd=self.folder,
                env=self.environment,
                stdout=log,
                stderr=log,
            )
            ticks = 0
            while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
                if ticks % 20 == 0:
                    peak = max(peak, resident(process))
                ticks += 1
                time.sleep(0.01)
        seconds, (_, status, usage) = time.perf_counter() - start, ended
        if status:
            sys.exit(f"tmsnet {arguments} failed:\n{(self.folder / 'log.txt').read_text()}")
        # Sampling can miss a brief peak, and the system knows that of the largest process.
        largest = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return seconds, max(peak, largest) / 1e6

    def afresh(self, out, *arguments):
        shutil.rmtree(self.folder / out, ignore_errors=True)
        return self.run(*arguments, "--out", out)


def resident(process):
    total = 0
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            total += member.memory_info().rss
    return total


def export(commit, folder):
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        sys.exit(f"This needs a clone that holds {commit}: {archive.stderr.decode()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def settings(**values):
    return [part for key, value in values.items() for part in ("--set", f"{key}={value}")]


def in_turns(label, sides, work, turns):
    """Print a row. Each side goes first in every other turn."""
    found, before = {side: [] for side in sides}, psutil.cpu_times()
    for turn in range(turns):
        for side in sides[:: -1 if turn % 2 else 1]:
            found[side].append(work(side))
    (times, memory), (earlier_times, earlier_memory) = (zip(*found[s], strict=True) for s in sides)
    ratios = [now / then for now, then in zip(times, earlier_times, strict=True)]
    print(
        f"| {label} | {median(times):.1f} | {median(earlier_times):.1f} | {median(ratios):.2f} | "
        f"{', '.join(f'{ratio:.2f}' for ratio in ratios)} | {max(memory):.0f} | "
        f"{max(earlier_memory):.0f} | {withheld(before, psutil.cpu_times()):.0%} |",
        flush=True,
    )


def withheld(before, after):
    steal, user, system = (
        getattr(after, name, 0) - getattr(before, name, 0) for name in ("steal", "user", "system")
    )
    return steal / (steal + user + system)


def compare(folder, cases, commit, turns, tiny):
    sides = Side(ROOT, folder / "now"), Side(export(commit, folder / "code"), folder / "earlier")
    print(
        f"| Case | Time (s) | At {commit} (s) | Ratio | Each turn | Peak memory (MB) | "
        f"At {commit} (MB) | Withheld |\n|{' --- |' * 8}"
    )

    @cache
    def command(case):
        if case == "demo":
            return ["demo"]
        name, simulation, flags = {
            "raw": ("fast.vhdr", {"sfreq": 5000}, []),
            "trials": ("long_raw.fif", {"n_trials": 1000}, ["--until", "connectivity"]),
            "atlas": ("usual_raw.fif", {}, ["--rois", "desikan", "--until", "connectivity"]),
        }[case]
        if tiny:
            simulation, flags = {"n_trials": 10, "channels": TINY_CAP}, ["--until", "clean"]
        sides[0].run("simulate", "--out", folder / name, *settings(**simulation))
        return ["run", folder / name, *flags]

    if not tiny:
        in_turns("Demo, first time", sides, lambda side: side.afresh("demo", "demo"), 1)
    for case in [case for case in CASES if case in cases]:
        if case == "rerun":
            for side in sides:
                side.run(*command("raw"), "--out", "raw")
            in_turns(CASES[case], sides, lambda s: s.run(*command("raw"), "--out", "raw"), turns)
        else:
            in_turns(CASES[case], sides, lambda s, case=case: s.afresh(case, *command(case)), turns)
    if "demo" in cases:
        sizes = [sum(p.stat().st_size for p in (s.folder / "demo").rglob("*")) / 1e6 for s in sides]
        print(f"\nThe demo's folder holds {sizes[0]:.0f} MB, and {sizes[1]:.0f} MB at {commit}.")


def channel_names(count):
    from tmsnet.io import standard_montage

    names = standard_montage().ch_names
    return f"[{','.join(names[i * len(names) // count] for i in range(count))}]"


def scaling(folder):
    side = Side(ROOT, folder / "now")
    cases = [
        (None, {}, []),  # fills the caches
        ("100 trials, 64 channels, 1 kHz, 1,000 surrogates", {}, []),
        ("10,000 surrogates", {}, ["--set", "connectivity.n_surrogates=10000"]),
        ("A file ten times as long", {"interval_s": [20, 24]}, []),
        ("128 channels", {"channels": channel_names(128)}, []),
        ("256 channels", {"channels": channel_names(256)}, []),
    ]
    print("| Case | Time (s) | Peak memory (MB) |\n| --- | --- | --- |")
    for label, simulation, flags in cases:
        side.run("simulate", "--out", "case_raw.fif", *settings(**simulation))
        seconds, memory = side.afresh(
            "case", "run", "case_raw.fif", "--until", "connectivity", *flags
        )
        if label:
            print(f"| {label} | {seconds:.1f} | {memory:.0f} |", flush=True)
        for path in side.folder.glob("case_raw*"):
            path.unlink()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--against", default="3121271", metavar="COMMIT")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--tiny", action="store_true", help="to try the script: clean 10 trials")
    parser.add_argument("--scaling", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"unknown case: {', '.join(unknown)}")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    with tempfile.TemporaryDirectory() as scratch:
        if given.scaling:
            scaling(Path(scratch))
        else:
            compare(Path(scratch), given.cases or CASES, given.against, given.turns, given.tiny)
