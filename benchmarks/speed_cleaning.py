"""Time and peak memory of `auto`, beside the MNE pipeline with two ICA rounds.

Each runs in its own process, from the same simulated BrainVision file: 64 channels at 5 kHz for
10 minutes, with 100 pulses. The file is a 50 s recording repeated, with fresh sensor noise. Further
rows show how `auto` grows with the file's length, the trials and the channels.
"""

import argparse
import logging
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
from scipy import signal

from tmsnet.simulate._artifacts import add_artifacts

BLOCK_S = 50
RESOLUTION = 0.5e-6  # V
# Pipeline, channels, rate in Hz, minutes, pulses.
RUNS = [
    ("auto", 64, 5000, 10, 100),
    ("two ICA rounds", 64, 5000, 10, 100),
    ("auto", 64, 1000, 2.5, 30),
    ("auto", 64, 1000, 25, 30),
    ("auto", 64, 1000, 25, 300),
    ("auto", 256, 1000, 2.5, 30),
]


def write_recording(path, n_channels, sfreq, minutes, n_pulses):
    """Write a block at a time, so that the file need not fit in memory."""
    rng = np.random.default_rng(0)
    names = mne.channels.make_standard_montage("fsaverage_1005").ch_names[3:330]
    names = [names[index] for index in np.linspace(0, len(names) - 1, n_channels).astype(int)]
    info = mne.create_info(names, sfreq, "eeg").set_montage("fsaverage_1005")
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    mixing = np.exp(-((np.linalg.norm(points[:, None] - points, axis=2) / 0.05) ** 2))
    brain = mixing @ signal.lfilter(
        [1], [1, 60 / sfreq - 1], rng.normal(size=(n_channels, BLOCK_S * sfreq))
    )
    quiet = mne.io.RawArray(8e-6 * brain / brain.std(), info)
    n_blocks = round(60 * minutes / BLOCK_S)
    onsets = 2 + 4.6 * np.arange(10)
    coil = names[np.argmin(np.linalg.norm(points - [-0.06, 0.01, 0.1], axis=1))]
    with_pulses, without = (add_artifacts(quiet, t, coil=coil)[0].get_data() for t in (onsets, []))
    n_pulsed = n_pulses // len(onsets)
    with path.with_suffix(".eeg").open("wb") as file:
        for block in range(n_blocks):
            data = (with_pulses if block < n_pulsed else without).T / RESOLUTION
            data = data + 3 * rng.standard_normal(data.shape, np.float32)
            data.clip(-32768, 32767).astype("<i2").tofile(file)
    samples = np.round((BLOCK_S * np.arange(n_pulsed)[:, None] + onsets).ravel() * sfreq).astype(
        int
    )
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    path.with_suffix(".vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}[Marker Infos]\n"
        + "".join(f"Mk{k}=Stimulus,S  1,{s + 1},1,0\n" for k, s in enumerate(samples, 1))
    )
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile={path.stem}.vmrk\n"
        f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={n_channels}\n"
        f"SamplingInterval={1e6 / sfreq:g}\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
        + "".join(f"Ch{k}={name},,{1e6 * RESOLUTION:g},uV\n" for k, name in enumerate(names, 1))
    )


def measure(pipeline, path):
    """Print the seconds, CPU seconds and peak gigabytes of one pipeline."""
    from cleaning_baselines import two_ica_rounds

    from tmsnet.clean import clean_recording

    start, cpu = time.perf_counter(), time.process_time()
    raw = mne.io.read_raw(path).set_montage("fsaverage_1005")
    if pipeline == "auto":
        clean_recording(raw)
    else:
        two_ica_rounds(raw, mne.events_from_annotations(raw)[0], [], 50)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"{time.perf_counter() - start:.1f} | {time.process_time() - cpu:.1f} | {peak / 1e9:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=len(RUNS), help="run only the first rows")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    mne.set_log_level("error")
    logging.getLogger("tmsnet").setLevel(logging.ERROR)
    if arguments.child:
        job, path, *sizes = arguments.child
        if job == "write":
            write_recording(
                Path(path), int(sizes[0]), int(sizes[1]), float(sizes[2]), int(sizes[3])
            )
        else:
            measure(job, path)
        return

    def child(*words):
        # Writing is a child too, as a process hands its peak memory down to those that it starts.
        command = [sys.executable, __file__, "--child", *map(str, words)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()

    print("| Pipeline | Channels | Hz | Minutes | Pulses | Seconds | CPU seconds | Peak GB |")
    print("| --- " * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path, written = Path(folder) / "recording.vhdr", None
        for pipeline, *sizes in RUNS[: arguments.rows]:
            if sizes != written:
                child("write", path, *sizes)
                written = sizes
            print(
                f"| {pipeline} | {' | '.join(map(str, sizes))} | {child(pipeline, path)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
