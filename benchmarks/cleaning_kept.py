"""The share of a known response that cleaning keeps, and its error, over real resting EEG.

    python benchmarks/cleaning_kept.py [real] [usual]

"real" is a real artifact, and "usual" the simulator's. Needs TMSNET_TEST_DATA. The results of the
other pipelines are kept in tmsnet's cache. Seeds under 200 were seen in development.
"""

import argparse
import logging

import mne
import numpy as np
from cleaning_baselines import ica_sound_sspsir, two_ica_rounds
from cleaning_data import errors, kept_shares
from cleaning_real import SFREQ, TIMES, background, channels, plus, response
from links import header, row
from resting_eeg import PEOPLE

from tmsnet._core.files import cache_dir
from tmsnet.clean import CleanOptions, clean_recording

RESPONSES = ("weak", "threefold", "local")
BASELINES = {"Two ICA rounds": two_ica_rounds, "ICA, SOUND, SSP-SIR": ica_sound_sspsir}


def truth(wave: np.ndarray) -> mne.Evoked:
    return mne.EvokedArray(wave, mne.create_info(channels(), SFREQ, "eeg"), TIMES[0])


def measure(clean, raw, samples, seed: int) -> np.ndarray:
    """(response, 5): the kept share in three windows, and the error in two."""
    without, rows = clean(raw), []
    for kind in RESPONSES:
        wave = response(kind, seed)
        evoked = clean(plus(raw, samples, wave))
        rows.append([*kept_shares(evoked, without, truth(wave)), *errors(evoked, truth(wave))])
    return np.array(rows)


def one_person(artifact: str, seed: int, others: bool) -> dict[str, np.ndarray]:
    raw, samples, bads = background(seed, artifact)
    runs = []

    def auto(recording):
        runs.append(clean_recording(recording))
        return runs[-1].evoked

    found = {"auto": measure(auto, raw, samples, seed)}
    reported = [run.steps[-1].details["kept_share"] for run in runs[1:]]
    found["reported"] = np.array(
        [
            [share for key, share in shares.items() if f"_{kind}_" in key]
            for shares, kind in zip(reported, ("broad", "broad", "local"), strict=True)
        ]
    )
    doubled = []
    for kind, once in zip(RESPONSES, runs[1:4], strict=True):
        wave = response(kind, seed)
        pair = auto(plus(raw, samples, 2 * wave)), once.evoked
        doubled.append(np.divide(*(kept_shares(e, runs[0].evoked, truth(wave)) for e in pair)))
    found["doubled"] = np.array(doubled)

    free = background(seed, "free")[0]
    events, basic = (
        mne.events_from_annotations(free)[0],
        CleanOptions(recipe="basic", trials={"method": "none"}),
    )
    ways = {
        name: (lambda r, way=way: way(r, events, bads, 60), raw) for name, way in BASELINES.items()
    }
    ways["Floor"] = lambda recording: clean_recording(recording, basic).evoked, free
    for index, (name, (clean, recording)) in enumerate(ways.items() if others else ()):
        stored = cache_dir() / "benchmarks" / f"kept-{artifact}-{seed}-{index}.npy"
        if not stored.exists():
            stored.parent.mkdir(parents=True, exist_ok=True)
            np.save(stored, measure(clean, recording, samples, seed))
        found[name] = np.load(stored)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("artifacts", nargs="*", default=["real", "usual"])
    parser.add_argument("--seed", type=int, default=100, help="the first of five, one a person")
    parser.add_argument("--only-auto", action="store_true")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    logging.disable(logging.WARNING)

    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{value:.2f}" for value in values)

    header(
        "Artifact", "Response", "Cleaning", "Kept in 15–40, 40–80, 80–300 ms", "Least in a person",
        "Error in 15–80, 80–300 ms", "Share that the run reports", "Doubled",
    )  # fmt: skip
    for artifact in arguments.artifacts:
        seeds = range(arguments.seed, arguments.seed + len(PEOPLE))
        people = [one_person(artifact, seed, not arguments.only_auto) for seed in seeds]
        found = {name: np.array([person[name] for person in people]) for name in people[0]}
        extras = found.pop("reported").mean(axis=0), found.pop("doubled").mean(axis=0)
        for index, kind in enumerate(RESPONSES):
            for name, values in found.items():
                mean, least = values[:, index].mean(axis=0), values[:, index, :3].min(axis=0)
                more = [listed(extra[index]) if name == "auto" else "" for extra in extras]
                row(artifact, kind, name, listed(mean[:3]), listed(least), listed(mean[3:]), *more)


if __name__ == "__main__":
    main()
