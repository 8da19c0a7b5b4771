"""What the contrasts of oscillations find, and falsely find, over real resting EEG.

    python benchmarks/oscillations.py [recording|study|artifact] [DATA_SETS]

The EEG is of five people, each scaled to 10 µV. A person has 80 trials, so a data set draws its
trials from several, without using one twice. All that is added to the EEG is simulated, except
the "real" artifact of `cleaning_real.py`.
"""

import sys
from collections import Counter
from functools import cache

import mne
import numpy as np
import pandas as pd
from cleaning_real import background
from resting_eeg import PEOPLE, minute

from tmsnet.clean import CleanOptions, clean_recording
from tmsnet.group import GroupContrast, GroupOptions
from tmsnet.group._comparisons import resolve
from tmsnet.group._montage import CommonMontage
from tmsnet.group._oscillations import compare_oscillations, oscillation_sheets
from tmsnet.group._stacks import combine
from tmsnet.stats import ContrastOptions, contrast_oscillations
from tmsnet.tep import TepOptions
from tmsnet.tep._internal import VARIABLES

SFREQ = 160
TIMES = np.arange(-132, 108) / SFREQ
FILL = (-0.002, 0.01)
CHANNELS = ["CP3", "CPz", "CP4", "P3", "Pz", "P4", "PO3", "POz", "PO4"]
AT_PZ = TepOptions(site="Pz")
QUICK = ContrastOptions(n_permutations=399)
PATTERN = np.array([0.5, 0.8, 0.5, 0.8, 1, 0.8, 0.5, 0.8, 0.5])[:, None]
BURST = 8e-6 * PATTERN * np.exp(-0.5 * ((TIMES - 0.2) / 0.05) ** 2)
PLANTED = ("phase-locked burst", "random-phase burst", "fall of alpha")


@cache
def resting() -> np.ndarray:
    """(2, trial, channel, time): everyone's EEG, and the part of it in 8 to 13 Hz."""
    parts = []
    for person in PEOPLE:
        for eyes in ("open", "closed"):
            raw = minute(person, eyes, SFREQ).copy().filter(1, None).set_eeg_reference()
            both = np.array([r.get_data(CHANNELS) for r in (raw, raw.copy().filter(8, 13))])
            both *= 10e-6 / both[0].std()
            parts.append(both.reshape(2, len(CHANNELS), -1, len(TIMES)).swapaxes(1, 2))
    return np.concatenate(parts, axis=1)


def two_conditions(case: str, counts: tuple[int, int], rng) -> list[np.ndarray]:
    """The case is planted in the first. The trials are of as few people as have enough."""
    everyone = np.arange(resting().shape[1]).reshape(len(PEOPLE), -1)
    pool = rng.permutation(everyone)[: -(-sum(counts) // everyone.shape[1])].ravel()
    chosen = np.split(rng.permutation(pool)[: sum(counts)], counts[:1])
    (first, alpha), second = resting()[:, chosen[0]], resting()[0, chosen[1]]
    wave = 2 * np.pi * 20 * TIMES
    if case == "phase-locked burst":
        first = first + BURST * np.sin(wave)
    elif case == "random-phase burst":
        first = first + BURST * np.sin(wave + rng.uniform(0, 2 * np.pi, (len(first), 1, 1)))
    elif case == "fall of alpha":
        first = first - 0.5 * alpha * np.exp(-0.5 * ((TIMES - 0.35) / 0.1) ** 2)
    elif case == "nothing, noisier":
        first = 1.5 * first
    elif case == "the same burst in both":
        first, second = (part + BURST * np.sin(wave) for part in (first, second))
    return [first, second]


def as_epochs(data: np.ndarray) -> mne.BaseEpochs:
    return mne.EpochsArray(data, mne.create_info(CHANNELS, SFREQ, "eeg"), tmin=TIMES[0])


def in_a_recording(case: str, counts: tuple[int, int], seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    order = rng.permutation(sum(counts))
    epochs = as_epochs(np.concatenate(two_conditions(case, counts, rng))[order])
    labels = np.repeat(["a", "b"], counts)[order]
    return contrast_oscillations(
        epochs, labels, ("a", "b"), QUICK, tep=AT_PZ, fill_window=FILL, seed=seed
    )


def in_a_study(case: str, counts: tuple[int, int], seed: int) -> pd.DataFrame:
    """Eleven people, each measured on the smaller number of trials, as a study does."""
    rng = np.random.default_rng(seed)
    common = CommonMontage.model_construct(fill_window=FILL, lowpass=SFREQ / 2)
    sheets = [
        oscillation_sheets(as_epochs(trials[: min(counts)]), None, AT_PZ, common)
        for _ in range(11)
        for trials in two_conditions(case, counts, rng)
    ]
    rows = pd.DataFrame(
        {"subject": np.repeat(range(11), 2).astype(str), "session": ["a", "b"] * 11}
    )
    rows = rows.assign(group="", arm="", site="", condition="all")
    data = combine(rows, sheets, [None] * len(rows))
    comparison = resolve(GroupContrast(factor="session", levels=("a", "b")), data.rows)
    arguments = GroupOptions().model_dump(include={"correction", "n_permutations", "alpha"})
    (table,) = compare_oscillations(data, comparison, None, None, arguments)
    return table[table["significant"]]


@cache
def without_artifact(person: int) -> mne.BaseEpochs:
    raw = background(person, "free")[0]
    options = CleanOptions(pulses={"method": "markers"}, fill={"window_ms": "none"}, sfreq_hz=250)
    return clean_recording(raw, options).epochs


def after_cleaning(artifact: str, _, seed: int) -> pd.DataFrame:
    cleaned = clean_recording(background(seed, artifact)[0], CleanOptions(sfreq_hz=250))
    # Against another person's EEG: in the same one's, trials and baselines would overlap.
    other = without_artifact((seed + 1) % len(PEOPLE))
    parts = [epochs.copy().crop(-0.7, 0.8) for epochs in (cleaned.epochs, other)]
    joined = np.concatenate([part.get_data() for part in parts])
    epochs = mne.EpochsArray(joined, parts[0].info, tmin=parts[0].tmin)
    labels = np.repeat(["a", "b"], [len(part) for part in parts])
    found = contrast_oscillations(
        epochs,
        labels,
        ("a", "b"),
        QUICK,
        tep=TepOptions(site="C3"),
        fill_window=cleaned.fill_window,
    )
    if len(found):
        print(f"{artifact}, seed {seed}:\n{found.to_string()}", file=sys.stderr)
    return found


def row(test, case: str, counts, n_sets: int) -> None:
    found = Counter()
    for seed in range(n_sets):
        measures = set(test(case, counts, seed)["measure"])
        found.update([*measures, *(["any"] if measures else [])])
    trials = " against ".join(map(str, counts))
    cells = [case, trials, n_sets, *(found[name] for name in (*VARIABLES, "any"))]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main(part: str, n_sets: int) -> None:
    mne.set_log_level("error")
    print("| Case | Trials | Data sets | Total | Evoked | Induced | Phase | Any |")
    print("| --- " * 8 + "|")
    if part == "artifact":
        for artifact in ("real", "usual"):
            row(after_cleaning, artifact, (80, 80), n_sets)
        return
    test = {"recording": in_a_recording, "study": in_a_study}[part]
    for case in PLANTED:
        row(test, case, (50, 50), n_sets // 4)
    for case in ("nothing", "nothing, noisier", "the same burst in both"):
        row(test, case, (30, 120), n_sets)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "recording", int(sys.argv[2]) if sys.argv[2:] else 100)
