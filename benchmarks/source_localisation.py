"""Localisation error by method, on trials simulated through another head than the one inverting.

With TMSNET_TEST_DATA set, it also simulates a real person's head and inverts on the template.
"""

import logging
import os
from pathlib import Path

import mne
import numpy as np

from tmsnet.head import Head, load_head, make_forward, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import SourceOptions, make_inverse

N_SESSIONS, N_SOURCES = 4, 60
AMPLITUDE_NAM = 50
LATENCIES_MS = 20 + 16 * np.arange(N_SOURCES)
CAP_19 = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
CAP_30 = f"{CAP_19} FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 TP9 TP10 Oz"
VARIANTS = {
    "sLORETA": {},
    "eLORETA": {"method": "eLORETA"},
    "MNE": {"method": "MNE"},
    "dSPM": {"method": "dSPM"},
    "sLORETA, L-curve": {"regularisation": "l-curve"},
    "sLORETA, chi-square": {"regularisation": "chi-square"},
    "sLORETA, fixed orientation": {"orientation": "fixed"},
}
Session = tuple[mne.BaseEpochs | mne.Evoked, np.ndarray]


def simulated_session(seed: int) -> Session:
    """Patches of 6 mm radius at random places, active one after another."""
    head = template_head()
    vertices = np.random.default_rng(seed).choice(np.flatnonzero(head.cortex_mask), N_SOURCES)
    sources = [
        {"name": str(i), "mni": tuple(head.mni[vertex]), "radius_mm": 6, "ongoing_nam": 0}
        for i, vertex in enumerate(vertices)
    ]
    waves = [
        {"source": str(i), "latency_ms": latency, "width_ms": 3, "amplitude_nam": AMPLITUDE_NAM}
        for i, latency in enumerate(LATENCIES_MS)
    ]
    options = SimulationOptions(
        sfreq=250, epoch_ms=(-500, 1000), sources=sources, waves=waves, links=()
    )
    return simulate_epochs(options, seed=seed).epochs, vertices


def other_person(head: Head, seed: int) -> Session:
    """Dipoles at right angles to that head's cortex, added to simulated background activity."""
    options = SimulationOptions(sfreq=250, epoch_ms=(-500, 1000), sources=(), waves=(), links=())
    epochs = simulate_epochs(options, seed=seed).epochs
    vertices = np.random.default_rng(seed).choice(np.flatnonzero(head.cortex_mask), N_SOURCES)
    forward = make_forward(epochs.info, head)
    normals = np.concatenate([space["nn"] for space in forward["src"]])[vertices]
    gain = forward["sol"]["data"].reshape(len(epochs.ch_names), -1, 3)[:, vertices]
    data = epochs.get_data()
    data[:, :, peak_samples(epochs)] += 1e-9 * AMPLITUDE_NAM * np.sum(gain * normals, axis=2)
    return mne.EpochsArray(data, epochs.info, tmin=epochs.tmin), vertices


def peak_samples(data: mne.BaseEpochs | mne.Evoked) -> np.ndarray:
    return data.time_as_index(LATENCIES_MS / 1e3, use_rounding=True)


def report(name: str, sessions: list[Session], settings: dict) -> None:
    mni, errors = template_head().mni, []
    for data, vertices in sessions:
        inverse = make_inverse(data, make_forward(data.info), SourceOptions(**settings))
        average = data if isinstance(data, mne.Evoked) else data.average()
        found = inverse.magnitude(average.data[:, peak_samples(data)]).argmax(axis=0)
        errors.extend(np.linalg.norm(mni[found] - mni[vertices], axis=1))
    median, high = np.percentile(errors, [50, 90])
    print(f"| {name} | {median:.1f} | {high:.1f} |", flush=True)


def main() -> None:
    mne.set_log_level("warning")
    logging.disable(logging.WARNING)
    print("| Method | Median error (mm) | 90th percentile (mm) |\n| --- | --- | --- |")
    sessions = [simulated_session(seed) for seed in range(N_SESSIONS)]
    for name, settings in VARIANTS.items():
        report(name, sessions, settings)
    report("sLORETA, lone average", [(e.average(), v) for e, v in sessions], {})
    for cap in (CAP_30.split(), CAP_19.split()):
        report(f"sLORETA, {len(cap)} channels", [(e.copy().pick(cap), v) for e, v in sessions], {})
    if folder := os.environ.get("TMSNET_TEST_DATA"):
        head = load_head("sample_ecog", Path(folder, "head"))
        sessions = [other_person(head, seed) for seed in range(N_SESSIONS)]
        for name in ("sLORETA", "MNE", "sLORETA, fixed orientation"):
            report(f"{name}, another person's head", sessions, VARIANTS[name])


if __name__ == "__main__":
    main()
