"""Time and peak memory from the template's ico4 surfaces to a forward model of 20,484 sources.

Each row runs in a new process. The first starts with no cached head and no compiled kernel.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np

from tmsnet.head import HeadOptions, coregister, make_forward, template_head

ROWS = (
    ("tmsnet, first run ever", "fast", 64),
    ("tmsnet, a new head", "new-head", 64),
    ("tmsnet, a new montage on a known head", "new-montage", 64),
    ("tmsnet, 256 new electrodes on a known head", "new-montage", 256),
    ("tmsnet, cached", "cached", 64),
    ("MNE: make_bem_solution and make_forward_solution", "mne", 64),
)


def cap(n_channels, shuffled):
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    if shuffled:
        known = mne.channels.make_standard_montage("fsaverage_1005").ch_names
        names = np.random.default_rng(0).choice(known, n_channels, replace=False).tolist()
    return mne.create_info(names, 1000.0, "eeg")


def measure(how, n_channels, out):
    mne.set_log_level("error")
    head = template_head()
    options = HeadOptions(skull_s_per_m=0.006) if how == "new-head" else HeadOptions()
    placed = coregister(cap(n_channels, how == "new-montage"), head)
    if how == "mne":
        where = {"subject": head.subject, "subjects_dir": head.subjects_dir}
        layers = options.brain_s_per_m, options.skull_s_per_m, options.scalp_s_per_m
        model = mne.make_bem_model(**where, ico=None, conductivity=layers)
        space = mne.setup_source_space(**where, spacing="all", add_dist=False)
        start = time.perf_counter()
        bem = mne.make_bem_solution(model)
        forward = mne.make_forward_solution(placed.info, placed.trans, space, bem, meg=False)
    else:
        start = time.perf_counter()
        forward = make_forward(placed.info, head, options, coregistration=placed)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    np.savez(out, seconds=seconds, peak=peak, gain=forward["sol"]["data"])


def main(folder):
    caches = {"TMSNET_CACHE": str(folder / "cache"), "NUMBA_CACHE_DIR": str(folder / "numba")}
    results = []
    for row, (_, how, n_channels) in enumerate(ROWS):
        out = folder / f"{row}.npz"
        command = [sys.executable, __file__, how, str(n_channels), out]
        subprocess.run(command, env=os.environ | caches, check=True)
        with np.load(out) as stored:
            results.append(dict(stored))
    reference = results[-1]
    print("| Forward model | Seconds | Times faster than MNE | Peak memory (GB) |")
    print("| --- | --- | --- | --- |")
    for (name, *_), result in zip(ROWS, results, strict=True):
        ratio = reference["seconds"] / result["seconds"]
        print(f"| {name} | {result['seconds']:.1f} | {ratio:.1f} | {result['peak'] / 1e9:.2f} |")
    error = np.linalg.norm(results[0]["gain"] - reference["gain"]) / np.linalg.norm(
        reference["gain"]
    )
    print(f"\nRelative difference from MNE's lead field: {error:.1e}")


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1], int(sys.argv[2]), sys.argv[3])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
