"""Do planned outcomes find a small effect, keep their error rate, and hold the truth?

    python benchmarks/outcomes.py [N_STUDIES] [--unequal-only]

A study has 11 people. Each person's trials are stretches of real resting EEG, scaled to 10 µV and
given to the two conditions at random. The functions are those that a study calls, on arrays.
"""

import argparse
from collections import defaultdict
from functools import cache

import mne
import numpy as np
import pandas as pd
from resting_eeg import PEOPLE, cut, minute

from tmsnet._core.factors import CELL
from tmsnet.group import GroupContrast, GroupOptions
from tmsnet.group._comparisons import resolve
from tmsnet.group._outcomes import compare_outcomes
from tmsnet.stats._internal import contrast_outcomes
from tmsnet.tep import Outcome, TepOptions
from tmsnet.tep._internal import take_outcome
from tmsnet.tep._signals import Eeg

N_PEOPLE, SFREQ = 11, 250
N_ALONE = 3  # of each study's people are also tested alone, trial by trial
TIMES = np.arange(-50, 50) / SFREQ
LOCAL = ["CP3", "CP1", "CP5", "C3", "P3"]
P60 = 2e-6 * np.outer([1, 0.6, 0.6, 0.6, 0.6], np.exp(-0.5 * ((TIMES - 0.06) / 0.01) ** 2))
AT_CP3, WIDE = {"channels": ["CP3"]}, {"window_ms": (30, 90)}
BAND = AT_CP3 | {"window_ms": (60, 130), "kind": "band-power", "band_hz": (20, 30)}
OUTCOMES = [
    Outcome(name="mean", window_ms=(55, 65), **AT_CP3),
    Outcome(name="slope", kind="slope", window_ms=(40, 60), **AT_CP3),
    Outcome(name="peak", kind="peak", polarity="positive", **AT_CP3, **WIDE),
    Outcome(name="peak-to-peak", kind="peak-to-peak", **AT_CP3, **WIDE),
    Outcome(name="field power", kind="field-power", channels=LOCAL, **WIDE),
    *(Outcome(name=f"{p} power", power=p, **BAND) for p in ("total", "evoked", "induced")),
]
TRUTH = 1e6 * P60[0, (TIMES >= 0.055) & (TIMES < 0.065)].mean()


@cache
def background(number, scaled_at):
    """10 µV RMS from 1 Hz up against the average reference, over all channels or at CP3."""
    raw = minute(PEOPLE[number // 2], ("open", "closed")[number % 2], SFREQ).copy()
    raw.filter(1, None).set_eeg_reference()
    size = raw.get_data("CP3" if scaled_at == "CP3" else None).std()
    return raw.pick(LOCAL).apply_function(lambda data: data * 10e-6 / size)


def study(seed, sizes, planted, scaled_at, outcomes):
    """The group's tests; the same without matched trial counts; and some people's own tests."""
    rng, units = np.random.default_rng(seed), dict.fromkeys((o.name for o in outcomes), "")
    matched, plain, alone = [], [], []
    for person in range(N_PEOPLE):
        raw = background((seed + person) % (2 * len(PEOPLE)), scaled_at)
        data = cut(raw, sum(sizes), len(TIMES), rng)
        data -= data[..., TIMES < -0.01].mean(axis=2, keepdims=True)
        conditions = dict(zip("ab", np.split(rng.permutation(len(data)), sizes[:1]), strict=True))
        data[conditions["a"]] += planted * P60
        eeg = Eeg(data, TIMES, raw.ch_names, raw.info)
        found = [take_outcome(outcome, eeg, TepOptions(), None) for outcome in outcomes]
        for members in conditions.values():
            matched.append([item.trials[members].value_at(min(sizes), rng) for item in found])
            plain.append([item.trials[members].value() for item in found])
        if person < N_ALONE:
            alone.append(contrast_outcomes(found, conditions, [("a", "b")], seed=seed))
    rows = pd.DataFrame({"subject": np.repeat(range(N_PEOPLE), 2), "condition": [*"ab"] * N_PEOPLE})
    rows = rows.reindex(columns=["subject", *CELL], fill_value="")
    comparison = resolve(GroupContrast(factor="condition", levels=("a", "b")), rows)
    tests = {"study": matched} | ({"study, counts not matched": plain} if len({*sizes}) > 1 else {})
    return {"one recording": alone} | {
        name: [compare_outcomes(comparison, np.array(values), units, GroupOptions(), seed=seed)]
        for name, values in tests.items()
    }


def report(title, n_studies, sizes, planted, scaled_at="all", outcomes=OUTCOMES):
    tables = defaultdict(list)
    for seed in range(n_studies):
        for name, found in study(seed, sizes, planted, scaled_at, outcomes).items():
            tables[name] += found
    print(f"\n{title}, {sizes[0]} trials against {sizes[1]}, 10 µV at {scaled_at}")
    for name, own in tables.items():
        rows, truth = pd.concat(own), TRUTH * planted
        rows["found"] = rows["p_corrected"] <= 0.05
        rows["holds"] = (rows["ci_low"] <= truth) & (truth <= rows["ci_high"])
        shares = rows.groupby("outcome", sort=False)[["found", "holds"]].mean()
        share = np.mean([(table["p_corrected"] <= 0.05).any() for table in own])
        print(f"  {name}: a finding in {share:.1%} of {len(own)}")
        for outcome, row in shares.iloc[: 1 if planted else None].iterrows():
            print(
                f"    {outcome}: found in {row['found']:.1%}, interval holds in {row['holds']:.1%}"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n_studies", type=int, nargs="?", default=100)
    parser.add_argument("--unequal-only", action="store_true", help="only 30 trials against 120")
    arguments = parser.parse_args()
    count = arguments.n_studies
    mne.set_log_level("error")
    if not arguments.unequal_only:
        report("2 µV at CP3, one outcome", count, (50, 50), True, outcomes=OUTCOMES[:1])
        report("2 µV at CP3, one outcome", count, (50, 50), True, "CP3", OUTCOMES[:1])
        report("2 µV at CP3, eight outcomes", count, (50, 50), True)
        report("Nothing planted", count, (50, 50), False)
    report("Nothing planted", count, (30, 120), False)
