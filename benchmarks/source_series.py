"""How well the eight motor ROIs' series follow simulated sources, by spatial filter."""

import logging

import mne
import numpy as np

from tmsnet.head import make_forward, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import Roi, RoiOptions, make_roi_filter, make_rois

N_SESSIONS = 25
FILTERS = {
    "beamformer, weighted nulls": {},
    "the same, not calibrated": {"calibrate": False},
    "beamformer, exact nulls": {"nulls": "exact"},
    "MNE": {"series": "MNE"},
}


def session(rois: list[Roi], seed: int) -> SimulationOptions:
    """Patches off the centres of left M1, left S1 and two more ROIs. The other four are silent."""
    rng, mni = np.random.default_rng(seed), template_head().mni
    sources = []
    for roi in (rois[index] for index in (0, 1, rng.integers(2, 4), rng.integers(4, 8))):
        by_distance = np.argsort(np.linalg.norm(mni[roi.vertices] - roi.centre, axis=1))
        vertex = roi.vertices[rng.choice(by_distance[: len(by_distance) // 3])]
        activity = {"ongoing_nam": rng.uniform(30, 90), "rhythm_hz": rng.uniform(8, 22)}
        sources.append({"name": roi.name, "mni": tuple(mni[vertex]), **activity})
    link = {"source": "M1-lh", "target": "S1-lh", "window_ms": (50, 200)}
    return SimulationOptions(sfreq=250, lowpass_hz=80, sources=sources, links=[link], waves=())


def correlations(truth: np.ndarray, series: np.ndarray) -> np.ndarray:
    """|r| (source, roi) of the change over 12 ms, which slow drifts do not dominate."""
    both = np.concatenate([truth, series], axis=1)
    changes = np.concatenate(both[:, :, 3:] - both[:, :, :-3], axis=1)
    return np.abs(np.corrcoef(changes))[: truth.shape[1], truth.shape[1] :]


def main() -> None:
    mne.set_log_level("warning")
    logging.disable(logging.WARNING)
    rois = make_rois("motor", template_head())
    names = [roi.name for roi in rois]
    scores: dict[str, list] = {name: [] for name in FILTERS}
    for seed in range(9000, 9000 + N_SESSIONS):
        simulation = simulate_epochs(session(rois, seed), seed=seed)
        epochs, truth = simulation.epochs, simulation.truth.series
        own = np.array(names) == truth["roi"].values[:, None]
        forward = make_forward(epochs.info)
        for name, settings in FILTERS.items():
            series = make_roi_filter(epochs, forward, rois, RoiOptions(**settings)).apply(epochs)
            r = correlations(truth.values, series.values)
            scores[name].append([r[own], np.where(own, 0, r).max(axis=1)])
    print("| Filter | r with its own ROI | r with the best other ROI | Own ROI is best |")
    print("| --- | --- | --- | --- |")
    for name, values in scores.items():
        mine, other = np.concatenate(values, axis=1)
        print(f"| {name} | {mine.mean():.2f} | {other.mean():.2f} | {np.mean(mine > other):.0%} |")


if __name__ == "__main__":
    main()
