"""How often `radius90_mm` holds the true source, and how often a peak is flagged.

    TMSNET_TEST_DATA=... python benchmarks/source_radius.py [--calibration] [T1 ...]

The sources are simulated in other people's heads and added to real resting EEG: see
`source_people.py`. Each T1 adds a head. `--calibration` takes the other heads and people.
"""

import argparse
import logging
from collections.abc import Iterator
from itertools import product

import mne
import numpy as np
import pandas as pd
import source_people as people

from tmsnet.head import template_head
from tmsnet.source import Inverse, SourceOptions, assess_peaks, locate_peaks, make_inverse
from tmsnet.source._internal import UNPLACED

N_CAPS = 6  # for each head
SNRS = {"none": 0, "faint": 0.5, "weak": 2, "strong": 8}  # up to twice as much
SETUPS = {
    "template, standard": (False, False),
    "scaled template, digitised": (False, True),
    "from the T1, standard": (True, False),
    "from the T1, digitised": (True, True),
}
N_PEAKS = len(people.PEAK_SAMPLES)


def trial_set(
    case: str,
    setup: people.Setup,
    epochs: mne.BaseEpochs,
    inverse: Inverse,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Twenty peaks in one set of trials, with each one's distance from its nearest true source."""
    patches = rng.integers(people.N_PATCHES, size=(N_PEAKS, 1 + (case == "two sources")))
    if case == "mirrored pair":
        patches = np.c_[patches, patches ^ 1]
    strength = np.resize(["none", "faint"] if case == "noise" else ["weak", "strong"], N_PEAKS)
    snr = np.array([SNRS[name] for name in strength]) * 2 ** rng.uniform(size=N_PEAKS)
    epochs = people.add_sources(epochs, setup, patches, snr, rng)
    evoked, head = epochs.average(), setup.head
    peaks = pd.DataFrame({"peak": "", "latency_ms": 1e3 * epochs.times[people.PEAK_SAMPLES]})
    maxima = locate_peaks(inverse.apply(evoked), peaks, head)
    trials = None if case == "lone average" else epochs
    table = assess_peaks(maxima, evoked, setup.forward, epochs=trials, head=head)
    true = setup.person.vertices[patches]
    errors = np.linalg.norm(head.mni[true] - head.mni[table["vertex"], None], axis=2)
    return table.assign(
        case=case,
        strength=strength,
        error=errors.min(axis=1),
        apart=np.linalg.norm(head.mni[true[:, 0]] - head.mni[true[:, -1]], axis=1),
        true_region=template_head().atlas("desikan")[true[:, 0]],
    )


def sessions(heads: list[str], resting: list[str]) -> Iterator[pd.DataFrame]:
    files = [name + run for run in ("R01", "R02") for name in resting]
    rng = np.random.default_rng(1)
    for (label, (own_head, digitised)), name in product(SETUPS.items(), heads):
        for cap, setup in enumerate(people.setups(name, own_head, digitised, N_CAPS)):
            for n_channels in (32, 64):
                session = files[cap % len(files)], setup.info, n_channels, rng
                cases = ["one source"] * 2
                if label == "template, standard" and cap % len(heads) == heads.index(name):
                    cases += ["mirrored pair", "two sources", "noise", "lone average", "MNE"]
                inverses = {}
                for case in cases:
                    epochs = people.background(*session)
                    lone = case == "lone average"
                    options = SourceOptions(method="MNE" if case == "MNE" else "sLORETA")
                    if (options, lone) not in inverses:
                        data = epochs.average() if lone else epochs
                        inverses[options, lone] = make_inverse(
                            data, setup.forward, options, head=setup.head
                        )
                    table = trial_set(case, setup, epochs, inverses[options, lone], rng)
                    yield table.assign(
                        setup=label, head=people.short_name(name), channels=n_channels
                    )


def summary(peaks: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    shares = {"held": peaks["error"] <= peaks["radius90_mm"]}
    shares |= {fit: peaks["fit"] == fit for fit in ("several-sources", *UNPLACED)}
    groups = peaks.assign(**{name: 100 * share for name, share in shares.items()}).groupby(by)
    columns = dict.fromkeys(shares, "mean") | {"radius90_mm": "median", "error": "median"}
    return groups.agg(columns).round(1).assign(n=groups.size())


def named_regions(peaks: pd.DataFrame) -> pd.DataFrame:
    """How often a region that is given a probability is the true one."""
    rows = [
        (float(share[:-1]), 100 * (name == peak.true_region))
        for peak in peaks[~peaks["fit"].isin(UNPLACED)].itertuples()
        for name, share in map(str.split, peak.likely_regions.split(", "))
    ]
    named = pd.DataFrame(rows, columns=["stated", "true"])
    groups = named.groupby(pd.cut(named["stated"], [0, 20, 40, 60, 80, 100]))
    return groups.mean().round().assign(n=groups.size())


def main(group: str, more_heads: list[str]) -> pd.DataFrame:
    heads, resting = people.GROUPS[group]
    peaks = pd.concat(sessions([*heads, *more_heads], list(resting)), ignore_index=True)
    single = peaks[peaks["case"] == "one source"]
    others = peaks[(peaks["case"] != "one source") & ~peaks["apart"].between(0, 40, "right")]
    for table in (
        summary(single, ["setup", "channels", "strength"]),
        summary(single, ["setup", "head"]),
        summary(single, ["case"]),
        summary(others, ["case", "strength"]),
        named_regions(single),
    ):
        print(table.to_string(), end="\n\n")
    print(f"`region` is the true one for {np.mean(single['region'] == single['true_region']):.0%}.")
    return peaks


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    mne.set_log_level("error")
    parser = argparse.ArgumentParser()
    parser.add_argument("--calibration", action="store_true")
    parser.add_argument("t1", nargs="*")
    arguments = parser.parse_args()
    main("calibration" if arguments.calibration else "measurement", arguments.t1)
