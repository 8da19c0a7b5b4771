"""Sensitivity, predictivity and timing of pulse finding without markers, from 1 to 20 kHz.

All recordings are simulated: 14 channels and 100 pulses each, with decays, muscle, blinks, mains
and bad channels, a recharge spike after every pulse, and electrode pops. The pulses fall between
samples, and pass a causal anti-aliasing filter. A pulse counts as found within one sample.
"""

import mne
import numpy as np
from scipy import signal

from tmsnet.clean import PulseOptions, find_pulses
from tmsnet.simulate._artifacts import add_artifacts

NAMES = ["Fp1", "Fp2", "F7", "F3", "F4", "F8", "T7", "C3", "Cz", "C4", "T8", "P3", "Pz", "O1"]
N_PULSES = 100
OVERSAMPLING = 20


def simulate(sfreq, level, seed):
    """The recording, and the first sample at or after each pulse."""
    rng = np.random.default_rng(seed)
    onsets = np.cumsum(rng.uniform(0.5, 0.6, N_PULSES))
    samples = np.ceil(onsets * sfreq).astype(int)
    info = mne.create_info(NAMES, sfreq, "eeg").set_montage("fsaverage_1005")
    data = 3e-6 * rng.standard_normal((len(NAMES), samples[-1] + round(sfreq)), np.float32).astype(
        float
    )
    pattern = rng.normal(0, {"mild": 2e-3, "severe": 20e-3}[level], (len(NAMES), 1))
    fine = np.arange(12 * OVERSAMPLING + round(0.001 * sfreq) * OVERSAMPLING) / OVERSAMPLING / sfreq
    amplifier = signal.butter(2, 0.3 * sfreq, fs=OVERSAMPLING * sfreq, output="sos")
    wave = signal.sosfilt(amplifier, np.where(fine < 3e-4, np.cos(2 * np.pi * fine / 4e-4), 0))
    for onset, sample in zip(onsets, samples, strict=True):
        seen = wave[round((sample - onset * sfreq) * OVERSAMPLING) :: OVERSAMPLING]
        for delay, size in ((0, rng.uniform(0.7, 1.3)), (round(0.3 * sfreq), 0.02)):
            data[:, sample + delay : sample + delay + len(seen)] += size * pattern * seen
    for start in rng.integers(0, data.shape[1], 10):
        data[rng.integers(len(NAMES)), start:] += rng.normal(0, 2e-3)
    raw = mne.io.RawArray(data, info, verbose="error")
    return add_artifacts(raw, samples / sfreq, level=level, seed=seed)[0], samples


def main():
    print("| Rate | Method | Sensitivity | Predictivity |\n| --- | --- | --- | --- |")
    for sfreq in (1000.0, 2048.0, 5000.0, 20000.0):
        counts = {"threshold": np.zeros(3), "shannon-hilbert": np.zeros(3)}
        for seed, level in enumerate(("mild", "severe"), 100):
            raw, true = simulate(sfreq, level, seed)
            for method, count in counts.items():
                found = find_pulses(raw, PulseOptions(method=method))["sample"].to_numpy()
                count += (
                    np.sum(np.abs(found[:, None] - true).min(axis=0) <= 1),
                    len(true),
                    len(found),
                )
        for method, (hits, n_true, n_found) in counts.items():
            print(
                f"| {sfreq:g} Hz | {method} | {hits / n_true:.1%} | {hits / n_found:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
