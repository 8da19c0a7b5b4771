"""The false-positive rate of significant source activity, on simulated trials with no response."""

import logging

import mne
import numpy as np
from scipy.stats import binomtest

from tmsnet.head import make_forward, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import SourceOptions, make_inverse, source_indices

N_SESSIONS = 100
N_PER_SAMPLE = 25  # each of these gives 72 samples to count
SESSION = SimulationOptions(n_trials=40, sfreq=250, lowpass_hz=80, epoch_ms=(-500, 320), waves=())
WHOLE_MAP = SourceOptions(significance={"n_surrogates": 99})
PER_SAMPLE = SourceOptions(
    significance={"n_surrogates": 99, "correction": "sources", "alpha": 0.01}
)


def main() -> None:
    mne.set_log_level("warning")
    logging.disable(logging.WARNING)
    head, maps, samples = template_head(), [], []
    for seed in range(N_SESSIONS):
        epochs = simulate_epochs(SESSION, seed=seed).epochs
        inverse = make_inverse(epochs, make_forward(epochs.info))
        maps.append(source_indices(epochs, inverse, head, WHOLE_MAP, seed=seed).significant.any())
        if seed < N_PER_SAMPLE:
            indices = source_indices(epochs, inverse, head, PER_SAMPLE, seed=seed)
            samples.append(indices.significant.any("vertex").mean())
    count = int(np.sum(maps))
    low, high = binomtest(count, N_SESSIONS).proportion_ci()
    print("| Correction | Nominal | Measured |\n| --- | --- | --- |")
    print(
        f"| `sources-and-time` | 5% of sessions | {count} of {N_SESSIONS} "
        f"(95% interval {low:.1%} to {high:.1%}) |"
    )
    print(f"| `sources` | 1% of samples | {np.mean(samples):.1%}, in {N_PER_SAMPLE} sessions |")


if __name__ == "__main__":
    main()
