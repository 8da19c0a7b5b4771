"""False and true findings of the contrasts within one recording, with 20 trials against 80.

    python benchmarks/study_trial_contrasts.py [DATA_SETS]

Each data set is simulated through a head of its own and analysed on the template. In the noisier
case the smaller condition's ongoing activity is 1.5 times as large, and its response the same.
"""

import sys
from collections import Counter

import numpy as np

from tmsnet.head import make_forward, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import make_inverse
from tmsnet.stats import ContrastOptions, contrast_sources, contrast_tep

PAIR = ("mep", "no-mep")


def variants(simulation):
    """The trials as they are, with a noisier MEP condition, and with more response at 60 ms."""
    epochs, response = simulation.epochs, simulation.truth.evoked.data
    mep = (epochs.metadata["condition"] == "mep").to_numpy()[:, None, None]
    at_60_ms = response * np.exp(-0.5 * ((epochs.times - 0.06) / 0.007) ** 2)
    changes = {
        "no difference": lambda data: data,
        "no difference, noisier": lambda data: data + 0.5 * mep * (data - response),
        "60 ms response 4 times as large": lambda data: data + 3 * mep * at_60_ms,
    }
    for name, change in changes.items():
        yield name, epochs.copy().apply_function(change, channel_wise=False, verbose="error")


def main(n_sets):
    values = SimulationOptions().model_dump()
    waves = [wave | {"mep_gain": 1} for wave in values["waves"]]
    options = SimulationOptions(
        sfreq=250, epoch_ms=(-200, 304), lowpass_hz=80, mep_share=0.2, waves=waves, links=()
    )
    head, found = template_head(), Counter()
    # One operator serves all data sets: it knows no labels, and it is most of the time.
    first = simulate_epochs(options, seed=n_sets).epochs
    inverse = make_inverse(first, make_forward(first.info), head=head)
    for seed in range(n_sets):
        for case, epochs in variants(simulate_epochs(options, seed=seed)):
            data = epochs, epochs.metadata["condition"], PAIR
            for correction in ("max", "cluster"):
                chosen = ContrastOptions(correction=correction, n_permutations=99)
                sensors = contrast_tep(*data, chosen, seed=seed)
                sources = contrast_sources(*data, inverse, head, chosen, seed=seed)
                found[case, correction, "sensors"] += not sensors.empty
                found[case, correction, "sources"] += not sources.empty
    print(f"Data sets of {n_sets} with any finding, at nominal 5%\n")
    print("| Case | Correction | Channels and GMFP | Source maps |\n| --- | --- | --- | --- |")
    for case, correction in dict.fromkeys(key[:2] for key in found):
        counts = (found[case, correction, kind] for kind in ("sensors", "sources"))
        print(f"| {case} | {correction} | {' | '.join(map(str, counts))} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
