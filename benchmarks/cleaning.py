"""The error of the `auto` recipe against the true TEP, beside the usual pipelines and the floor.

    python benchmarks/cleaning.py levels       mild, usual and severe artifacts, two seeds each
    python benchmarks/cleaning.py variations   other artifact models, coil sites, caps and rates
    python benchmarks/cleaning.py free         `auto` against `basic` on artifact-free trials

Needs $TMSNET_TEST_DATA. The errors of the other pipelines are kept in tmsnet's cache, so a second
run repeats only `auto`. Seeds under 200 were seen in development.
"""

import argparse
import json
import logging
from dataclasses import replace

import mne
import numpy as np
from cleaning_baselines import ica_sound_sspsir, two_ica_rounds
from cleaning_data import Case, errors, kept_shares, simulate

from tmsnet._core.files import cache_dir, safe_name
from tmsnet.clean import CleanOptions, clean_recording

BASIC = CleanOptions(recipe="basic")
SLOW = Case(sfreq=1000.0)
VARIATIONS = {
    "power-law decays": replace(SLOW, model="power-law"),
    "two exponentials, coil at F3": replace(SLOW, model="two-exponentials", coil="F3"),
    "slow decays, alike in all trials": replace(SLOW, model="slow", coil="P4"),
    "one decay over the whole scalp": replace(SLOW, model="shared"),
    "sharp early waves from dipoles": replace(SLOW, response="dipoles"),
    "30 trials": replace(SLOW, n_trials=30),
    "32 channels": replace(SLOW, n_channels=32),
    "19 channels, 5 kHz, no markers": Case(n_channels=19, sfreq=5000.0, marked=False),
}
COLUMNS = ("auto", "Two ICA rounds", "ICA, SOUND, SSP-SIR", "Floor")


def measure(case):
    """(pipeline, 4), in the order of `COLUMNS`: two errors, and the share kept in two windows."""
    sessions = [simulate(replace(case, gain=gain)) for gain in (1, 0)]

    def score(clean):
        truth, (evoked, without) = sessions[0][2], [clean(*session) for session in sessions]
        return [*errors(evoked, truth), *kept_shares(evoked, without, truth)[:2]]

    def usual(pipeline):
        mains = 50 if case.model == "own" else 60
        return score(
            lambda raw, free, _, bads: pipeline(
                raw, mne.events_from_annotations(free)[0], bads, mains
            )
        )

    name = safe_name("-".join(map(str, vars(case).values())))
    stored = cache_dir() / "benchmarks" / f"{name}.json"
    if not stored.exists():
        floor = score(lambda _, free, *__: clean_recording(free, BASIC).evoked)
        stored.parent.mkdir(parents=True, exist_ok=True)
        stored.write_text(json.dumps([usual(two_ica_rounds), usual(ica_sound_sspsir), floor]))
    auto = score(lambda raw, *_: clean_recording(raw).evoked)
    return np.array([auto, *json.loads(stored.read_text())])


def report(rows):
    """A table of mean errors, for named lists of cases."""
    title = "Error in 15–80, 80–300 ms (kept in 15–40, 40–80 ms)"
    print(f"| {title} | {' | '.join(COLUMNS)} |\n|{' --- |' * 5}")
    means = []
    for name, cases in rows.items():
        means.append(np.mean([measure(case) for case in cases], axis=0))
        cells = ("{:.2f}, {:.2f} ({:.0%}, {:.0%})".format(*cell) for cell in means[-1])
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    means = np.array(means)[..., :2]
    for what, base in (("better pipeline", means[:, 1:3].min(axis=1)), ("floor", means[:, 3])):
        early, late = np.mean(means[:, 0] / base, axis=0)
        print(f"\nauto over the {what}, on average: {early:.2f} early, {late:.2f} late")


def report_free(seeds):
    print("| Artifact-free trials | auto against basic, 15–80 and 80–300 ms |\n| --- | --- |")
    for response in ("real", "dipoles"):
        differences = []
        for seed in seeds:
            raw = simulate(replace(SLOW, level="free", response=response, seed=seed))[0]
            differences.append(errors(*(clean_recording(raw, o).evoked for o in (None, BASIC))))
        early, late = np.max(differences, axis=0)
        print(f"| {response}, worst seed | {early:.3f}, {late:.3f} |")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=["levels", "variations", "free"])
    parser.add_argument("--seed", type=int, default=100, help="the first seed")
    parser.add_argument("--repeats", type=int, default=2, help="seeds for each level")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    logging.getLogger("tmsnet").setLevel(logging.ERROR)
    seeds = range(arguments.seed, arguments.seed + arguments.repeats)
    if arguments.table == "levels":
        report({k: [Case(k, seed) for seed in seeds] for k in ("mild", "usual", "severe")})
    elif arguments.table == "variations":
        cases = enumerate(VARIATIONS.items(), arguments.seed)
        report({name: [replace(case, seed=seed)] for seed, (name, case) in cases})
    else:
        report_free(seeds)


if __name__ == "__main__":
    main()
